"""A script's `@variables`. They are filled in here, since one may hold the name of a file."""

import re
from collections.abc import Callable

from feeders.opendss.tokens import Parameter, quoted

_NAME = r"""@[^\s,=|.^/\\"'()\[\]{}]+"""
_DEEPEST = 20


class Variables:
    def __init__(self, spend: Callable[[int], None]) -> None:
        """`spend` is told the size of each value that is filled in, and may refuse it."""
        self._spend = spend
        self._values: dict[str, str] = {}

    def define(self, parameter: Parameter) -> None:
        """Variables inside an expression are looked up when it is used, as in the engine."""
        if parameter.name:
            self._values[parameter.name] = self._leading(parameter).value

    def fill(self, parameter: Parameter) -> Parameter:
        if "@" not in parameter.raw:
            return parameter
        parameter = self._leading(parameter)
        for _ in range(_DEEPEST):
            if parameter.raw == parameter.value or not (inside := self._inside(parameter)):
                break
            parameter = inside
        return parameter

    def _leading(self, parameter: Parameter) -> Parameter:
        """`@bus` and `@bus.1.2`, but not an expression that merely starts with a variable."""
        found = re.fullmatch(rf"({_NAME})([.^/\\].*)?", parameter.value)
        if not found or found[1].lower() not in self._values:
            return parameter
        value = self._values[found[1].lower()]
        self._spend(len(value))
        return Parameter(parameter.name, quoted(value + (found[2] or "")))

    def _inside(self, parameter: Parameter) -> Parameter | None:
        """The items of an array or an expression; None if none of them is a known variable."""

        def item(found: re.Match[str]) -> str:
            return self._leading(Parameter("", found[0])).raw

        text = re.sub(r"""(?<![^\s,=|("'\[{])@[^\s,=|"'()\[\]{}]+""", item, parameter.value)
        return None if text == parameter.value else Parameter(parameter.name, quoted(text))
