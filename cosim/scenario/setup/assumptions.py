"""What a result takes for granted, in plain words, and where a default may decide it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from agents.rules import Feedback
from cosim.profiles.channels import CONSTANT
from cosim.profiles.coverage import Coverage, coverage
from cosim.profiles.shapes import shape_name
from cosim.scenario.inverter_keys import Group
from cosim.scenario.settings import numbers_in
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.inverter_changes import in_keys
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import volts_per_unit
from cosim.scenario.time_style import TimeStyle, lasting
from feeders.errors import counted, some
from feeders.model import Load

_MOST_GROUPS = 4
_NEARLY_ALL = 0.9
_AIMS = {
    Feedback.OFF: "at unity power factor",
    Feedback.CURVE: "on a volt-var curve",
    Feedback.UNKNOWN: 'under the rule "{rule}"',
    Feedback.DUAL_ASCENT: 'under the rule "{rule}", which holds a range of voltage',
    Feedback.PRIMAL_DUAL: 'under the rule "{rule}", which holds a range of voltage',
}
_OTHER_AIM = (
    'under the rule "{rule}", which uses reactive power to pull the voltage to {v_ref:g} pu'
)


@dataclass(frozen=True)
class Assumption:
    topic: str
    text: str
    is_default: bool = False


def assumptions(setup: Setup) -> list[Assumption]:
    return [
        *_control(setup),
        _load(setup),
        *_span(setup),
        *_taps(setup),
        _own_pv(setup),
        *_limits(setup),
    ]


def in_lines(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """For the terminal."""
    lines = [f"  {x['topic']}{' (default)' * x['is_default']}: {x['text']}" for x in rows]
    return ["Assumed:", *lines] if lines else []


def _is_unset(table: Any, *keys: str) -> bool:
    return table.model_fields_set.isdisjoint(keys)


def _has_default_rule(group: Group, unit: Unit) -> bool:
    return not group.chosen_rule and not unit.reads_as_modelled and unit.declaration.takes_step


def _groups(setup: Setup) -> list[tuple[int, list[Unit]]]:
    return [(k, list(units)) for k, units in groupby(setup.stages[0].units, lambda u: u.group)]


def _control(setup: Setup) -> Iterator[Assumption]:
    groups, scenario = _groups(setup), setup.scenario
    groups.sort(key=lambda item: setup.group_label(item[0]) != "candidate")
    for number, units in groups[:_MOST_GROUPS]:
        group, unit = scenario.inverters[number], units[0]
        parts = [some((_aim(each) for each in {u.rule: u for u in units}.values()), 3)]
        parts += [f"by the grid code {unit.grid_code}"] * bool(unit.grid_code)
        parts += ["with volt-watt"] * bool(unit.settings.volt_watt)
        parts += ["with trips on voltage"] * bool(unit.settings.trips)
        parts += ["for self-consumption"] * unit.export.self_consumes
        if unit.export.follows_profile:
            parts.append("with an export limit that follows a profile")
        elif unit.export.limit_kw is not None:
            parts.append(
                f"with an export limit of {_range(group.export_limit_kw, unit.export.limit_kw)} kW"
            )
        if unit.acts:
            is_late = any(numbers_in(group.delay))
            parts.append(
                f"with a delay of {_range(group.delay, 0)} s" if is_late else "with no delay"
            )
        text = f"{setup.group_label(number)} runs {', '.join(parts)}."
        yield Assumption("Control", text, _has_default_rule(group, unit))
    if more := len(groups[_MOST_GROUPS:]):
        yield Assumption("Control", f"The scenario has {counted(more, 'more group')}.")
    if any(event.set and event.at for event in scenario.events):
        yield Assumption("Control", "Events change settings during the run.")
    if not groups:
        yield Assumption("Control", "The scenario has no inverters.")


def _range(setting: Any, otherwise: float) -> str:
    values = numbers_in(setting) or [otherwise]
    return " to ".join(dict.fromkeys(f"{each(values):g}" for each in (min, max)))


def _aim(unit: Unit) -> str:
    settings, rule = unit.settings, unit.declaration
    if rule.is_external:
        return "on commands from outside"
    if rule.feedback is not Feedback.OPEN_LOOP:
        return _AIMS.get(rule.feedback, _OTHER_AIM).format(rule=unit.rule, v_ref=unit.v_ref)
    if rule.uses("power_factor") and abs(factor := settings.power_factor or 1) < 1:
        return f"at a power factor of {abs(factor):g}, {'absorbing' if factor < 0 else 'injecting'}"
    is_unity = rule.uses("power_factor") or rule.uses("volt_watt")
    return _AIMS[Feedback.OFF if is_unity else Feedback.UNKNOWN].format(rule=unit.rule)


def _nominal_kw(setup: Setup) -> np.ndarray:
    return np.array([load.kw * (load.kind == "load") for load in setup.feeder.loads])


def _load(setup: Setup) -> Assumption:
    settings, kw = setup.scenario.feeder, _nominal_kw(setup).sum()
    if not kw and not settings.load_profile:
        return Assumption("Load", "The feeder has no load.")
    share = "their" if settings.load_scale == 1 else f"{100 * settings.load_scale:.4g}% of their"
    text = f"The loads stay at {share} nominal {_figure(kw)} kW"
    if settings.load_profile:
        text = f"The loads, of {_figure(kw)} kW nominal, follow a profile"
        text += f" times {settings.load_scale:g}" * (settings.load_scale != 1)
    text += ", unless an event scales them" * any(
        x.load_scale is not None for x in setup.scenario.events
    )
    text += f". The source is at {setup.initial.feeder.source_pu:.5g} pu"
    text += " times a profile." if settings.source_profile else "."
    return Assumption("Load", text, _is_unset(settings, "load_scale", "load_profile"))


def _figure(value: float) -> str:
    return f"{float(f'{value:.4g}'):,.10g}"


def _coverages(setup: Setup) -> dict[str, Coverage]:
    profiles, duration_s = setup.profiles, setup.scenario.run.duration
    if profiles.is_constant:
        return {}
    bank, is_pv = profiles.drive.bank(), [not unit.battery for unit in setup.units]
    kw, loads = np.array([unit.kw for unit in setup.units]), np.flatnonzero(_nominal_kw(setup))
    found = {
        "sun": coverage(bank, profiles.sun[is_pv], kw[is_pv], duration_s),
        "load": coverage(bank, profiles.load_p[loads], profiles.load_kva.real[loads], duration_s),
    }
    return {name: each for name, each in found.items() if each}


def _span(setup: Setup) -> Iterator[Assumption]:
    run, seen = setup.scenario.run, _coverages(setup)
    start = "" if run.start_time is None else f" from {TimeStyle(run.start_time, 0).moment(0)}"
    text = f"{lasting(run.duration)}{start}."
    for name, each in seen.items():
        part = "all" if each.time > 0.995 else f"{100 * each.time:.2g}%"
        levels = " to ".join(dict.fromkeys(f"{x:.0%}" for x in each[1:]))
        text += f" That is {part} of the {name}'s profile, at {levels} of its peak."
    if any(unit.kw and not (unit.has_profile or unit.battery) for unit in setup.units):
        text += " PV with no profile stays at full output."
    yield Assumption("Span", text, _is_unset(run, "duration"))
    if setup.devices or any(unit.acts for unit in setup.units):
        is_cold = "rest" not in (run.start, setup.scenario.grid.update)
        text = "Cold, before any control has acted." if is_cold else "With every control at rest."
        yield Assumption("Start", text, is_cold and _is_unset(run, "start"))


def _taps(setup: Setup) -> Iterator[Assumption]:
    feeder, settings, stage = setup.feeder, setup.scenario.feeder, setup.stages[0]
    taps = defaultdict[str, list[str]](list)
    for regulator, own in zip(feeder.regulators, stage.feeder.switching.taps, strict=True):
        taps[regulator.name] += (f"{x:.3g}" for x in own)
    places = some((f"{name} at {'/'.join(own)}" for name, own in taps.items()), 4)
    text = {
        "fixed": f"The regulators do not move: {places}.",
        "bypass": "The regulators are bypassed.",
        "auto": f"The regulators follow their controls. Before any has acted: {places}.",
    }[settings.regulators]
    if not feeder.regulators:
        text = "The feeder has no regulators."
    yield Assumption("Taps", text, bool(feeder.regulators) and _is_unset(settings, "regulators"))
    if feeder.capacitors:
        banks = {part.name for part in feeder.capacitors}
        on = {
            x.name
            for x, is_on in zip(
                feeder.capacitors, stage.feeder.switching.capacitors_on, strict=True
            )
            if is_on
        }
        how = (
            "follow their controls"
            if settings.capacitors == "auto"
            else "do not switch by themselves"
        )
        text = f"They {how}; {len(on)} of {counted(len(banks), 'bank')} on at first."
        yield Assumption("Capacitors", text, _is_unset(settings, "capacitors"))
    changes = [settings.controls or {}, *(x.controls or {} for x in setup.scenario.events)]
    if listed := some(
        (f"{k} ({in_keys(dict(x))})" for each in changes for k, x in each.items()), 4
    ):
        yield Assumption("Device controls", f"The scenario changes those of {listed}.")


def _own_systems(setup: Setup) -> tuple[list[Load], list[Load], list[Load]]:
    """The model's PV systems that a group runs, those that follow a shape, and the others."""
    taken = {id(unit.entry.replaces) for unit in setup.units}
    found: tuple[list[Load], ...] = [], [], []
    for load, channel in zip(setup.feeder.loads, setup.profiles.load_p.tolist(), strict=True):
        if load.pv:
            found[0 if id(load) in taken else 1 if channel != CONSTANT else 2].append(load)
    return found[0], found[1], found[2]


