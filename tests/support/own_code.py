"""A user's rule and a user's agent, which any process can register."""

from typing import ClassVar

import cosim


def smoothed(voltage_pu, inverter, own):
    """A droop on a running mean of the voltage's error."""
    own.error_pu += own.weight * (voltage_pu - 1 - own.error_pu)
    return -own.slope * inverter.kva * own.error_pu


def curtailing(voltage_pu, inverter):
    return -inverter.kva * (voltage_pu - 1), inverter.kva * (1.1 - voltage_pu) / 0.2


class Gossip(cosim.Agent):
    signals: ClassVar = {"mean_pu": 1, "ends_pu": 2}
    by_phase = True

    def start(self):
        self.seen = []

    def on_turn(self):
        self.seen = [*self.seen[-3:], self.read(), *self.heard.values()]
        mean_pu = sum(self.seen) / len(self.seen)
        self.send(mean_pu + 1e-3 * self.random.normal())
        self.set(q_kvar=-3 * self.kva / len(self.phases) * ((mean_pu + self.read_phases()) / 2 - 1))
        self.record(mean_pu=mean_pu, ends_pu=[min(self.seen), max(self.seen)])


def register():
    own = {"settings": {"slope": 3, "weight": 0.25}, "memory": ["error_pu"]}
    cosim.register_rule("smoothed", smoothed, **own, copyable=True, forgets=True, rests=True)
    cosim.register_rule("curtailing", curtailing, copyable=True)
    cosim.register_rule("gossip", Gossip)
