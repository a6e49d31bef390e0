"""Each of a scenario's `[limits]` as one object, for runs, for hosting and for reports.

A new limit is a key in cosim/scenario/limits.py, and a class here.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from agents.ticks import to_seconds
from cosim.recording.criteria import Criterion
from cosim.recording.findings import FAIL, WARNING, Finding
from cosim.recording.metering import excursions
from cosim.recording.metering.flows import FlowRecord
from cosim.recording.metering.operations import REGULATOR
from cosim.recording.metering.voltages import place_name
from cosim.recording.metering.voltmeter import Voltmeter
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.service_voltages import at_customers, volts_per_unit
from cosim.scenario.time_style import TimeStyle, lasting
from feeders.errors import counted
from feeders.model import Floats

_MOST_NAMED = 3
IDLE_PERCENT = 0.5
"""A highest loading below this says nothing."""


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
    """A feeder at rest. Its readings have `voltage_pu`, and the loadings and unbalances."""

    setup: Setup
    voltmeter: Voltmeter
    flows: FlowRecord

    def after_trip(self, reading: Any) -> Floats | None: ...


class Gauge(NamedTuple):
    """For each thing that a limit covers at rest. A lower limit has both figures negated."""

    read: Callable[[Any], Floats]
    thresholds: Floats
    place: Callable[[int], str]
    volts: Floats | None = None
    """In one per unit, where the limit is given in volts; or else NaN."""


LIMITS: dict[str, "Limit"] = {}
"""One of each class below, by its `kind`."""


class Limit:
    kind: str
    """Of its findings."""
    key: str
    name: str
    """In the table of criteria."""
    unit = "%"
    fault: str
    """For the line that says why a run fails."""
    thing = ""
    """What it is called where a cold start has caused it."""
    is_sum = False
    rounding = 0.0
    noise = 1e-4
    """A plant that adds no more than this to a violation has not worsened it."""
    # These two are for hosting, as is `gauge`.
    worsening = 0.0
    """By how much a plant may add to a violation, for the column `tolerant_kw`."""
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

    def criteria(self, run: Measured) -> Iterator[Criterion]:
        """Without a threshold it only informs, and not of a figure that rounds to nothing."""
        most, worst = self.threshold(run.setup), self.worst(run)
        if worst and (most is not None or round(worst.figure, 2)):
            unit, place = self.unit.replace("operations", ""), worst[1:3] if worst.figure else ()
            row = Criterion(self.kind, self.name, unit, worst.figure, *place)
            yield replace(row, limit=None if most is None else float(most), tolerance=self.rounding)

    def breaches(self, run: Measured) -> dict[str, float]:
        """How far it is broken, by each place that it tells apart."""
        worst = next(self.findings(run), None)
        return {"": abs((worst.figure or 0) - (worst.limit or 0))} if worst else {}

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        """A limit that could not be broken has not been kept."""
        yield from ()

    def gauge(self, bench: Bench) -> Gauge | None:
        """None unless one rest shows it."""
        return None

    def headroom(self, gauge: Gauge, now: Floats) -> Iterator[Criterion]:
        """Where these readings come nearest to it."""
        if (
            np.isfinite(room := gauge.thresholds - now).any()
            and now[k := int(room.argmin())] >= 0.05
        ):
            yield Criterion(
                self.kind, self.name, self.unit, now[k], gauge.place(k), None, gauge.thresholds[k]
            )


def _gap(sentence: str, figure: float | None = None, unit: str = "") -> Finding:
    return Finding("unchecked", WARNING, "", None, figure, unit, sentence)


def _where(run: Measured, breach: np.void) -> tuple[str, float]:
    place = place_name(run.setup.feeder, int(breach["node"]), int(breach["other"]))
    return place, to_seconds(int(breach["tick"]))


class Loading(Limit):
    kind, key, name = "loading", "loading_percent", "Highest loading"
    fault, thing = "equipment is overloaded", "the overload"
    worsening, standing = 1.0, "{place} is at {figure:.0f}% of its rating"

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

    def _judged(self, run: Measured) -> pd.DataFrame:
        table = run.tables["branches"]
        return table if self._binds(run.setup, True) else table[~table["rating_is_default"]]

    def criteria(self, run: Measured) -> Iterator[Criterion]:
        judged, table = self._judged(run), run.tables["branches"]
        for rows, kind, name, most in (
            (judged, self.kind, self.name, run.flows.limit_percent),
            (table.drop(judged.index), "default_loading", "Loading, by default ratings", None),
        ):
            for row in rows.head(1).itertuples():
                worst = row.loading_max_percent, row.branch, row.loading_max_time_s
                if worst[0] >= IDLE_PERCENT or (most and self.threshold(run.setup)):
                    yield Criterion(kind, name, "%", *worst, most)

    def breaches(self, run: Measured) -> dict[str, float]:
        excess = (
            self._judged(run).set_index("branch")["loading_max_percent"] - run.flows.limit_percent
        )
        return dict(excess[excess > 0])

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
    noise, worsening, standing = 1e-7, 0.001, "the voltage at {place} is {figure:.4f} pu"

    def findings(self, run: Measured) -> Iterator[Finding]:
        excess = run.excursions.breaches["excess"]
        ends = sorted((excursions.LOW, excursions.HIGH), key=lambda end: -excess[end])
        return (self._out_of_band(run, end) for end in ends if excess[end])

    def criteria(self, run: Measured) -> Iterator[Criterion]:
        """Where the voltage may stay outside for a time, that time is what is judged."""
        feeder, limits = run.setup.feeder, run.setup.scenario.limits
        slots, (peaks, ticks) = excursions.in_use(run.excursions), self._peaks(run)
        volts, mean = (
            volts_per_unit(feeder, limits)[slots["node"]],
            "mean " * bool(limits.voltage_averaging),
        )
        is_main = ~np.isnan(volts) | np.isnan(volts).all()
        for (prefix, whose, among), (level, where, within), end in product(
            (
                ("", "{}", True),
                ("customer_", "{} at a customer", at_customers(feeder)[slots["node"]]),
            ),
            (("", "", is_main), ("other_", ", other levels", ~is_main)),
            (excursions.HIGH, excursions.LOW),
        ):
            sign, edge = (1, slots["high"]) if end == excursions.HIGH else (-1, slots["low"])
            excess = np.where(among & within, peaks[end] - sign * edge, -math.inf)
            if excess.max() == -math.inf:
                continue
            k = int(excess.argmax())
            scale, unit = (1.0, "pu") if math.isnan(volts[k]) else (float(volts[k]), "V")
            limit = (limits.voltage if unit == "pu" else limits.voltage_volts or ())[end]
            yield Criterion(
                f"{level}{prefix}voltage_{'max' if sign > 0 else 'min'}",
                whose.format(f"{'Highest' if sign > 0 else 'Lowest'} {mean}voltage") + where,
                unit,
                scale * sign * float(peaks[end, k]),
                place_name(feeder, int(slots["node"][k]), int(slots["other"][k])),
                to_seconds(int(ticks[end, k])),
                None if limits.voltage_duration else limit,
                abs(scale * float(edge[k]) - limit),
                sign < 0,
            )
        yield from self._stays(run)

    def _stays(self, run: Measured) -> Iterator[Criterion]:
        limits = run.setup.scenario.limits
        for end, side in ((excursions.HIGH, "above"), (excursions.LOW, "below")):
            stay, band = run.excursions.breaches[excursions.STAYS + end], limits.voltage_volts
            if allowed_s := limits.voltage_duration:
                edge = f"{band[end]:g} V" if band else f"{limits.voltage[end]:g} pu"
                place, time_s = _where(run, stay) if stay["excess"] else ("", None)
                name, seconds = f"Longest time {side} {edge}", to_seconds(int(stay["excess"]))
                yield Criterion(f"time_{side}", name, "s", seconds, place, time_s, allowed_s)

    def _peaks(self, run: Measured) -> tuple[Floats, Floats]:
        found, first = (
            run.excursions,
            excursions.MEANS * bool(run.setup.scenario.limits.voltage_averaging),
        )
        part = np.s_[first : first + 2, : found.terms["count"][0]]
        return found.peaks[part], found.peak_ticks[part]

    def breaches(self, run: Measured) -> dict[str, float]:
        slots, peaks = excursions.in_use(run.excursions), self._peaks(run)[0]
        excess = peaks - [-slots["low"], slots["high"]]
        ends, feeder = slots[["node", "other"]].tolist(), run.setup.feeder
        found = {}
        for k, end in np.argwhere(slots["has_broken"]).tolist():
            place, side = place_name(feeder, *ends[k]), ("(low)", "(high)")[end]
            found[f"{place} {side}"] = excess[end, k]
            found[f"{place} (seconds) {side}"] = to_seconds(int(slots["broken_ticks"][k, end]))
        return found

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
            np.tile(meter.volts, 2),
        )

    def headroom(self, gauge: Gauge, now: Floats) -> Iterator[Criterion]:
        assert gauge.volts is not None
        is_main = ~np.isnan(gauge.volts) | np.isnan(gauge.volts).all()
        for (level, where, within), (side, (word, name)) in product(
            (("", "", is_main), ("other_", ", other levels", ~is_main)),
            enumerate((("max", "Highest voltage"), ("min", "Lowest voltage"))),
        ):
            rooms = np.where(within, gauge.thresholds - now, math.inf).reshape(2, -1)
            if not within.any():
                continue
            k = side * rooms.shape[1] + int(rooms[side].argmin())
            scale, unit = (1.0, "pu") if math.isnan(gauge.volts[k]) else (gauge.volts[k], "V")
            tolerance = scale * excursions.TOLERANCE_PU
            limit = float(f"{abs(scale * gauge.thresholds[k] - tolerance):.7g}")
            worst = scale * abs(now[k]), gauge.place(k), None
            yield Criterion(
                f"{level}voltage_{word}", name + where, unit, *worst, limit, tolerance, bool(side)
            )


class VoltageChange(Limit):
    kind, key = "voltage_change", "voltage_change_percent"
    name = "Largest step in voltage"
    fault, thing = "the voltage steps too far", "the sudden change of voltage"

    def worst(self, run: Measured) -> Worst | None:
        if run.summary["voltage_change_max_percent"] is None:
            return None
        place, time_s = _where(run, step := run.excursions.breaches[excursions.CHANGE])
        percent, went = 100 * float(step["excess"]), "rose" if step["value"] > 0 else "fell"
        fact = (
            f"The voltage at {place} {went} by {percent:.3g}% in one step at {run.moment(time_s)}"
        )
        return Worst(percent, place, time_s, fact)

    def breaches(self, run: Measured) -> dict[str, float]:
        slots = excursions.in_use(run.excursions)
        excess = self.excess(100 * slots["largest_step"], self.threshold(run.setup))
        ends = slots[["node", "other"]][excess > 0].tolist()
        names = (place_name(run.setup.feeder, *each) for each in ends)
        return dict(zip(names, excess[excess > 0], strict=True))

    def gauge(self, bench: Bench) -> Gauge | None:
        """When the plants trip."""

        def read(rest: Any) -> Floats:
            after = bench.after_trip(rest)
            return 100 * abs((0 if after is None else after) - rest.voltage_pu)

        most, meter = self.threshold(bench.setup), bench.voltmeter
        return Gauge(read, np.full(len(meter.high_pu), most), meter.name) if most else None


class Unbalance(Limit):
    kind, key, name = "unbalance", "unbalance_percent", "Largest unbalance"
    worsening, standing = 0.1, "the unbalance at {place} is {figure:.3g}%"
    fault, thing = "the unbalance is too high", "the unbalance"

    def worst(self, run: Measured) -> Worst | None:
        percent, bus, time_s = (
            run.summary[f"unbalance_max_{x}"] for x in ("percent", "bus", "time_s")
        )
        if percent is None:
            return None
        fact = f"The unbalance at {bus} reached {percent:.3g}% at {run.moment(time_s)}"
        return Worst(percent, bus, time_s, fact)

    def breaches(self, run: Measured) -> dict[str, float]:
        percent = 100 * np.sqrt(run.excursions.slots["squared_unbalance"])
        excess, nodes = self.excess(percent, self.threshold(run.setup)), [*run.setup.feeder.index]
        return {nodes[k][0]: excess[k] for k in np.flatnonzero(excess > 0)}

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        if self.threshold(run.setup) and not self.worst(run):
            yield _gap("No bus has three live phases, so limits.unbalance_percent was not checked.")

    def gauge(self, bench: Bench) -> Gauge | None:
        most, buses = self.threshold(bench.setup), bench.voltmeter.three_phase_buses
        if not (most and buses):
            return None
        return Gauge(
            lambda rest: rest.unbalance_percent, np.full(len(buses), most), buses.__getitem__
        )


class _OfATable(Limit):
    is_sum = True
    things: str

    def _figures(self, run: Measured) -> pd.Series:
        raise NotImplementedError

    def worst(self, run: Measured) -> Worst | None:
        if not len(figures := self._figures(run)):
            return None
        place, figure, over = figures.idxmax(), float(figures.max()), len(self.breaches(run))
        remark = f" {over} {self.things} are over it." if over > 1 else ""
        return Worst(figure, place, None, self._fact(place, figure), remark)

    def _fact(self, place: str, figure: float) -> str:
        raise NotImplementedError

    def breaches(self, run: Measured) -> dict[str, float]:
        if (most := self.threshold(run.setup)) is None:
            return {}
        excess = self.excess(self._figures(run), most)
        return dict(excess[excess > 0])


class TapOperations(_OfATable):
    kind = key = "tap_operations"
    unit, fault, things = "operations", "taps move too often", "tap changers"
    name = "Most operations of one tap changer"

    def _figures(self, run: Measured) -> pd.Series:
        devices = run.tables["devices"].set_index("device")
        return devices["operations"][devices["kind"] == REGULATOR]

    def _fact(self, place: str, figure: float) -> str:
        return f"Regulator {place} made {counted(int(figure), 'tap operation')}"

    def unchecked(self, run: Measured) -> Iterator[Finding]:
        has_none = all(device.regulator is None for device in run.setup.devices)
        if has_none and self.threshold(run.setup) is not None:
            yield _gap(
                'No regulator moves by itself; limits.tap_operations needs regulators = "auto".'
            )


class Curtailment(_OfATable):
    kind, key, rounding = "curtailment", "curtailment_percent", 1e-4
    fault, things = "too much energy is curtailed", "plants"
    name = "Most curtailment of one plant"

    def _figures(self, run: Measured) -> pd.Series:
        table = run.tables["inverters"][[u.battery is None for u in run.setup.units]]
        if table.empty:
            return pd.Series()
        plants = table.groupby("plant", sort=False)[["curtailed_kwh", "available_kwh"]].sum()
        return (100 * plants["curtailed_kwh"] / plants["available_kwh"]).fillna(0)

    def _fact(self, place: str, figure: float) -> str:
        return f"The plant at {place} lost {figure:.3g}% of its energy"
