"""Every oscillation of a run, with its cause and its culprits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.equipment.device_control import BY_POWER_FACTOR, ON_WHEN_LOW, REGULATOR
from agents.ticks import TICKS_PER_SECOND, to_seconds
from cosim.recording.verdict.device_hunting import Hunt
from cosim.recording.verdict.settling import INVERTERS, Judgement
from cosim.scenario.setup.regulators_and_capacitors import Device
from cosim.scenario.setup.resolved import Setup
from feeders.errors import some

TRIPS, INTERACTION = "trips", "interaction"
MOST_NAMED = 5


@dataclass(frozen=True)
class Cycle:
    first_tick: int
    last_tick: int
    judgement: Judgement

    @property
    def amplitude_pu(self) -> float:
        return self.judgement.oscillation_amplitude_pu or 0.0

    @property
    def period_ticks(self) -> float:
        return (self.judgement.oscillation_period_s or 0.0) * TICKS_PER_SECOND

    def explains(self, other: "Cycle") -> bool:
        """Whether a swing that was seen in the voltages is this cycle, or one of its harmonics."""
        slack = 2 * self.period_ticks
        overlaps = (
            other.first_tick <= self.last_tick + slack
            and self.first_tick - slack <= other.last_tick
        )
        return overlaps and other.period_ticks > self.period_ticks / 4

    def as_entry(self) -> dict[str, Any]:
        """For the summary's `earlier_oscillations`."""
        return {
            "from_s": to_seconds(self.first_tick),
            "to_s": to_seconds(self.last_tick),
            "amplitude_pu": self.amplitude_pu,
            "period_s": self.judgement.oscillation_period_s or 0.0,
            "cause": self.judgement.oscillation_cause or INVERTERS,
            "culprits": list(self.judgement.oscillation_culprits),
        }


def kind_of(device: Device) -> str:
    return "capacitor" if device.regulator is None else "regulator"


def narrow_band(device: Device, step: float) -> str | None:
    """Words for a band that is narrower than `step`, the effect of one move on its reading."""
    settings = device.settings
    band = abs(settings.lower_at - settings.raise_at)
    units = {"kvar": "kvar", "current": "A"}
    unit = "V" if settings.kind in (REGULATOR, ON_WHEN_LOW) else units.get(device.meter.quantity)
    if unit is None or settings.kind == BY_POWER_FACTOR or band >= step:
        return None
    return f"its band ({band:.4g} {unit}) is narrower than its own step ({step:.4g} {unit})"


def of_devices(setup: Setup, hunts: dict[int, Hunt]) -> Iterator[Cycle]:
    for k, hunt in hunts.items():
        device = replace(setup.devices[k], settings=hunt.settings or setup.devices[k].settings)
        cause, culprits = INTERACTION, [device.name]
        subject = f"{kind_of(device)} {device.name}"
        if hunt.rival is None:
            reason = f"{subject} and the inverters keep undoing each other's moves"
        elif hunt.rival != k:
            rival = setup.devices[hunt.rival]
            reason = f"{subject} hunts against {kind_of(rival)} {rival.name}"
            culprits.append(rival.name)
        elif partners := _partners(setup, device, hunt):
            reason = f"{subject} hunts together with {some(partners, 3)}, since their moves add up"
            culprits += partners
        else:
            why = (
                narrow_band(device, hunt.step) or "each move makes its control call for the reverse"
            )
            reason, cause = f"{subject} hunts, since {why}", kind_of(device)
        period, node = 2 * hunt.ticks / max(hunt.reversals, 1), setup.feeder.nodes[hunt.node]
        judgement = _oscillating(reason, hunt.swing_pu, period, [node], cause, culprits)
        yield Cycle(hunt.first_tick, hunt.last_tick, judgement)


def _partners(setup: Setup, device: Device, hunt: Hunt) -> list[str]:
    """Other devices without which its step might fit its band. Its own phases do not count."""
    if device.regulator is not None and narrow_band(device, device.settings.step_volts):
        return []

    def owner(each: Device) -> str:
        return each.name if each.regulator is None else setup.feeder.regulators[each.regulator].name

    others = (setup.devices[k] for k in hunt.partners)
    return [other.name for other in others if owner(other) != owner(device)]


def of_trips(setup: Setup, records: np.ndarray) -> Iterator[Cycle]:
    chosen = np.flatnonzero(records["cycles"])
    if len(chosen):
        chosen = chosen[
            np.lexsort((-records["swing_pu"][chosen].round(6), -records["cycles"][chosen]))
        ]
        units, own = [setup.units[i] for i in chosen], records[chosen]
        names, is_one = [unit.name for unit in units], len(units) == 1
        subject = (
            f"inverter {names[0]} trips and returns, again and again, since its"
            if is_one
            else f"inverters {some(names, 3)} trip and return, again and again, since their"
        )
        reason = f"{subject} own output takes the voltage past a trip level"
        nodes = list(dict.fromkeys(f"{unit.port.bus}.{unit.port.phase}" for unit in units))
        period = own["cycle_ticks"][0] / own["cycles"][0]
        judgement = _oscillating(reason, own["swing_pu"].max(), period, nodes, TRIPS, names)
        yield Cycle(int(own["first_tick"].min()), int(own["last_tick"].max()), judgement)


def _oscillating(
    reason: str,
    swing_pu: float,
    period_ticks: float,
    nodes: Sequence[str],
    cause: str,
    culprits: Sequence[str],
) -> Judgement:
    return Judgement(
        "oscillating",
        reason,
        oscillation_amplitude_pu=round(float(swing_pu) / 2, 9),
        oscillation_period_s=float(f"{period_ticks / TICKS_PER_SECOND:.4g}"),
        oscillation_nodes=tuple(nodes[:MOST_NAMED]),
        oscillation_cause=cause,
        oscillation_culprits=tuple(culprits[:MOST_NAMED]),
    )
