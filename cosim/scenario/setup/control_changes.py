"""What `[feeder.controls.NAME]`, and an event's `controls`, do to a device's control."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from cosim.scenario.setup.equipment_names import Names
from feeders.errors import InputError, unknown
from feeders.flow.meters import with_metered_regulators
from feeders.flow.network import Circuit
from feeders.io.document import Document
from feeders.model import Feeder
from feeders.settings import CapacitorControl, RegulatorControl

REGULATORS, CAPACITORS = "regulators", "capacitors"
Spot = tuple[str, int]
"""A table of the feeder, and a position in it."""
Controls = dict[Spot, Any]
"""Those that take the place of the feeder's own."""

_KINDS: dict[str, Any] = {REGULATORS: RegulatorControl, CAPACITORS: CapacitorControl}
_BY_PHASE = ("set_volts", "band_volts", "r_volts", "x_volts")
_OF_ONE_PHASE = ("pt_ratio", "ct_amps", "ct_ratio", "phase", "pt_phase", "ct_phase", "delta")


def control_at(feeder: Feeder, controls: Controls, spot: Spot) -> Any:
    return controls.get(spot) or getattr(feeder, spot[0])[spot[1]].control


def spots(names: Names, controls: Controls, name: str, keys: Mapping[str, Any]) -> list[Spot]:
    """Where a regulator and a capacitor share a name, the keys tell which is meant."""
    feeder, found = names.feeder, dict[str, list[int]]()
    with suppress(InputError):
        found[REGULATORS] = list(dict.fromkeys(i for i, _ in names.regulator_phases(name)))
    with suppress(InputError):
        parts = sorted(names.capacitors(name), key=lambda i: bool(feeder.capacitors[i].control))
        found[CAPACITORS] = list({feeder.capacitors[i].name: i for i in parts}.values())
    if name == "all":
        found = {
            kind: [
                i
                for i in range(len(getattr(feeder, kind)))
                if control_at(feeder, controls, (kind, i))
            ]
            for kind in _KINDS
        }
    if not any(found.values()):
        every = (device.name for kind in _KINDS for device in getattr(feeder, kind))
        raise InputError(unknown("regulator or capacitor", name, every))
    found = {kind: own for kind, own in found.items() if own}
    fitting = [kind for kind in found if keys.keys() <= _KINDS[kind].model_fields.keys()]
    return [(kind, i) for kind in fitting or [next(iter(found))] for i in found[kind]]


def changed_controls(
    names: Names, controls: Controls, name: str, keys: Mapping[str, Any]
) -> Iterator[tuple[Spot, Any]]:
    feeder = names.feeder
    if not keys:
        raise InputError("changes nothing; add a key, such as set_volts")
    chosen = spots(names, controls, name, keys)
    for k, spot in enumerate(chosen):
        own, device = dict(keys), getattr(feeder, spot[0])[spot[1]]
        count = len(chosen) if getattr(device, "winding", 1) else len(device.phases)
        for key in (key for key in _BY_PHASE if isinstance(own.get(key), list | tuple)):
            if len(own[key]) not in (1, count):
                raise InputError(f"{key}: give one value, or one for each of its {count} controls")
            if len(own[key]) == len(chosen) > 1:
                own[key] = own[key][k]
        yield spot, _changed(_KINDS[spot[0]], control_at(feeder, controls, spot), own)


def _changed(kind: Any, control: Any, keys: dict[str, Any]) -> Any:
    """`false` takes away a part that a control can do without."""
    old = control.model_dump(exclude_unset=True) if control else {}
    if keys.get("logic") == "plain":  # an import writes these out for every control
        old = {k: x for k, x in old.items() if k not in ("step_volts", "most_steps", "least_kvar")}
        old = {k: x for k, x in old.items() if x is not False}
    if isinstance(keys.get("reverse"), Mapping):
        keys["reverse"] = (old.get("reverse") or {}) | dict(keys["reverse"])
    optional = {key for key, info in kind.model_fields.items() if info.default is None}
    data = {k: x for k, x in (old | keys).items() if not (x is False and k in optional)}
    if new := (document := Document("", data)).validate(kind):
        return new
    hint = " (the feeder gives it no control, so this is a new one)" * (control is None)
    raise InputError(
        *(
            f"{'.'.join(x for x in place if isinstance(x, str)) or 'logic'}: {text}{hint}"
            for place, text in document.faults
        )
    )


def first_controls(
    document: Document, names: Names, given: Mapping[str, Mapping[str, Any]], is_reduced: bool
) -> Controls:
    """`reg4.2` prevails over `reg4`, and that over `all`."""
    controls: Controls = {}
    for name, keys in widest_first(names, given):
        with document.at("feeder", "controls", name):
            check_unreduced(keys, is_reduced)
            controls |= dict(changed_controls(names, controls, name, keys))
    return controls


def widest_first(
    names: Names, given: Mapping[str, Mapping[str, Any]]
) -> list[tuple[str, Mapping[str, Any]]]:
    def width(item: tuple[str, Mapping[str, Any]]) -> int:
        with suppress(InputError):
            return len(spots(names, {}, *item)) + (item[0] == "all")
        return 0

    return sorted(given.items(), key=width, reverse=True)


def check_unreduced(keys: Mapping[str, Any], is_reduced: bool) -> None:
    if is_reduced and (found := keys.keys() & _OF_ONE_PHASE):
        raise InputError(f"a single-phase equivalent works out its own {min(found)}; leave it out")


def metered_anew(circuit: Circuit, given: Mapping[str, Mapping[str, Any]]) -> Circuit | None:
    """None unless these changes gang an ideal regulator, part its phases, or give it a control."""
    feeder, controls = circuit.feeder, Controls()
    names = Names(feeder, (), ())
    for name, keys in widest_first(names, given):
        with suppress(InputError):  # `first_controls` will say so
            controls |= dict(changed_controls(names, controls, name, keys))
    regulators = list(feeder.regulators)
    for (kind, i), new in controls.items():
        if kind == REGULATORS and not regulators[i].winding:
            if not (old := regulators[i].control):
                regulators[i] = replace(regulators[i], control=new)
            elif old.ganged != new.ganged:
                ganged = old.model_copy(update={"ganged": new.ganged})
                regulators[i] = replace(regulators[i], control=ganged)
    if tuple(regulators) == feeder.regulators:
        return None
    return Circuit(with_metered_regulators(replace(feeder, regulators=tuple(regulators))))
