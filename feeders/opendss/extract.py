"""From the engine's solved circuit to the tables of a feeder file."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from feeders.errors import InputError, Note, some
from feeders.io.schema import FORMAT
from feeders.opendss import controls, converters, injections, properties
from feeders.opendss.branches import branch_row, close_everything
from feeders.opendss.capacitors import capacitor_rows, neutral_anchors
from feeders.opendss.engine import Row, complexes, each, terminals
from feeders.opendss.levels import Levels
from feeders.opendss.nameplates import Nameplates
from feeders.opendss.shapes import Shapes
from feeders.opendss.sources import source_row

_REFUSED = ("isource", "vccs", "upfc", "vsconverter", "gicsource", "gicline")
_FROZEN = ("expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
_OVERRIDDEN = 'ControlMode=Off ({0} = "auto" overrides it; to obey it, set {0} = "fixed")'
_METERS = ("monitor", "energymeter", "sensor", "upfccontrol")


class Extractor:
    def __init__(self, dss: Any, tick: Callable[[], None]) -> None:
        self._dss, self._tick = dss, tick
        self.notes: list[Note] = []
        self._omitted: list[Row] = []
        self.voltages = _voltages(dss)
        self._listed: dict[str, list[str]] = defaultdict(list)

    def tables(self, place_buses: Callable[[], None], controls_are_on: bool) -> Row:
        """It leaves the circuit unfit for anything else."""
        dss, omitted = self._dss, self._omitted
        shapes = Shapes(dss, omitted)
        self._survey()
        sources = self._sources(shapes)
        loads = list(injections.loads(dss, shapes, self._listed, omitted))
        curves = converters.inverter_controls(dss, shapes, omitted, controls_are_on)
        generators = list(injections.generators(dss, shapes, self._listed, omitted, curves))
        regulators = controls.regulator_controls(dss, omitted)
        levels = Levels(dss, self.voltages)
        nameplates = Nameplates(dss)
        states = close_everything(dss)
        self._tick()
        dss.Text.Command("calcvoltagebases")
        place_buses()
        levels.add_closed(_voltages(dss))
        dss.Solution.BuildYMatrix(2, True)

        branches: dict[str, list[Row]] = {"lines": [], "elements": []}
        aliases, changers = (
            controls.switch_names(dss),
            controls.tap_changers(dss, regulators, omitted),
        )
        banks = {}
        for name, state in states.items():
            self._tick()
            dss.Circuit.SetActiveElement(name)
            ends = terminals(dss)
            if (
                name.startswith("capacitor.")
                and len({bus for bus, nodes in ends if any(nodes)}) == 1
            ):
                banks[name] = state
            else:
                table, row = branch_row(dss, name, state, changers.get(name, []), self._listed)
                row |= nameplates.rating(name, row) | nameplates.length(name, row)
                branches[table].append(
                    row | ({"aliases": aliases[name]} if name in aliases else {})
                )
        buses = levels.rows(branches["lines"])
        switched = controls.capacitor_controls(dss, omitted)
        if not controls_are_on:
            omitted += [
                {"element": "the circuit", "setting": _OVERRIDDEN.format(kind), "when": kind}
                for kind, found in (("regulators", regulators), ("capacitors", switched))
                if found
            ]
        why = "the bank is between two buses, and never switches; put its neutral on its own bus"
        omitted += [
            {"element": name, "setting": f"its CapControl ({why})", "when": "capacitors"}
            for name in sorted(switched.keys() - banks.keys())
        ]
        capacitors = list(capacitor_rows(dss, banks, switched, levels, self._listed))
        branches["elements"] += neutral_anchors(capacitors)
        injections.find_actual_power_factors(dss, loads)
        converters.find_set_points(dss, generators, omitted)
        self.notes += map(Note, levels.notes)
        self.notes += [
            Note(f"{what}: {some(names)}", changes_voltages=what == injections.PARTLY_OPEN)
            for what, names in self._listed.items()
        ]
        return {
            "format": FORMAT,
            "name": dss.Circuit.Name(),
            "source": sources[0],
            "other_sources": sources[1:],
            **branches,
            "capacitors": capacitors,
            "loads": loads,
            "generators": generators,
            "buses": buses,
            "unmodelled": omitted,
            "shapes": shapes.used,
        }

    def _survey(self) -> None:
        dss = self._dss
        if refused := [name for kind in _REFUSED for name in each(dss, kind) if _injects(dss)]:
            raise InputError(
                f"{some(refused)}: not modelled, and the voltages would be wrong without; "
                "disable or replace it"
            )
        self._omitted += properties.unaccounted(dss)
        if dss.Solution.LoadModel() == 2:
            setting = "LoadModel=Admittance (OpenDSS then follows no shapes; set it to Powerflow)"
            self._omitted.append({"element": "the circuit", "setting": setting, "when": "shapes"})
        frozen = "all that it does after the snapshot"
        self._omitted += [{"element": x, "setting": frozen} for k in _FROZEN for x in each(dss, k)]
        for fate, kinds in (
            (
                "these never operate, but their names open and close their branches",
                controls.SWITCHES,
            ),
            ("these are not modelled", _METERS),
        ):
            if names := [name for kind in kinds for name in each(dss, kind)]:
                self._listed[fate] = names
        if tripped := [
            name for name, state in controls.switch_states(dss).items() if "open" in state
        ]:
            self._listed["these are open in the snapshot, in some phases or all"] = tripped
        for kind in ("vsource", "load", *injections.GENERATORS):
            for name in each(dss, kind, disabled=True):
                if not dss.CktElement.Enabled():
                    self._listed["disabled, and left out"].append(name)

    def _sources(self, shapes: Shapes) -> list[Row]:
        dss, rows = self._dss, []
        for _ in each(dss, "vsource"):
            rows.append(source_row(dss))
            if names := shapes.of_active():
                rows[-1]["shapes"] = names
        if not rows:
            raise InputError("it has no enabled Vsource; enable one")
        return rows


def _injects(dss: Any) -> bool:
    return bool(np.abs(dss.CktElement.Currents()).max() > 1e-6)


def _voltages(dss: Any) -> dict[str, complex]:
    volts = complexes(dss.Circuit.AllBusVolts())
    return dict(zip(dss.Circuit.AllNodeNames(), np.nan_to_num(volts).tolist(), strict=True))
