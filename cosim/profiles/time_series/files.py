"""Open a profile's file as whatever its content shows it to be."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path

from cosim.profiles.time_series.cells import Cells
from cosim.profiles.time_series.parquet_tables import PARQUET_MARK, read_parquet
from cosim.profiles.time_series.text_tables import read_cells
from cosim.profiles.time_series.weather_formats import Reader, Weather, read_weather, recognise
from feeders.errors import InputError, some, unknown
from feeders.io.text import opened, read_blocks
from feeders.io.workbook import is_workbook, read_workbook
from feeders.limits import MOST_PROFILE_BYTES

BLOCK_SIZE = 1 << 23
_HEAD_SIZE = 1 << 14


class ProfileFile:
    """Read at most once as a table, and once as weather. `text` stands in for a file."""

    def __init__(self, path: Path, text: str | None = None, sheet: str | None = None) -> None:
        self.path, self._text, self._line_word = path, text, "line"
        self._is_parquet = False
        if text is None and is_workbook(path):
            self._text, self._line_word = _sheet_text(path, sheet), "row"
        elif sheet is not None:
            raise InputError(f"{path}: is not a workbook; leave out `sheet`")
        elif text is None:
            with opened(path, MOST_PROFILE_BYTES) as file:
                mark = file.read(5)
            self._is_parquet = (
                mark[:4] == PARQUET_MARK and not mark[4:].decode("latin1").isprintable()
            )
            if mark.startswith((b"PK\x03\x04", b"\x1f\x8b")):
                raise InputError(f"{path}: is an archive; unpack it, and name the file inside")
        self._unread: Iterator[str] | None = None
        self._format: tuple[str, Reader] | None = None
        if not self._is_parquet:
            blocks = self._blocks()
            first = next(blocks, "")
            self._format, self._unread = recognise(first[:_HEAD_SIZE]), chain([first], blocks)

    @property
    def weather_kind(self) -> str | None:
        return self._format[0] if self._format else None

    @cached_property
    def weather(self) -> Weather:
        assert self._format
        return read_weather(self.path, "".join(self._blocks()), *self._format)

    @cached_property
    def cells(self) -> Cells:
        if self._is_parquet:
            return read_parquet(self.path)
        return read_cells(self.path, self._blocks(), self._line_word)

    def _blocks(self) -> Iterator[str]:
        if self._unread:
            blocks, self._unread = self._unread, None
            return blocks
        if self._text is not None:
            return iter([self._text])
        return read_blocks(self.path, BLOCK_SIZE, MOST_PROFILE_BYTES)


def _sheet_text(path: Path, name: str | None) -> str:
    sheets = read_workbook(path)
    if name is None and len(sheets) > 1:
        raise InputError(f"{path}: has {len(sheets)} sheets; set `sheet` to one of {some(sheets)}")
    for own, text in sheets.items():
        if name is None or own.strip().lower() == name.strip().lower():
            return text.content
    raise InputError(f"{path}: {unknown('sheet', name or '', map(str.lower, sheets))}")
