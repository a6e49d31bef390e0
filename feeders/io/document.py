"""A TOML input and the faults found in it, each with its line and key."""

import bisect
import re
import tomllib
import typing
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from feeders.errors import InputError, unknown
from feeders.io.text import read_text

Place = tuple[str | int, ...]
Model = TypeVar("Model", bound=BaseModel)

MOST_PROBLEMS = 50
_MOST_REPARSED = 3_000_000  # characters, to find the lines of all of a file's faults
_DEEPEST = 50
# tomllib's time and memory grow with the square of a key's parts, and it takes numbers in
# other bases that are too long to print.
_TOO_LONG = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_DEEPEST}}}"""
    r"|0[xob][0-9a-fA-F_]{1000}"
)
_SYNTAX_HINTS = (
    (r"[“”‘’„]", 'replace the curly quotes with straight ones (")'),
    (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "replace the invisible or no-break space with a space"),
    (r"[−–]\d", "write the minus sign as a plain hyphen"),
    (r'"[^"]*\\', "write a path with forward slashes, or in single quotes"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point and no thousands separator"),
    (r"=\s*-?(\.\d|\d+\.(\s|$))", "write a digit on both sides of the decimal point"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*(?!true|false)[A-Za-z]", "put text in quotes"),
)


def parse_toml(text: str) -> dict[str, Any]:
    """Raises `ValueError`, which for a fault of syntax is a `TOMLDecodeError`."""
    with suppress(RecursionError):
        if not _TOO_LONG.search(text):
            level: list[Any] = [data := tomllib.loads(text)]
            for _ in range(_DEEPEST):
                inner = (each.values() if isinstance(each, dict) else each for each in level)
                level = [each for some in inner for each in some if isinstance(each, dict | list)]
            if not level:
                return data
    raise ValueError("too long, or nested too deeply")


@dataclass
class Document:
    label: str
    data: dict[str, Any]
    text: str = ""
    overridden: dict[Place, str] = field(default_factory=dict)
    """Places whose value came from somewhere other than the text, and from where."""
    silenced: set[Place] = field(default_factory=set)
    """Places that could not be filled, so that any fault in them would only be an echo."""
    problems: list[str] = field(default_factory=list)
    """Faults of other files that this one names, complete with their own places."""
    faults: list[tuple[Place, str]] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path, label: str | None = None) -> "Document":
        label = label or str(path)
        text, encoding_known = read_text(path)
        try:
            data = parse_toml(text)
        except tomllib.TOMLDecodeError as error:
            advice = "" if encoding_known else ", and save the file as UTF-8"
            raise InputError(f"{label}: {_syntax_message(text, str(error))}{advice}") from None
        except ValueError:
            fault = "a value is far too long, or nested too deeply; correct it"
            raise InputError(f"{label}: not valid TOML; {fault}") from None
        document = cls(label, data, text)
        if not encoding_known:
            for place in _outside_ascii(data):
                document.fault(place, "the file's encoding is unknown; save it as UTF-8")
            document.raise_faults()
        return document

    def fault(self, place: Place, message: str) -> None:
        """Past those that are shown, checking stops: the hint for each searches every name."""
        is_new = place[:2] not in self.silenced and (place, message) not in self.faults
        if is_new and len(self.faults) <= MOST_PROBLEMS:
            self.faults.append((place, message))
        if len(self.faults) > MOST_PROBLEMS:
            self.raise_faults()

    @contextmanager
    def at(self, *place: str | int) -> Iterator[None]:
        """Note any `InputError` of the block as a fault of this place, and go on."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.fault(place, problem)

    def validate(self, model: type[Model]) -> Model | None:
        try:
            return model.model_validate(self.data)
        except ValidationError as error:
            for details in error.errors():
                self.fault(details["loc"], _schema_message(model, details))
            return None

    def raise_faults(self) -> None:
        faults = self.faults
        found = [(self._lines.of(place), place, text) for place, text in faults[:MOST_PROBLEMS]]
        found.sort(key=lambda fault: fault[0] or 0)
        problems = [f"{self._where(line, place)}: {text}" for line, place, text in found]
        if len(faults) > MOST_PROBLEMS:
            problems.append(f"{self.label}: and more problems")
        if problems or self.problems:
            raise InputError(*problems, *self.problems)

    def _where(self, line: int | None, place: Place) -> str:
        for length in range(len(place), 0, -1):
            if place[:length] in self.overridden:
                keys = (part for part in place[length:] if isinstance(part, str))
                return ": ".join([self.overridden[place[:length]], *keys])
        if not self.text and len(place) > 1 and _holds(self.data, (*place[:2], "name")):
            row = self.data[str(place[0])][place[1]]
            return f"{self.label}: {' '.join(map(str, (place[0], repr(row['name']), *place[2:])))}"
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
        file = f"{self.label}, line {line}" if line else self.label
        return f"{file}: {key.lstrip('.')}" if key else file

    @cached_property
    def _lines(self) -> "_Lines":
        return _Lines(self.text)


