"""A feeder with its inverters and devices. An `Engine` takes it through time."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from agents.environment import Alarm, Environment, Order
from agents.equipment.device_control import METER_COLUMNS, SETTINGS
from agents.inverter import Hardware, InverterState, switch
from agents.parts.clock import listed_times, wind
from agents.parts.protection import TRIPS
from agents.parts.sensor import EARLIEST
from agents.records import as_records, from_record, record_type, to_record
from agents.rules.coordinated import Coordination
from agents.streams import stream_key
from agents.terminal import ALL_COLUMNS, METERED_COLUMNS, READING, TERMINAL_COLUMNS, TOLD_KW
from agents.ticks import to_ticks
from cosim.engine import delayed_voltages, grid
from cosim.engine.meters import wire_meters
from cosim.engine.pv_and_storage import new_resources
from cosim.engine.sensing import new_sensing
from cosim.engine.state import State, copy_arrays
from cosim.engine.wiring import Wiring
from cosim.errors import RuleError
from cosim.recording.recorder import Recorder
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from feeders.flow.bundles import bundled
from feeders.model import Response


class System:
    """Each inverter is both an object in `states` and a record in `core.fleet`."""

    records_lead = False
    """Whether the records hold what the inverters remember, and the objects may be out of date."""
    is_nudged = True
    """Whether a start at rest is disturbed where it may be unstable, so that this shows."""
    is_coupled = False
    """Whether another simulator drives it, so that the run cannot be repeated."""

    def __init__(self, setup: Setup, seed: int | None = None, takes_up: bool = False) -> None:
        """If it `takes_up` a state, its inverters are blank until then."""
        scenario, units, profiles = setup.scenario, setup.units, setup.profiles
        self.setup, self.recorder = setup, (recorder := Recorder(setup))
        self.seed, self.env = scenario.run.seed if seed is None else seed, Environment()
        self.period, self.end = to_ticks(scenario.grid.period), to_ticks(scenario.run.duration)
        self.on_change = scenario.grid.update == "on_change"
        self.starts_at_rest = "rest" in (scenario.run.start, scenario.grid.update)
        self.starts_cold: Any = setup.external if setup.has_policy else ()
        """The positions of inverters that a start at rest leaves out."""
        self.model = setup.grid_model(setup.initial.feeder)
        self.stage = setup.initial
        self.devices = [deepcopy(device.settings) for device in setup.devices]
        self._wired = setup.initial.controls
        """The controls that the meters are wired for."""
        self.has_prompt_devices = any(device.as_opendss for device in self.devices)
        self.moves_cheaply = any(self.model.movables)
        self.running: list[tuple[Unit, float] | None] = [None] * len(units)
        self._was_dead = np.zeros(len(units), dtype=bool)

        times, spans = listed_times([unit.hardware.clock for unit in units])
        self.times = np.array(times, dtype=np.int64)
        columns = METERED_COLUMNS if setup.batteries or setup.reads_meters else TERMINAL_COLUMNS
        terminals = np.zeros((len(units), ALL_COLUMNS if len(setup.external) else columns))
        for i in setup.external.tolist():
            unit = units[i]
            is_idle = unit.battery and not (unit.has_profile or unit.export.self_consumes)
            terminals[i, [TOLD_KW, READING]] = 0.0 if is_idle else math.inf, math.nan
        self.terminals: list[Any] = [row.data for row in terminals]
        for i, unit in enumerate(() if takes_up else units):
            self.states[i].clock.times_at, self.states[i].clock.times_end = spans[i]
            self._draw_by_seed(i)
            self._fit(i, unit.hardware, 0)
        fleet = np.zeros(len(units), record_type(InverterState))
        memory = max(
            (u.hardware.sensing.delay + u.hardware.sensing.delay_spread for u in units), default=0
        )
        ring = delayed_voltages.new_ring(
            len(units) * (1 + setup.reads_meters),
            min(memory, self.end),
            self.period,
            not self.on_change,
        )
        ring.counts[EARLIEST] = 0 if self.starts_at_rest else -1
        owners = setup.circuit.load_owner
        port_owners = np.append(np.full(len(units), -1), owners)
        self._load_kva = -(profiles.load_kva / [len(load.ports) for load in setup.feeder.loads])[
            owners
        ]
        pace = np.zeros(1, grid.PACE)
        pace["row_ticks"] = min(self.period * scenario.record.every, grid.NO_ROWS)
        pace["source_channel"], pace["period"] = profiles.source, self.period
        pace["loads_move"] = (profiles.load_p >= 0).any() or not np.allclose(
            self._load_kva, -setup.circuit.load_kva, rtol=1e-12, atol=0
        )
        self.core = grid.Core(
            pace=pace,
            solver=self.model.solver,
            fleet=fleet if takes_up else as_records(InverterState, self.states),
            terminals=terminals,
            sensing=new_sensing(setup.sensing, setup.feeder),
            yielding=np.flatnonzero([each != Response() for each in setup.port_responses]),
            p_kw=np.zeros(len(units)),
            q_kvar=np.zeros(len(units)),
            bank=profiles.drive.bank(),
            resources=new_resources(
                profiles.resources, port_owners, scenario.run.start_time or 0, scenario.grid.period
            ),
            source_channels=np.array(profiles.sources, dtype=np.int64),
            sun_channels=profiles.sun,
            export_channels=profiles.export[: len(units) * setup.reads_meters],
            load_channels=np.column_stack([profiles.load_p[owners], profiles.load_q[owners]]),
            load_kva=self._load_kva,
            past=ring,
            meters=wire_meters(
                setup.devices,
                setup.circuit,
                self.model,
                np.zeros((len(self.devices), METER_COLUMNS)),
            ),
            tally=recorder.tally,
            flows=recorder.flows.wired_to(self.model),
            history=recorder.history,
            rows=recorder.trace.rows,
            batteries=recorder.batteries,
        )
        self.bundle: Any = None
        """The core, for compiled code, once the first stage is configured."""
        self.wiring = Wiring(setup, recorder.links, self.seed)

    @cached_property
    def states(self) -> list[InverterState]:
        return [InverterState() for _ in self.setup.units]

    @classmethod
    def standing(cls, setup: Setup, stage: Stage, mu: Sequence[float]) -> Self:
        """In this stage, for a `Settler` to work on."""
        (system := cls(setup)).configure(stage, mu)
        return system

    def take_up(self, state: State) -> None:
        """In place of all that it holds. Only another topology has to be factored."""
        self.seed, self.env, self.stage = (
            state.seed,
            Environment(max(state.tick, 0)),
            state.journal.stage,
        )
        is_wired = self.bundle is not None and self._wired == self.stage.controls
        if not (is_wired and self.model.is_factored_for(self.stage.feeder)):
            self.rewire(self.stage)
        if state.core.past.voltage_pu.shape != self.core.past.voltage_pu.shape:
            self.replace_core(self.core._replace(past=deepcopy(state.core.past)))
        copy_arrays(state.core, self.core)
        self._was_dead = ~self.model.live_ports
        self.wiring.take_up(state.links, self.seed)
        for device, record in zip(self.devices, state.devices, strict=True):
            from_record(device, record)
        for i, inverter in enumerate(self.states if state.is_reseeded else ()):
            from_record(inverter, self.core.fleet[i])
            self._draw_by_seed(i)
            clock = inverter.clock  # its next turn stands, and the one after it is drawn anew
            clock.turn, clock.later_tick = clock.turn - 1, clock.next_tick
            wind(clock, cast(Sequence[int], self.times.data))
            self.core.fleet[i] = to_record(inverter)

    def _draw_by_seed(self, i: int) -> None:
        clock, sensor, name = (
            self.states[i].clock,
            self.states[i].sensor,
            self.setup.units[i].leader,
        )
        clock.interval_key, clock.update_key, *keys = (
            int(stream_key(self.seed, name, purpose))
            for purpose in ("interval", "update", "delay_spread", "loss", "noise")
        )
        sensor.spread_key, sensor.loss_key, sensor.noise_key = keys
        if (unit := self.setup.units[i]).reads_by_phase:
            sensor.noise_key = int(stream_key(self.seed, unit.name, "noise"))

    @property
    def now(self) -> int:
        return int(self.env.tick)

    @property
    def has_solved_now(self) -> bool:
        totals = self.core.tally.totals
        return bool(totals["solves"][0] and totals["tick"][0] == self.now)

    @property
    def is_pending(self) -> bool:
        """Whether some device's timer is running."""
        return any(device.wish for device in self.devices)

    def call_at(self, tick: int, order: Order, action: Callable[[], None]) -> None:
        Alarm(self.env, tick, order).callbacks.append(lambda _: action())

    def configure(self, stage: Stage, mu: Sequence[float] | None) -> None:
        """Put the grid and the agents into this stage. `mu` is None if only devices move."""
        if mu is None and self.moves_cheaply and stage.controls == self._wired:
            self.stage = stage
            self.core.pace["is_solved"] &= not self.model.move(stage.feeder)
        else:
            self.rewire(stage)
        if mu is not None:
            for i, wanted in enumerate(self.wanted(stage, mu)):
                if wanted != self.running[i]:
                    self.running[i] = wanted
                    self.set_inverter(i, *wanted or (stage.units[i], None))
            self._was_dead = ~self.model.live_ports
            self._lay_links(stage, mu)
        for device, state in zip(self.setup.devices, self.devices, strict=True):
            for key, value in device.position(self.setup.feeder, stage.feeder.switching).items():
                setattr(state, key, value)

    def wanted(self, stage: Stage, mu: Sequence[float]) -> list[tuple[Unit, float] | None]:
        """What each inverter is to run with; None if it is dead or disconnected."""
        rows = zip(stage.units, mu, self.model.live_ports.tolist(), strict=True)
        return [(unit, own) if fed and not unit.tripped else None for unit, own, fed in rows]

    def _lay_links(self, stage: Stage, mu: Sequence[float]) -> None:
        for i, settings in self.wiring.lay(stage, mu, self.now).items():
            for key, value in settings.items():
                self.states[i].controller.parameters[place := Coordination.places[key]] = value
                self.core.fleet["controller"]["parameters"][i, place] = value

    def count_messages(self) -> None:
        """Bring `wiring` up to date, where the links are records."""

    def rewire(self, stage: Stage) -> None:
        model, core, self.stage = self.model, self.core, stage
        model.configure(stage.feeder)
        model.solver.ports.power_kva[: len(core.p_kw)] = core.p_kw + 1j * core.q_kvar
        devices, has_new_controls = self.setup.devices_in(stage), stage.controls != self._wired
        if has_new_controls:
            self._wired = stage.controls
            for state, device in zip(self.devices, devices, strict=True):
                for key in SETTINGS:
                    setattr(state, key, getattr(device.settings, key))
        if has_new_controls or model.solver is not core.solver:
            meters = wire_meters(devices, self.setup.circuit, model, core.meters.readings)
            core = core._replace(solver=model.solver, meters=meters)
        core.pace["source_pu"], core.pace["is_solved"] = stage.feeder.source_pu, 0
        scales = np.array(stage.feeder.load_scales)[self.setup.circuit.load_owner]
        flows = self.recorder.flows.wired_to(model)
        self.replace_core(core._replace(load_kva=self._load_kva * scales, flows=flows))

    def replace_core(self, core: grid.Core) -> None:
        self.core, self.bundle = core, bundled(core)

    def adopt_rest(self) -> None:
        """The fleet's records lead, and the devices' objects, as after a `Settler`'s work."""
        for state, record in zip(self.states, self.core.fleet, strict=True):
            from_record(state, record)

    def drop_commands(self, i: int) -> None:
        """Cancel the decisions that are on their way through this inverter's actuator."""

    def set_inverter(self, i: int, unit: Unit, mu: float | None) -> None:
        """`mu` is None for one that is dead or disconnected. Its clock keeps running."""
        state, terminal = self.states[i], self.terminals[i]
        if self.records_lead:
            from_record(state, self.core.fleet[i])
        if mu is None:
            state.running = False
            switch(state, terminal, TRIPS)
            self.drop_commands(i)
        else:
            if unit.hardware is not self.setup.units[i].hardware:
                self._refit(i, unit.hardware)
            unit.control(mu).start(state, terminal, after_outage=bool(self._was_dead[i]))
        self.core.fleet[i] = to_record(state)

    def _refit(self, i: int, hardware: Hardware) -> None:
        """An event has changed its clock, its sensor or its actuator."""
        state, sensing, ring = self.states[i], hardware.sensing, self.core.past
        age = state.sensor.delay + state.sensor.delay_spread
        if (new_age := sensing.delay + sensing.delay_spread) > age:
            delayed_voltages.forget_before(ring, i, self.now - age)
            if (
                ring := delayed_voltages.reaching_back(ring, min(new_age, self.end), self.period)
            ) is not self.core.past:
                self.replace_core(self.core._replace(past=ring))
        if hardware.actuation.delay < state.actuator.delay:
            self.drop_commands(i)  # newer commands would overtake them
        self._fit(i, hardware, self.now)

    def _fit(self, i: int, hardware: Hardware, tick: int) -> None:
        state, times = self.states[i], cast(Sequence[int], self.times.data)
        state.clock.fit(hardware.clock, times, tick)
        state.sensor.fit(hardware.sensing)
        state.actuator.fit(hardware.actuation, self.terminals[i], tick)

    def try_solve(self, tick: int) -> None:
        """For devices to read, before the solution of the instant is recorded."""
        if needs := grid.try_solve(self.bundle, tick):
            self.attend(needs)

    def attend(self, needs: int) -> None:
        if needs & grid.NO_SOLUTION:
            raise self.model.failure()
        if needs & grid.BAD_OUTPUT:
            name = self.setup.units[self.core.pace["culprit"][0]].name
            raise RuleError(f"the rule of {name} gave a value that is not a finite number")
        if needs & grid.TRACE_FULL:
            self.recorder.trace.flush()
        if needs & grid.RING_FULL:
            self.replace_core(self.core._replace(past=delayed_voltages.enlarged(self.core.past)))
        if needs & grid.REVIEW:
            self.core.pace["review_at"] = self.recorder.review(self.core.solver.voltage_pu)
