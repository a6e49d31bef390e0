"""A single-phase feeder kept as tables: lines, loads, bases, capacitors and PV."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from feeders.errors import InputError, Note, some, unknown
from feeders.io.columns import APPARENT, Columns
from feeders.io.document import Document
from feeders.io.reading import Reading
from feeders.io.schema import FORMAT, METRES
from feeders.io.table_files import find_tables

_DEFAULT_POWER_FACTOR = 0.8
_AGREEMENT = 0.02  # between a column and its repeat, beyond what their printed digits explain
_POWERS = ("kw", "kvar", "kva")
_BUS_KEYS = ("from", "to", "bus")
_POINT_ZERO = re.compile(r"(?<=\d)[.,]0+$")
_LENGTHS = METRES | {"mile": METRES["mi"], "miles": METRES["mi"], "feet": METRES["ft"]}
_STATES = dict.fromkeys(("1", "true", "yes", "closed", "on"), True)
_STATES |= dict.fromkeys(("0", "false", "no", "open", "off"), False)

Values = dict[str, Any]


def read_tables(path: Path) -> Reading:
    name, tables, notes, files = find_tables(path)
    reader = _Reader(Document(str(path), {"format": FORMAT, "name": name}), tables)
    reader.read()
    unused = [
        Note(note, names_line=note in table.doubts)
        for table in tables.values()
        for note in table.notes
    ]
    return Reading(reader.document, [*unused, *notes, *reader.notes], files)


class _Reader:
    def __init__(self, document: Document, tables: dict[str, Columns]) -> None:
        self.document, self._tables = document, tables
        self.notes: list[str] = []
        lines = tables["lines"]
        has_loads = bool(lines.positions.keys() & {"kw", "kva"})
        self._load_table = "lines" if has_loads else "loads"
        needless = [] if has_loads else ["bus", *lines.keys_of("kvar"), "power_factor"]
        if lines.scales.get("length") is None and "length_unit" not in lines.positions:
            needless.append("length")
        if "length" not in lines.positions:
            needless.append("length_unit")
        for key in filter(lines.positions.__contains__, needless):
            lines.ignore(key)
        self._rows = {name: table.read() for name, table in tables.items()}
        self._match_bus_numbers()
        if "bases" in tables:
            rows = self._rows["bases"]
            if len(rows) != 1 or "kv" not in rows[0][1]:
                path = tables["bases"].sheet.path
                raise InputError(f"{path}: must have one row, with the voltage; correct it")
            self._bases_place, self._bases = rows[0]
            self._kv = self._scaled("bases", self._bases, "kv")
        else:
            self._bases_place, self._bases = document.label, {}
            self._kv = self._level()

    def _level(self) -> float:
        """From a column of the lines or of the loads."""
        rows = ((table, values) for table, rows in self._rows.items() for _, values in rows)
        levels = {self._scaled(table, values, "kv") for table, values in rows if "kv" in values}
        if len(levels) != 1:
            raise InputError(
                f"{self.document.label}: the tables give {len(levels)} voltage levels, and can "
                "hold only one; give one, or use a MATPOWER case or our own format"
            )
        level = levels.pop()
        header = next(t.header("kv") for t in self._tables.values() if "kv" in t.positions)
        self.notes.append(
            f"the column {header!r} is taken as the feeder's voltage, {level:g} kV line-to-line; "
            f"to set another, add a {self._called('bases')}"
        )
        return level

    def _match_bus_numbers(self) -> None:
        """A program that holds numbers as floats writes bus 675 as 675.0, in some columns only."""
        rows = [values for rows in self._rows.values() for _, values in rows]
        names = {values[key] for values in rows for key in _BUS_KEYS if key in values}
        plain = {name: _POINT_ZERO.sub("", name) for name in names}
        plain = {name: number for name, number in plain.items() if number.isdigit()}
        if len(set(plain.values())) == len(plain):
            return
        # But 1, 1.0 and 1.1 can be three buses of a feeder that numbers its laterals so,
        # and 1,000 can be a thousand.
        ends = [(values.get("from"), values.get("to")) for _, values in self._rows["lines"]]
        wired = {name for pair in ends for name in pair if name in plain}
        twins = sorted(a for a, b in plain.items() if a != b and {a, b} <= wired)
        has_laterals = any(re.fullmatch(r"\d+[.,]\d+", name) for name in names - plain.keys())
        if has_laterals and len({plain[name] for name in wired}) < len(wired):
            return
        if "999" in wired and wired & {"1,000", "1.000"}:
            return
        if any(a != b and plain.get(a, a) == plain.get(b, b) for a, b in ends):
            return
        if twins:
            self.notes.append(
                f"the lines name both {twins[0]} and {plain[twins[0]]}, and such names are taken "
                "as one bus; if they are two, rename one"
            )
        for values in rows:
            values |= {k: plain[values[k]] for k in _BUS_KEYS if values.get(k) in plain}

    def read(self) -> None:
        data = self.document.data
        data |= {"single_phase": True, "source": {}}
        self._fill("lines", "lines", self._line)
        if self._load_table == "lines":
            self._rows["loads"] = self._loads_in_lines()
        self._fill("loads", "loads", self._load)
        self._fill(
            "capacitors",
            "capacitors",
            lambda v: {"bus": v["bus"], "kvar": self._scaled("capacitors", v, "kvar")},
        )
        self._fill("pv", "generators", self._pv)
        self.document.raise_faults()
        data["source"] = {
            "bus": self._source_bus(),
            "kv": self._kv,
            "pu": self._bases.get("pu", 1.0),
        }
        self.document.overridden[("source",)] = self._bases_place
        if "loads" not in self._rows:
            self.notes.append(f"there is no {self._called('loads')}, so the feeder has no load")
        if data["generators"]:
            self.notes.append('the PV plants give no power until a group has buses = "pvsystems"')

    def _called(self, table: str) -> str:
        is_book = self._tables["lines"].sheet.fractions is not None
        return f"sheet named {table}" if is_book else f"{table}.csv"

    def _loads_in_lines(self) -> list[tuple[str, Values]]:
        """Papers print each bus's load beside the line that feeds it."""
        table = self._tables["lines"]
        keys = [each for key in _POWERS for each in table.keys_of(key)]
        rows = [(place, row) for place, row in self._rows["lines"] if any(map(row.get, keys))]
        bus = "bus" if "bus" in table.positions else "to"
        seen = {self._bases.get("bus", "").lower()}
        for place, values in rows if bus == "to" else ():
            if (name := values.get("to", "").lower()) and name in seen:
                self.document.problems.append(
                    f"{place}: bus {values['to']} is the source or has a load already, so it is "
                    "unclear whose load this is; add a column load_bus, or a table of loads"
                )
            seen.add(name)
        self.notes.append(
            f"{some(map(table.header, keys))} in the table of lines are taken as the load at the "
            f"bus under {table.header(bus)!r}; if they are flows or ratings, remove them"
        )
        return [(place, row | ({"bus": row[bus]} if bus in row else {})) for place, row in rows]

    def _fill(self, table: str, key: str, build: Callable[[Values], Values]) -> None:
        rows = self.document.data[key] = []
        for i, (place, values) in enumerate(self._rows.get(table, ())):
            self.document.overridden[key, i] = place
            try:
                rows.append(build(values))
            except KeyError as missing:
                self.document.fault((key, i), f"{missing.args[0]} is empty; fill it in")
            except InputError as error:
                self.document.fault((key, i), str(error))

    def _scaled(self, table: str, values: Values, key: str) -> float:
        """Of a column that is repeated in other units, the plainest counts; the rest must agree."""
        columns = self._tables[table]
        keys = columns.keys_of(key)
        if len(keys) < 2:
            return float(values[key] * self._factor(columns, values, key))
        # Ohms or kW come first, then ohms for each length, and then per unit.
        keys.sort(key=lambda k: (columns.scales[k] == "pu", columns.scales[k] in METRES))
        first, *others = [k for k in keys if k in values] or [key]
        value = float(values[first] * (factor := self._factor(columns, values, first)))
        for other in others:
            try:
                gain = self._factor(columns, values, other)
            except (InputError, KeyError):
                columns.ignored.append(columns.header(other))
                continue
            slack = _rounding(values[first]) * factor + _rounding(values[other]) * gain
            if abs(values[other] * gain - value) > _AGREEMENT * abs(value) + slack:
                raise InputError(
                    f"{columns.header(first)} gives {value:.4g}, but {columns.header(other)} "
                    f"makes that {values[other] * gain:.4g}; correct the bases or the length, "
                    "or remove the wrong column"
                )
        return value

    def _factor(self, columns: Columns, values: Values, key: str) -> float:
        """What turns that column's number into ohms, metres, kV or kW."""
        scale = columns.scales[key]
        if key == "length" and "length_unit" in values:
            if (unit := values["length_unit"].lower()) in _LENGTHS:
                if scale not in (None, _LENGTHS[unit]):
                    raise InputError(f"the length is in {unit}, unlike its header; correct one")
                return _LENGTHS[unit]
            if scale is None:
                raise InputError(unknown("unit of length", unit, METRES))
        if scale is None:
            raise KeyError("length_unit")
        if columns.repeated.get(key, key) not in ("r", "x"):
            return self._base_kva() if scale == "pu" else float(scale)
        if scale == "pu":
            return 1000 * self._kv**2 / self._base_kva()
        if scale and "length" not in columns.positions:
            raise InputError(
                f"{columns.header(key)} needs a length with its unit; add a column such as "
                "length_km or length_ft"
            )
        return self._scaled("lines", values, "length") / METRES[scale] if scale else 1.0

    def _base_kva(self) -> float:
        if not self._bases.get("kva", 0) > 0:
            raise InputError(f"per-unit values need s_base_mva in {self._called('bases')}; add it")
        return self._scaled("bases", self._bases, "kva")

    def _line(self, values: Values) -> Values:
        line = {key: values[key] for key in ("from", "to")}
        line |= {f"{key}_ohm": self._scaled("lines", values, key) for key in "rx"}
        if "closed" in self._tables["lines"].positions:
            if (state := _POINT_ZERO.sub("", values["closed"].lower())) not in _STATES:
                raise InputError(f"the status {values['closed']!r} is unclear; write 1 or 0")
            line["closed"] = _STATES[state]
        has_unit = self._tables["lines"].scales.get("length") or "length_unit" in values
        if "length" in values and values["length"] >= 0 and has_unit:
            line["length_km"] = self._scaled("lines", values, "length") / 1000
        if amps := self._amps(values):
            line["amps"] = amps
        return line | ({"name": values["name"]} if "name" in values else {})

    def _amps(self, values: Values) -> float:
        """The lowest of the line's ratings. As in MATPOWER, 0 stands for none."""
        ratings = []
        for key in filter(values.get, ("rating", "amps", "mva")):
            if values[key] < 0:
                raise InputError(f"the rating {values[key]:g} is negative; leave it empty for none")
            scale = self._tables["lines"].scales[key]
            if scale in APPARENT:
                scale = APPARENT[scale] / (math.sqrt(3) * self._kv or math.inf)
            ratings.append(values[key] * scale)
        return min(ratings, default=0.0)

    def _load(self, values: Values) -> Values:
        table = self._load_table
        columns = self._tables[table].positions
        if "kw" in columns and "kvar" in columns:
            kw, kvar = (self._scaled(table, values, key) for key in ("kw", "kvar"))
            return {"bus": values["bus"], "kw": kw, "kvar": kvar}
        if "kw" in columns and "kva" in columns:
            kw, kva = (self._scaled(table, values, key) for key in ("kw", "kva"))
            if abs(kw) > kva:
                raise InputError(f"{kw:g} kW is more than its {kva:g} kVA; correct one of them")
            return {"bus": values["bus"], "kw": kw, "kvar": math.sqrt(kva**2 - kw**2)}
        factor = values["power_factor"] if "power_factor" in columns else self._power_factor()
        if not 0 < factor <= 1:
            raise InputError(f"the power factor must be above 0 and at most 1, not {factor:g}")
        if "kw" in columns:
            kva = self._scaled(table, values, "kw") / factor
        elif "kva" in columns:
            kva = self._scaled(table, values, "kva")
        else:
            raise InputError("gives no power; add columns such as p_kw and q_kvar")
        return {"bus": values["bus"], "kw": kva * factor, "kvar": kva * math.sqrt(1 - factor**2)}

    def _power_factor(self) -> float:
        if "power_factor" not in self._bases:
            self._bases["power_factor"] = _DEFAULT_POWER_FACTOR
            self.notes.append(
                f"the loads have no power factor, so {_DEFAULT_POWER_FACTOR} lagging is used; "
                "to set it, add a power_factor column to bases.csv or loads.csv"
            )
        return float(self._bases["power_factor"])

    def _pv(self, values: Values) -> Values:
        kva = self._scaled("pv", values, "kva")
        row = {"name": f"pvsystem.{values['bus']}", "bus": values["bus"], "kw": 0.0, "kvar": 0.0}
        return row | {"pv": {"kva": kva, "available_kw": kva}}

    def _source_bus(self) -> str:
        if "bus" in self._bases:
            return str(self._bases["bus"])
        lines = self.document.data["lines"]
        heads = {line["from"].lower() for line in lines} - {line["to"].lower() for line in lines}
        if len(heads) != 1 and "bases" not in self._tables:
            raise InputError(
                f"{self._bases_place}: names no source; add a {self._called('bases')} with the "
                "columns v_base_kv and substation_bus"
            )
        if len(heads) != 1:
            raise InputError(f"{self._bases_place}: names no source; add a substation_bus column")
        self.notes.append(f"the source is taken to be bus {min(heads)}, to which no line leads")
        return str(heads.pop())


def _rounding(printed: float) -> float:
    """Half of its last digit."""
    return 0.5 * 10.0 ** int(Decimal(repr(printed)).as_tuple().exponent)
