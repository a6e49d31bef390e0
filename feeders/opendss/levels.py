"""Each bus's voltage base, neutrals and coordinates, judged from the engine's solutions."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from feeders.errors import some
from feeders.opendss.engine import Row, each, terminals

_ROOT_3 = math.sqrt(3)
_DEAD_KV = 1e-3
ByBus = dict[str, dict[int, complex]]


class Levels:
    """All kV here are line-to-neutral."""

    def __init__(self, dss: Any, voltages: dict[str, complex]) -> None:
        self._dss = dss
        self._solved = self._closed = _by_bus(voltages)
        self._base_kv = {}
        for name, nodes in self._solved.items():
            dss.Circuit.SetActiveBus(name)
            # The engine gives a dead bus an arbitrary base.
            if dss.Bus.kVBase() and _level(nodes) > _DEAD_KV:
                self._base_kv[name] = dss.Bus.kVBase()
        self._rows: dict[str, Row] = {}

    def add_closed(self, voltages: dict[str, complex]) -> None:
        """The no-load voltages with every branch closed."""
        self._closed = _by_bus(voltages)

    def rows(self, lines: list[Row], notes: list[str]) -> list[Row]:
        self._complete_bases(lines, notes)
        for name, closed in self._closed.items():
            if not closed:
                continue
            solved, base_kv = self._solved.get(name, {}), self._base_kv[name]
            size = {node: max(abs(v), abs(solved.get(node, 0))) for node, v in closed.items()}
            top = max(size.values())
            is_dead = top < 0.1 * base_kv and (top < _DEAD_KV or min(size) > 3)
            neutrals = [n for n in sorted(size) if (n > 3 if is_dead else size[n] < 0.3 * top)]
            row: Row = {"name": name, "kv": base_kv * _ROOT_3, "phases": sorted(size)}
            row |= {"neutrals": neutrals} if neutrals else {}
            shown = solved if _level(solved) > _DEAD_KV and solved.keys() == size.keys() else closed
            legs = [v for node, v in shown.items() if node not in neutrals]
            opposite = len(legs) == 2 and abs(legs[0] + legs[1]) < 0.5 * abs(legs[0])
            if opposite and abs(legs[0] - legs[1]) > 1.8 * base_kv:
                row["split_phase"] = True
            self._dss.Circuit.SetActiveBus(name)
            if self._dss.Bus.Coorddefined():
                row |= {"x": self._dss.Bus.X(), "y": self._dss.Bus.Y()}
            self._rows[name] = row
        return list(self._rows.values())

    def nominal_kv(self, bus: str, a: int, b: int) -> float:
        row = self._rows[bus]
        if not b or {a, b} & set(row.get("neutrals", ())):
            return self._base_kv[bus]
        return self._base_kv[bus] * (2 if row.get("split_phase") else _ROOT_3)

    def _complete_bases(self, lines: list[Row], notes: list[str]) -> None:
        bases = self._base_kv
        live = {
            n: level for n, nodes in self._solved.items() if (level := _level(nodes)) > _DEAD_KV
        }
        phased = {name for name in live if min(self._solved[name]) <= 3}
        if odd := [n for n in bases if n in phased and not 0.6 < live[n] / bases[n] < 1.5]:
            notes.append(
                f"the voltage base is far from the voltage at {some(odd)}, so per-unit values "
                "there mislead; add their level to `Set VoltageBases`"
            )
        if len(bases) == len(self._closed) and len(phased) == len(live):
            return
        ratings = self._ratings([*dict.fromkeys(bases.values())])
        derived = []
        for name, nodes in self._closed.items():
            level = live.get(name) or _level(nodes)
            if nodes and min(nodes) > 3:
                bases.pop(name, None)  # a bus of neutrals takes its neighbours' base
            elif name not in bases and level > _DEAD_KV:
                bases[name] = min(ratings, key=lambda kv: abs(math.log(level / kv)))
                derived += [bases[name]] if name in live else []
        if derived:
            found = ", ".join(f"{kv * _ROOT_3:.4g}" for kv in sorted(set(derived), reverse=True))
            notes.append(
                f"{len(derived)} buses have no voltage base; derived {found} kV line-to-line "
                "from the ratings of the sources and transformers"
            )
        neighbours = defaultdict(list)
        for line in lines:
            neighbours[line["from"]].append(line["to"])
            neighbours[line["to"]].append(line["from"])
        waiting = list(bases)
        for name in waiting:
            for other in neighbours[name]:
                if other not in bases:
                    bases[other] = bases[name]
                    waiting.append(other)
        for name in self._closed:
            bases.setdefault(name, ratings[0])

    def _ratings(self, known: list[float]) -> list[float]:
        """The levels that equipment is rated for; a three-phase rating wins over a near one."""
        dss, rated = self._dss, []
        for _ in each(dss, "vsource"):
            kv, count = float(dss.Properties.Value("basekv")), dss.CktElement.NumPhases()
            rated.append((count, kv if count == 1 else kv / (2 * math.sin(math.pi / count))))
        for kind in ("transformer", "autotrans"):
            for _ in each(dss, kind):
                count = dss.CktElement.NumPhases()
                kvs = map(float, dss.Properties.Value("kvs").strip("[] ,").split(","))
                for kv, (_, nodes) in zip(kvs, terminals(dss), strict=False):
                    between_phases = count > 1 or all(node in (1, 2, 3) for node in nodes)
                    rated.append((count, kv / _ROOT_3 if between_phases else kv))
        for _, kv in sorted(dict.fromkeys(rated), key=lambda pair: -pair[0]):
            if not any(abs(kv / other - 1) < 0.06 for other in known):
                known.append(kv)
        return known


def _by_bus(voltages: dict[str, complex]) -> ByBus:
    buses: ByBus = defaultdict(dict)
    for name, volts in voltages.items():
        bus, _, node = name.lower().rpartition(".")
        buses[bus][int(node)] = volts / 1000
    return dict(buses)


def _level(nodes: dict[int, complex]) -> float:
    """The bus's phase voltage, whether or not its neutral point is at ground."""
    phases = np.array([nodes[k] for k in (1, 2, 3) if k in nodes])
    if len(phases) == 3 and abs(phases).min() > 0.1 * abs(phases).max():
        return float(abs(phases - phases.mean()).max())
    return max(map(abs, nodes.values()), default=0.0)
