"""Train a policy without delay and with it, and score both under delay beside two rules.

pip install "inverter-cosim[learning]" stable-baselines3
python examples/train_a_policy.py [STEPS]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import cosim

SCENARIO = {
    "feeder": {"source": "ieee13", "load_scale": 0.5, "regulators": "bypass"},
    "run": {"start_time": "08:00", "duration": 8 * 3600},
    "inverters": [
        {"buses": ["675", "680", "611", "652"], "kw": 500, "kva": 750}
        | {"rule": "external", "profile": "synthetic"}
    ],
}
DELAY_S, SEEDS = 3, (0, 1, 2)
TRAINING_DAYS, UNSEEN_DAYS, EPISODES_IN_A_DAY = range(8), range(100, 105), 4


def day(number: int, delay_s: float) -> Any:
    return cosim.gym_env(SCENARIO, changes={"run.seed": number, "inverters.delay": delay_s})


def trained(delay_s: float, seed: int, steps: int) -> Callable[[Any], Any]:
    days = DummyVecEnv([partial(day, number, delay_s) for number in TRAINING_DAYS])
    options = {
        "n_steps": 256,
        "batch_size": 256,
        "gamma": 0.9,
        "policy_kwargs": {"log_std_init": -2},
    }
    model = PPO("MlpPolicy", days, seed=seed, **options).learn(steps)
    return lambda seen: model.predict(seen, deterministic=True)[0]


def mean_return(controller: Any, delay_s: float) -> float:
    scores = (
        day(k, delay_s).score(controller, range(k, k + EPISODES_IN_A_DAY)) for k in UNSEEN_DAYS
    )
    return pd.concat(scores)["return"].mean()


def main(steps: int) -> None:
    rows = {rule: (rule, "") for rule in ("none", "volt_var", "pgd")}
    for delay_s in (0, DELAY_S):
        for seed in SEEDS:
            policy = trained(delay_s, seed, steps)
            (group,) = cosim.analyze(day(UNSEEN_DAYS[0], DELAY_S).as_agent(policy))["groups"]
            rows[f"trained with {delay_s} s, seed {seed}"] = policy, group["standing"]
    table = {
        name: (mean_return(controller, 0), mean_return(controller, DELAY_S), standing)
        for name, (controller, standing) in rows.items()
    }
    columns = ["no delay", f"{DELAY_S} s of delay", "analyze, with the delay"]
    print(pd.DataFrame.from_dict(table, "index", columns=columns).round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", cosim.CosimWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 200_000)
