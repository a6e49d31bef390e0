"""A real run, looked at now and then: its operating points, and how flat its voltages are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_ticks
from cosim.engine.choice import on_quicker_engine
from cosim.engine.rest.inverters import reach_kvar
from cosim.engine.running import conclude, new_engine
from cosim.errors import RuleError
from cosim.recording.metering.voltmeter import Voltmeter
from cosim.scenario.schema import NO_TRACE
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from feeders.errors import PowerFlowError
from feeders.model import Complexes, Floats
from feeders.state import FeederState

_LOOKS, _SPELLS = 960, 24
_GOLDEN = (5**0.5 - 1) / 2


class Aim(NamedTuple):
    target_pu: float
    var_weight: float
    tap_weight: float = 0.0
    """In pu² for each step of the run."""


class Look(NamedTuple):
    """One moment. The last three are of the designed inverters."""

    tick: int
    state: FeederState
    power_kva: Complexes
    """At every port."""
    squared_error: float
    q_kvar: Floats
    reach_kvar: Floats
    kva: Floats


class Course(NamedTuple):
    setup: Setup
    looks: list[Look]
    summary: dict[str, Any]
    broken: list[list[str]]
    """The kind of each limit that it breaks, with each place."""

    @property
    def hunters(self) -> set[str]:
        """A run that fails counts as one."""
        found = self.summary["findings"]
        return {each["place"] for each in found if each["kind"] in ("hunting", "failure")}

    @property
    def steps(self) -> int:
        return int(self.summary["tap_operations"])

    def spells(self, first: bool) -> list[Look]:
        """The looks in half of the run's parts. They do not alternate, as days and nights do."""
        end = to_ticks(self.setup.scenario.run.duration) + 1
        return [x for x in self.looks if (x.tick * _SPELLS // end).bit_count() % 2 != first]


def figures(looks: list[Look], aim: Aim, steps: int) -> dict[str, float]:
    """The mean squared deviation, the reactive power per unit of the ratings, and their cost."""
    if not looks:
        return {"deviation_pu2": np.inf, "reactive_share": 0.0, "cost": np.inf}
    deviation = float(np.mean([look.squared_error for look in looks]))
    share = float(np.mean([abs(look.q_kvar).sum() / look.kva.sum() for look in looks]))
    return {
        "deviation_pu2": deviation,
        "reactive_share": share,
        "cost": deviation + aim.var_weight * share + aim.tap_weight * steps,
    }


def observe(data: Mapping[str, Any], inverters: list[int], aim: Aim) -> Course:
    """At uneven times, so that no rhythm of the run can fall between them."""
    setup = on_quicker_engine(prepare({**data, "record": NO_TRACE}))
    engine, looks, meters = new_engine(setup), [], dict[object, Voltmeter]()
    counts, solves = np.arange(_LOOKS), engine.end // engine.period
    times = np.unique(np.ceil((counts + (counts + 1) * _GOLDEN % 1) / _LOOKS * solves))
    try:
        for tick in (engine.period * int(time) for time in times):
            engine.advance(tick)
            state, solver = engine.stage.feeder, engine.core.solver
            if (closed := state.switching.closed) not in meters:
                meters = {closed: Voltmeter(setup, engine.model)}
            source_pu, shares = float(solver.progress["source_pu"][0]), solver.sources.shares
            looks.append(
                Look(
                    tick,
                    replace(state, source_pu=source_pu, source_shares=tuple(shares.tolist())),
                    solver.ports.power_kva.copy(),
                    float(np.mean((meters[closed].read() - aim.target_pu) ** 2)),
                    engine.core.q_kvar[inverters],
                    reach_kvar(engine)[:, inverters],
                    np.maximum(engine.core.fleet["power_stage"]["kva"][inverters], 1e-9),
                )
            )
        engine.advance(engine.end)
    except (PowerFlowError, RuleError) as error:
        return Course(setup, [], conclude(engine, error).summary, [])
    summary, broken = conclude(engine).summary, engine.recorder.breaches()
    return Course(setup, looks, summary, [[kind, x] for kind in broken for x in broken[kind]])
