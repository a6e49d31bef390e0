"""External grids and slack generators."""

import networkx as nx

from feeders.errors import InputError
from feeders.pandapower.draft import Draft, Table
from feeders.pandapower.tables import Row
from feeders.pandapower.transformers import has_angles

_HOLDS_VOLTAGE = (
    "a generator that holds its voltage is not modelled. To fix its output instead, call "
    "pandapower.runpp(net), and then pandapower.toolbox.replace_gen_by_sgen(net, "
    "net.gen.index[~net.gen.slack])"
)


def find_sources(draft: Draft, joined: nx.utils.UnionFind) -> list[Table]:
    """The buses of a set in `joined` are one electrical node."""
    found: dict[str, tuple[Row, Table]] = {}

    def add(row: Row) -> None:
        if not row.in_service or (bus := draft.bus(row)) is None:
            return
        if row.table == "gen" and not row.flag("slack", False):
            is_scaled = row.optional("scaling", 1) != 1
            advice = ". That drops `scaling`, so then multiply the new sgen's p_mw by it"
            raise InputError(_HOLDS_VOLTAGE + advice * is_scaled)
        angle = row.number("va_degree", 0) if has_angles(draft.net) else 0.0
        if not 0.1 <= (pu := row.number("vm_pu")) <= 2:
            raise InputError(f"vm_pu is {pu:g}; give it in per unit, from 0.1 to 2")
        source = {"bus": bus, "kv": draft.kv(row), "pu": pu, "angle_deg": angle}
        other, same = found.setdefault(joined[bus], (row, source))
        if same != source:
            raise InputError(
                f"no impedance parts it from {other.label}; take one of them out of service"
            )

    draft.net.each("ext_grid", add)
    draft.net.each("gen", add)
    return [source for _, source in found.values()]
