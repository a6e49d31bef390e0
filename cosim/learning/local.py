"""The PettingZoo environment: each external inverter is an agent, and sees only its own row."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pettingzoo
from gymnasium.spaces import Box

from cosim.learning.environment import Environment
from cosim.scenario.files import ScenarioLike
from feeders.errors import InputError, some

ByAgent = dict[str, Any]


class ParallelEnv(Environment, pettingzoo.ParallelEnv):
    def __init__(self, scenario: ScenarioLike, **options: Any) -> None:
        super().__init__(scenario, **options)
        self.metadata, self.render_mode = {"name": "cosim_feeder_v0", "render_modes": []}, None
        self.possible_agents, self.agents = list(names := self.inverters), list[str]()
        if self._seen.ndim != 2 or len(self._seen) != len(names):
            raise InputError(f"observe must return a row for each of the {len(names)} inverters")
        shape = self._episodes.controls.shape[1:]
        self.action_spaces = {name: Box(-1.0, 1.0, shape, np.float32) for name in names}
        self.observation_spaces = {name: self._space(self._seen.shape[1:]) for name in names}
        self._rng = np.random.default_rng()

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        self._episodes.reset(*self._episodes.draw(self._rng, options))
        self.agents = list(self.possible_agents)
        return self._by_agent(self._observation()), self._infos()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        episodes, names = self._episodes, self.possible_agents
        shares = None if episodes.is_over else episodes.controls.shares(self._in_rows(actions))
        rewards = np.broadcast_to(episodes.step(shares), len(names)).tolist()
        has_collapsed, self.agents = bool(episodes.collapse), self.agents * (not episodes.is_over)
        return (
            self._by_agent(self._observation()),
            self._by_agent(rewards),
            dict.fromkeys(names, has_collapsed),
            dict.fromkeys(names, episodes.is_over and not has_collapsed),
            self._infos(),
        )

    def _by_agent(self, rows: Any) -> ByAgent:
        return dict(zip(self.possible_agents, rows, strict=True))

    def _infos(self) -> ByAgent:
        info = self._episodes.info
        return {name: dict(info) for name in self.possible_agents}

    def _in_rows(self, actions: Mapping[str, Any]) -> list[np.ndarray]:
        if strangers := sorted(map(str, {*actions} ^ {*self.possible_agents})):
            raise InputError(f"give one action for each agent, and no other; see {some(strangers)}")
        return [np.ravel(actions[name]) for name in self.possible_agents]

    def _as_one(self, policy: Any) -> Callable[[np.ndarray], Any]:
        """One function serves every agent, or else a dict has each one's own."""
        own = policy if isinstance(policy, Mapping) else dict.fromkeys(self.possible_agents, policy)
        if not all(callable(own.get(name)) for name in self.possible_agents):
            raise InputError("a policy is a function of one agent's observation, or a dict of them")
        return lambda seen: self._in_rows({k: own[k](x) for k, x in self._by_agent(seen).items()})
