"""Users' controllers of several kinds, and seeded cases that mix them with clocks and links."""

from typing import ClassVar

import numpy as np

import cosim
from tests.support.cases import random_timing
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import scenario


def integral(voltage_pu, inverter, own):
    return inverter.q_kvar - own.gain * inverter.mu * (voltage_pu**2 - 1)


def proportional_integral(voltage_pu, inverter, own):
    error = voltage_pu**2 - 1
    change, own.last = 0.6 * error + 0.4 * (error - own.last), error
    return inverter.q_kvar - own.gain * inverter.mu * change


def filtered_droop(voltage_pu, inverter, own):
    own.error += 0.5 * (voltage_pu**2 - 1 - own.error)
    return -own.gain * inverter.mu * own.error


class Integrating(cosim.Agent):
    defaults: ClassVar = {"gain": 1.0}

    def error(self, own):
        return own

    def on_turn(self):
        change = self.parameters["gain"] * self.mu * self.error(self.read() ** 2 - 1)
        self.set(q_kvar=self.q_kvar - change)


class Averaging(Integrating):
    """On its own error, and on what its neighbours last said of theirs."""

    def error(self, own):
        self.send(own)
        return 0.7 * own + 0.3 * np.mean([own, *self.heard.values()])


class Sleeping(Integrating):
    def live(self):
        while True:
            yield self.turn()
            voltage_pu = self.read()
            yield self.sleep(1.5)
            change = self.parameters["gain"] * self.mu * (voltage_pu**2 - 1)
            self.set(q_kvar=self.q_kvar - change)


def register():
    gain = {"settings": {"gain": 1.0}}
    cosim.register_rule("integral", integral, **gain)
    cosim.register_rule("pi", proportional_integral, **gain, memory=["last"])
    cosim.register_rule("filtered_droop", filtered_droop, **gain, memory=["error"], rests=True)
    for kind in (Integrating, Averaging, Sleeping):
        cosim.register_rule(kind.__name__, kind)


OWN = ("integral", "pi", "filtered_droop", "integrating", "averaging", "sleeping")
KEY = "inverters.step"


def mixed_case(seed, save):
    """One or two groups, each with its own rule and timing. Every rule's gain is its step."""
    rng = np.random.default_rng([seed, 26])
    table = random_feeder(int(rng.integers(2**31)), plain=True)
    buses = rng.permutation(buses_of(table)).tolist()[: rng.integers(2, 5)]
    cut = int(rng.integers(1, len(buses) + 1))
    rules = [str(rng.choice(OWN)), str(rng.choice([*OWN, "pgd", "dpgd", "droop"]))]
    groups = [
        {"buses": own, "kva": 3000, "rule": rule, "step": 0.5} | random_timing(rng)
        for own, rule in zip((buses[:cut], buses[cut:]), rules, strict=True)
        if own
    ]
    case = scenario(save(table), *groups, duration=4000, seed=seed)
    case["grid"]["model"] = "ac" if rng.random() < 0.3 else "linear"
    if any(group["rule"] == "averaging" for group in groups):
        case["links"] = {"delay": int(rng.integers(4)), "loss_probability": rng.choice([0, 0.3])}
    return case
