"""Tell settled from moving from oscillating. docs/explanation/hunting.md states the criteria."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.ticks import TICKS_PER_SECOND, to_ticks
from cosim.recording.metering.history import History
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from feeders.model import Floats

STILL_PU = 1e-5
SETTLING_BAND_PU = 1e-4
_NOISE_SPAN = 8  # standard deviations that a long noisy record spans, peak to peak
_FEWEST_CYCLES = 1.5
_LARGEST_SETTLED_SCATTER_PU = 0.02
_ONE_WAY_TRAVEL = 4  # ratings: P and Q each from one limit to the other
_SLOWEST_RATIO = 0.98
INVERTERS = "inverters"


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    settling_time_s: float | None = None
    oscillation_amplitude_pu: float | None = None
    oscillation_period_s: float | None = None
    oscillation_nodes: tuple[str, ...] = ()
    oscillation_cause: str | None = None
    oscillation_culprits: tuple[str, ...] = ()
    scatter_pu: float | None = None
    moving_with: str | None = None
    """What keeps the voltages in motion, if it is the "profiles" or "noise"."""


TOO_SOON = Judgement("moving", "the run ends too soon after its last change to tell")


class _Rhythm(NamedTuple):
    period: float
    cycles: float
    purity: float
    """The share of the signal's power that is at this period."""


class Actors(NamedTuple):
    """What the verdict needs to know of those that can change the voltages."""

    loop_ticks: float = 0.0
    """The slowest one's usual time from a change in voltage to its answer; 0 if there is none."""
    first_tick: int = 0
    noise_pu: float = 0.0
    hunting: bool = False
    """A regulator or a capacitor keeps undoing its own moves."""
    power_travel: float = 0.0
    """Of those that control their active power: the most that one's output has moved, per kVA."""

    @classmethod
    def of(cls, units: Sequence[Unit], least_loop_ticks: float = 0.0) -> "Actors":
        return cls(
            max([least_loop_ticks, *map(_loop_ticks, units)]),
            max((unit.hardware.clock.offset for unit in units), default=0),
            max(map(_noise_pu, units), default=0.0),
        )

    @classmethod
    def in_stage(cls, setup: Setup, stage: Stage, acting: Sequence[Unit]) -> "Actors":
        actors = cls.of(acting, to_ticks(setup.scenario.grid.period) if setup.devices else 0)
        if not (setup.has_policy or any(unit.declaration.has_links for unit in acting)):
            return actors
        waits = [setup.links.clock(number, stage)[0] for number in setup.links.coordinators]
        there_and_back = 2 * setup.links.longest_delay(stage) + max(waits)
        return actors._replace(loop_ticks=actors.loop_ticks + there_and_back)


def oscillation(reason: str, amplitude: Floats, period_s: float, nodes: Sequence[str]) -> Judgement:
    ranked = np.argsort(-amplitude.round(9), kind="stable")[:5]
    worst = tuple(nodes[i] for i in ranked if amplitude[i] > 0)
    return Judgement(
        "oscillating", reason, None, float(amplitude.max()), float(f"{period_s:.4g}"), worst
    )


