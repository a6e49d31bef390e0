"""What a policy sees of a run, what its actions do to it, and what it earns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents import terminal
from agents.terminal import ONLINE, READING, VOLTAGE
from cosim.engine import commands
from cosim.engine.base import Engine
from cosim.engine.grid import Core
from cosim.engine.readout import Readout
from cosim.scenario.setup.resolved import Setup
from feeders.errors import InputError, some
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

UNIT_PU, MOST_SEEN = 0.05, 20.0
"""Voltages are seen, and paid for, in units of the usual limit. The second is then 0 pu."""
_POWERS = ("q_kvar", "p_kw")


@dataclass(frozen=True)
class Options:
    step_s: float | None = None
    episode_s: float | None = None
    actions: Sequence[str] = ("q_kvar",)
    observe: Callable[[Readout], Any] | None = None
    reward: Callable[[Readout], Any] | None = None
    collapse_reward: float = -16.0


class Controls:
    def __init__(self, setup: Setup, options: Options) -> None:
        if not len(setup.external):
            raise InputError(commands.NONE_IS_EXTERNAL)
        given = options.actions
        self.actions = (given,) if isinstance(given, str) else tuple(given)
        if not self.actions or len({*self.actions} & {*_POWERS}) < len(self.actions):
            raise InputError(f'actions must list "q_kvar", "p_kw" or both, not {given!r}')
        self.chosen, self.names = setup.external, commands.external_names(setup)
        self.shape = len(self.chosen), len(self.actions)
        self._options = options
        self._kva = np.array([setup.units[i].kva or 1.0 for i in self.chosen])
        self._least_kw = np.where(np.isin(self.chosen, setup.batteries), -np.inf, 0.0)

    def observation(self, engine: Engine) -> np.ndarray:
        """By default, a row for each inverter."""
        if self._options.observe:
            return _finite("observe", self._options.observe(Readout(engine))).astype(np.float32)
        _fill(
            seen := np.empty((len(self._kva), 4), np.float32), engine.bundle, self.chosen, self._kva
        )
        return seen

    def reward(self, engine: Engine) -> Any:
        """By default, from the true voltages at the inverters that have a supply."""
        if self._options.reward:
            reward = _finite("reward", self._options.reward(Readout(engine)))
            if reward.shape not in ((), self.chosen.shape):
                raise InputError("reward must return one number, or one for each external inverter")
            return reward
        return -float(_mean_squared_error(engine.core.terminals, self.chosen))

    def shares(self, action: Any) -> Floats:
        """A row for each inverter, within −1 to 1."""
        shares = _finite("the action", action)
        if shares.shape not in (self.shape, (self.shape[0] * self.shape[1],)):
            raise InputError(
                f"the action must be {self.shape[0] * self.shape[1]} numbers, "
                f"{' and '.join(self.actions)} for each inverter, not of shape {shares.shape}"
            )
        return np.asarray(np.minimum(np.maximum(shares, -1.0), 1.0).reshape(self.shape))

    def act(self, engine: Engine, shares: Floats) -> None:
        told = {key: shares[:, k] * self._kva for k, key in enumerate(self.actions)}
        p_kw = np.maximum(told["p_kw"], self._least_kw) if "p_kw" in told else None
        engine.command(told.get("q_kvar"), p_kw)


@compiler(terminal, entry=True)
def _fill(seen: np.ndarray, core: Core, chosen: Integers, kva: Floats) -> None:
    for k in range(len(chosen)):
        i = chosen[k]
        error = (core.terminals[i, READING] - 1) / UNIT_PU
        values = (
            0.0 if math.isnan(error) else error,
            core.q_kvar[i] / kva[k],
            core.p_kw[i] / kva[k],
        )
        for n in range(3):
            seen[k, n] = min(max(values[n], -MOST_SEEN), MOST_SEEN)
        seen[k, 3] = core.terminals[i, ONLINE]


@compiler(terminal, entry=True)
def _mean_squared_error(terminals: Floats, chosen: Integers) -> float:
    total, count = 0.0, 0
    for k in range(len(chosen)):
        voltage_pu = terminals[chosen[k], VOLTAGE]
        if voltage_pu > 0:
            total, count = total + ((voltage_pu - 1) / UNIT_PU) ** 2, count + 1
    return total / max(count, 1)


def _finite(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must give real numbers, not {given!r:.60}") from None
    if not np.isfinite(values).all():
        places = some(map(str, np.flatnonzero(~np.isfinite(values))))
        hint = "; a sensor reads NaN until its first turn" * (name != "the action")
        raise InputError(f"{name} is NaN or infinite at entry {places}{hint}")
    return values
