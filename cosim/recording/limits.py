"""Each of a scenario's `[limits]` as one object, for runs, for hosting and for reports.

A new limit is a key in cosim/scenario/limits.py, and a class here.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from agents.ticks import to_seconds
from cosim.recording.findings import FAIL, WARNING, Finding
from cosim.recording.metering import excursions
from cosim.recording.metering.flows import FlowRecord
from cosim.recording.metering.inverter_figures import by_plant
from cosim.recording.metering.operations import REGULATOR
from cosim.recording.metering.voltages import place_name
from cosim.recording.metering.voltmeter import Voltmeter
from cosim.recording.time_style import TimeStyle, lasting
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import volts_per_unit
from feeders.errors import counted
from feeders.model import Floats

_MOST_NAMED = 3


class Measured(NamedTuple):
    """A run that has ended."""

    setup: Setup
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    excursions: excursions.Excursions
    flows: FlowRecord

    def moment(self, time_s: float) -> str:
        return TimeStyle.of(self.summary).moment(time_s)


class Worst(NamedTuple):
    figure: float
    place: str
    time_s: float | None
    fact: str
    """What happened, as the start of a sentence."""
    remark: str = ""


class Bench(Protocol):
    """A feeder at rest. Its readings have `voltage_pu` and `loading_percent`."""

    setup: Setup
    voltmeter: Voltmeter
    flows: FlowRecord

    def after_trip(self, reading: Any) -> Floats | None: ...


class Gauge(NamedTuple):
    """For each thing that a limit covers at rest. A lower limit has both figures negated."""

    read: Callable[[Any], Floats]
    thresholds: Floats
    place: Callable[[int], str]


LIMITS: dict[str, "Limit"] = {}
"""One of each class below, by its `kind`."""


class Limit:
    kind: str
    """Of its findings."""
    key: str
    unit = "%"
    fault: str
    """For the line that says why a run fails."""
    thing = ""
    """What it is called where a cold start has caused it."""
    is_sum = False
    rounding = 0.0
    # These three are for hosting, as is `gauge`.
    worsening = 0.0
    """By how much a plant may add to a violation that is there without it."""
    near = 0.0
    """Further from the limit than this, the move of a tap cannot hide a breach."""
    standing = "{place} is at {figure:.4g}"

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            LIMITS[cls.kind] = cls()

    def threshold(self, setup: Setup) -> Any:
        """None if the scenario does not set it."""
        return getattr(setup.scenario.limits, self.key)

    def excess(self, reading: Any, threshold: Any) -> Any:
        """Above 0 where it is broken."""
        return reading - threshold - self.rounding

    def worst(self, run: Measured) -> Worst | None:
        raise NotImplementedError

    def findings(self, run: Measured) -> Iterator[Finding]:
        if (most := self.threshold(run.setup)) is None or (worst := self.worst(run)) is None:
            return
        figure, place, time_s, fact, remark = worst
        if self.excess(figure, most) > 0:
            unit = {"%": "%", "operations": ""}.get(self.unit, f" {self.unit}")
            sentence = f"{fact}; the limit is {most:g}{unit}.{remark}"
            yield Finding(self.kind, FAIL, place, time_s, figure, self.unit, sentence, float(most))

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        """A limit that could not be broken has not been kept."""
        yield from ()

    def gauge(self, bench: Bench) -> Gauge | None:
        """None unless one rest shows it."""
        return None


def _gap(sentence: str, figure: float | None = None, unit: str = "") -> Finding:
    return Finding("unchecked", WARNING, "", None, figure, unit, sentence)


def _where(run: Measured, breach: np.void) -> tuple[str, float]:
    place = place_name(run.setup.feeder, int(breach["node"]), int(breach["other"]))
    return place, to_seconds(int(breach["tick"]))


class Loading(Limit):
    kind, key = "loading", "loading_percent"
    fault, thing = "equipment is overloaded", "the overload"
    worsening, near, standing = 1.0, 3.0, "{place} is at {figure:.0f}% of its rating"

    def findings(self, run: Measured) -> Iterator[Finding]:
        most, titles = run.flows.limit_percent, {b.name: b.title for b in run.flows.rated}
        over = run.tables["branches"].head(run.summary["branches_overloaded"])
        for is_default, alike in over.groupby("rating_is_default"):
            named = alike.head(1 if is_default else _MOST_NAMED)
            for k, row in enumerate(named.itertuples(), 1):
                percent, time_s = row.loading_max_percent, row.loading_max_time_s
                title, above = titles[row.branch], row.time_above_limit_s
                digits = next((n for n in range(6) if round(percent, n) > most), 6)
                sentence = (
                    f"{title[0].upper()}{title[1:]} reaches {percent:,.{digits}f}% of its rating "
                    f"at {run.moment(time_s)}, and is above {most:g}% "
                    f"{f'for {lasting(above)}' if above else 'only then'}."
                )
                sentence += " That rating is only OpenDSS's default; set the real one." * is_default
                if k == len(named) and (more := len(alike) - k):
                    sentence += (
                        f" {counted(more, 'more branch', 'es')}"
                        f"{' with a default rating' * is_default} {'is' if more == 1 else 'are'} "
                        "also above the limit."
                    )
                severity = FAIL if self._binds(run.setup, is_default) else WARNING
                sentence += run.flows.caveat
                yield Finding(self.kind, severity, row.branch, time_s, percent, "%", sentence, most)

    def _binds(self, setup: Setup, is_default: bool) -> bool:
        return not is_default or self.threshold(setup) is not None

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        """Switches and regulators seldom have a rating, so they are not missed."""
        rated, branches = run.flows.rated, run.flows.branches
        main = [b for b in branches if b.branch.rating or b.kind not in ("switch", "regulator")]
        real = len(rated) - (defaults := sum(b.has_default_rating for b in rated))
        if self.threshold(run.setup) is None or (real and 2 * real >= len(main)):
            return
        sentence = "No branch has a rating, so limits.loading_percent is not checked."
        if rated:
            sentence = (
                f"limits.loading_percent is checked against a real rating on only {real:,} of "
                f"{len(main):,} branches."
            )
        if defaults:
            sentence += f" On {defaults:,} the rating is only OpenDSS's default."
        sentence += " Give the others their ratings." if real else " Give the branches ratings."
        yield _gap(sentence, real, "branches")

    def gauge(self, bench: Bench) -> Gauge:
        rated = bench.flows.rated
        binds = [self._binds(bench.setup, each.has_default_rating) for each in rated]
        thresholds = np.where(binds, bench.flows.limit_percent, math.inf)
        return Gauge(lambda rest: rest.loading_percent, thresholds, lambda k: rated[k].name)


class Voltage(Limit):
    """Each solve is held against it by `excursions`, with its means and its durations."""

    kind, key, unit, fault = "voltage", "voltage", "pu", "the voltage leaves its limits"
    worsening, near, standing = 0.001, 0.015, "the voltage at {place} is {figure:.4f} pu"

    def findings(self, run: Measured) -> Iterator[Finding]:
        excess = run.excursions.breaches["excess"]
        ends = sorted((excursions.LOW, excursions.HIGH), key=lambda end: -excess[end])
        return (self._out_of_band(run, end) for end in ends if excess[end])

    def _out_of_band(self, run: Measured, end: int) -> Finding:
        found, limits = run.excursions, run.setup.scenario.limits
        place, time_s = _where(run, breach := found.breaches[end])
        volts = float(volts_per_unit(run.setup.feeder, limits)[breach["node"]])
        scale, unit, digits = (1.0, "pu", 4) if math.isnan(volts) else (volts, "V", 1)
        value, limit = scale * float(breach["value"]), scale * float(breach["limit"])
        while digits < 9 and round(value, digits) == round(limit, digits):
            digits += 1
        subject = "voltage"
        if limits.voltage_averaging:
            subject = f"mean voltage over {lasting(limits.voltage_averaging)}"
        went, side = ("rose", "above") if end == excursions.HIGH else ("fell", "below")
        count = len(np.unique(found.slots["node"][found.slots["has_broken"][:, end] > 0]))
        longest = to_seconds(int(breach["longest"]))
        sentence = (
            f"The {subject} at {place} {went} to {value:.{digits}f} {unit} at {run.moment(time_s)}"
            f", {side} the limit of {limit:.6g} {unit}. {counted(count, 'node')} went {side} it"
        )
        sentence += f", for up to {lasting(longest)} at a time." if longest else "."
        return Finding(self.kind, FAIL, place, time_s, value, unit, sentence, float(f"{limit:.8g}"))

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        limits, end_s = run.setup.scenario.limits, run.summary["end_s"]
        if limits.voltage_volts and np.isnan(volts_per_unit(run.setup.feeder, limits)).all():
            yield _gap(
                "No node's nominal voltage is near limits.voltage_volts, so it applied nowhere."
            )
        if limits.voltage_averaging > end_s:
            yield _gap(
                "The run is shorter than limits.voltage_averaging; its whole mean was judged."
            )
        if excursions.ends_outside(run.excursions):
            yield _gap(
                "The voltage is outside its limits in the run's last part, which is too short to "
                "have a mean; make the duration a multiple of limits.voltage_averaging."
            )
        if limits.voltage_duration and limits.voltage_duration >= end_s:
            yield _gap(
                "The run is no longer than limits.voltage_duration, so no voltage could fail."
            )

    def gauge(self, bench: Bench) -> Gauge:
        meter = bench.voltmeter
        return Gauge(
            lambda rest: np.concatenate([rest.voltage_pu, -rest.voltage_pu]),
            np.concatenate([meter.high_pu, -meter.low_pu]),
            lambda k: meter.name(k % len(meter.high_pu)),
        )


class VoltageChange(Limit):
    kind, key, near = "voltage_change", "voltage_change_percent", 0.1
    fault, thing = "the voltage steps too far", "the sudden change of voltage"

    def worst(self, run: Measured) -> Worst:
        place, time_s = _where(run, step := run.excursions.breaches[excursions.CHANGE])
        percent, went = 100 * float(step["excess"]), "rose" if step["value"] > 0 else "fell"
        fact = (
            f"The voltage at {place} {went} by {percent:.3g}% in one step at {run.moment(time_s)}"
        )
        return Worst(percent, place, time_s, fact)

    def gauge(self, bench: Bench) -> Gauge | None:
        """When the plants trip."""

        def read(rest: Any) -> Floats:
            after = bench.after_trip(rest)
            return 100 * abs((0 if after is None else after) - rest.voltage_pu)

        most, meter = self.threshold(bench.setup), bench.voltmeter
        return Gauge(read, np.full(len(meter.high_pu), most), meter.name) if most else None


class Unbalance(Limit):
    kind, key = "unbalance", "unbalance_percent"
    fault, thing = "the unbalance is too high", "the unbalance"

    def worst(self, run: Measured) -> Worst | None:
        percent, bus, time_s = (
            run.summary[f"unbalance_max_{x}"] for x in ("percent", "bus", "time_s")
        )
        if percent is None:
            return None
        fact = f"The unbalance at {bus} reached {percent:.3g}% at {run.moment(time_s)}"
        return Worst(percent, bus, time_s, fact)

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        if self.threshold(run.setup) and not self.worst(run):
            yield _gap("No bus has three live phases, so limits.unbalance_percent was not checked.")


class _OfATable(Limit):
    is_sum = True
    things: str

    def _worst_of(
        self, run: Measured, figures: pd.Series, fact: Callable[..., str]
    ) -> Worst | None:
        if not (over := int((self.excess(figures, self.threshold(run.setup)) > 0).sum())):
            return None
        place, figure = figures.idxmax(), float(figures.max())
        remark = f" {over} {self.things} are over it." if over > 1 else ""
        return Worst(figure, place, None, fact(place, figure), remark)


class TapOperations(_OfATable):
    kind = key = "tap_operations"
    unit, fault, things = "operations", "taps move too often", "tap changers"

    def worst(self, run: Measured) -> Worst | None:
        devices = run.tables["devices"].set_index("device")
        return self._worst_of(
            run,
            devices["operations"][devices["kind"] == REGULATOR],
            lambda name, count: f"Regulator {name} made {counted(int(count), 'tap operation')}",
        )

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        has_none = all(device.regulator is None for device in run.setup.devices)
        if has_none and self.threshold(run.setup) is not None:
            yield _gap(
                'No regulator moves by itself; limits.tap_operations needs regulators = "auto".'
            )


class Curtailment(_OfATable):
    kind, key, rounding = "curtailment", "curtailment_percent", 1e-4
    fault, things = "too much energy is curtailed", "plants"

    def worst(self, run: Measured) -> Worst | None:
        plants = by_plant(run.tables["inverters"][[u.battery is None for u in run.setup.units]])
        return self._worst_of(
            run,
            plants.set_index("plant")["curtailed_percent"],
            lambda name, percent: f"The plant at {name} lost {percent:.3g}% of its energy",
        )
