"""A scenario once it is resolved against its feeder: all that a run needs."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from agents.rules import Rule, declared
from agents.ticks import to_ticks
from cosim.scenario.files import map_profiles
from cosim.scenario.schema import NO_TRACE, Event, Scenario
from cosim.scenario.setup.customers import Customer, find_customers
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.events import Edit, Stage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.link_plan import LinkPlan
from cosim.scenario.setup.model_pv_systems import follows_model
from cosim.scenario.setup.profile_assignment import ProfileAssignment
from cosim.scenario.setup.regulators_and_capacitors import Device, find_devices
from cosim.scenario.setup.sensed_voltages import Gang
from cosim.scenario.time_style import DAY_S
from feeders.flow.admittance import incidence
from feeders.flow.models import GridModel
from feeders.flow.movables import Movables
from feeders.flow.network import Circuit
from feeders.flow.sensitivity import Sensitivity
from feeders.loading import LoadedFeeder
from feeders.model import Feeder, Floats, Integers, Response
from feeders.state import FeederState, Switching

_MOST_KEPT = 64


@dataclass(frozen=True, eq=False)
class Setup:
    scenario: Scenario
    inputs: list[Path]
    """Every file that was read."""
    notes: list[str]
    """What the user should know about how they were read."""
    loaded: LoadedFeeder
    circuit: Circuit
    names: Names
    initial: Stage
    """Before any event."""
    stages: dict[int, Stage]
    """By the tick at which each begins; the first is at 0, after any events there."""
    recorded_nodes: Integers
    recorded_branches: list[int]
    """Positions among the feeder's `metered_branches`."""
    profiles: ProfileAssignment
    sensing: list[Gang]
    links: LinkPlan
    is_quickened: bool = False
    """Whether a study has chosen the compiled engine for it. The scenario stays as it was given."""
    _devices: dict[object, list[Device]] = field(default_factory=dict)

    @cached_property
    def devices(self) -> list[Device]:
        """Those that move by themselves, with the controls that they have at first."""
        return self.devices_in(self.initial)

    def devices_in(self, stage: Stage) -> list[Device]:
        if (found := self._devices.get(stage.controls)) is None:
            found = find_devices(self.scenario, self.names, dict(stage.controls))
            if len(self._devices) < _MOST_KEPT:
                self._devices[stage.controls] = found
        return found

    @property
    def engine(self) -> str:
        return "compiled" if self.is_quickened else self.scenario.run.engine

    @property
    def is_steady(self) -> bool:
        """Whether nothing but events and inverters can change the voltages."""
        return self.has_constant_powers and not self.devices

    @property
    def has_constant_powers(self) -> bool:
        """Whether there is no profile, and no battery that could fill up or run out."""
        return self.profiles.is_constant and not self.batteries

    @property
    def changes_in_time(self) -> bool:
        """Through a profile, a battery or an event."""
        return not self.has_constant_powers or len(self.stages) > 1

    @cached_property
    def batteries(self) -> list[int]:
        """The positions of the inverters that have one."""
        return [i for i, unit in enumerate(self.units) if unit.battery]

    @cached_property
    def reads_meters(self) -> bool:
        return any(unit.export.reads_meter for unit in self.all_units)

    @cached_property
    def external(self) -> Integers:
        """The positions of the inverters that are external in any stage."""
        marks = [[unit.declaration.is_external for unit in x.units] for x in self.stages.values()]
        return np.flatnonzero(np.any(marks, axis=0))

    @property
    def has_policy(self) -> bool:
        """Whether a coordinator of the user's may be commanding those."""
        return bool(self.links.own_coordinators and len(self.external))

    @cached_property
    def customers(self) -> list[Customer]:
        return find_customers(self.circuit, self.units)

    @cached_property
    def gangs(self) -> Integers:
        """For each inverter, the position of the one that leads its unit."""
        position = {unit.name: i for i, unit in enumerate(self.units)}
        return np.array([position[unit.leader] for unit in self.units], dtype=np.int64)

    @property
    def feeder(self) -> Feeder:
        return self.circuit.feeder

    @property
    def units(self) -> tuple[Unit, ...]:
        return self.initial.units

    @property
    def all_units(self) -> Iterator[Unit]:
        """Each inverter, as every stage has it."""
        return (unit for stage in self.stages.values() for unit in stage.units)

    @property
    def rules(self) -> list[Rule]:
        """Those of the inverters in any stage, and of the coordinators that the scenario lists."""
        names = [unit.rule for unit in self.all_units]
        names += [each.rule for each in self.scenario.coordinators or ()]
        return list(map(declared, dict.fromkeys(names)))

    @cached_property
    def incidence(self) -> sparse.csr_array:
        return incidence(self.feeder, [unit.port for unit in self.units])

    def sensed(self, model: GridModel, port_pu: Floats) -> Floats:
        """The voltage that each inverter acts on, in the model's last solution."""
        sensed, feeder = port_pu.copy(), self.feeder
        u = np.append(model.phasors(), 0) if any(gang.probes for gang in self.sensing) else port_pu
        for members, phase, probes in self.sensing:
            ends = ((gain, feeder.indices(port.bus, port[1:])) for port, gain in probes)
            sizes = [gain * abs(u[a] - u[b]) for gain, (a, b) in ends] or list(port_pu[members])
            mean = {"avg": sum(sizes) / len(sizes), "max": max(sizes), "min": min(sizes)}
            sensed[members] = sizes[int(phase) - 1] if phase.isdigit() else mean.get(phase, sizes)
        return sensed

    @cached_property
    def port_responses(self) -> list[Response]:
        """Under its model, a system becomes an impedance outside its range of voltage."""
        responses = []
        for unit in self.units:
            response, system = Response(), unit.entry.replaces
            if system and follows_model(self.scenario.inverters[unit.group]):
                own, rated = system.response, system.rated_pu
                low, high = (1, 1) if own.p_shares[0] else (own.v_min, own.v_max)
                response = Response(v_min=low * rated, v_max=high * rated)
            responses.append(response)
        return responses

    def sensitivity(self, switching: Switching, active: bool = False) -> Sensitivity:
        return Sensitivity(self.circuit.network(switching), self.incidence, self._readers, active)

    @cached_property
    def _readers(self) -> Integers:
        """Like `gangs`, but phases that have sensors of their own stand apart."""
        by_phase = [unit.reads_by_phase for unit in self.units]
        return np.where(by_phase, np.arange(len(by_phase)), self.gangs)

    def grid_model(self, state: FeederState, tolerance_pu: float | None = None) -> GridModel:
        grid = self.scenario.grid
        ports = [unit.port for unit in self.units]
        tolerance_pu = tolerance_pu or grid.tolerance
        return GridModel(
            self.circuit, state, grid.model, ports, tolerance_pu, self.port_responses, self.movables
        )

    @cached_property
    def movables(self) -> Movables:
        """Those of the devices, in their order; or none, if two of them move the same thing."""
        regulators = [device.regulator for device in self.devices if device.regulator is not None]
        windings = Counter(regulator.winding for regulator in self.feeder.regulators)
        parts = [i for device in self.devices for rows in device.steps for i in rows]
        is_shared = any(windings[self.feeder.regulators[i].winding] > 1 for i in regulators)
        return (
            Movables() if is_shared or len(set(parts)) < len(parts) else Movables(regulators, parts)
        )

    def changed(self, events: Iterable[Event] | None = None, **run: Any) -> "Setup":
        """With other events or keys of `run`, where that resolves to the same."""
        changes: dict[str, Any] = {"run": self.scenario.run.model_copy(update=run)}
        changes |= {} if events is None else {"events": tuple(events)}
        return replace(self, scenario=self.scenario.model_copy(update=changes))

    def later(self, by_s: float, duration_s: float) -> "Setup":
        """A run that begins this far into the profiles. Its events keep their times."""
        clock_s, end = (self.scenario.run.start_time or 0) + by_s, to_ticks(duration_s)
        run: Any = {"start_time": clock_s % DAY_S} if by_s else {}
        events = (event for event in self.scenario.events if to_ticks(event.at) <= end)
        profiles = replace(self.profiles, drive=self.profiles.drive.later(by_s))
        setup = self.changed(events, duration=duration_s, **run)
        return replace(setup, profiles=profiles, _devices={})

    def solved_to(self, tolerance_pu: float) -> "Setup":
        grid = self.scenario.grid.model_copy(update={"tolerance": tolerance_pu})
        return replace(self, scenario=self.scenario.model_copy(update={"grid": grid}))

    def untraced(self) -> "Setup":
        scenario, nothing = self.scenario.model_copy(update={"record": NO_TRACE}), np.zeros(0, int)
        return replace(self, scenario=scenario, recorded_nodes=nothing, recorded_branches=[])

    @cached_property
    def identity(self) -> str:
        """The same wherever its files lie, and on either engine."""
        bare = map_profiles(self.scenario, lambda _, x: x.model_copy(update={"file": None}))
        keys = bare.model_dump(exclude={"title": True, "feeder": {"source"}, "run": {"engine"}})
        slots = [rule.own.slots for rule in self.rules if not rule.is_built_in]
        found = hashlib.sha256(f"{keys}{self.loaded.digest}{slots}".encode())
        bank = self.profiles.drive.bank()
        for values in (bank.times_s, bank.values):
            found.update(values.data)
        return found.hexdigest()

    def edit(self, stage: Stage) -> Edit:
        return Edit(stage, self.names, self.scenario.feeder)

    def group_label(self, number: int) -> str:
        return self.scenario.inverters[number].name or f"group {number + 1}"