def judge(history: History, nodes: Sequence[str], actors: Actors, tolerance_pu: float) -> Judgement:
    """Judge the solves since the last change, in which nothing but the actors moved."""
    ticks, low, high = history.blocks()
    span, turn = history.last_tick - ticks[0] if history.solves else 0, actors.loop_ticks
    if not turn and history.solves and _span(low, high).max() <= 10 * tolerance_pu:
        return Judgement("settled", "nothing is controlling voltage", 0.0)
    if span < 3 * turn or history.solves < 4 or history.last_tick < actors.first_tick + 2 * turn:
        return TOO_SOON
    mean = low if history.block_size == 1 else (low + high) / 2

    def since(tick: float) -> slice:
        return slice(max(int(np.searchsorted(ticks, tick, "right")) - 1, 0), None)

    v, q = slice(0, history.nodes), slice(history.nodes, None)
    end = since(history.last_tick - max(span / 10, 2 * turn))
    recent = _span(low[end, v], high[end, v]).max()
    whole = _span(low[:, v], high[:, v]).max()

    def settled(reason: str) -> Judgement:
        ahead = _way_ahead(ticks, mean[:, v])
        if (left_pu := abs(ahead).max()) > SETTLING_BAND_PU:
            return Judgement("moving", f"the voltages creep, with about {left_pu:.1g} pu to go")
        rest = mean[-1, v] + ahead
        settling_s = _settling_s(ticks, low[:, v], high[:, v], rest, SETTLING_BAND_PU)
        return Judgement("settled", reason, settling_s)

    if recent <= max(min(STILL_PU, 0.02 * whole), 10 * tolerance_pu):
        return settled("the voltages have stopped changing")

    half = since(history.last_tick - span / 2)
    swings = _swing(low[half], high[half])
    worst = int(swings[v].argmax())
    rhythm = _find_rhythm(history, ticks[half], mean[half, worst], swings[worst])
    noise_pu = actors.noise_pu
    is_noise = swings[worst] <= _NOISE_SPAN * noise_pu and not (
        rhythm.cycles >= 4 and rhythm.purity > 0.8
    )
    if is_noise and noise_pu:
        first, second = (part.mean(axis=0) for part in np.array_split(mean[half, v], 2))
        scatter = _span(low[half, v], high[half, v]).max()
        drift = abs(second - first).max()
        if drift <= max(0.25 * swings[worst], 0.1 * noise_pu):
            centre = mean[half, v].mean(axis=0)
            band = SETTLING_BAND_PU + scatter
            settling_s = _settling_s(ticks, low[:, v], high[:, v], centre, band)
            scatter_pu = float(scatter) / 2
            how = f"scatter with the sensors' noise, by ±{scatter_pu:.2g} pu"
            if scatter_pu > _LARGEST_SETTLED_SCATTER_PU:
                return Judgement(
                    "moving", f"the voltages {how}", scatter_pu=scatter_pu, moving_with="noise"
                )
            reason = f"the voltages only {how}"
            return Judgement("settled", reason, settling_s, scatter_pu=scatter_pu)
    elif rhythm.cycles >= _FEWEST_CYCLES and (
        actors.hunting
        or _goes_back_and_forth(mean[half, q], swings[q], rhythm)
        or _power_swings(actors.power_travel, _span(low[half, q], high[half, q]))
    ):
        if _dies_away(ticks[half], low[half, v], high[half, v], rhythm):
            return Judgement("moving", "the voltages ring, but the ringing is dying away")
        last = since(history.last_tick - max(span / 4, 1.5 * rhythm.period))
        reason = "the voltages swing back and forth, and the swing is not dying away"
        amplitude = _swing(low[last, v], high[last, v]) / 2
        return oscillation(reason, amplitude, rhythm.period / TICKS_PER_SECOND, nodes)
    # On a large feeder the slowest modes take for ever, and move the voltage by next to nothing.
    if recent <= min(SETTLING_BAND_PU, 0.01 * whole):
        return settled(f"the voltages moved by only {recent:.1g} pu near the end of the run")
    return Judgement("moving", f"the voltages moved by {recent:.2g} pu near the end of the run")


def _loop_ticks(unit: Unit) -> float:
    """The usual time from a change in voltage to this inverter's answer."""
    clock, sensing, actuation = unit.hardware.clock, unit.hardware.sensing, unit.hardware.actuation
    wait = clock.period / (clock.update_probability * (1 - sensing.loss_probability))
    return wait + sensing.delay + sensing.delay_spread + actuation.delay


def _noise_pu(unit: Unit) -> float:
    sensing = unit.hardware.sensing
    return math.hypot(sensing.noise_pu, sensing.resolution_pu / math.sqrt(12))


def _span(low: Floats, high: Floats) -> Floats:
    return np.asarray(high.max(axis=0) - low.min(axis=0))


def _swing(low: Floats, high: Floats) -> Floats:
    """The lesser of each signal's largest rise and largest fall: zero if it goes one way only."""
    fall = (np.maximum.accumulate(high)[:-1] - low[1:]).max(axis=0, initial=0)
    rise = (high[1:] - np.minimum.accumulate(low)[:-1]).max(axis=0, initial=0)
    return np.asarray(np.minimum(fall, rise))


