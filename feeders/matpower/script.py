"""Work out what a case's `.m` file defines.

Only assignments of arithmetic are understood. Any other statement is refused, since it might
change the case: the distribution cases turn ohms into per unit at the very end of the file.
"""

import bisect
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from feeders.errors import InputError
from feeders.limits import Budget
from feeders.matpower import arithmetic
from feeders.matpower.arithmetic import EVERY, NotUnderstoodError
from feeders.matpower.columns import INDEX_FUNCTIONS

_BLANK = re.compile(r"(?:[^\S\n]+|\.\.\..*\n?|[%#].*)*")
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_FIELD = re.compile(r"\.([A-Za-z]\w*)", re.ASCII)
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_TEXT = re.compile(r"'(?:[^'\n]|'')*'|\"(?:[^\"\n]|\"\")*\"")
_PLAIN_ROW = re.compile(
    r"(?>[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?(?:[ \t]+|(?=[;\n\]%])))++(?=[;\n\]%])",
    re.ASCII,
)
_COLON = re.compile(":")
_LONE_COLON = re.compile(r":(?=\s*[,)])")
_TRANSPOSE = re.compile(r"\.?'")
_SUM, _PRODUCT, _POWER = (re.compile(sign) for sign in (r"[-+]", r"\.?[*/]", r"\.?\^"))
_KEYWORDS = ("if", "for", "parfor", "while", "switch", "try", "function", "global", "persistent")
_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_ENTRIES, _ENTRIES_A_CHARACTER = 60_000_000, 10
_REMEDY = (
    "nothing in a case is run, so make its change in the matrices and then remove it, or save the "
    "case from MATPOWER with savecase"
)

Place = tuple[str, ...]


def read_script(path: Path, text: str) -> tuple[dict[str, Any], dict[str, list[int]]]:
    """The case's fields, and for each matrix that is written out, the line of each row."""
    script = _Script(path, text)
    script.read()
    variables, outputs = script.variables, script.outputs
    if len(outputs) > 1:
        # Version 1 returns the matrices one by one, under any names.
        names = dict(zip(_VERSION_1, outputs, strict=False))
        fields = {key: variables[name] for key, name in names.items() if name in variables}
        lines = {key: script.row_lines.get((name,), []) for key, name in names.items()}
        return fields | {"version": "1"}, lines
    name = outputs[0] if outputs else "mpc"
    if isinstance(case := variables.get(name), dict):
        return case, {key: script.row_lines.get((name, key), []) for key in case}
    fields = {key: variables[key] for key in _VERSION_1 if key in variables and not outputs}
    return fields | {"version": "1"}, {key: script.row_lines.get((key,), []) for key in fields}


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[k] = "%"
    return "\n".join(lines)


