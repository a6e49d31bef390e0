"""From the engine's solved circuit to the tables of a feeder file."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from feeders.errors import InputError, some
from feeders.opendss import controls, injections
from feeders.opendss.engine import Row, each, ports_of, terminals, triangle, y_prim
from feeders.opendss.levels import Levels

_PASSIVE = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault", "gictransformer")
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


class _State(NamedTuple):
    """How a passive element stood after the solve."""

    enabled: bool
    open_conductors: list[set[int]]
    steps_on: list[int]


class Extractor:
    def __init__(self, dss: Any, tick: Callable[[], None]) -> None:
        self._dss, self._tick = dss, tick
        self.notes: list[str] = []
        self.voltages = _voltages(dss)
        self._listed: dict[str, list[str]] = defaultdict(list)

    def tables(self, place_buses: Callable[[], None]) -> Row:
        dss = self._dss
        self._survey()
        sources = [self._source() for _ in each(dss, "vsource")]
        if not sources:
            raise InputError("it has no enabled Vsource; enable one")
        shapes = injections.Shapes(dss)
        loads = list(injections.loads(dss, shapes, self._listed))
        generators = list(injections.generators(dss, shapes, self._listed))
        levels = Levels(dss, self.voltages)
        states = self._close_everything()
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
                table, row = self._branch(name, state, changers.get(name, []))
                branches[table].append(
                    row | ({"aliases": aliases[name]} if name in aliases else {})
                )
        buses = levels.rows(branches["lines"], self.notes)
        capacitors = list(self._capacitors({name: states[name] for name in banks}, levels))
        self.notes += [f"{what}: {some(names)}" for what, names in self._listed.items()]
        return {
            "format": 1,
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

    def _source(self) -> Row:
        dss = self._dss
        name, count = dss.CktElement.Name().lower(), dss.CktElement.NumPhases()
        (bus, nodes), (other_bus, returns) = terminals(dss)
        if other_bus != bus and any(returns):
            raise InputError(f"{name} is in series between two buses, which is not modelled")
        get = dss.Properties.Value
        # The engine's basekv is across a single phase, and otherwise between adjacent ones.
        kv = float(get("basekv")) / (2 * np.sin(np.pi / count) if count > 1 else 1) * np.sqrt(3)
        turn = {"p": -1, "z": 0, "n": 1}[get("sequence").lower()[0]] * 360 / count
        angles = float(get("angle")) + turn * np.arange(count) + 180 * (np.array(nodes) == 0)
        z = np.linalg.inv(y_prim(dss)[:count, :count])
        return {
            "bus": bus,
            "kv": kv,
            "pu": float(get("pu")),
            "angle_deg": angles.tolist(),
            "between": ports_of(zip(nodes, returns, strict=True)),
            "r_ohm": z.real.tolist(),
            "x_ohm": z.imag.tolist(),
        }

    def _close_everything(self) -> dict[str, _State]:
        """An open element's admittance is not its closed one, so note the state and then close."""
        dss, element, states = self._dss, self._dss.CktElement, {}
        for kind in _PASSIVE:
            for name in each(dss, kind, disabled=True):
                enabled, ends = element.Enabled(), range(1, element.NumTerminals() + 1)
                opened: list[set[int]] = [set() for _ in ends]
                for end in ends:
                    if element.IsOpen(end, 0):
                        phases = range(element.NumPhases())
                        opened[end - 1] = {k for k in phases if element.IsOpen(end, k + 1)}
                        element.Close(end, 0)
                steps = []
                if kind == "capacitor":
                    dss.Capacitors.Name(name.partition(".")[2])
                    steps = list(dss.Capacitors.States())
                if not enabled and kind == "fault":
                    continue
                if not enabled:
                    element.Enabled(True)
                states[name] = _State(enabled, opened, steps)
        return states

    def _branch(self, name: str, state: _State, changers: list[Row]) -> tuple[str, Row]:
        dss = self._dss
        kind, _, short = name.partition(".")
        ends, y, count = terminals(dss), y_prim(dss), dss.CktElement.NumPhases()
        opened = set().union(*state.open_conductors)
        closed = state.enabled and len(opened) < count
        row: Row = {"name": short if kind == "line" else name} | (
            {} if closed else {"closed": False}
        )
        is_line = "trans" not in kind and len(ends) == 2 and ends[0][0] != ends[1][0]
        size = len(ends[0][1])
        if is_line and all(any(nodes) for _, nodes in ends):
            kept = [k for k in range(size) if not (closed and k in opened)]
            if len(kept) < size:
                self._listed["open in some phases only, which stay open"].append(name)
            z = np.linalg.inv(-y[:size, size:])[np.ix_(kept, kept)]
            b = 2e6 * (y[:size, :size] + y[:size, size:]).imag[np.ix_(kept, kept)]
            phases = [[nodes[k] for k in kept] for _, nodes in ends]
            row |= {"from": ends[0][0], "to": ends[1][0], "phases": phases[0]}
            row |= {"to_phases": phases[1]} if phases[1] != phases[0] else {}
            row |= {"r_ohm": triangle(z.real), "x_ohm": triangle(z.imag), "b_us": triangle(b)}
            if kind == "line" and dss.Properties.Value("switch").lower().startswith(("y", "t")):
                row["switch"] = True
            if state.enabled and not closed and not all(state.open_conductors):
                row["stub"] = "to" if state.open_conductors[0] else "from"
            return "lines", row

        if closed and opened:
            raise InputError(f"{name} is open in some phases only, which is not modelled")
        if kind == "autotrans":  # the far ends of its series winding are on the second bus
            ends[:1] = [(ends[0][0], ends[0][1][:count]), (ends[1][0], ends[1][1][:count])]
        ratios = np.ones(len(ends))
        for changer in changers:
            ratios[changer["terminal"] - 1] = 1 + changer["step_pu"] * changer["tap"]
        scale = np.repeat(ratios, [len(nodes) for _, nodes in ends])
        y = scale[:, None] * y * scale
        row["terminals"] = [{"bus": bus, "phases": nodes} for bus, nodes in ends]
        row |= {"g_siemens": triangle(y.real), "b_siemens": triangle(y.imag)}
        if kind in ("transformer", "autotrans"):
            row["kva"] = float(dss.Properties.Value("kva"))
        return "elements", row | ({"tap_changers": changers} if changers else {})

    def _capacitors(self, banks: dict[str, _State], levels: Levels) -> Iterator[Row]:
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
