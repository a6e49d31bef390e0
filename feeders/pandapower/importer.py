"""Turn a net into the tables of our own format."""

from functools import partial
from pathlib import Path
from typing import Any

from feeders.errors import InputError
from feeders.io.document import Document
from feeders.io.reading import Reading
from feeders.io.schema import FORMAT
from feeders.pandapower.columns import REFUSED
from feeders.pandapower.draft import Draft, Table
from feeders.pandapower.injections import add_injections
from feeders.pandapower.json_file import file_text, parts_of
from feeders.pandapower.lines import add_impedance, add_line
from feeders.pandapower.sources import find_sources
from feeders.pandapower.switches import Switches
from feeders.pandapower.tables import Net, Row
from feeders.pandapower.transformers import add_three_winding, add_transformer, has_angles
from feeders.plausibility import doubt_solution

_BRANCHES = {
    "line": add_line,
    "impedance": add_impedance,
    "trafo": add_transformer,
    "trafo3w": add_three_winding,
}


def read_pandapower(path: Path) -> Reading:
    """The feeder in a pandapower JSON file, and notes for the user."""
    return read_json(file_text(path), str(path))


def read_json(text: str, label: str) -> Reading:
    try:
        net = Net(parts_of(text))
        data = _feeder(net)
    except InputError as error:
        raise InputError(*(f"{label}: {problem}" for problem in error.problems)) from None
    return Reading(Document(f"{label}, as imported", data), net.notes, check=doubt_solution)


def _feeder(net: Net) -> Table:
    _check_settings(net)
    draft = Draft(net)
    net.raise_faults()
    for table in REFUSED:
        net.each(table, _refuse)
    net.each("controller", partial(_name_controller, net))
    switches = Switches(draft)
    sources = find_sources(draft, switches.joined)
    for table, add in _BRANCHES.items():
        net.each(table, partial(add, draft, switches))
    switches.name_by_buses()
    add_injections(draft, switches.joined)
    net.raise_faults()
    if not sources:
        raise InputError("the net has no source; put an ext_grid in service, on a bus in service")
    lists = {"other_sources": sources[1:], **draft.lists, "buses": list(draft.buses.values())}
    data = {"format": FORMAT, "single_phase": True, "source": sources[0]}
    if isinstance(net.name, str) and net.name.strip() and net.name.isprintable():
        data["name"] = net.name
    return data | {key: list(map(_tidy, rows)) for key, rows in lists.items() if rows}


def _check_settings(net: Net) -> None:
    """Here, so that a fault in one is not put down to each row that uses it."""
    net.settings.positive("f_hz", 50)
    with net.at("user_pf_options"):
        options = net.options
        options.choice("trafo_model", "t", "pi", None)
        options.choice("trafo3w_losses", "hv", "mv", "lv", "star", None)
        options.number("switch_rx_ratio", 2, least=0)
        options.flag("voltage_depend_loads", True)
        for key in ("consider_line_temperature", "enforce_p_lims", "enforce_q_lims"):
            options.flag(key, False)
        has_angles(net)


def _refuse(row: Row) -> None:
    if row.in_service:
        raise InputError(REFUSED[row.table])


def _name_controller(net: Net, row: Row) -> None:
    if row.in_service:
        held = row.cells.get("object")
        kind = f" ({held['_class']!s:.60})" if isinstance(held, dict) and "_class" in held else ""
        net.note(
            "controllers do not run, so taps and powers stay as the net has them: {}. To start "
            "from where they settle, first call pandapower.runpp(net, run_control=True)",
            row.label + kind,
        )


def _tidy(row: Table) -> dict[str, Any]:
    kept = {key: value for key, value in row.items() if value is not None and value != []}
    return {key: _tidy(value) if isinstance(value, dict) else value for key, value in kept.items()}
