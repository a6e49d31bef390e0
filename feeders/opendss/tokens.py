"""Split a command into parameters, to see which files and libraries it names.

The engine does the real parsing.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*(?:(?P<comment>!|//)"""
    r"""|(?P<token>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^ \t,=!])*)"""
    r"""[ \t]*(?P<delimiter>[,=]?))"""
)


@dataclass
class Parameter:
    name: str
    """Empty where the value is given by position."""
    raw: str

    @property
    def value(self) -> str:
        closing = _QUOTES.get(self.raw[:1])
        return (self.raw[1:].removesuffix(closing) if closing else self.raw).strip()

    def __str__(self) -> str:
        return f"{self.name}={self.raw or chr(34) * 2}" if self.name else self.raw or '""'


def split(line: str) -> list[Parameter]:
    parameters: list[Parameter] = []
    name, position, line = "", 0, line.strip()
    while position < len(line):
        found = _TOKEN.match(line, position)
        if not found or found["comment"]:
            break
        position = found.end()
        if found["delimiter"] == "=" and not name:
            name = Parameter("", found["token"]).value.lower()
        else:
            parameters.append(Parameter(name, found["token"]))
            name = ""
    return parameters


def expand(word: str, choices: Sequence[str]) -> str:
    """The engine takes any start of a name for the first name that begins so."""
    if word in choices:
        return word
    return next((choice for choice in choices if word and choice.startswith(word)), word)


def quoted(text: str) -> str:
    if re.fullmatch(r"""[^\s,=!"'(\[{/]+""", text):
        return text
    pair = next((pair for pair in ('""', "''", "{}", "[]") if pair[1] not in text), "()")
    return pair[0] + text + pair[1]
