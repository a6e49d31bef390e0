"""Co-simulation of independent PV inverters that regulate a feeder's voltage.

The names here are the whole public API; docs/reference/python.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.version import __version__ as __version__

if TYPE_CHECKING:
    from agents.agent import Agent as Agent
    from agents.agent import Coordinator as Coordinator
    from cosim.analysis.analyze import analyze as analyze
    from cosim.analysis.convergence import equilibrium as equilibrium
    from cosim.capacity.hosting import hosting as hosting
    from cosim.curves.tune import tune as tune
    from cosim.errors import CosimWarning as CosimWarning
    from cosim.errors import RunError as RunError
    from cosim.extensions import register_clock as register_clock
    from cosim.extensions import register_rule as register_rule
    from cosim.network import Network as Network
    from cosim.powerflow import flow as flow
    from cosim.report.comparison import compare as compare
    from cosim.result import Result as Result
    from cosim.result import load_result as load_result
    from cosim.running import run as run
    from cosim.scenario.schema import Scenario as Scenario
    from cosim.setup.resolving import load_scenario as load_scenario
    from cosim.simulation import Simulation as Simulation
    from cosim.sweeps.sweep import sweep as sweep
    from cosim.verification.verify import verify as verify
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
    "analyze": "cosim.analysis.analyze",
    "compare": "cosim.report.comparison",
    "equilibrium": "cosim.analysis.convergence",
    "flow": "cosim.powerflow",
    "hosting": "cosim.capacity.hosting",
    "load_result": "cosim.result",
    "load_scenario": "cosim.setup.resolving",
    "register_clock": "cosim.extensions",
    "register_rule": "cosim.extensions",
    "run": "cosim.running",
    "sweep": "cosim.sweeps.sweep",
    "tune": "cosim.curves.tune",
    "verify": "cosim.verification.verify",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
