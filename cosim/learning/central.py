"""The Gymnasium environment: one policy for all the external inverters."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from cosim.learning.environment import Environment
from cosim.scenario.files import ScenarioLike
from feeders.errors import InputError


class GymEnv(Environment, gymnasium.Env[np.ndarray, np.ndarray]):
    def __init__(self, scenario: ScenarioLike, **options: Any) -> None:
        super().__init__(scenario, **options)
        count = int(np.prod(self._episodes.controls.shape))
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (count,), np.float32)
        self.observation_space = self._space((self._seen.size,))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.reset(*self._episodes.draw(self.np_random, options))
        return self._observation().ravel(), self._episodes.info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        reward = episodes.step(episodes.controls.shares(action))
        reward = reward if isinstance(reward, float) else float(np.mean(reward))
        has_collapsed = bool(episodes.collapse)
        is_out_of_time = episodes.is_over and not has_collapsed
        return self._observation().ravel(), reward, has_collapsed, is_out_of_time, episodes.info

    def _as_one(self, policy: Any) -> Callable[[np.ndarray], Any]:
        if not callable(policy):
            raise InputError("a policy is a function from the observation to the action")
        return lambda seen: policy(seen.ravel())