class _Lines:
    """Finds a key's line by parsing the first lines alone, as tomllib reports no positions."""

    def __init__(self, text: str) -> None:
        self._lines, self._left = text.split("\n"), _MOST_REPARSED
        self._head, self.of = cache(self._parse_head), cache(self._line)

    def _line(self, place: Place) -> int | None:
        """The first line by which the text holds `place`, or failing that its nearest parent."""
        whole = self._head(len(self._lines))
        while place and not _holds(whole, place):
            place = place[:-1]
        counts = range(len(self._lines) + 1)
        line = bisect.bisect(counts, False, key=lambda n: _holds(self._head(n), place))
        return line if place and self._left >= 0 else None

    def _parse_head(self, count: int) -> dict[str, Any]:
        for end in range(count, 0, -1):
            text = "\n".join(self._lines[:end])
            for closing in ("", "\n]", "\n]]", "\n]}", '"""', "'''"):
                self._left -= len(text) + 5 * end
                if self._left < 0:
                    return {}
                with suppress(tomllib.TOMLDecodeError):
                    return tomllib.loads(text + closing)
        return {}


def _holds(data: Any, place: Place) -> bool:
    for part in place:
        entries = range(len(data)) if isinstance(data, list) else data
        if not isinstance(entries, dict | range) or part not in entries:
            return False
        data = data[part]
    return True


def _outside_ascii(data: Any, place: Place = ()) -> Iterator[Place]:
    if isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _outside_ascii(key, (*place, key))
            yield from _outside_ascii(value, (*place, key))
    elif isinstance(data, str) and not data.isascii():
        yield place


def _syntax_message(text: str, reason: str) -> str:
    found = re.search(r"at line (\d+)", reason)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
    remedy = next(hints, "write each setting once, as key = value")
    return f"not valid TOML: {reason}, in {line.strip()[:80]!r}; {remedy}"


def _schema_message(model: type[BaseModel], details: ErrorDetails) -> str:
    kind, place = details["type"], details["loc"]
    if kind == "extra_forbidden":
        return unknown("key", str(place[-1]), _keys_at(model, place[:-1]))
    if kind == "missing":
        return "is missing; add it"
    if kind == "value_error":
        return str(details["ctx"]["error"])
    if kind in ("model_type", "dict_type"):
        return "must be a table of key = value settings"
    if kind.startswith("bool"):
        return f"must be true or false, not {details['input']!r}"
    return f"{details['msg'].replace('Input should', 'must')}, not {details['input']!r}"


def _keys_at(model: type[BaseModel], place: Place) -> list[str]:
    for part in place:
        if part in model.model_fields:
            model = _model_in(model.model_fields[str(part)].annotation) or model
    return [info.alias or key for key, info in model.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None:
        is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_model else None
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)