def _total_kw(systems: Sequence[Load]) -> str:
    return _figure(-sum(system.kw for system in systems))


def _own_pv(setup: Setup) -> Assumption:
    taken, shaped, fixed = _own_systems(setup)

    def subject(systems: Sequence[Load]) -> str:
        return counted(len(systems), "system")

    parts = [f"{subject(taken)} run by the scenario's groups"] * bool(taken)
    parts += [f"{subject(shaped)} following the model's shapes"] * bool(shaped)
    parts += [f"{subject(fixed)} at a constant {_total_kw(fixed)} kW, day and night"] * bool(fixed)
    return Assumption("Model's own PV", f"{'; '.join(parts) or 'None'}.", bool(fixed))


def _limits(setup: Setup) -> Iterator[Assumption]:
    limits = setup.scenario.limits
    low, high = limits.voltage_volts or limits.voltage
    text = f"{low:g} to {high:g} {'V' if limits.voltage_volts else 'pu'}"
    text += f", as means over {lasting(limits.voltage_averaging)}" * bool(limits.voltage_averaging)
    text += f", but for {lasting(limits.voltage_duration)} at a time" * bool(
        limits.voltage_duration
    )
    yield Assumption("Voltage limits", f"{text}.", _is_unset(limits, "voltage", "voltage_volts"))
    if limits.voltage_volts and np.isnan(volts_per_unit(setup.feeder, limits)).any():
        text = "{:g} to {:g} pu at the other voltage levels.".format(*limits.voltage)
        yield Assumption("Voltage limits", text, _is_unset(limits, "voltage"))


