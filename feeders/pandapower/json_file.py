"""Take apart the JSON of any pandapower release, as data.

The file names a Python module and a class for each of its parts, and pandapower's own reader
imports them. Here those names are only text.
"""

import json
from pathlib import Path
from typing import Any

from feeders.errors import InputError
from feeders.io.text import read_text

REFUSED_SUFFIXES = (".p", ".pkl", ".pickle", ".db", ".sqlite")
SAVE_AGAIN = 'save the net with pandapower.to_json(net, "net.json")'


def is_pandapower(content: str) -> bool:
    """Whether a file's text is a net, even one that is cut short."""
    is_unlabelled = '"bus"' in content and "vn_kv" in content
    return content.lstrip().startswith("{") and ("pandapowerNet" in content or is_unlabelled)


def file_text(path: Path) -> str:
    if path.suffix.lower() in REFUSED_SUFFIXES:
        raise InputError(
            f"{path}: pickles and databases are not opened, since they can run code. If this is "
            f"a pandapower net from someone you trust, open it in pandapower, and {SAVE_AGAIN}"
        )
    text, encoding_known = read_text(path)
    if not (encoding_known or text.isascii()):
        raise InputError(f"{path}: the file's encoding is unknown; save it as UTF-8")
    return text


def parts_of(text: str) -> dict[str, Any]:
    """The net's tables and settings by name. Each table is still to be opened with `rows_of`."""
    parts = _parsed(text)
    if isinstance(parts, dict) and parts.get("_class") == "pandapowerNet":
        parts = _parsed(parts.get("_object"))
    if not isinstance(parts, dict) or "bus" not in parts:
        raise InputError(f"this is not one pandapower net, as it has no `bus` table; {SAVE_AGAIN}")
    if isinstance(old := parts.get("parameters"), dict):  # before 1.6
        del parts["parameters"]
        settings = old.get("parameter")
        parts |= settings if isinstance(settings, dict) else {"parameters": old}
    return {key: plain(value) for key, value in parts.items()}


def rows_of(table: Any) -> list[tuple[Any, dict[str, Any]]]:
    """The index and the cells of each row, from a table that is stored by rows or by columns."""
    if isinstance(table, dict) and "_object" in table:
        table = table["_object"]
    table = _parsed(table)
    try:
        if table.keys() >= {"columns", "index", "data"}:
            columns = list(map(str, table["columns"]))
            if len(set(columns)) < len(columns):
                raise InputError("two columns have the same name; remove one")
            cells = (dict(zip(columns, map(plain, row), strict=True)) for row in table["data"])
            return list(zip(table["index"], cells, strict=True))
        index = dict.fromkeys(i for column in table.values() for i in column.keys())  # noqa: SIM118
        if len(index) * len(table) > 100_000 + 10 * sum(map(len, table.values())):
            raise ValueError("its columns have different rows")
        return [(i, {key: plain(column.get(i)) for key, column in table.items()}) for i in index]
    except InputError:
        raise
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"this is not a table as pandapower writes one; {SAVE_AGAIN}") from None


def plain(value: Any) -> Any:
    """A NumPy number as a Python one, and NaN as None."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        inner = value.get("_object")
        if isinstance(inner, str):
            try:
                inner = None if inner.lower() == "nan" else json.loads(inner.lower())
            except (ValueError, RecursionError):
                return value
        value = inner
    return None if value != value else value


def _parsed(value: Any) -> Any:
    """JSON within JSON is a string."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        reason = f"{error.msg}: line {error.lineno}, column {error.colno}"
    except (RecursionError, ValueError):
        reason = "a value is far too long"
    raise InputError(f"not valid JSON ({reason}); {SAVE_AGAIN}")
