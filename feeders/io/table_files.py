"""Find a feeder's tables among a folder's files or a workbook's sheets, and their columns."""

import re
from pathlib import Path
from typing import NamedTuple

from feeders.errors import InputError, some
from feeders.io.columns import APPARENT, POWER, REACTIVE, Column, Columns
from feeders.io.schema import METRES
from feeders.io.sheets import words
from feeders.io.workbook import Worksheet, is_workbook, read_workbook

_FILES = {
    "lines": ("lines", "branches", "line", "branch"),
    "loads": ("loads", "load"),
    "bases": ("bases", "base"),
    "capacitors": ("capacitors", "capacitor"),
    "pv": ("pv",),
}
_LIST_OF_BUSES = ("bus", "buses", "node", "nodes")
_AS_LOADS = "the powers in {} are taken to be loads"
_UNNAMED = re.compile(r"(sheet|table|tabelle|feuil|hoja|foglio|planilha|blad|arkusz|лист) ?\d*")
_OHMS = {"ohm": "", "ohms": "", "pu": "pu"}
_OHMS |= {f"{word} {length}": length for word in ("ohm", "ohms") for length in METRES}
_PEAK = ("peak", "nameplate", "load", "rating", "capacity", "")
_BUS = Column(
    ("bus", "node", "bus id", "bus no", "bus name"), is_text=True, fallbacks=("bus number", "bus i")
)
_PF = Column(("power factor", "pf"))
_AMPS = dict.fromkeys(("a", "amp", "amps", "amperes"), 1.0) | {"ka": 1e3}
_RATING = (
    *("rating", "normal rating", "thermal rating", "current rating", "line rating", "rated"),
    *("rated current", "max current", "current limit", "thermal limit", "limit", "capacity"),
    *("ampacity", "imax", "i max", "max i", "inom", "i nom", "smax", "s max", "s nom", "max"),
    *("rate a", "ratea"),
)
_FROM = ("from bus", "from", "from node", "fbus", "f bus", "bus1")
_TO = ("to bus", "to", "to node", "tbus", "t bus", "bus2")
_ENDS = ("", " bus", " node", " end", " end bus", " end node")
_SENDING = [word + end for word in ("sending", "send") for end in _ENDS]
_RECEIVING = [word + end for word in ("receiving", "receive") for end in _ENDS]
_P, _Q = ("p", "pd", "active power"), ("q", "qd", "reactive power")
_PL = ("pl", "p load", "pload", "load p", "real power")
_QL = ("ql", "q load", "qload", "load q")
_KV = {"kv": 1.0, "v": 1e-3}
_COLUMNS = {
    "lines": {
        "from": Column(_FROM, is_text=True, fallbacks=_SENDING),
        "to": Column(_TO, is_text=True, fallbacks=_RECEIVING),
        "r": Column(("r", "resistance"), _OHMS, repeats=True),
        "x": Column(("x", "reactance"), _OHMS, repeats=True),
        "length": Column(("length",), METRES | {"": None}),
        "length_unit": Column(
            ("length unit", "length units", "unit", "units"), is_text=True, is_extra=True
        ),
        "name": Column(("name", "id"), is_text=True),
        "closed": Column(("closed", "status", "service"), is_text=True),
        "rating": Column(_RATING, _AMPS | {unit: unit for unit in APPARENT}, is_extra=True),
        # These headers need no unit: OpenDSS's is in amperes, and MATPOWER's in MVA.
        "amps": Column(("amps", "normamps", "norm amps", "ampacity"), is_extra=True),
        "mva": Column(("ratea",), {"": "mva"}, is_extra=True),
    },
    "loads": {
        "bus": _BUS,
        "kw": Column((*_P, *_PEAK), POWER | {"pu": "pu"}, repeats=True, fallbacks=_PL),
        "kvar": Column((*_Q, *_PEAK), REACTIVE | {"pu": "pu"}, repeats=True, fallbacks=_QL),
        "kva": Column(("s", "apparent power", *_PEAK), APPARENT),
        "power_factor": _PF,
    },
    "bases": {
        "kv": Column(("v base", "base", "vbase", "voltage", ""), _KV),
        "kva": Column(("s base", "base", "sbase", ""), APPARENT),
        "bus": Column(("substation bus", "source bus", "slack bus", "source", "bus"), is_text=True),
        "pu": Column(("source pu", "source voltage pu")),
        "power_factor": _PF,
    },
    "capacitors": {"bus": _BUS, "kvar": Column(("q", *_PEAK), REACTIVE)},
    "pv": {"bus": _BUS, "kva": Column(("p", "s", *_PEAK), POWER | APPARENT)},
}
_REQUIRED = {
    "lines": ("from", "to", "r", "x"),
    "loads": ("bus",),
    "bases": ("kv",),
    "capacitors": ("bus", "kvar"),
    "pv": ("bus", "kva"),
}
_LOADS_IN_LINES = {
    "bus": Column(("load bus", *_BUS.names, *_BUS.fallbacks), is_text=True, is_extra=True),
    "kw": Column((*_P, *_PL, "load", ""), POWER | {"pu": "pu"}, is_extra=True, repeats=True),
    "kvar": Column((*_Q, *_QL, "load", ""), REACTIVE | {"pu": "pu"}, is_extra=True, repeats=True),
    "kva": Column(("load", "s load", "sl"), APPARENT, is_extra=True),
    "power_factor": Column(_PF.names, is_extra=True),
}
_LEVEL = {"kv": Column(("v base", "base", "vbase", ""), _KV | {"basekv": 1.0}, is_extra=True)}
_LINES_HEADER = re.compile(
    r"^(?=.*\b(from|f_?bus|send))(?=.*\b(to|t_?bus|receiv))(?=.*(ohm|Ω|pu|p\.u))"
    r"[^=#{]*[,;\t|][^={]*$",
    re.IGNORECASE,
)


