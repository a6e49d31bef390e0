"""A rule and a clock of one's own. Run this file, or name it with --plugin."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import cosim


def sign_steps(voltage_pu: float, inverter: Any) -> float:
    """Move by a share of the rating, and halve the move whenever the direction changes."""
    direction = 1.0 if voltage_pu < inverter.v_ref else -1.0
    last_move = inverter.memory[0]
    size = abs(last_move) if last_move else inverter.parameters[0] * inverter.kva
    inverter.memory[0] = direction * (size / 2 if direction * last_move < 0 else size)
    return inverter.q_kvar + inverter.memory[0]


def in_bursts(name: str, rng: np.random.Generator) -> Iterator[float]:
    """Three turns a second apart, then a pause."""
    start = 0.0
    while True:
        yield from (start, start + 1, start + 2)
        start += rng.uniform(3, 8)


cosim.register_rule("sign_steps", sign_steps)
cosim.register_clock("in_bursts", in_bursts)

if __name__ == "__main__":
    changes = {"inverters.rule": "sign_steps", "inverters.parameters": [0.05]}
    changes |= {"inverters.clock": "in_bursts", "run.engine": "compiled", "run.duration": 600}
    print(cosim.run(cosim.load_scenario("overvoltage", changes)))
