"""The settings of a feeder that can change while it runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from feeders.model import Feeder

Closed = bool | frozenset[int]
"""A line that is open in some phases only has the positions of those conductors, and is true."""


class Switching(NamedTuple):
    """All that the admittance matrix depends on; each field follows the feeder's own order."""

    closed: tuple[Closed, ...]
    taps: tuple[tuple[float, ...], ...]
    capacitors_on: tuple[bool, ...]


def is_closed(state: Closed, conductor: int) -> bool:
    return conductor not in state if isinstance(state, frozenset) else bool(state)


def open_conductors(closed: Sequence[Closed]) -> dict[int, frozenset[int]]:
    """Of each line that is open in some phases only, by its position."""
    return {i: state for i, state in enumerate(closed) if isinstance(state, frozenset)}


@dataclass(frozen=True)
class FeederState:
    switching: Switching
    source_pu: float
    load_scales: tuple[float, ...]
    source_shares: tuple[float, ...] = ()
    """What multiplies each source's voltage beside `source_pu`, where they have shapes."""


def initial_state(
    feeder: Feeder,
    *,
    source_pu: float | None = None,
    load_scale: float = 1.0,
    bypass_regulators: bool = False,
    capacitors_off: bool = False,
) -> FeederState:
    """The state that the feeder's file describes, with these changes."""
    switching = Switching(
        closed=tuple(line.closed for line in feeder.switchable),
        taps=tuple(
            (0.0,) * len(r.taps) if bypass_regulators else r.taps for r in feeder.regulators
        ),
        capacitors_on=tuple(c.on and not capacitors_off for c in feeder.capacitors),
    )
    return FeederState(
        switching,
        feeder.source.voltage_pu if source_pu is None else source_pu,
        tuple(load_scale if load.kind == "load" else 1.0 for load in feeder.loads),
    )