class Tables(NamedTuple):
    name: str
    columns: dict[str, Columns]
    notes: list[str]
    files: list[Path]


class _Source(NamedTuple):
    path: Path
    """Of a sheet, it is only a name for messages."""
    title: str
    text: Worksheet | None = None

    @property
    def stem(self) -> str:
        """`Line data` is as good a name as `line`."""
        if self.text is None:
            return self.path.stem.lower()
        return " ".join(word for word in words(self.title) if word != "data")

    def heads(self, table: str) -> set[str]:
        """The columns that it would have as that table."""
        try:
            return set(Columns(self.path, _COLUMNS[table], _REQUIRED[table], self.text).positions)
        except InputError:
            return set()


def is_table_of_lines(content: str) -> bool:
    return any(_LINES_HEADER.match(line[:1000]) for line in content.split("\n", 20)[:20])


def find_tables(path: Path) -> Tables:
    """`path` is a folder, the table of lines in one, or a workbook."""
    folder = path if path.is_dir() else path.parent
    present = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".csv", ".tsv", ".txt"))
    files = [_Source(file, file.name) for file in present]
    notes: list[str] = []
    if is_book := is_workbook(path):
        sheets = read_workbook(path)
        if sheets.keys() >= {"bus", "dtypes"}:
            # Its sheets `line` and `load` would pass for ours, without transformers or switches.
            raise InputError(
                f"{path}: pandapower's Excel export is not read; open it with "
                'pandapower.from_excel, and save the net with pandapower.to_json(net, "net.json")'
            )
        sources = [
            _Source(Path(f"{path}, sheet {name}"), name, text) for name, text in sheets.items()
        ]
        found = _by_name(path, sources)
        notes += _by_header(path, sources, found)
        if "bases" not in found:
            found |= _by_name(folder, [file for file in files if file.stem in _FILES["bases"]])
        if "lines" not in found:
            raise InputError(f"{path}: has no sheet of lines; name that sheet `lines`")
    else:
        sources, found = files, _by_name(folder, files)
        if not path.is_dir() and path not in (source.path for source in found.values()):
            found["lines"] = _Source(path, path.name)
        if "lines" not in found:
            raise InputError(f"{folder}: this is a folder with no lines.csv; name a feeder's file")
    for source in sources:
        is_of_buses = source.stem in _LIST_OF_BUSES and "loads" not in found
        if is_of_buses and source.heads("loads") & {"kw", "kva"}:
            found["loads"] = source
            notes.append(_AS_LOADS.format(source.title))
    unused = [source.title for source in sources if source not in found.values()]
    if unused and (is_book or path.is_dir()):
        notes.append(f"these {'sheets' if is_book else 'files'} are not used: {some(unused)}")

    columns = {}
    for table, source in found.items():
        known = _COLUMNS[table]
        if table == "lines" and "loads" not in found:
            known = known | _LOADS_IN_LINES
        if table in ("lines", "loads") and "bases" not in found:
            known = known | _LEVEL
        columns[table] = Columns(source.path, known, _REQUIRED[table], source.text)
    if "bases" not in found and not any("kv" in each.positions for each in columns.values()):
        raise InputError(
            f"{path if is_book else folder}: the tables do not give the voltage level; add a "
            f"{'sheet named bases' if is_book else 'bases.csv'} with the "
            "columns v_base_kv (line-to-line) and substation_bus"
        )
    read = [source.path for source in found.values() if source.text is None]
    if is_book:
        return Tables(path.stem, columns, notes, [path, *read])
    return Tables(folder.resolve().name, columns, notes, [folder, *read])


def _by_name(place: Path, sources: list[_Source]) -> dict[str, _Source]:
    found: dict[str, _Source] = {}
    for table, stems in _FILES.items():
        found |= _alone(place, table, [source for source in sources if source.stem in stems])
    return found


def _by_header(path: Path, sheets: list[_Source], found: dict[str, _Source]) -> list[str]:
    """Add to `found` the sheets whose names do not say what they hold."""
    notes = []
    for table, signs in (("lines", {"r"}), ("bases", {"kv"}), ("loads", {"kw"})):
        free = [sheet for sheet in sheets if sheet not in found.values()]
        if table != "lines":  # a sheet of generators has the very columns of one of loads
            free = [sheet for sheet in free if _UNNAMED.fullmatch(sheet.stem)]
        if table == "bases":
            free = [sheet for sheet in free if "kw" not in sheet.heads("loads")]
        is_named = table == "loads" and any(sheet.stem in _LIST_OF_BUSES for sheet in sheets)
        if table not in found and not is_named:
            found |= _alone(path, table, [sheet for sheet in free if signs & sheet.heads(table)])
            if table == "loads" and table in found:
                notes.append(_AS_LOADS.format(found[table].title))
    if len(sheets) == 1 and not found:
        found["lines"] = sheets[0]  # reading it says what it lacks
    return notes


def _alone(place: Path, table: str, sources: list[_Source]) -> dict[str, _Source]:
    if len(sources) > 1:
        titles = some(source.title for source in sources)
        raise InputError(f"{place}: both {titles} hold {table}; keep one")
    return {table: sources[0]} if sources else {}
