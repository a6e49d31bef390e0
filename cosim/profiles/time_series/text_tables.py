"""Split text into cells: its first lines one by one, and the rest a block at a time."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cosim.profiles.time_series.cells import Cells
from cosim.profiles.time_series.layout import FORMATS, find_table, is_spaced, with_tabs
from cosim.profiles.time_series.sizes import check_filled
from cosim.profiles.time_series.timestamps import is_stamp
from feeders.errors import InputError
from feeders.io.sheets import Row, Sheet, is_comment, plain_blanks, split_rows
from feeders.model import Integers

HEAD_LINES = 400
"""That show the layout."""
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_cells(path: Path, blocks: Iterator[str], line_word: str = "line") -> Cells:
    """Each block is of whole lines."""
    blocks = map(plain_blanks, blocks)
    head, rest = _head(blocks)
    if re.match(r'\s*[\[{]\s*["\[{]', head):
        raise InputError(f"{path}: is JSON; save its values as a table. {FORMATS}")
    blocks, notes = chain([rest], blocks), list[str]()
    if spaced := is_spaced(head.split("\n")):
        head, blocks = "sep=\t\n" + with_tabs(head), map(with_tabs, blocks)
    sheet = find_table(path, head, notes)
    if spaced:
        _align_spaced(sheet)
    is_single = sheet.header and len(sheet.header.cells) == 1 and sheet.delimiter == ","
    if is_single:
        sheet.rows = [Row(row.line, [",".join(row.cells)]) for row in sheet.rows]
        sheet.delimiter = ";"  # one column, so any comma is inside a number
    width = len(sheet.header.cells) if sheet.header else max(len(r.cells) for r in sheet.rows)

    check_filled(path, len(sheet.rows), width, len(head))
    parts, above = [_from_rows(sheet, sheet.rows, width)], head.count("\n") - spaced
    for block in filter(None, blocks):
        part = _at_once(block, sheet, width, above)
        if part is None:
            rows = split_rows(path, block.split("\n"), sheet.delimiter, above)
            check_filled(path, len(rows), width, len(block))
            part = _from_rows(sheet, [row for row in rows if not is_comment(row)], width)
        parts.append(part)
        above += block.count("\n")
    columns = [
        pa.chunked_array([chunk for part, _ in parts for chunk in part[k].chunks], pa.string())
        for k in range(width)
    ]
    lines = np.concatenate([lines for _, lines in parts])
    if len(lines) > 1 and _TOTAL.fullmatch(columns[0][-1].as_py().strip()):
        notes.append(f"{line_word} {lines[-1]} holds totals, and is not used")
        columns, lines = [column[:-1] for column in columns], lines[:-1]
    header = sheet.header.cells if sheet.header else None
    mark = "," if spaced and "," not in head else "" if is_single else sheet.delimiter
    preamble = head.split("\n")[: sheet.header.line - 1 + spaced] if sheet.header else []
    return Cells(path, header, columns, lines, mark, line_word, notes, "\n".join(preamble))


def _head(blocks: Iterator[str]) -> tuple[str, str]:
    """The first lines that hold anything, and the rest of their block."""
    text = ""
    for block in blocks:
        text += block
        for count, line in enumerate(re.finditer(r"[^\s,;][^\n]*\n?", text), 1):
            if count == HEAD_LINES:
                return text[: line.end()], text[line.end() :]
    return text, ""


def _align_spaced(sheet: Sheet) -> None:
    """Take back the line that declared the tabs, and name both halves of a split timestamp."""
    sheet.rows = [Row(row.line - 1, row.cells) for row in sheet.rows]
    if not sheet.header:
        return
    names, first = list(sheet.header.cells), sheet.rows[0].cells
    stamped = [k for k, cell in enumerate(first) if is_stamp(cell)]
    if len(stamped) > 1 and len(names) == len(first) - 1:
        names.insert(stamped[0], names[stamped[0]])
    if len(names) != len(first):
        raise InputError(
            f"{sheet.path}, line {sheet.header.line - 1}: has {len(names)} names for "
            f"{len(first)} columns; put quotes around a name that holds a space, "
            "or # before a line that is no header"
        )
    sheet.header = Row(sheet.header.line - 1, names)


def _from_rows(sheet: Sheet, rows: list[Row], width: int) -> tuple[list[Any], Integers]:
    Sheet(sheet.path, Row(0, [""] * width), rows, sheet.delimiter, True).check_widths()
    padded = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    columns = [pa.chunked_array([[row[k] for row in padded]], pa.string()) for k in range(width)]
    return columns, np.array([row.line for row in rows], np.int32)


def _at_once(block: str, sheet: Sheet, width: int, above: int) -> tuple[list[Any], Integers] | None:
    """None unless each line is one ordinary row, so that `split_rows` would find the same."""
    if '"' in block and f'{sheet.delimiter} "' in block:
        return None
    block = block.rstrip("\n")
    raw = f"{block}\n".encode()
    names = [str(k) for k in range(max(width, len(sheet.rows[-1].cells)))]
    try:
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(raw),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(raw) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=sheet.delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return None
    count = len(columns[0])
    is_odd = pc.match_substring_regex(columns[0].unique(), r'^\s*($|[#`"])')
    if count != block.count("\n") + 1 or pc.any(is_odd).as_py():
        return None
    if any(pc.max(pc.binary_length(extra)).as_py() for extra in columns[width:]):
        return None
    return columns[:width], np.arange(above + 1, above + 1 + count, dtype=np.int32)
