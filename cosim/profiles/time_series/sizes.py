"""Bounds that keep a small file from taking long, or much memory."""

from pathlib import Path

from feeders.errors import InputError

_LONGEST_CELL = 300
_CELLS_OF_ANY_FILE = 3_000_000
_CELLS_PER_BYTE = 20
MOST_COLUMNS = 50_000


def clipped(cell: str) -> str:
    """Patterns take long over long text. What is left of it is neither a number nor a time."""
    return cell if len(cell) <= _LONGEST_CELL else f"{cell[:_LONGEST_CELL]}…"


def check_filled(path: Path, rows: int, columns: int, size: int) -> None:
    """Short rows are padded, and Parquet is packed, so `size` bytes can stand for far more."""
    if rows * columns > _CELLS_OF_ANY_FILE + _CELLS_PER_BYTE * size:
        raise InputError(
            f"{path}: has {rows:,} rows of {columns:,} cells in only {size:,} bytes; "
            "remove the columns and rows that are empty or all alike, or save it whole as CSV"
        )
