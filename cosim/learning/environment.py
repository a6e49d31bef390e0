"""What the two environments share: scoring, saving, pickling, and a policy as an agent."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from gymnasium.spaces import Box

from agents.agent import Coordinator
from agents.rules import declared
from agents.ticks import to_seconds
from cosim.errors import warn
from cosim.learning.controls import MOST_SEEN, Controls, Options
from cosim.learning.episodes import Episodes
from cosim.result import Result
from cosim.scenario.extensions import register_rule
from cosim.scenario.files import ScenarioLike
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.resolving import load_scenario, prepare
from feeders.errors import InputError, unknown

_MOST_OWN = 1e9  # for a user's observations; the checkers want a finite bound


class Environment:
    def __init__(
        self, scenario: ScenarioLike, changes: Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        if options.pop("render_mode", None):
            raise InputError("nothing is rendered; save() writes an episode's report")
        for key in options.keys() - (known := [each.name for each in fields(Options)]):
            raise InputError(unknown("option", key, ["changes", *known]))
        setup = prepare(scenario, changes)
        self._scenario, self._options = setup.scenario, Options(**options)
        self._episodes = Episodes(setup, self._options, Controls(setup, self._options))
        warn(map(str, setup.notes))
        if self._episodes.has_late_events:
            warn(["some events never happen, since their times count from each episode's start"])
        if self._options.reward and "collapse_reward" not in options:
            warn(["set collapse_reward below your own reward, or a policy may learn to collapse"])
        self._episodes.reset(0.0, 0)
        if self._options.observe and self._episodes.collapse:
            raise InputError(f"there is nothing to observe at the start: {self._episodes.collapse}")
        self._seen = self._episodes.controls.observation(self._episodes.engine)
        self._episodes.is_over = True

    @property
    def inverters(self) -> list[str]:
        """The external ones, in the order of the actions and the observations."""
        return self._episodes.controls.names

    def _space(self, shape: tuple[int, ...]) -> Box:
        most = _MOST_OWN if self._options.observe else MOST_SEEN
        return Box(-most, most, shape, np.float32)

    def _observation(self) -> np.ndarray:
        """After a collapse it is the last one again, or 0."""
        episodes = self._episodes
        if not episodes.collapse:
            self._seen = episodes.controls.observation(episodes.engine)
        else:
            self._seen = self._seen * bool(episodes.taken)
        return self._seen.copy()

    def _as_one(self, policy: Any) -> Callable[[np.ndarray], Any]:
        """From what all the inverters see to what they all do."""
        raise NotImplementedError

    def score(self, controller: Any, seeds: Iterable[int] = range(10)) -> pd.DataFrame:
        """Play the episodes of these seeds under a policy, a rule's name, or a group's keys."""
        controls, rows = self._episodes.controls, []
        keys = {"rule": controller} if isinstance(controller, str) else controller
        is_rule = isinstance(keys, Mapping) and not any(map(callable, keys.values()))
        data = self._scenario.model_dump(exclude_unset=True, exclude_none=True)
        changes = (event.get("set", {}) for event in data.get("events", ()))
        for group in (*data["inverters"], *changes) if is_rule else ():
            group |= keys if declared(group.get("rule", "")).is_external else {}
        policy = None if is_rule else self._as_one(controller)
        episodes = Episodes(setup := prepare(data), self._options, controls)
        warn(map(str, setup.notes if is_rule else ()))
        for seed in seeds:
            episodes.reset(*episodes.draw(np.random.default_rng(seed)))
            total = 0.0
            while not episodes.is_over:
                shares = None
                if policy and not episodes.collapse:
                    shares = controls.shares(policy(controls.observation(episodes.engine)))
                total += float(np.mean(episodes.step(shares)))
            rows.append((seed, episodes.start_s, total, bool(episodes.collapse)))
        return pd.DataFrame(rows, columns=["seed", "start_s", "return", "collapsed"])

    def save(
        self, out: str | os.PathLike[str] | None = None, *, force: bool = False, report: bool = True
    ) -> Result:
        """The episode so far, as an ordinary run."""
        return self._episodes.save(out, force, report)

    def as_agent(self, policy: Any, name: str = "policy") -> Scenario:
        """The scenario with this policy in it, as a coordinator that is registered as `name`."""
        controls, decide = self._episodes.controls, self._as_one(policy)

        class Trained(Coordinator):
            def on_turn(self) -> None:
                engine = self._host.engine
                controls.act(engine, controls.shares(decide(controls.observation(engine))))

        register_rule(name, Trained)
        data = self._episodes.setup.scenario.model_dump(exclude_unset=True, exclude_none=True)
        own = {"name": name, "rule": name, "period": to_seconds(self._episodes.step_ticks)}
        data["coordinators"] = [*data.get("coordinators", ()), own]
        data["run"]["engine"] = "simpy"
        return load_scenario(data)

    def __getstate__(self) -> dict[str, Any]:
        episodes = self._episodes
        course = episodes.start_s, episodes.seed, list(episodes.taken), episodes.is_over
        return vars(self) | {"_episodes": course}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The episode is played again, up to where it was."""
        vars(self).update(state)
        (start_s, seed, taken, is_over), setup = state["_episodes"], prepare(self._scenario)
        self._episodes = Episodes(setup, self._options, Controls(setup, self._options))
        self._episodes.reset(start_s, seed)
        for shares in taken:
            self._episodes.step(shares)
        self._episodes.is_over = is_over
