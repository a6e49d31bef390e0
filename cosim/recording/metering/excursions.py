"""Hold each judged voltage against the limits: its means, how long it stays out, and its steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_ticks
from cosim.scenario.limits import Limits
from feeders.flow.bundles import bundled
from feeders.flow.compiling import compiler
from feeders.model import Floats

compiled, entry = compiler(), compiler(entry=True)

LOW, HIGH, CHANGE, STAYS = range(4)
MEANS = 2
TOLERANCE_PU = 5e-5
"""Limits hold to four decimals, so that a source that is set at one does not break it."""
_HAIR = 1e-15
_SLOT = np.dtype(
    [(name, float) for name in ("value", "low", "high", "sum", "worst")]
    + [(name, np.int64) for name in ("node", "other", "ticks", "side", "since", "worst_tick")]
    + [("has_broken", np.int64, 2), ("first_until", np.int64), ("first_worst_tick", np.int64)]
    + [("first_worst", float), ("broken_ticks", np.int64, 2), ("counted_until", np.int64)]
    + [("largest_step", float), ("squared_unbalance", float)]
)
"""One judged voltage; its `value` is NaN while it does not count. `side` is −1 or 1 while it is
out of its band, and `sum` and `ticks` gather its mean. Those named `first` tell of the first
excursion to end, which in a span of a run may have begun in an earlier one. The rest are for
studies that hold one run against another, place by place."""
_BREACH = np.dtype(
    [(name, float) for name in ("excess", "value", "limit")]
    + [(name, np.int64) for name in ("node", "other", "tick", "longest")]
)
_TERMS = np.dtype(
    [(name, np.int64) for name in ("averaging", "tolerated", "watches_steps")]
    + [(name, np.int64) for name in ("count", "tick", "open", "now")]
    + [("squared_unbalance", float)]
)


class Excursions(NamedTuple):
    terms: np.ndarray
    slots: np.ndarray
    """The nodes, and then the pairs of nodes."""
    breaches: np.ndarray
    """The worst on each side that lasted too long, and the largest step. From `STAYS` on, the
    longest stay on each side, with its ticks as the `excess`."""
    quiet: Floats
    """For each slot, the lowest value that would change nothing, and below that the highest."""
    peaks: Floats
    """For each slot, its lowest value negated and its highest; from `MEANS` on, of its means."""
    peak_ticks: np.ndarray


def new_excursions(count: int, limits: Limits, watches_steps: bool) -> Excursions:
    terms, slots = np.zeros(1, _TERMS), np.zeros(count, _SLOT)
    terms["averaging"] = to_ticks(limits.voltage_averaging)
    terms["tolerated"] = to_ticks(limits.voltage_duration)
    terms["watches_steps"] = watches_steps
    terms["squared_unbalance"] = ((limits.unbalance_percent or math.inf) / 100) ** 2
    slots["value"], slots["node"] = math.nan, -1
    breaches, quiet = np.zeros(STAYS + 2, _BREACH), np.full((2, count), math.nan)
    peaks = np.full((4 if limits.voltage_averaging else 2, count), -math.inf)
    return Excursions(terms, slots, breaches, quiet, peaks, np.zeros(peaks.shape, np.int64))


def watch(excursions: Excursions, ends: np.ndarray, low: Floats, high: Floats) -> None:
    """From now on, the slots are the voltages between these nodes. Each keeps its past."""
    count, slots = int(excursions.terms["count"][0]), excursions.slots
    old = slots[:count].copy()
    if np.array_equal(np.column_stack([old["node"], old["other"]]), ends):
        return
    _count_open(bundled(excursions))
    excursions.quiet[:] = math.nan
    places = {pair: k for k, pair in enumerate(old[["node", "other"]].tolist())}
    found = np.array([places.pop((a, b), -1) for a, b in ends.tolist()], dtype=np.int64)
    new = np.zeros(len(ends), _SLOT)
    new["value"] = math.nan
    new[found >= 0] = old[found[found >= 0]]
    new["node"], new["other"] = ends.T
    new["low"], new["high"] = low[ends[:, 0]] - TOLERANCE_PU, high[ends[:, 0]] + TOLERANCE_PU
    peaks, ticks = excursions.peaks, excursions.peak_ticks
    for (node, _), k in places.items():  # its node's own slot remembers what it has seen
        new["has_broken"][node] |= old["has_broken"][k]
        is_worse = peaks[:, k] > peaks[:, node]
        peaks[is_worse, node], ticks[is_worse, node] = peaks[is_worse, k], ticks[is_worse, k]
    ticks[:, : len(ends)] = ticks[:, found]
    peaks[:, : len(ends)] = np.where(found >= 0, peaks[:, found], -math.inf)
    slots[: len(ends)], excursions.terms["count"] = new, len(ends)
    if not excursions.terms["averaging"][0]:
        excursions.terms["open"] = np.count_nonzero(new["side"])


@compiler(inline=True)
def wants_every_solve(excursions: Excursions) -> bool:
    terms = excursions.terms[0]
    return bool(terms.averaging or terms.watches_steps or terms.open)


@compiled
def _record(breach: Any, slot: Any, excess: float, value: float, tick: int) -> None:
    breach.excess, breach.value, breach.tick = excess, value, tick
    breach.node, breach.other = slot.node, slot.other
    breach.limit = slot.high - TOLERANCE_PU if slot.side > 0 else slot.low + TOLERANCE_PU


@compiled
def _count(breaches: np.ndarray, slot: Any, tolerated: int, until: int) -> None:
    """The slot has been out of its band up to this tick."""
    end = HIGH if slot.side > 0 else LOW
    stay, ticks = breaches[STAYS + end], until - slot.since
    if ticks > stay.excess or (ticks == stay.excess and slot.since < stay.tick):
        _record(stay, slot, ticks, slot.worst, slot.since)
    if ticks > tolerated or not tolerated:
        breach, slot.has_broken[end] = breaches[end], 1
        breach.longest = max(breach.longest, until - slot.since)
        slot.broken_ticks[end] += until - max(slot.since, slot.counted_until)
        slot.counted_until = until
        excess = slot.worst - slot.high if slot.side > 0 else slot.low - slot.worst
        is_earlier = excess == breach.excess and slot.worst_tick < breach.tick
        if excess > breach.excess or is_earlier:
            _record(breach, slot, excess, slot.worst, slot.worst_tick)


@compiled
def _place(slot: Any, value: float, tick: int) -> None:
    side = 1 if value > slot.high else -1 if value < slot.low else 0
    if side != slot.side:
        if slot.side and not slot.first_until:
            slot.first_until, slot.first_worst = tick + 1, slot.worst
            slot.first_worst_tick = slot.worst_tick
        slot.side, slot.since, slot.worst, slot.worst_tick = side, tick, value, tick
    elif side * value > side * slot.worst:
        slot.worst, slot.worst_tick = value, tick


@compiler(inline=True)
def note_peaks(excursions: Excursions, row: int, k: int, value: float, tick: int) -> None:
    peaks, ticks = excursions.peaks, excursions.peak_ticks
    if -value > peaks[row, k]:
        peaks[row, k], ticks[row, k] = -value, tick
    if value > peaks[row + 1, k]:
        peaks[row + 1, k], ticks[row + 1, k] = value, tick


@compiled
def note_node_peaks(excursions: Excursions, voltage: Floats, ignored: Floats, tick: int) -> None:
    """`note_peaks` for all the nodes, in a form that vectorises. `ignored` is 0 or infinite."""
    for end in range(2):
        peaks, ticks, sign = excursions.peaks[end], excursions.peak_ticks[end], 2.0 * end - 1
        for i in range(len(voltage)):
            value, peak, then = sign * voltage[i] - ignored[i], peaks[i], ticks[i]
            ticks[i], peaks[i] = tick if value > peak else then, value if value > peak else peak


@entry
def judge_means(excursions: Excursions, start: int, end: int) -> None:
    """An interval has ended. A voltage that counted for less than half of it has no mean."""
    for k in range(excursions.terms[0].count):
        slot = excursions.slots[k]
        has_mean = slot.ticks > 0 and 2 * slot.ticks >= end - start
        mean = slot.sum / slot.ticks if has_mean else math.nan
        _place(slot, mean, start)
        note_peaks(excursions, MEANS, k, mean, start)
        slot.sum, slot.ticks = 0.0, 0
        if slot.side:
            _count(excursions.breaches, slot, excursions.terms[0].tolerated, end)


@entry
def hold(excursions: Excursions, tick: int) -> None:
    """The last solution has lasted up to this tick."""
    terms, slots = excursions.terms[0], excursions.slots
    while terms.averaging and terms.tick < tick:
        boundary = (terms.tick // terms.averaging + 1) * terms.averaging
        elapsed = min(boundary, tick) - terms.tick
        for k in range(terms.count):
            if not math.isnan(slots[k].value):
                slots[k].sum += slots[k].value * elapsed
                slots[k].ticks += elapsed
        terms.tick += elapsed
        if terms.tick == boundary:
            judge_means(excursions, boundary - terms.averaging, boundary)
    terms.now = tick


@entry
def _count_open(excursions: Excursions) -> None:
    """An excursion is otherwise counted when it ends."""
    terms = excursions.terms[0]
    for k in range(terms.count if terms.open else 0):
        if excursions.slots[k].side:
            _count(excursions.breaches, excursions.slots[k], terms.tolerated, terms.now)


@compiled
def _follow(excursions: Excursions, k: int, value: float, tick: int) -> None:
    terms, slot = excursions.terms[0], excursions.slots[k]
    goes_on = value > slot.high if slot.side > 0 else value < slot.low
    if slot.side and not goes_on and tick > slot.since:
        _count(excursions.breaches, slot, terms.tolerated, tick)
    terms.open -= slot.side != 0
    _place(slot, value, tick)
    terms.open += slot.side != 0
    low, high = slot.low, slot.high
    if slot.side:
        low, high = (high + _HAIR, slot.worst) if slot.side > 0 else (slot.worst, low - _HAIR)
    excursions.quiet[0, k], excursions.quiet[1, k] = low, high


@compiled
def take_in(excursions: Excursions, values: Floats, tick: int) -> None:
    terms, breaches = excursions.terms[0], excursions.breaches
    for k in range(len(values) if terms.watches_steps or terms.averaging else 0):
        slot, value = excursions.slots[k], values[k]
        step = math.fabs(value - slot.value)
        if terms.watches_steps and step > slot.largest_step:
            slot.largest_step = step
            if step > breaches[CHANGE].excess:
                _record(breaches[CHANGE], slot, step, value - slot.value, tick)
        slot.value = value
    if terms.averaging:
        return
    lows, highs = excursions.quiet[0], excursions.quiet[1]
    for k in range(len(values)):
        if not lows[k] <= values[k] <= highs[k]:
            _follow(excursions, k, values[k], tick)


def finish(excursions: Excursions, tick: int) -> None:
    """A last, shorter interval has a mean if it is half as long as the others, or the only one."""
    averaging = int(excursions.terms["averaging"][0])
    hold(bundle := bundled(excursions), tick)
    _count_open(bundle)
    if averaging and not tick:
        slots = excursions.slots
        slots["sum"], slots["ticks"] = slots["value"], 1
    if averaging and (tick < averaging or 2 * (tick % averaging) >= averaging):
        judge_means(bundle, tick - tick % averaging, tick)


def begin_span(excursions: Excursions) -> None:
    """Forget all but which side each voltage is on."""
    slots, terms = excursions.slots, excursions.terms[0]
    slots["since"], slots["worst_tick"] = terms["now"], terms["now"]
    slots["worst"] = np.where(slots["side"] > 0, slots["high"], slots["low"])
    slots["has_broken"], slots["first_until"], excursions.breaches[:] = 0, 0, 0
    excursions.quiet[:], excursions.peaks[:] = math.nan, -math.inf
    slots["largest_step"] = 0


def join(later: Excursions, earlier: Excursions) -> None:
    """`later` began its span where `earlier` ends, and from now on covers both."""
    slots, before = later.slots, earlier.slots.copy()
    breaches, tolerated = earlier.breaches.copy(), int(later.terms["tolerated"][0])
    is_ended, side = slots["first_until"] > 0, before["side"]
    for key in ("worst_tick", "worst"):
        is_worse = (
            side * np.where(is_ended, slots["first_worst"], slots["worst"]) > side * before["worst"]
        )
        before[key][is_worse] = np.where(is_ended, slots[f"first_{key}"], slots[key])[is_worse]
    _count_ended(breaches, before, np.where(is_ended, slots["first_until"] - 1, -1), tolerated)
    goes_on = (side != 0) & ~is_ended
    for key in ("since", "worst", "worst_tick"):
        slots[key][goes_on] = before[key][goes_on]
    if later.terms["averaging"][0]:  # each interval has counted them, with too late a start
        interval = later.terms["averaging"][0]
        until = later.terms["now"][0] // interval * interval
        _count_ended(breaches, before, np.where(goes_on, until, -1), tolerated)
    slots["has_broken"] |= before["has_broken"]
    longest = np.maximum(breaches["longest"], later.breaches["longest"])
    later.breaches[:] = np.where(
        later.breaches["excess"] > breaches["excess"], later.breaches, breaches
    )
    later.breaches["longest"], later.quiet[:] = longest, math.nan
    stands = earlier.peaks >= later.peaks
    later.peaks[stands], later.peak_ticks[stands] = (
        earlier.peaks[stands],
        earlier.peak_ticks[stands],
    )


@entry
def _count_ended(
    breaches: np.ndarray, slots: np.ndarray, until: np.ndarray, tolerated: int
) -> None:
    for k in range(len(slots)):
        if slots[k].side and until[k] >= 0:
            _count(breaches, slots[k], tolerated, until[k])


def ends_outside(excursions: Excursions) -> bool:
    """After `finish`: whether the last interval was too short to judge, and outside the band."""
    slots = excursions.slots[excursions.slots["ticks"] > 0]
    means = slots["sum"] / slots["ticks"]
    return bool(((means < slots["low"]) | (means > slots["high"])).any())


def in_use(excursions: Excursions) -> np.ndarray:
    return excursions.slots[: excursions.terms["count"][0]]
