"""A numeric inverter setting: one value, a value per bus, or a range drawn per inverter."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BeforeValidator

from agents.parts.controller import ROOM
from feeders.fields import listed, name, number

Setting = Any
"""A number; a list with one number per entry of `buses`; {bus: number}; or {"uniform": [a, b]}."""

OTHERS = "*"


def setting(check: Callable[[Any], float], *words: str) -> BeforeValidator:
    """A validator for any form of a setting whose numbers pass `check`, or one of `words`."""

    def validate(value: Any) -> Setting:
        if value is None:
            return None
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if not isinstance(value, Mapping):
            items = listed(value)
            return check(value) if items and items[0] is value else [check(x) for x in items]
        if "uniform" in value:
            ends = [check(end) for end in listed(value["uniform"])]
            if len(value) > 1 or len(ends) != 2 or ends[0] > ends[1]:
                raise ValueError("write a range as { uniform = [lowest, highest] }")
            return {"uniform": ends}
        if any(isinstance(entry, Mapping) for entry in value.values()):
            raise ValueError('put each node in quotes, as in { "32.3" = 1.5 }')
        table = {name(bus): check(entry) for bus, entry in value.items()}
        if len(table) < len(value):
            raise ValueError("names one bus twice; keep one value")
        return table

    return BeforeValidator(validate)


def as_parameters(value: Any) -> tuple[float, ...] | dict[str, Any] | None:
    """A rule's numbers, or an agent's table, in which a number may take any form of a setting."""
    if value is None:
        return None
    if not isinstance(value, Mapping):
        if len(numbers := tuple(map(number(), listed(value)))) > ROOM:
            raise ValueError(f"must have at most {ROOM} numbers, not {len(numbers)}")
        return numbers
    check: Any = setting(number()).func
    table = {}
    for key, entry in value.items():
        try:
            table[str(key)] = entry if isinstance(entry, str | bool) else check(entry)
        except ValueError as error:
            raise ValueError(f"{key} {error}") from None
    return table


def numbers_in(value: Setting) -> list[float]:
    if isinstance(value, dict):
        return list(value["uniform"] if is_range(value) else value.values())
    return [] if value is None else list(listed(value))


def is_range(value: Setting) -> bool:
    return isinstance(value, dict) and "uniform" in value
