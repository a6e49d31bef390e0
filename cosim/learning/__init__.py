"""Environments for learning. Importing this registers the id `cosim/Feeder-v0` with Gymnasium."""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cosim.errors import extra
from cosim.scenario.files import ScenarioLike

if TYPE_CHECKING:
    from cosim.learning.central import GymEnv
    from cosim.learning.local import ParallelEnv

ID = "cosim/Feeder-v0"


def gym_env(scenario: ScenarioLike, **options: Any) -> "GymEnv":
    """A Gymnasium environment in which one policy controls all the external inverters.

    docs/how-to/train-a-controller.md lists the options.
    """
    env: Any = extra("gymnasium", "learning").make(ID, scenario=scenario, **options).unwrapped
    return env


def parallel_env(scenario: ScenarioLike, **options: Any) -> "ParallelEnv":
    """A PettingZoo environment in which each external inverter is an agent."""
    extra("pettingzoo", "learning")
    from cosim.learning.local import ParallelEnv

    return ParallelEnv(scenario, **options)


with suppress(ImportError):
    import_module("gymnasium").register(ID, "cosim.learning.central:GymEnv")
