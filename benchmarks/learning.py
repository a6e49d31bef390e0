"""The Gymnasium environment on the IEEE 123, beside our quickest loop around OpenDSS.

Both take the same random actions under a moving sun, and give the same observations and rewards.
"""

import time
from collections.abc import Callable
from statistics import median

import numpy as np

import cosim
from benchmarks import peers
from benchmarks.cases import fleet_of, public_cases

_STEPS, _RESETS, _ROUNDS = 3000, 100, 7


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    case = public_cases()[0]
    fleet, scenario = (
        fleet_of(case, _STEPS),
        case.scenario(7200, rule="external", jitter=0, offset=0),
    )
    env, solve = cosim.gym_env(scenario, episode_s=_STEPS), peers.opendss_solver(case, fleet)
    actions = np.random.default_rng(0).uniform(-0.3, 0.3, (_STEPS, len(fleet.kva))).astype("f4")

    def ours() -> tuple[np.ndarray, float]:
        for action in actions:
            seen, reward, *_ = env.step(action)
        return seen, reward

    def theirs() -> tuple[np.ndarray, float]:
        for action, p_kw in zip(actions, fleet.p_kw[1:], strict=True):
            limit, seen = np.sqrt(fleet.kva**2 - p_kw * p_kw), np.ones((len(p_kw), 4), np.float32)
            q_kvar = np.minimum(np.maximum(action * fleet.kva, -limit), limit)
            seen[:, 0] = error = (np.sqrt(solve(p_kw, q_kvar)) - 1) / 0.05
            seen[:, 1], seen[:, 2] = q_kvar / fleet.kva, p_kw / fleet.kva
            reward = -float(error @ error) / len(error)
        return seen.ravel(), reward

    env.reset(options={"start_s": 0})
    for own, other in zip(ours(), theirs(), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-3)
    rounds = []
    for _ in range(_ROUNDS):
        reset_s = _seconds(lambda: [env.reset(seed=k) for k in range(_RESETS)]) / _RESETS
        env.reset(options={"start_s": 0})
        rounds.append((_seconds(ours) / _STEPS, _seconds(theirs) / _STEPS, reset_s))
    step_s, peer_s, reset_s = map(median, zip(*rounds, strict=True))
    print(f"{len(fleet.kva)} inverters. Steps a second: {1 / step_s:,.0f} here,", end=" ")
    print(f"{1 / peer_s:,.0f} around OpenDSS; {peer_s / step_s:.2f} times as many.")
    print(f"A reset costs {reset_s / step_s:.0f} steps.")
