"""A span that began from a guess counts from its join. Later the run before it is added."""

import math

import numpy as np

from cosim.engine.grid import Core
from cosim.recording.metering import excursions
from cosim.recording.metering.flows import Flows
from cosim.recording.metering.operations import Operations
from cosim.recording.metering.voltages import Tally
from cosim.recording.recorder import Journal
from cosim.studies.spans.checkpoint import Checkpoint
from feeders.model import Feeder

_TOTAL_SUMS = ("solves", "ticks_outside", "node_seconds", "loss_kws")
_CUSTOMER_SUMS = ("energies", "ticks_at_limit")
_TRIP_SUMS = ("trips", "cycles", "cycle_ticks")
_FLOW_SUMS = ("solves", "reverse_ticks", "forward_kws", "reverse_kws")
_HIGHS = {"worst": "worst_tick", "most_kw": "most_kw_tick", "most_kvar": "", "most_kva": ""}
_LOWS = {"least_kw": "least_kw_tick", "least_kvar": ""}
_SIGNS = np.array([-1, 1, 1])  # of the lowest voltage, the highest, and the unbalance


def _sums(core: Core) -> list[np.ndarray]:
    tally, flows = core.tally, core.flows
    return [
        flows.ticks_above,
        *(tally.totals[key] for key in _TOTAL_SUMS),
        *(tally.customers[key] for key in _CUSTOMER_SUMS),
        *(tally.trips[key] for key in _TRIP_SUMS),
        *(flows.totals[key] for key in _FLOW_SUMS),
    ]


def begin_span(feeder: Feeder, core: Core, journal: Journal, known: Journal) -> None:
    """Forget what the lead-in has counted. `known` is the journal that the guess was made from."""
    tally, flows = core.tally, core.flows
    journal.judge.begin_span(known.judge, tally.trips["trips"].astype(float))
    journal.operations = Operations(feeder, journal.stage.feeder.switching)
    for values in _sums(core):
        values[:] = 0
    tally.extremes["value"], tally.ever_outside[:] = -math.inf * _SIGNS, False
    tally.totals["most_outside"], tally.trips["swing_pu"] = 0, 0
    tally.customers["lowest_pu"], tally.customers["highest_pu"] = math.inf, 0
    excursions.begin_span(tally.excursions)
    flows.peaks[:] = 0
    for key in (*_HIGHS, *_LOWS):
        flows.totals[key] = -math.inf if key in _HIGHS else math.inf
    core.rows.envelope[:] = math.inf, -math.inf


def join(later: Checkpoint, earlier: Checkpoint) -> None:
    """`later` began its span where `earlier` ends, and from now on covers both."""
    _join_tallies(later.core.tally, earlier.core.tally, earlier.tick)
    _join_flows(later.core.flows, earlier.core.flows)
    for total, part in zip(_sums(later.core), _sums(earlier.core), strict=True):
        total += part
    journal, trips = later.journal, earlier.core.tally.trips["trips"].astype(float)
    journal.judge.join(earlier.journal.judge, trips, earlier.tick)
    journal.operations.join(earlier.journal.operations)
    if earlier.actions.wants_more:
        earlier.actions.note_many(later.actions.in_order(), later.tick + 1)
    journal.snapshots, later.actions = earlier.journal.snapshots, earlier.actions


def _join_tallies(later: Tally, earlier: Tally, tick: int) -> None:
    stands = _SIGNS * earlier.extremes["value"] >= _SIGNS * later.extremes["value"]
    later.extremes[stands], later.worst[stands[:2]] = (
        earlier.extremes[stands],
        earlier.worst[stands[:2]],
    )
    later.ever_outside[:] |= earlier.ever_outside
    excursions.join(later.excursions, earlier.excursions)
    for ours, theirs, key, choose in (
        (later.totals, earlier.totals, "most_outside", np.maximum),
        (later.customers, earlier.customers, "lowest_pu", np.minimum),
        (later.customers, earlier.customers, "highest_pu", np.maximum),
        (later.trips, earlier.trips, "swing_pu", np.maximum),
    ):
        ours[key] = choose(ours[key], theirs[key])
    since, before = later.customers["at_limit_since"], earlier.customers["at_limit_since"]
    since[:] = np.where((since >= 0) & (since <= tick) & (before >= 0), before, since)
    for key, is_kept in (
        ("first_tick", earlier.trips["cycles"] > 0),
        ("last_tick", later.trips["cycles"] == 0),
    ):
        later.trips[key][is_kept] = earlier.trips[key][is_kept]


def _join_flows(later: Flows, earlier: Flows) -> None:
    stands = earlier.peaks >= later.peaks
    later.peaks[stands], later.peak_ticks[stands] = (
        earlier.peaks[stands],
        earlier.peak_ticks[stands],
    )
    if earlier.totals["worst"][0] >= later.totals["worst"][0]:
        later.at_worst[:] = earlier.at_worst
    for key, when in (_HIGHS | _LOWS).items():
        sign = 1 if key in _HIGHS else -1
        if sign * earlier.totals[key][0] >= sign * later.totals[key][0]:
            for name in filter(None, (key, when)):
                later.totals[name] = earlier.totals[name]
