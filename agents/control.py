"""The settings that an inverter is given, and how they are loaded into its parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from agents.inverter import InverterState, forget, switch
from agents.parts.controller import ROOM, Controller
from agents.parts.curves import MOST_POINTS
from agents.parts.power_stage import BY_RULE, MINIMUM, REACTIVE, WATT_VAR, PowerStage
from agents.parts.protection import RETURNS, Protection
from agents.rules import Rule
from agents.rules.own import OUTPUT, RESTARTS
from agents.standard import ABSORB_SHARES, PRIORITIES, Curve, Standard
from agents.terminal import CAP_KW, Terminal
from agents.ticks import NEVER


@dataclass(frozen=True)
class Nameplate:
    """What the model of a feeder's own PV system adds to the settings. Powers are per kVA."""

    has_panels: bool = False
    panels: float = 1.0
    most: float = math.inf
    no_vars_below: float = 0.0
    full_vars_from: float = 0.0
    vars_when_off: bool = True
    watts_available: bool = False
    vars_from: int = BY_RULE
    keeps_power_factor: bool = False


class Export(NamedTuple):
    """What an inverter does about its customer's meter."""

    limit_kw: float | None = None
    follows_profile: bool = False
    self_consumes: bool = False

    @property
    def reads_meter(self) -> bool:
        return self.self_consumes or self.limit_kw is not None


