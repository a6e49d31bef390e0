"""Give all the groups with `clock = "framed"` one frame, and say where it does not hold."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from agents.ticks import to_seconds, to_ticks
from cosim.scenario.inverter_keys import LONGEST_S
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.frames import Solves, is_framed, keeps_frames, plan_frames
from feeders.io.document import Document


def share_frames(
    document: Document, scenario: Scenario, units: tuple[Unit, ...], notes: list[str]
) -> tuple[Unit, ...]:
    if not any(group.is_framed for group in scenario.inverters):
        return units
    solves = Solves.of(scenario.grid)
    _shared(document, scenario, "offset")
    frame = _shared(document, scenario, "period")
    fleet, least = plan_frames([unit.hardware for unit in units], solves, frame)
    safe_s = to_seconds(solves.frame_for(least))
    if frame and frame < least:
        notes.append(
            f"frames of {to_seconds(frame):.10g} s are too short for these delays and clock "
            f"errors, so a reading can miss the last frame's actions; set period = {safe_s:.10g}, "
            "or leave it out"
        )
    elif safe_s > LONGEST_S:
        number = next(i for i, group in enumerate(scenario.inverters) if group.is_framed)
        message = f"needs frames of over {LONGEST_S:g} s; shorten the delays or clock_error"
        document.fault(("inverters", number, "clock"), message)
    return tuple(replace(unit, hardware=h) for unit, h in zip(units, fleet, strict=True))


def _shared(document: Document, scenario: Scenario, key: str) -> int | None:
    """The one value of this key among the framed groups that have it, in ticks."""
    solves, first = Solves.of(scenario.grid), None
    for number, group in enumerate(scenario.inverters):
        value, place = getattr(group, key), ("inverters", number, key)
        if value is None or not group.is_framed:
            continue
        if not isinstance(value, float):
            document.fault(place, "must be one number for a framed group; clock_error may vary")
        elif to_ticks(value) % solves.period and not solves.on_change:
            grid_s = scenario.grid.period
            message = f"must be a multiple of grid.period = {grid_s:g} for a framed group"
            document.fault(place, f"{message}, since a frame begins with a solve")
        elif first is None:
            first = to_ticks(value)
        elif to_ticks(value) != first:
            message = f"is {value:g}, but an earlier framed group has {to_seconds(first):g}"
            document.fault(place, f"{message}; all share the same frames, so make them equal")
    return first


def broken_frames(scenario: Scenario, initial: Stage, stages: Mapping[int, Stage]) -> Iterator[str]:
    """Frames are planned once, so an event that changes a delay can break them."""

    def holds(stage: Stage) -> bool:
        fleet = [u.hardware for u in stage.units if is_framed(u.hardware) and not u.tripped]
        return not fleet or keeps_frames(fleet, Solves.of(scenario.grid))

    if any(group.is_framed for group in scenario.inverters) and holds(initial):
        for tick in [tick for tick, stage in stages.items() if not holds(stage)][:1]:
            yield (
                f"from {to_seconds(tick):g} s, the delays no longer fit the frames, which are "
                "planned for the groups' own; readings can then mix the actions of two frames"
            )
