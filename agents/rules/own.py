"""A rule's own settings and memory: names for the numbers that every controller has room for."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

from agents.parts.controller import ROOM, Controller

LAG, OUTPUT, RESTARTS = "lag", "output", "restarts"
"""A time that the search for rest sets to 0; memory that stands at the inverter's kvar when it
rests or starts; and a setting whose change clears the memory."""


class Key(NamedTuple):
    """A setting as a scenario gives it."""

    meaning: str
    least: float
    most: float
    whole: bool
    is_always_saved: bool
    """Otherwise a scenario has it only where it is given."""


class Slot(NamedTuple):
    array: str
    default: float = 0.0
    role: str = ""
    key: Key | None = None
    derive: Callable[[Any], float | None] | None = None


def setting(
    default: float,
    meaning: str = "",
    *,
    least: float = -math.inf,
    most: float = math.inf,
    whole: bool = False,
    role: str = "",
    is_always_saved: bool = False,
) -> Any:
    """A key of the same name, for groups and events."""
    return Slot("parameters", default, role, Key(meaning, least, most, whole, is_always_saved))


def derived(derive: Callable[[Any], float | None] | None = None, role: str = "") -> Any:
    """A setting that follows from the inverter's `Standard`, or else that the engine writes."""
    return Slot("parameters", role=role, derive=derive)


def memory(role: str = "") -> Any:
    """It is 0 at the start, after a trip and after a change of rule."""
    return Slot("memory", role=role)


class Own:
    """Derive a class, with a slot for each number. Calling it on a controller gives a view."""

    __slots__ = ("_memory", "_parameters")
    slots: ClassVar[dict[str, Slot]] = {}
    places: ClassVar[dict[str, int]] = {}
    """Of each slot, within its array."""

    def __init__(self, controller: Controller) -> None:
        self._parameters, self._memory = controller.parameters, controller.memory

    def __init_subclass__(cls) -> None:
        cls.slots = cls.slots | {k: v for k, v in vars(cls).items() if isinstance(v, Slot)}
        cls.places, arrays = {}, [slot.array for slot in cls.slots.values()]
        for k, (name, slot) in enumerate(cls.slots.items()):
            if (place := arrays[:k].count(slot.array)) == ROOM:
                raise ValueError(f"a rule has room for {ROOM} settings and {ROOM} in memory")
            cls.places[name] = place
            setattr(cls, name, _named(slot.array, place))

    @classmethod
    def settings(cls, keys: Mapping[str, float], standard: object) -> list[float]:
        return [
            float(slot.derive(standard) or 0 if slot.derive else keys.get(name, slot.default))
            if slot.key or slot.derive
            else 0.0
            for name, slot in cls.slots.items()
            if slot.array == "parameters"
        ]

    @classmethod
    def with_role(cls, role: str) -> list[int]:
        return [cls.places[name] for name, slot in cls.slots.items() if slot.role == role]


def _named(array: str, place: int) -> property:
    def write(own: Own, value: float) -> None:
        (own._memory if array == "memory" else own._parameters)[place] = value

    if array == "memory":
        return property(lambda own: own._memory[place], write)
    return property(lambda own: own._parameters[place], write)