class _Script:
    """Reads by recursive descent, and works out each value as it goes."""

    def __init__(self, path: Path, text: str) -> None:
        self.variables: dict[str, Any] = {}
        self.outputs: list[str] = []
        self.row_lines: dict[Place, list[int]] = {}
        self._path, self._text = path, _without_block_comments(text) + "\n"
        self._starts = [0, *(found.end() for found in re.finditer("\n", self._text))]
        self._at = 0
        most = _ENTRIES + _ENTRIES_A_CHARACTER * len(text)
        refusal = NotUnderstoodError(f"by here the file makes over {most:,} entries")
        self._budget = Budget(most, refusal)
        self._unshared: dict[Place, Any] = {}
        """Matrices that no other name holds, so that many small edits need no copy each."""
        self._in_brackets = False
        """There, a blank parts two entries."""
        self._ends: list[int] = []
        """What `end` stands for, in each index that is being read."""
        self._written: tuple[Any, list[int]] = None, []
        """The last matrix that was written out, and the lines of its rows."""

    def read(self) -> None:
        try:
            with np.errstate(all="ignore"):  # what is not finite is refused where it is used
                self._statements()
        except (NotUnderstoodError, RecursionError) as error:
            why = "it is nested too deeply" if isinstance(error, RecursionError) else error
            line = self._line()
            shown = " ".join(self._text[self._starts[line - 1] : self._starts[line]].split())
            raise InputError(
                f"{self._path}, line {line}: {shown[:80]!r} is not understood: {why}; {_REMEDY}"
            ) from None

    def _line(self) -> int:
        return min(bisect.bisect(self._starts, self._at), len(self._starts) - 1)

    def _next(self) -> str:
        """Pass over blanks and comments, and give the next character."""
        self._match(_BLANK)
        return self._text[self._at : self._at + 1]

    def _match(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self._text, self._at)
        self._at = found.end() if found else self._at
        return found[0] if found else ""

    def _take(self, characters: str) -> bool:
        is_there = (character := self._next()) != "" and character in characters
        self._at += is_there
        return is_there

    def _expect(self, characters: str) -> None:
        if not self._take(characters):
            raise self._unexpected()

    def _unexpected(self) -> NotUnderstoodError:
        if (character := self._next()) in ("", "\n"):
            return NotUnderstoodError("it is not complete")
        return NotUnderstoodError(f"{character!r} is not expected there")

    def _name(self) -> str:
        self._next()
        if not (name := self._match(_NAME)):
            raise self._unexpected()
        return name

    def _statements(self) -> None:
        is_first, has_ended = True, False
        while self._next():
            if self._take(";,\n"):
                continue
            if has_ended:
                raise NotUnderstoodError("it comes after the end of the function")
            name = self._match(_NAME)
            if name == "function" and is_first:
                self._header()
            elif name in ("end", "endfunction") and self.outputs:
                has_ended = True
            elif name == "return":
                return
            elif name in _KEYWORDS:
                raise NotUnderstoodError(f"`{name}` is not followed")
            elif name == "define_constants":
                for columns in INDEX_FUNCTIONS.values():
                    self.variables |= {key: arithmetic.matrix(k) for key, k in columns.items()}
            elif name:
                self._assignment(name)
            else:
                self._column_names()
            is_first = False
            if self._next():
                self._expect(";,\n")

    def _names(self) -> list[str]:
        self._expect("[")
        names = []
        while not self._take("]"):
            names.append("~" if self._take("~") else self._name())
            self._take(",")
        return names

    def _header(self) -> None:
        self.outputs = self._names() if self._next() == "[" else [self._name()]
        self._expect("=")
        self._name()
        if self._take("("):
            while not self._take(")"):
                self._name()  # it has no value, so any use of it is refused
                self._take(",")

    def _column_names(self) -> None:
        """`[PQ, PV, ...] = idx_bus` gives its values by position, whatever they are called."""
        names = self._names()
        self._expect("=")
        function = self._name()
        if function not in INDEX_FUNCTIONS or function in self.variables:
            raise NotUnderstoodError(f"the function {function} is not known")
        if len(names) > len(numbers := INDEX_FUNCTIONS[function].values()):
            raise NotUnderstoodError(f"{function} gives only {len(numbers)} values")
        if self._take("("):
            self._expect(")")
        self.variables |= dict(zip(names, map(arithmetic.matrix, numbers), strict=False))

    def _assignment(self, name: str) -> None:
        place: Place = (name,)
        while field := self._match(_FIELD):
            place += (field[1:],)
            self._budget.spend(len(place))
        # Structs are copied on the way down, as another variable may hold the same one.
        holder = self.variables
        for key in place[:-1]:
            if not isinstance(holder.get(key, {}), dict):
                raise NotUnderstoodError(f"{key} is not a struct")
            holder[key] = dict(holder.get(key, {}))
            holder = holder[key]
            self._budget.spend(4 * len(holder))
        before, indices = holder.get(place[-1]), None
        if before is not None and self._take("("):
            indices = self._arguments(before)
        if not self._take("="):
            raise NotUnderstoodError("it does not assign to a name, or to part of a known matrix")
        value = self._expression()
        if indices is None:
            if isinstance(before, dict):
                self._budget.spend(10 * len(self.row_lines))
                kept = (p for p in self.row_lines if p[: len(place)] != place)
                self.row_lines = {p: self.row_lines[p] for p in kept}
            self.row_lines[place] = self._written[1] if value is self._written[0] else []
        else:
            is_shared = self._unshared.get(place) is not before
            value = arithmetic.with_part(self._budget, before, indices, value, is_shared)
            self._unshared[place] = value
        holder[place[-1]] = value

    def _operator(self, pattern: re.Pattern[str]) -> str:
        start = self._at
        self._next()
        is_spaced = self._at > start
        operator = self._match(pattern)
        # In brackets, `1 -2` is two entries, but `1 - 2` and `1-2` are one.
        is_sign = operator in ("+", "-") and self._in_brackets and is_spaced
        if is_sign and not self._text.startswith((" ", "\t", "\xa0", "..."), self._at):
            operator = ""
        if not operator:
            self._at = start
        return operator

    def _expression(self) -> Any:
        parts = [self._sum()]
        while len(parts) < 3 and self._operator(_COLON):
            parts.append(self._sum())
        return arithmetic.span(self._budget, parts) if parts[1:] else parts[0]

    def _sum(self) -> Any:
        value = self._product()
        while operator := self._operator(_SUM):
            value = arithmetic.operate(self._budget, operator, value, self._product())
        return value

    def _product(self) -> Any:
        value = self._signed()
        while operator := self._operator(_PRODUCT):
            value = arithmetic.operate(self._budget, operator, value, self._signed())
        return value

    def _signed(self, is_exponent: bool = False) -> Any:
        """-2^2 is -4, 2^-1 is 0.5, and 2^3^2 is 64."""
        self._next()
        if sign := self._match(_SUM):
            return arithmetic.operate(self._budget, sign, 0.0, self._signed(is_exponent))
        value = self._operand()
        while not is_exponent:
            if self._match(_TRANSPOSE):
                value = value if isinstance(value, list) else arithmetic.matrix(value).T
            elif operator := self._operator(_POWER):
                value = arithmetic.operate(
                    self._budget, operator, value, self._signed(is_exponent=True)
                )
            else:
                break
        return value

    def _operand(self) -> Any:
        if number := self._match(_NUMBER):
            return arithmetic.matrix(float(number.lower().replace("d", "e")))
        if text := self._match(_TEXT):
            return text[1:-1].replace(2 * text[0], text[0])
        if self._take("["):
            return self._matrix()
        if self._take("{"):
            return [entry for _, row in self._rows("}") for entry in row]
        if self._take("("):
            outer, self._in_brackets = self._in_brackets, False
            value = self._expression()
            self._expect(")")
            self._in_brackets = outer
            return value
        return self._named(self._name())

    def _named(self, name: str) -> Any:
        if name == "end" and self._ends:
            return arithmetic.matrix(self._ends[-1])
        if name not in self.variables:
            if name in arithmetic.CONSTANTS:
                return arithmetic.matrix(arithmetic.CONSTANTS[name])
            if name in arithmetic.FUNCTIONS and self._opens():
                return arithmetic.call(self._budget, name, self._arguments())
            raise NotUnderstoodError(f"{name} is neither defined above nor a known function")
        value = self.variables[name]
        while field := self._match(_FIELD):
            name += field
            if not isinstance(value, dict) or field[1:] not in value:
                raise NotUnderstoodError(f"{name} is not defined above")
            value = value[field[1:]]
        if self._opens():
            return arithmetic.part_of(self._budget, value, self._arguments(value))
        if isinstance(value, dict):
            self._unshared.clear()
        self._unshared.pop(tuple(name.split(".")), None)
        return value

    def _opens(self) -> bool:
        """In brackets, `a (1)` is two entries."""
        return (not self._in_brackets or self._text.startswith("(", self._at)) and self._take("(")

    def _arguments(self, indexed: Any = None) -> list[Any]:
        outer, self._in_brackets = self._in_brackets, False
        arguments: list[Any] = []
        ends = self._ends
        while not arguments or self._take(","):
            if indexed is not None:
                height, width = arithmetic.matrix(indexed).shape
                self._ends = [*ends, width if arguments else height]
            self._next()
            start = self._at
            arguments.append(EVERY if self._match(_LONE_COLON) else self._expression())
        # In a lone index, `end` counts all the entries, and it has been taken for the rows.
        is_lone = indexed is not None and len(arguments) == 1
        if is_lone and width != 1 and re.search(r"\bend\b", self._text[start : self._at]):
            raise NotUnderstoodError("`end` needs two indices here")
        self._expect(")")
        self._in_brackets, self._ends = outer, ends
        return arguments

    def _rows(self, closing: str) -> list[tuple[int, list[Any]]]:
        """Where each row starts, and its entries."""
        outer, self._in_brackets = self._in_brackets, True
        opening, rows = self._at - 1, list[tuple[int, list[Any]]]()
        while not self._take(closing):
            if not self._next():
                self._at = opening
                raise NotUnderstoodError(f"it has no closing {closing}, so the file is cut short")
            if self._take(";\n"):
                continue
            start, row = self._at, list[Any]()
            if closing == "]" and (plain := self._match(_PLAIN_ROW)):  # for speed alone
                row.append(np.array([plain.split()], dtype=float))
            while self._next() not in (";", "\n", closing, ""):
                row.append(self._expression())
                end = self._at
                if not self._take(",") and self._at == end and self._next() not in f";\n{closing}":
                    raise self._unexpected()
            rows.append((start, row))
        self._in_brackets = outer
        return rows

    def _matrix(self) -> Any:
        rows = self._rows("]")
        entries = [entry for _, row in rows for entry in row]
        if entries and all(isinstance(entry, str) for entry in entries):
            self._budget.spend(sum(map(len, entries)))
            texts = ["".join(row) for _, row in rows]
            return texts if texts[1:] else texts[0]
        end, blocks, lines = self._at, [], []
        for self._at, row in rows:
            if (block := arithmetic.joined(self._budget, row, axis=1)).size:
                self._budget.spend(len(block))
                blocks.append(block)
                lines += [self._line()] * len(block)
        widths = Counter(block.shape[1] for block in blocks)
        if len(widths) > 1:
            usual = widths.most_common(1)[0][0]
            each = (block.shape[1] for block in blocks for _ in block)
            line, width = next(pair for pair in zip(lines, each, strict=True) if pair[1] != usual)
            raise InputError(
                f"{self._path}, line {line}: this row has {width} entries, and others have "
                f"{usual}; give each row the same columns, and write numbers with a decimal point"
            )
        self._at = end
        self._written = arithmetic.joined(self._budget, blocks, axis=0), lines
        return self._written[0]
