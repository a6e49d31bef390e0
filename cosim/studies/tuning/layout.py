"""Which inverters are designed, which of them share a curve, and how a design is written down."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.rules import RULES, Feedback
from agents.standard import Standard
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.connections import takes_over
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from feeders.errors import InputError, some
from feeders.limits import MOST_DESIGNED
from feeders.model import Floats

CENTRE, BAND, WIDTH, DEPTH = range(4)
"""The columns of a design, which has a row for each curve: its centre, half its dead band, the
width of each slope, and how much of the inverter's limits it reaches."""
LEAST = np.array([0.95, 0.0, 0.0201, 0.0])
MOST = np.array([1.05, 0.0299, 0.15, 1.0])
"""IEEE 1547-2018's ranges, less a last digit where a sum of two numbers could round past them."""
DIGITS = 4
_MARK = 1e-8
_FLAT = ((0.9, 0.0), (1.1, 0.0))
_OTHERS = "*"


@dataclass(frozen=True)
class Layout:
    keys: list[tuple[int, str | None]]
    """For each curve: its group, and its key in that group's table, or None for the whole group."""
    inverters: list[int]
    curve_of: list[int]
    """For each of those inverters."""
    limits: list[tuple[float, float]]
    """For each curve, the shares of the rating that all its inverters can inject and absorb."""

    def points(self, design: Floats, k: int) -> list[list[float]]:
        """About 1 pu. `v_ref` moves them to the centre."""
        band, width, depth = design[k, BAND:]
        inject, absorb = (
            float(np.floor(depth * x * 10**DIGITS + 1e-6)) / 10**DIGITS for x in self.limits[k]
        )
        volts = (round(1 + float(x), DIGITS) for x in (-band - width, -band, band, band + width))
        return [[v, q + 0.0] for v, q in zip(volts, (inject, 0.0, 0.0, -absorb), strict=True)]

    def designed(self, scenario: Scenario, design: Floats, response_s: float) -> dict[str, Any]:
        curves = [self.points(design, k) for k in range(len(design))]
        return self._filled(scenario, curves, design[:, CENTRE].tolist(), response_s)

    def without_control(self, scenario: Scenario) -> dict[str, Any]:
        return self._filled(scenario, [_FLAT] * len(self.keys), [1.0] * len(self.keys), None)

    def on_default_curve(self, scenario: Scenario) -> dict[str, Any]:
        """Of each group's category."""
        data = self.without_control(scenario)
        for number in {number for number, _ in self.keys}:
            group = data["inverters"][number]
            own = Standard(group.get("category")).for_rule(RULES["volt_var"])
            group |= {"volt_var": own.volt_var, "v_ref": 1.0, "response_time": own.response_time}
        return data

    def _filled(
        self, scenario: Scenario, curves: list[Any], centres: list[float], response_s: float | None
    ) -> dict[str, Any]:
        data = scenario.model_dump(exclude_none=True)
        for number in {number for number, _ in self.keys}:
            group = data["inverters"][number]
            is_taken_over = takes_over(scenario.inverters[number])
            own = {key: k for k, (each, key) in enumerate(self.keys) if each == number}
            for name, values, rest in (("volt_var", curves, _FLAT), ("v_ref", centres, 1.0)):
                table = {key: values[k] for key, k in own.items()}
                if is_taken_over:  # some may not be on volt-var
                    table |= {_OTHERS: rest}
                group[name] = table.get(None, table)
            group |= {"vars_available": False, "v_ref_time": 0.0}
            group |= {"response_time": response_s} if response_s else {}
            if is_taken_over:  # as one InvControl will have them
                group["three_phase"] = True
        return data


def _has_curve(unit: Unit) -> bool:
    return unit.declaration.feedback is Feedback.CURVE


def lay_out(setup: Setup, per_group: bool) -> tuple[Layout, Setup]:
    """With a setup in which the designed inverters have the keys that a design gives them."""
    if faults := list(_faults(setup)):
        raise InputError(*faults)
    scenario, phases = setup.scenario, defaultdict[object, set[int]](set)
    chosen = [i for i, unit in enumerate(setup.units) if _has_curve(unit)]
    units = [setup.units[i] for i in chosen]
    gangs = [id(unit.entry) if unit.entry.replaces else unit.leader for unit in units]
    for gang, unit in zip(gangs, units, strict=True):
        phases[gang].update(setup.feeder.buses[unit.port.bus].without_neutrals(unit.port.phases))
    names = [
        ".".join([u.port.bus, *map(str, sorted(phases[g]))])
        for g, u in zip(gangs, units, strict=True)
    ]
    keys = list(
        dict.fromkeys(
            (u.group, None if per_group else x) for u, x in zip(units, names, strict=True)
        )
    )
    # Where two keys cover one inverter, the scenario's own rule decides, and the marks show how.
    marks = [1 + _MARK * k for k in range(len(keys))]
    marked = prepare(Layout(keys, [], [], [])._filled(scenario, [_FLAT] * len(keys), marks, None))
    found = [round((marked.units[i].v_ref - 1) / _MARK) for i in chosen]
    used, curve_of = np.unique(found, return_inverse=True)
    limits = np.ones((len(used), 2))
    shares = [
        (s.inject_limit or 0.0, s.absorb_limit or 0.0)
        for s in (marked.units[i].settings for i in chosen)
    ]
    np.minimum.at(limits, curve_of, shares)
    layout = Layout(
        [keys[k] for k in used], chosen, curve_of.tolist(), [(a, b) for a, b in limits.tolist()]
    )
    return layout, marked


def _faults(setup: Setup) -> Iterator[str]:
    scenario, units = setup.scenario, [unit for unit in setup.units if _has_curve(unit)]
    if not units:
        yield 'no inverter follows a volt-var curve; give a group rule = "volt_var"'
    if len(units) > MOST_DESIGNED:
        yield f"a design takes at most {MOST_DESIGNED:,} inverters, not {len(units):,}; use fewer"
    if setup.profiles.is_constant:
        yield "a design needs operating points, and no profile moves; give the sun or the load one"
    if scenario.grid.update == "rest":
        yield 'grid.update = "rest" cannot show whether a design is stable; choose "periodic"'
    for number in sorted({unit.group for unit in units}):
        if scenario.inverters[number].voltage_unit == "volts":
            yield f"{setup.group_label(number)} has its settings in volts; give them in per unit"

    def tuned(unit: Unit) -> object:
        own = unit.settings
        return _has_curve(unit) and (own.volt_var, own.response_time, own.v_ref_time, unit.v_ref)

    for stage in setup.stages.values():
        pairs = zip(stage.units, setup.units, strict=True)
        if names := [new.name for new, old in pairs if tuned(new) != tuned(old)]:
            yield f"an event changes the curve of {some(names, 3)}, which is designed; remove it"
            return
