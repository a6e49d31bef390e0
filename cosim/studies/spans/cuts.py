"""Whether a run can be cut into spans, and where."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agents.ticks import TICKS_PER_SECOND, to_seconds, to_ticks
from cosim.profiles import sampling
from cosim.recording.verdict.device_hunting import FEWEST_REVERSALS, soon
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.traits import SPANS, refusals
from feeders.errors import InputError, some
from feeders.flow.compiling import compiler
from feeders.model import Floats

_WORK_IN_A_SPAN = 4e8  # nodes times solves: some tens of seconds
_BYTES_IN_A_SPAN = 48e6  # of the trace
_LEADS_IN_A_SPAN, _FEWEST_LEADS = 30, 4
_SHORTEST_LEAD_S, _LONGEST_LEAD_S, _FEWEST_LEAD_SOLVES = 1800, 86_400, 64
_TIME_CONSTANTS = 16  # leave 1e-7 of a difference
_LOOKS_IN_A_LEAD = 48


class Cuts(NamedTuple):
    joins: list[int]
    """The ticks at which the spans end. The first is short, and the last all but ends the run."""
    lead: int
    """How long before its join a guess starts, at least."""


def check_can_be_cut(setup: Setup) -> None:
    if reasons := [f"this run cannot be cut into spans: {why}" for why in _obstacles(setup)]:
        raise InputError(*(f"{reason}, or leave out jobs and scheduler" for reason in reasons))


def _obstacles(setup: Setup) -> Iterator[str]:
    scenario = setup.scenario
    if scenario.grid.update == "rest":
        yield 'grid.update = "rest" has no turns to share out; choose "periodic"'
    if setup.profiles.is_constant:
        yield "no profile moves in it, so it has no days to share out; give it one"
    stores = [setup.units[i].name for i in setup.batteries]
    if stores := stores + [load.name for load in setup.feeder.loads if load.storage]:
        yield f"the charge of {some(stores, 3)} depends on all that came before; remove the storage"
    yield from refusals(setup.rules, SPANS, "use another")


def cut(setup: Setup, workers: int, window: int, row_bytes: int) -> Cuts:
    """`window` is the verdict's, in solves. There are equally many spans for each worker."""
    scenario = setup.scenario
    period = to_ticks(scenario.grid.period)
    last = (to_ticks(scenario.run.duration) - 1) // period * period
    first, least = min(2 * window * period, last), _least_lead(setup, window)
    if last <= 0:
        return Cuts([], least)
    solves = min(
        _WORK_IN_A_SPAN / len(setup.feeder.nodes),
        _BYTES_IN_A_SPAN / row_bytes * scenario.record.every,
    )
    count = workers * math.ceil((last - first) / period / solves / workers)
    count = max(min(count, (last - first) // (_FEWEST_LEADS * least)), 1)
    length = (last - first) // count
    lead = max(min(length // _LEADS_IN_A_SPAN, to_ticks(_LONGEST_LEAD_S)), least)
    slack = min(length // 8, to_ticks(43_200))
    # The first span needs no lead-in, so it is that much longer.
    evenly = (first + lead + k * (last - first - lead) // count for k in range(1, count))
    joins = [_busiest(setup, tick, slack, lead) // period * period for tick in evenly]
    return Cuts(sorted({first, *joins, last}), lead)


def _least_lead(setup: Setup, window: int) -> int:
    """Long enough for every lag to forget its start, and for every timer to run out."""
    scenario, waits = (
        setup.scenario,
        [_SHORTEST_LEAD_S, 2 * setup.scenario.limits.voltage_averaging],
    )
    for unit in setup.all_units:
        own, sensing = unit.settings, unit.hardware.sensing
        lags_s = [
            (each or 0) / math.log(10) for each in (own.response_time, own.watt_response_time)
        ]
        lags_s += [own.v_ref_time or 0, to_seconds(sensing.filter_time)]
        waits += [
            _TIME_CONSTANTS * max(lags_s),
            2 * ((own.return_delay or 0) + (own.return_ramp or 0)),
        ]
    waits += [FEWEST_REVERSALS * to_seconds(soon(device.settings)) for device in setup.devices]
    solves = max(2 * window, _FEWEST_LEAD_SOLVES)
    return max(to_ticks(max(waits)), solves * to_ticks(scenario.grid.period))


def _busiest(setup: Setup, tick: int, slack: int, lead: int) -> int:
    """Near this tick, the end of the lead-in in which the profiles move most.

    A regulator forgets where it started only when it is pushed to an edge of its band.
    """
    gap = max(lead // _LOOKS_IN_A_LEAD, 1)
    ticks = tick + gap * np.arange(-(slack // gap) - _LOOKS_IN_A_LEAD, slack // gap + 1)
    travel = np.zeros(len(ticks))
    bank = setup.profiles.drive.bank()
    _travel(bank, bank.levels.copy(), ticks / TICKS_PER_SECOND, travel)
    sums = travel.cumsum()
    moved = sums[_LOOKS_IN_A_LEAD:] - sums[:-_LOOKS_IN_A_LEAD]
    ends = ticks[_LOOKS_IN_A_LEAD:]
    good = ends[moved >= 0.7 * moved.max()]
    return int(good[abs(good - tick).argmin()])


@compiler(sampling, entry=True)
def _travel(bank: sampling.Bank, before: Floats, times_s: Floats, travel: Floats) -> None:
    for k in range(len(times_s)):
        sampling.sample(bank, times_s[k])
        for c in range(len(before)):
            travel[k] += abs(bank.levels[c] - before[c])
            before[c] = bank.levels[c]
