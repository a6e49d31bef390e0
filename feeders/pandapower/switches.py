"""Switches, and the buses at which a branch ends once its switches are in place."""

import math
from collections import defaultdict

import networkx as nx

from feeders.errors import InputError
from feeders.pandapower.draft import Draft, Table
from feeders.pandapower.tables import Row

_ENDS = {
    "l": ("line", ("from_bus", "to_bus")),
    "t": ("trafo", ("hv_bus", "lv_bus")),
    "t3": ("trafo3w", ("hv_bus", "mv_bus", "lv_bus")),
}


class Switches:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._waiting: dict[tuple[Row, str], list[Row]] = defaultdict(list)
        self._pairs: dict[frozenset[str], list[Table]] = defaultdict(list)
        self._hidden: set[frozenset[str]] = set()
        self.joined = nx.utils.UnionFind()
        """The buses that closed switches join with no impedance, and so make one node."""
        draft.net.each("switch", self._add)

    def _add(self, switch: Row) -> None:
        net = self._draft.net
        kind = switch.choice("et", "b", *_ENDS)
        self._state(switch)
        if kind == "b":
            self._between_buses(switch)
            return
        table, columns = _ENDS[str(kind)]
        branch, bus = net.linked(switch, "element", table), net.linked(switch, "bus")
        column = next((c for c in columns if branch.cells.get(c) == bus.index), None)
        if column is None:
            raise InputError(f"{bus.label} is not an end of {branch.label}; correct its bus")
        if switch.optional("z_ohm"):
            net.note("as in runpp, z_ohm counts only between two buses, not at {}", switch.label)
        self._waiting[branch, column].append(switch)

    def _state(self, switch: Row) -> Table:
        amps = 1000 * max(switch.optional("in_ka"), 0)
        return {
            **self._draft.identity(switch),
            "closed": switch.flag("closed"),
            "amps": amps or None,
        }

    def _between_buses(self, switch: Row) -> None:
        draft = self._draft
        a, b = draft.bus(switch), draft.bus(switch, "element")
        if a is None or b is None or a == b:
            return
        if draft.kv(switch) != draft.kv(switch, "element"):
            raise InputError("its two buses differ in vn_kv; match them, or use a transformer")
        row = self._state(switch) | {"from": a, "to": b}
        self.join(row, (a, b), (a, b))
        if (ohm := switch.optional("z_ohm")) > 0:
            ratio = draft.net.options.optional("switch_rx_ratio", 2)
            x_ohm = ohm / math.hypot(1, ratio)
            draft.lists["lines"].append(
                row | {"r_ohm": ratio * x_ohm, "x_ohm": x_ohm, "switch": True}
            )
        else:
            draft.lists["switches"].append(row)
            if row["closed"]:
                self.joined.union(a, b)

    def build_in(self, line: Row) -> Table:
        """The keys with which a line stands for one of its own switches, and so saves a bus.

        An open one comes first, so that a bus which is added has the voltage of a real one.
        """
        found = [
            (switch, column)
            for column in ("from_bus", "to_bus")
            for switch in self._waiting[line, column]
            if not self._state(switch)["amps"] and self._draft.bus(switch)
        ]
        if not found:
            return {}
        switch, column = min(found, key=lambda each: each[0].flag("closed"))
        self._waiting[line, column].remove(switch)
        own = self._state(switch)
        return {
            "closed": own["closed"],
            "stub": "to" if column == "from_bus" else "from",
            "aliases": [*self._draft.identity(line)["aliases"], own["name"], *own["aliases"]],
        }

    def end(self, branch: Row, column: str) -> str | None:
        """Where the branch itself ends. None if it is left out for a bus that is out of service."""
        draft, switches = self._draft, self._waiting[branch, column]
        bus, kv = draft.bus(branch, column), draft.kv(branch, column)
        if bus is None:
            # runpp keeps a line charged from its other end, but a transformer only if it is open.
            if branch.table == "line" or not all(switch.flag("closed") for switch in switches):
                return draft.inner_bus(f"{draft.names[branch]}/{column}", kv, None)
            return None
        end = bus
        for switch in switches:
            behind = draft.inner_bus(f"{bus}/{draft.names[switch]}", kv, bus)
            draft.lists["switches"].append(self._state(switch) | {"from": end, "to": behind})
            end = behind
        return end

    def join(self, row: Table, buses: tuple[str | None, ...], ends: tuple[str, ...]) -> None:
        """Note the net's two buses that a branch joins, whichever `ends` it has here."""
        pair = frozenset(filter(None, buses))
        self._pairs[pair].append(row)
        if len(pair) == 2 and buses != ends:
            self._hidden.add(pair)

    def name_by_buses(self) -> None:
        """Let `a-b` go on naming every branch between a and b, in spite of added buses."""
        for a, b in map(sorted, self._hidden):
            for row in self._pairs[frozenset((a, b))]:
                row["aliases"].extend((f"{a}-{b}", f"{b}-{a}"))
