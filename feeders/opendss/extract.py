"""From the engine's solved circuit to the tables of a feeder file."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feeders.errors import InputError, some
from feeders.io.schema import FORMAT
from feeders.opendss import controls, injections
from feeders.opendss.branches import State, branch_row, close_everything
from feeders.opendss.engine import Row, each, terminals, y_prim
from feeders.opendss.levels import Levels
from feeders.opendss.sources import source_row

_REFUSED = ("isource", "vccs", "upfc", "vsconverter", "gicsource", "gicline")
_IDLE = {
    "never operate, but their names open and close their branches": (
        *("fuse", "relay", "recloser", "swtcontrol"),
    ),
    "stay as one solve leaves them": (
        *("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
    ),
    "are not modelled": ("monitor", "energymeter", "sensor", "upfccontrol"),
}


class Extractor:
    def __init__(self, dss: Any, tick: Callable[[], None]) -> None:
        self._dss, self._tick = dss, tick
        self.notes: list[str] = []
        self.voltages = _voltages(dss)
        self._listed: dict[str, list[str]] = defaultdict(list)

    def tables(self, place_buses: Callable[[], None]) -> Row:
        dss = self._dss
        self._survey()
        sources = [source_row(dss) for _ in each(dss, "vsource")]
        if not sources:
            raise InputError("it has no enabled Vsource; enable one")
        shapes = injections.Shapes(dss)
        loads = list(injections.loads(dss, shapes, self._listed))
        generators = list(injections.generators(dss, shapes, self._listed))
        levels = Levels(dss, self.voltages)
        states = close_everything(dss)
        self._tick()
        dss.Text.Command("calcvoltagebases")
        place_buses()
        levels.add_closed(_voltages(dss))
        dss.Solution.BuildYMatrix(2, True)

        branches: dict[str, list[Row]] = {"lines": [], "elements": []}
        aliases, changers = controls.switch_names(dss), controls.tap_changers(dss, self._listed)
        banks = []
        for name, state in states.items():
            self._tick()
            dss.Circuit.SetActiveElement(name)
            ends = terminals(dss)
            if (
                name.startswith("capacitor.")
                and len({bus for bus, nodes in ends if any(nodes)}) == 1
            ):
                banks.append(name)
            else:
                table, row = branch_row(dss, name, state, changers.get(name, []), self._listed)
                branches[table].append(
                    row | ({"aliases": aliases[name]} if name in aliases else {})
                )
        buses = levels.rows(branches["lines"], self.notes)
        capacitors = list(self._capacitors({name: states[name] for name in banks}, levels))
        self.notes += [f"{what}: {some(names)}" for what, names in self._listed.items()]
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
            "shapes": shapes.used,
        }

    def _survey(self) -> None:
        dss = self._dss
        if refused := [name for kind in _REFUSED for name in each(dss, kind) if _injects(dss)]:
            raise InputError(
                f"{some(refused)}: not modelled, and the voltages would be wrong without; "
                "disable or replace it"
            )
        for fate, kinds in _IDLE.items():
            counts = {kind: len(list(each(dss, kind))) for kind in kinds}
            if present := [f"{kind} ({count})" for kind, count in counts.items() if count]:
                self.notes.append(f"these {fate}: {', '.join(present)}")
        for kind in ("vsource", "load", *injections.GENERATORS):
            for name in each(dss, kind, disabled=True):
                if not dss.CktElement.Enabled():
                    self._listed["disabled, and left out"].append(name)

    def _capacitors(self, banks: dict[str, State], levels: Levels) -> Iterator[Row]:
        """Each step's admittance is read with that step alone switched in."""
        dss = self._dss
        settings = controls.capacitor_controls(dss, self._listed)
        rows = defaultdict(list)
        for step in range(max((len(state.steps_on) for state in banks.values()), default=0)):
            having = {name: state for name, state in banks.items() if step < len(state.steps_on)}
            for name, state in having.items():
                only = " ".join(str(int(k == step)) for k in range(len(state.steps_on)))
                dss.Text.Command(f'edit "{name}" states=[{only}]')
            dss.Solution.BuildYMatrix(2, True)
            for name, state in having.items():
                dss.Circuit.SetActiveElement(name)
                on = state.enabled and state.steps_on[step] and not any(state.open_conductors)
                for row in _as_ports(dss, levels):
                    row |= {"name": name.partition(".")[2], "on": bool(on), "step": step + 1}
                    rows[name].append(row)
        for name, steps in rows.items():
            steps[0] |= {"control": settings[name]} if name in settings else {}
            yield from steps


def _as_ports(dss: Any, levels: Levels) -> Iterator[Row]:
    """The active one-bus element as admittances between nodes; equal ones share a row."""
    ends, y = terminals(dss), y_prim(dss)
    bus, nodes = next(bus for bus, n in ends if any(n)), [node for _, some in ends for node in some]
    admittance: dict[tuple[int, int], complex] = defaultdict(complex)
    for i, a in enumerate(nodes):
        admittance[a, 0] += y[i].sum()
        for j, b in enumerate(nodes[:i]):
            admittance[(b, a) if b and (b < a or not a) else (a, b)] -= y[i, j]
    groups = defaultdict(list)
    for (a, b), value in admittance.items():
        if a != b and abs(value) > 1e-9 * abs(y).max():
            kva = value * 1000 * levels.nominal_kv(bus, a, b) ** 2
            groups[float(f"{kva.real:.11g}"), float(f"{kva.imag:.11g}")].append([a, b])
    for (kw, kvar), pairs in groups.items():
        row = {"bus": bus, "between": pairs, "kvar": kvar * len(pairs)}
        yield row | ({"loss_kw": kw * len(pairs)} if kw else {})


def _injects(dss: Any) -> bool:
    return bool(np.abs(dss.CktElement.Currents()).max() > 1e-6)


def _voltages(dss: Any) -> dict[str, complex]:
    volts = np.array(dss.Circuit.AllBusVolts(), dtype=float).view(complex)
    return dict(zip(dss.Circuit.AllNodeNames(), np.nan_to_num(volts).tolist(), strict=True))
