"""Let a copy of a paused run go on with its profiles held still, to see whether it hunts."""

from collections.abc import Callable
from dataclasses import replace

from cosim.engine.base import Engine
from cosim.engine.event_handler import Agenda, EventHandler
from cosim.engine.forking import copy_state
from cosim.recording.recorder import Recorder
from cosim.recording.verdict.settling import Judgement
from cosim.recording.verdict.suspects import Suspect
from cosim.scenario.schema import Event
from feeders.errors import PowerFlowError

_LOOKS = 6
_LEAST_ROOM = 1024  # solves between looks, however short the run is
_CYCLES_BETWEEN_LOOKS = 3


class _Follower:
    """Answers the copy's calls."""

    wants_every_solve = False
    engine: Engine
    handler: EventHandler

    def __init__(self, tend: Callable[[], None]) -> None:
        self._tend = tend

    def solved(self) -> None:
        self._tend()

    def move(self, device: int, step: int) -> None:
        period = self.engine.period
        self.handler.schedule((self.engine.now // period + 1) * period, (device, step))


def hold_profiles(
    engine: Engine, agenda: Agenda, tick: int, tend: Callable[[], None], suspect: Suspect
) -> Judgement:
    """The verdict on the copy, which has no noise, no events and no hooks, and keeps no trace."""
    follower, recorder = _Follower(tend), Recorder(engine.setup)
    twin = follower.engine = type(engine)(engine.setup, recorder, follower, tick + 1)
    copy_state(engine, twin, agenda.stage)
    moves = [entry for entry in agenda.waiting if not isinstance(entry[1], Event)]
    follower.handler = EventHandler(twin, replace(agenda, waiting=moves, applied=[]))
    recorder.hold_profiles(tick, agenda.live)
    twin.core.pace[["held_at", "review_at", "row_ticks"]] = tick, 0, 2**62
    twin.core.fleet["sensor"]["noise_pu"] = 0
    for state in twin.states:
        state.sensor.noise_pu = 0.0

    stride = max(round(_CYCLES_BETWEEN_LOOKS * suspect.cycle_ticks), 32 * twin.period)
    room = max(engine.end, _LEAST_ROOM * twin.period)
    # If not even one cycle would fit in all the looks, only a quick swing can show.
    stride = 32 * twin.period if suspect.cycle_ticks > _LOOKS * room else min(stride, room)
    moved = recorder.journal.operations.totals()
    for look in range(1, _LOOKS + 1):
        try:
            twin.run(tick + look * stride)
        except PowerFlowError:
            return suspect.seen or Judgement("failed", "the copy's power flow failed")
        judgement = recorder.verdict(twin.is_pending)[0]
        before, moved = moved, recorder.journal.operations.totals()
        has_stopped = not suspect.size and moved == before and not twin.is_pending
        if judgement.verdict == "settled" or has_stopped:
            break
    # They refer to each other, so their arrays would wait for Python's rare full collection.
    vars(twin).clear()
    vars(recorder).clear()
    return judgement
