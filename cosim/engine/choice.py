"""Which engine a job is quicker on, and whether it is worth compiling for.

The times are rough ones, from the machine of docs/explanation/performance.md.
"""

from dataclasses import replace

from agents.ticks import to_ticks
from cosim.errors import TIPS
from cosim.scenario.setup.resolved import Setup

_UNCOMPILED_NODE_S = {"ac": 150e-6, "linear": 40e-6}  # in a solve
_UNCOMPILED_TURN_S = 30e-6
_NODES_IN_AN_INVERTER, _SOLVES_IN_A_REST = 2, 20
_SIMPY_SOLVE_S, _SIMPY_TURN_S = 10e-6, 4e-6
_COMPILING_S = 20
"""For the compiled engine, beyond what SimPy's needs."""
_CHOSEN = "note: the runs take the compiled engine, which gives the same results sooner"


def _turns(setup: Setup) -> float:
    duration = to_ticks(setup.scenario.run.duration)
    return sum(duration / unit.hardware.clock.period for unit in setup.units)


def uncompiled_s(setup: Setup) -> float:
    grid, size = setup.scenario.grid, len(setup.feeder.nodes)
    solves = setup.scenario.run.duration / grid.period
    solves *= _SOLVES_IN_A_REST if grid.update == "rest" else 1
    size += _NODES_IN_AN_INVERTER * len(setup.units)
    turns = _turns(setup) if setup.engine == "compiled" else 0
    return solves * size * _UNCOMPILED_NODE_S[grid.model] + turns * _UNCOMPILED_TURN_S


def can_be_quickened(setup: Setup) -> bool:
    """If it takes turns on SimPy, and all its rules are known to compile."""
    return _is_on_simpy(setup) and all(rule.compiles for rule in setup.rules)


def could_be_compiled(setup: Setup) -> bool:
    """This tries the rules of which it is not known."""
    from cosim.engine.rule_compiler import can_be_compiled

    return _is_on_simpy(setup) and all(map(can_be_compiled, setup.rules))


def _is_on_simpy(setup: Setup) -> bool:
    return setup.engine == "simpy" and setup.scenario.grid.update != "rest"


def on_quicker_engine(setup: Setup) -> Setup:
    return replace(setup, is_quickened=True) if can_be_quickened(setup) else setup


def say_if_quickened(setup: Setup) -> None:
    """For a study whose trials are all `on_quicker_engine`."""
    if can_be_quickened(setup):
        TIPS.warning(_CHOSEN)


def saving_s(setup: Setup) -> float:
    """By the compiled engine; 0 unless the scenario leaves a study free to take that."""
    run = setup.scenario.run
    if "engine" in run.model_fields_set or not can_be_quickened(setup):
        return 0.0
    solves = run.duration / setup.scenario.grid.period
    return _SIMPY_SOLVE_S * solves + _SIMPY_TURN_S * _turns(setup)


def takes_compiled_engine(saved_s: float) -> bool:
    """For a study that would save this long by it. It says so."""
    from cosim.engine.compiled_loop import advance

    is_cached = advance.seems_cached  # type: ignore[attr-defined]
    if pays := saved_s > (0 if is_cached else _COMPILING_S):
        TIPS.warning(_CHOSEN)
    return pays
