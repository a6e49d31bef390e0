"""Tell the user what the feeder's model sets, and this run does not do."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from agents.parts.power_stage import BY_RULE
from cosim.profiles.shapes import shape_name
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.model_pv_systems import follows_model
from feeders.errors import some
from feeders.model import Feeder
from feeders.settings import Unmodelled

_TIMING_KEYS = ("response_time", "reaction_time", "actuation_delay", "ramp_kvar_per_s")


def unmodelled_in(scenario: Scenario, feeder: Feeder, units: Sequence[Unit]) -> list[Unmodelled]:
    """The settings that would have changed this run."""
    settings = scenario.feeder
    profiles = (settings.load_profile, *(group.profile for group in scenario.inverters))
    kinds = {profile.shape for profile in profiles if profile and profile.shape}
    occasions = {"always", *kinds, *(["shapes"] if kinds else [])}
    occasions |= {key for key in ("regulators", "capacitors") if getattr(settings, key) == "auto"}
    acting = {
        unit.entry.pv.controller
        for unit in units
        if unit.entry.pv
        and (unit.declaration.is_standard or follows_model(scenario.inverters[unit.group]))
    }
    taken = {unit.entry.replaces.name for unit in units if unit.entry.replaces}
    if any(profiles):
        acting |= {x.pv.controller for x in feeder.loads if x.pv and x.name not in taken}
    return [
        row
        for row in feeder.unmodelled
        if row.when in occasions or (row.when == "inverter_control" and row.element in acting)
    ]


def omissions(scenario: Scenario, feeder: Feeder, units: Sequence[Unit]) -> Iterator[str]:
    elements = defaultdict(list)
    for row in unmodelled_in(scenario, feeder, units):
        elements[row.setting].append(row.element)
    for setting, names in elements.items():
        yield f"not modelled on {some(names)}: {setting}"
    systems = (unit.entry.pv for unit in units if unit.entry.pv and unit.declaration.is_standard)
    if extras := dict.fromkeys(extra for system in systems for extra in system.unmodelled):
        yield f"these parts of the PV systems' controls are not modelled: {some(extras)}"
    yield from _idle_controls(feeder, units)
    yield from _taken_over(scenario, feeder, units)


def lost_lags(units: Iterable[Unit]) -> Iterator[str]:
    reacting = [unit for unit in units if unit.standard.reaction_time]
    for key in ("response_time", "watt_response_time"):
        times = ((u.name, getattr(u.settings, key), u.standard.reaction_time) for u in reacting)
        if names := [name for name, whole, dead in times if whole is not None and whole < dead]:
            yield (
                f"at {some(dict.fromkeys(names), 3)}, reaction_time is longer than {key}, which "
                f"includes it, so the output steps with no lag; lengthen {key}, or use "
                "actuation_delay for a delay on top of it"
            )


def _idle_controls(feeder: Feeder, units: Sequence[Unit]) -> Iterator[str]:
    taken = {id(unit.entry.replaces) for unit in units}
    idle = [
        (load.pv.controller or load.name, load.name)
        for load in feeder.loads
        if load.pv and load.pv.reads_voltage and id(load) not in taken
    ]
    if idle:
        controls, systems = zip(*idle, strict=True)
        yield (
            f"the curves of {some(controls)} do not act on {some(systems)}; to have them act, add "
            'a group with buses = "pvsystems" and rule = "model"'
        )


def _taken_over(scenario: Scenario, feeder: Feeder, units: Sequence[Unit]) -> Iterator[str]:
    found: dict[str, list[str]] = defaultdict(list)
    kind = scenario.feeder.load_profile.shape if scenario.feeder.load_profile else None
    for unit in units:
        group, system = scenario.inverters[unit.group], unit.entry.replaces
        if not (system and system.pv):
            continue
        said = []
        if not group.profile and shape_name(system.shapes, kind):
            said.append(f'its {kind} shape is not used; set profile = {{ shape = "{kind}" }}')
        lines = feeder.buses[system.bus].without_neutrals(system.ports[0].phases)
        is_across = len(system.ports) == 1 and len(lines) == 2
        if (
            unit.reads_as_modelled
            and system.pv.controller
            and is_across
            and not system.pv.monitored
        ):
            said.append(
                "InvControl reads it to ground, far below its rating, and so does this run; "
                "give the control a MonBus"
                if follows_model(group)
                else 'it senses across its terminals; InvControl and rule = "model" read to ground'
            )
        if unit.nameplate.vars_from != BY_RULE:
            said += [
                f"its own setting of Q acts at once, so {key} does not delay it"
                for key in _TIMING_KEYS
                if getattr(group, key) and not system.pv.volt_watt
            ]
        for text in said:
            found[text].append(system.name)
    for text, names in found.items():
        yield f"{some(names)}: {text}"