def _way_ahead(ticks: Floats, voltage: Floats) -> Floats:
    """What is left of a drift that has slowed steadily over the last four tenths; or else 0."""
    count, nothing = len(ticks) // 10, np.zeros(voltage.shape[1])
    if not count:
        return nothing
    means = voltage[-4 * count :].reshape(4, count, -1).mean(axis=1)
    moves = np.diff(means, axis=0)
    products, sizes = (moves[1:] * moves[:-1]).sum(axis=1), np.linalg.norm(moves, axis=1)
    if not (products > 0.9 * sizes[1:] * sizes[:-1]).all():
        return nothing
    earlier, later = products / sizes[:-1] ** 2
    if abs(later - earlier) > 0.1 or later > 1.02:
        return nothing
    ratio = min(later, _SLOWEST_RATIO)
    return np.asarray(means[-1] + moves[-1] * ratio / (1 - ratio) - voltage[-1])


def _settling_s(ticks: Floats, low: Floats, high: Floats, final: Floats, band: float) -> float:
    away = np.flatnonzero((np.maximum(high - final, final - low) > band).any(axis=1))
    settled = min(away[-1] + 1, len(ticks) - 1) if len(away) else 0
    return float(ticks[settled] - ticks[0]) / TICKS_PER_SECOND


def _goes_back_and_forth(q_kvar: Floats, swings: Floats, rhythm: _Rhythm) -> bool:
    """Inverters that push steadily against each other, at different times, also shake the voltage.

    That is a drift and not an oscillation, unless the outputs swing by more than it explains.
    """
    first, second = (part.mean(axis=0) for part in np.array_split(q_kvar, 2))
    drift = abs(second - first).max(initial=0)
    if rhythm.purity > 0.6:
        drift *= min(8 / rhythm.cycles, 1)  # over four cycles
    return bool(swings.max(initial=0) > drift)


def _power_swings(travel: float, spans_kvar: Floats) -> bool:
    """The history has no active power. It swings if no kvar moves, or if it has gone too far."""
    return travel > _ONE_WAY_TRAVEL or (travel > 0 and not spans_kvar.any())


def _dies_away(ticks: Floats, low: Floats, high: Floats, rhythm: _Rhythm) -> bool:
    """Whether the swing shrinks markedly, or however slightly in each of several parts."""

    def pieces(count: int) -> list[slice]:
        edges = np.searchsorted(ticks, np.linspace(ticks[0], ticks[-1], count + 1))
        return [slice(a, b + 1) for a, b in pairwise(edges)]

    def energy(piece: slice) -> float:
        # Tapered, so that it hardly matters where in a cycle the piece begins.
        taper = np.hanning(len(ticks[piece]) + 2)[1:-1] ** 2
        taper /= taper.sum()
        centre = taper @ (low[piece] + high[piece]) / 2
        return float((taper @ ((low[piece] - centre) ** 2 + (high[piece] - centre) ** 2)).max())

    early, late = (_swing(low[piece], high[piece]).max() for piece in pieces(2))
    parts = int(min(rhythm.cycles / 2, len(ticks) / 3, 6))
    if parts < 4:
        return bool(late <= 0.9 * early)
    energies = list(map(energy, pieces(parts)))
    marked = late <= 0.7 * early and energies[-1] <= 0.7 * np.median(energies)
    return bool(marked) or all(b < 0.999 * a for a, b in pairwise(energies))


def _find_rhythm(history: History, ticks: Floats, signal: Floats, swing: float) -> _Rhythm:
    """From the worst node's block means, unless the swing is too fast to show in them."""
    if history.block_size > 1 and np.ptp(signal) < 0.7 * swing:
        probe_ticks, probe, _ = history.recent()
        ticks, signal = probe_ticks[probe_ticks >= ticks[0]], probe[probe_ticks >= ticks[0]]
    # Of two solves at one instant, the later holds until the next.
    keep = np.append(np.diff(ticks) > 0, True)
    ticks, signal = ticks[keep], signal[keep]
    if len(ticks) < 4:
        return _Rhythm(math.inf, 0.0, 0.0)
    even = np.linspace(ticks[0], ticks[-1], len(ticks))
    position = np.linspace(-1, 1, len(ticks))
    signal = np.interp(even, ticks, signal)
    signal = signal - np.polyval(np.polyfit(position, signal, 1), position)
    padding = 16
    power = abs(np.fft.rfft(signal * np.hanning(len(signal) + 2)[1:-1], padding * len(signal))) ** 2
    peak = max(int(power.argmax()), 1)
    near = power[max(peak - 2 * padding, 0) : peak + 2 * padding + 1].sum()
    cycles = peak / padding
    length = (even[1] - even[0]) * len(signal)
    return _Rhythm(length / cycles, cycles, near / max(power.sum(), 1e-300))
