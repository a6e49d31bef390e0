"""A span that began from a guess counts from its join. Later the run before it is added."""

import math

import numpy as np

from cosim.engine.grid import Core
from cosim.engine.state import State
from cosim.recording.metering import excursions, flows, inverter_figures, trip_cycles, voltages
from cosim.recording.metering.operations import Operations
from cosim.recording.metering.tallies import Tallies
from cosim.recording.recorder import Journal
from feeders.model import Feeder

_SIGNS = np.array([-1, 1, 1])  # of the lowest voltage, the highest, and the unbalance


def _tallied(core: Core) -> list[tuple[Tallies, np.ndarray]]:
    return [
        (voltages.TOTALS, core.tally.totals),
        (inverter_figures.CUSTOMERS, core.tally.customers),
        (trip_cycles.RECORDS, core.tally.trips),
        (flows.TOTALS, core.flows.totals),
        (flows.WATCHED, core.flows.watched),
    ]


def begin_span(feeder: Feeder, core: Core, journal: Journal, known: Journal) -> None:
    """Forget what the lead-in has counted. `known` is the journal that the guess was made from."""
    tally = core.tally
    journal.judge.begin_span(known.judge, tally.trips["trips"].astype(float))
    journal.operations, journal.log = Operations(feeder, journal.stage.feeder.switching), []
    for kind, records in _tallied(core):
        kind.begin_span(records)
    tally.extremes["value"], tally.ever_outside[:] = -math.inf * _SIGNS, False
    excursions.begin_span(tally.excursions)
    core.flows.peaks[:], core.flows.ticks_above[:] = 0, 0
    core.rows.envelope[:] = math.inf, -math.inf


def join(later: State, earlier: State) -> None:
    """`later` began its span where `earlier` ends, and from now on covers both."""
    _join_places(later.core.tally, earlier.core.tally, earlier.tick)
    _join_flows(later.core.flows, earlier.core.flows)
    for (kind, ours), (_, theirs) in zip(_tallied(later.core), _tallied(earlier.core), strict=True):
        kind.join(ours, theirs)
    journal, before = later.journal, earlier.journal
    journal.judge.join(before.judge, earlier.core.tally.trips["trips"].astype(float), earlier.tick)
    journal.operations.join(before.operations)
    if before.actions.wants_more:
        before.actions.note_many(journal.actions.in_order(), later.tick + 1)
    journal.moments, journal.actions = before.moments, before.actions


def _join_places(later: voltages.Tally, earlier: voltages.Tally, tick: int) -> None:
    stands = _SIGNS * earlier.extremes["value"] >= _SIGNS * later.extremes["value"]
    later.extremes[stands] = earlier.extremes[stands]
    later.worst[stands[:2]] = earlier.worst[stands[:2]]
    later.ever_outside[:] |= earlier.ever_outside
    excursions.join(later.excursions, earlier.excursions)
    since, before = later.customers["at_limit_since"], earlier.customers["at_limit_since"]
    since[:] = np.where((since >= 0) & (since <= tick) & (before >= 0), before, since)
    for key, is_kept in (
        ("first_tick", earlier.trips["cycles"] > 0),
        ("last_tick", later.trips["cycles"] == 0),
    ):
        later.trips[key][is_kept] = earlier.trips[key][is_kept]


def _join_flows(later: flows.Flows, earlier: flows.Flows) -> None:
    stands = earlier.peaks >= later.peaks
    later.peaks[stands], later.peak_ticks[stands] = (
        earlier.peaks[stands],
        earlier.peak_ticks[stands],
    )
    later.ticks_above[:] += earlier.ticks_above
    if earlier.totals["worst"][0] >= later.totals["worst"][0]:
        later.at_worst[:] = earlier.at_worst