def doubts_of_a_run(setup: Setup) -> Iterator[str]:
    run = setup.scenario.run
    shining = [x for x in _own_systems(setup)[2] if x.kw]
    has_shape = any(shape_name(x.shapes, kind) for x in shining for kind in x.shapes)
    if shining and (not setup.profiles.is_constant or (has_shape and run.start_time is not None)):
        fact = f"{'ignores its shape, and ' * has_shape}stays at {_total_kw(shining)} kW"
        yield (
            f"{some(x.name for x in shining)}: the model's own PV {fact}, even at night; add a "
            'group with buses = "pvsystems" and a profile'
        ) + ', such as { shape = "daily" }' * has_shape
    if _is_unset(run, "duration"):
        yield from _missed_sun(setup)


def _missed_sun(setup: Setup) -> Iterator[str]:
    run = setup.scenario.run
    if (sun := _coverages(setup).get("sun")) and sun.highest < _NEARLY_ALL:
        span = f"{'default ' * _is_unset(run, 'duration')}span of {lasting(run.duration)}"
        yield (
            f"the {span} misses the peak of the sun's profile, and reaches only {sun.highest:.0%} "
            "of it; set run.duration and run.start_time to cover it"
        )


def doubts_of_a_plant(setup: Setup, name: str, has_one_load: bool) -> Iterator[str]:
    """For a study that sizes or judges that group. A run's own doubts are among its notes."""
    settings = setup.scenario.feeder
    for number, (unit, *_) in _groups(setup):
        if setup.group_label(number) == name and _has_default_rule(
            setup.scenario.inverters[number], unit
        ):
            yield (
                f'{name} has no rule, and the default "{unit.rule}" holds the voltage with all its '
                'reactive power; for unity power factor set rule = "none", or give a grid_code'
            )
    if not _is_unset(setup.scenario.run, "duration"):
        yield from _missed_sun(setup)
    if has_one_load and _load(setup).is_default:
        yield (
            "the loads are at their nominal power by default, and less PV fits at light load; set "
            "feeder.load_scale or load_profile"
        )
    for kind in ("regulators", "capacitors"):
        if _is_unset(settings, kind) and any(each.control for each in getattr(setup.feeder, kind)):
            yield (
                f"the {kind} have controls, but by default they do not move; set feeder.{kind} to "
                '"auto", or to "fixed" if you mean that'
            )
