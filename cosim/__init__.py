"""Co-simulation of independent PV inverters that regulate a feeder's voltage.

The names here are the whole public API; docs/reference/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.version import __version__ as __version__

if TYPE_CHECKING:
    from agents.agent import Agent as Agent
    from agents.agent import Coordinator as Coordinator
    from cosim.engine.optimum.convergence import equilibrium as equilibrium
    from cosim.engine.state import State as State
    from cosim.errors import CosimWarning as CosimWarning
    from cosim.errors import RunError as RunError
    from cosim.federation.federate import federate as federate
    from cosim.learning import gym_env as gym_env
    from cosim.learning import parallel_env as parallel_env
    from cosim.network import Network as Network
    from cosim.powerflow import flow as flow
    from cosim.report.comparison import compare as compare
    from cosim.result import Result as Result
    from cosim.result import load_result as load_result
    from cosim.scenario.extensions import register_clock as register_clock
    from cosim.scenario.extensions import register_rule as register_rule
    from cosim.scenario.schema import Scenario as Scenario
    from cosim.scenario.setup.resolving import load_scenario as load_scenario
    from cosim.simulation import Simulation as Simulation
    from cosim.studies.analysis.analyze import analyze as analyze
    from cosim.studies.hosting.hosting import hosting as hosting
    from cosim.studies.impact.impact import impact as impact
    from cosim.studies.running import run as run
    from cosim.studies.sweeps.sweep import sweep as sweep
    from cosim.studies.tuning.tune import tune as tune
    from cosim.studies.verification.verify import verify as verify
    from feeders.errors import CosimError as CosimError
    from feeders.errors import InputError as InputError

# Imported on first use, so that `cosim --help` loads no numerical library.
_HOMES = {
    "Agent": "agents.agent",
    "Coordinator": "agents.agent",
    "CosimError": "feeders.errors",
    "CosimWarning": "cosim.errors",
    "InputError": "feeders.errors",
    "Network": "cosim.network",
    "Result": "cosim.result",
    "RunError": "cosim.errors",
    "Scenario": "cosim.scenario.schema",
    "Simulation": "cosim.simulation",
    "State": "cosim.engine.state",
    "analyze": "cosim.studies.analysis.analyze",
    "compare": "cosim.report.comparison",
    "equilibrium": "cosim.engine.optimum.convergence",
    "federate": "cosim.federation.federate",
    "flow": "cosim.powerflow",
    "gym_env": "cosim.learning",
    "hosting": "cosim.studies.hosting.hosting",
    "impact": "cosim.studies.impact.impact",
    "load_result": "cosim.result",
    "load_scenario": "cosim.scenario.setup.resolving",
    "parallel_env": "cosim.learning",
    "register_clock": "cosim.scenario.extensions",
    "register_rule": "cosim.scenario.extensions",
    "run": "cosim.studies.running",
    "sweep": "cosim.studies.sweeps.sweep",
    "tune": "cosim.studies.tuning.tune",
    "verify": "cosim.studies.verification.verify",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
