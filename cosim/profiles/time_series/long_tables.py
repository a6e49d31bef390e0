"""Tables with a row for each meter at each time."""

import re
from typing import NamedTuple

import numpy as np

from cosim.profiles.time_series.cells import Cells
from feeders.errors import InputError
from feeders.io.sheets import words
from feeders.model import Integers

_METER_WORDS = {"meter", "id", "name", "bus", "node", "customer", "account", "site", "house"}
_METER_WORDS |= {"household", "home", "device", "serial", "premise", "mpan", "nmi", "icp", "ean"}


class Meters(NamedTuple):
    column: int
    names: list[str]
    rows: list[Integers]
    """Of each meter, in the file's order."""


def names_meter(header: str) -> bool:
    said = words(header)
    rest = set(said) - _METER_WORDS - {"no", "nr", "number", "code", "load", "point"}
    is_id = said[-1:] == ["id"] or re.fullmatch(r"(meter|lcl|data|site|bus)id", "".join(said))
    return bool(is_id or (set(said) & _METER_WORDS and not rest))


def find_meters(cells: Cells, columns: list[int], times: Integers) -> int | None:
    """The column that names the meter of each row, where there is one."""
    count, rows = int(times.max()) + 1, len(times)
    named = [k for k in columns if cells.header and names_meter(cells.names[k])]
    if rows < 1.2 * count:
        # Meters that are read at different times repeat none, so only a plain name counts.
        plain = (k for k in named if cells.is_text(k) or "id" in words(cells.names[k]))
        return next((k for k in plain if 1 < len(cells.labels(k).texts) <= rows // 2), None)
    texts = [k for k in sorted({*columns} - {*named}) if cells.is_text(k)]
    for k in [*named, *texts]:
        labels = cells.labels(k)
        if not 1 < len(labels.texts) <= rows // 2:
            continue
        # A flag that differs in a few repeated rows tells nothing apart.
        own = np.zeros(count, labels.codes.dtype)
        own[times] = labels.codes
        if (own[times] != labels.codes).sum() > (0 if k in named else 0.4 * (rows - count)):
            return k
    return None


def group_meters(cells: Cells, column: int) -> Meters:
    labels = cells.labels(column)
    if "" in labels.texts:
        row = labels.first_row(labels.texts.index(""))
        raise InputError(f"{cells.where(row)}: {cells.names[column]} is empty; name the meter")
    # Small integers are sorted in linear time.
    codes = labels.codes.astype(np.min_scalar_type(len(labels.texts)))
    order = np.argsort(codes, kind="stable").astype(np.int32)
    names = [re.sub(r'^="(.*)"$', r"\1", name) for name in labels.texts]
    return Meters(column, names, np.split(order, np.cumsum(np.bincount(codes))[:-1]))