@dataclass(frozen=True)
class Control:
    """Powers are those of one phase, and voltages are in per unit."""

    kva: float
    kw: float
    rated_kw: float
    rule: Rule
    mu: float
    cost: float
    v_ref: float
    standard: Standard
    parameters: tuple[float, ...] = ()
    keys: Mapping[str, float] = field(default_factory=dict)
    """The rule's own settings, by name."""
    nameplate: Nameplate = field(default_factory=Nameplate)
    has_battery: bool = False
    has_profile: bool = False
    export: Export = field(default_factory=Export)

    def start(self, inverter: InverterState, terminal: Terminal, after_outage: bool) -> None:
        """Have the inverter run with these settings, from its present output if it is running."""
        controller, relay, was_running = inverter.controller, inverter.protection, inverter.running
        rule, parameters, own = controller.rule, controller.parameters, self.rule.own
        levels, had_mean = relay.trip_pu, relay.mean_trip_pu
        stage, was_idle = inverter.power_stage, inverter.power_stage.is_idle
        self.load(inverter)
        if was_idle and inverter.volt_watt.starts_idle:
            inverter.volt_watt.smoothed_kw = 0.0
        inverter.running = True
        restarts = any(parameters[k] != controller.parameters[k] for k in own.with_role(RESTARTS))
        is_new_rule = rule != controller.rule
        if not was_running or is_new_rule or restarts:
            forget(inverter)
            for k in own.with_role(OUTPUT):
                controller.memory[k] = controller.q_kvar
        if not (was_running and inverter.is_protected):
            # After an outage, a protected inverter waits as it does after a trip.
            relay.tripped, relay.returned = after_outage and inverter.is_protected, 1.0
            relay.checked_at, relay.normal_s = NEVER, 0.0
        if relay.checked_at == NEVER or levels != relay.trip_pu:
            relay.beyond_s = [0.0] * len(relay.beyond_s)
        if relay.checked_at == NEVER or not had_mean:
            relay.averaged, relay.integrals = 0, [0.0] * len(relay.integrals)
        if not relay.tripped:
            is_told = self.rule.has_links or self.rule.is_external
            may_be_capped = is_told or (not self.rule.is_built_in and not is_new_rule)
            curtails = inverter.volt_watt.points or inverter.reads_meter or may_be_capped
            held_kw = terminal[CAP_KW] if was_running and curtails else math.inf
            caps_kw = controller.cap_kw, terminal[CAP_KW]
            switch(inverter, terminal, RETURNS)
            terminal[CAP_KW] = min(terminal[CAP_KW], held_kw)
            is_steered = (inverter.volt_watt.points or self._sets_power) and not stage.is_idle
            if was_running and self.has_battery and is_steered:
                controller.cap_kw, terminal[CAP_KW] = caps_kw

    @property
    def _sets_power(self) -> bool:
        return bool(self.rule.agent or self.rule.is_external or self.export.self_consumes)

    def load(self, inverter: InverterState) -> None:
        """Write the settings into an inverter, and leave what it remembers alone."""
        standard = self.standard.for_rule(self.rule)
        inverter.is_protected, inverter.talks = bool(standard.trips), self.rule.talks
        inverter.is_external = self.rule.is_external
        self._load_power_stage(inverter.power_stage, standard)
        self._load_controller(inverter.controller, standard)
        _load_protection(inverter.protection, standard)
        self._load_volt_watt(inverter, standard)
        meter, inverter.reads_meter = inverter.export, self.export.reads_meter
        limit_kw, meter.follows_profile, meter.self_consumes = self.export
        meter.limit_kw = math.inf if limit_kw is None else limit_kw

    def _load_volt_watt(self, inverter: InverterState, standard: Standard) -> None:
        """For a battery, a curve that stays above zero, such as a grid code's, is only a limit."""
        stage, curve = inverter.power_stage, inverter.volt_watt
        curve.points, curve.curve = _flat(standard.volt_watt)
        curve.response_s, curve.of_available = standard.lags_s[1], self.nameplate.watts_available
        stage.has_battery = curve.can_charge = self.has_battery
        stage.has_set_point = self.has_battery and not self.has_profile
        curve.starts_idle = stage.has_set_point and not self._sets_power
        stage.is_idle = curve.starts_idle and not standard.charges

    def _load_controller(self, controller: Controller, standard: Standard) -> None:
        controller.rule = self.rule.number
        controller.kva, controller.rated_kw = self.kva, self.rated_kw
        controller.mu, controller.cost, controller.v_ref = self.mu, self.cost, self.v_ref
        own = self.rule.own.settings(self.keys, standard)
        controller.parameters = _padded(own if self.rule.own.slots else self.parameters, ROOM)
        controller.is_timed = bool(
            not self.rule.is_proximal
            or standard.trips
            or standard.volt_watt
            or self.export.reads_meter
        )

        reads_power = self.rule.uses("watt_var") or self.nameplate.vars_from != BY_RULE
        curve = standard.watt_var if reads_power else standard.volt_var
        controller.points, controller.curve = _flat(curve)

    def _load_power_stage(self, stage: PowerStage, standard: Standard) -> None:
        plate, kva = self.nameplate, self.kva
        stage.kva, stage.kw = kva, self.kw
        stage.priority = PRIORITIES[standard.priority or "active"]
        if stage.priority == MINIMUM and self.rule.follows_power:
            stage.priority = REACTIVE  # it meets the rating along its own curve
        stage.has_panels, stage.panel_kw = plate.has_panels, kva * plate.panels
        stage.vars_when_off = plate.vars_when_off
        stage.vars_from, stage.keeps_power_factor = plate.vars_from, plate.keeps_power_factor
        # A system's own setting works out Q from the power before the rating clips it.
        is_clipped_last = plate.vars_from != BY_RULE and self.rated_kw == kva
        most_kw = kva * plate.most if plate.most < math.inf else self.rated_kw
        stage.read_share = most_kw / stage.panel_kw if plate.most < math.inf else 1.0
        if plate.vars_from == WATT_VAR:  # there OpenDSS applies the limit to that reading alone
            most_kw = self.rated_kw
        stage.most_kw = most_kw if is_clipped_last else min(most_kw, self.rated_kw)
        # The standard asks for nothing below 5% of the rated power, and for all from 20%.
        base_kw = self.rated_kw if standard.low_power_limit else 0.0
        stage.no_vars_kw = max((0.05 - 1e-12) * base_kw, kva * plate.no_vars_below)
        stage.full_vars_kw = max(0.2 * base_kw, kva * plate.full_vars_from)
        inject, absorb = (
            1.0 if x is None else x for x in (standard.inject_limit, standard.absorb_limit)
        )
        stage.inject_kvar, stage.absorb_kvar = inject * kva, absorb * kva
        stage.has_capability = min(inject, absorb) < 1 or stage.no_vars_kw + stage.full_vars_kw > 0
        stage.least_absorb_kvar = kva * ABSORB_SHARES[standard.category or "b"]


def _load_protection(relay: Protection, standard: Standard) -> None:
    levels = standard.trip_levels or ()
    relay.trip_pu, relay.trip_s = (_padded([level[k] for level in levels], 4) for k in (0, 1))
    relay.mean_trip_pu = standard.ten_minute_trip or 0.0
    relay.return_low_pu, relay.return_high_pu = standard.return_range or (0.0, 0.0)
    relay.return_delay_s = standard.return_delay or 0.0
    relay.return_ramp_s = standard.return_ramp or 0.0


def _padded(values: Sequence[float], size: int) -> list[float]:
    return [*values, *[0.0] * (size - len(values))]


def _flat(curve: Curve | None) -> tuple[int, list[float]]:
    """Its number of points, and their values."""
    values = [value for point in curve or () for value in point]
    return len(values) // 2, _padded(values, 2 * MOST_POINTS)
