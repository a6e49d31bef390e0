"""Check a scenario against its feeder, and resolve it into what a run needs."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from agents.ticks import to_ticks
from cosim.scenario.files import ScenarioLike, open_scenario, validate_leniently
from cosim.scenario.schema import Scenario
from cosim.study.checks import check_consistency
from cosim.study.events import Edit, Stage
from cosim.study.fleet import Unit, build_fleet
from cosim.study.names import Names
from cosim.study.sites import Sites
from feeders.errors import InputError
from feeders.flow.admittance import incidence
from feeders.flow.models import MODELS, GridModel
from feeders.flow.network import Circuit
from feeders.flow.sensitivity import Sensitivity
from feeders.io.catalog import builtin_feeders, find_feeder
from feeders.io.document import Document
from feeders.io.reader import read_feeder
from feeders.io.text import read_text
from feeders.model import Feeder, Integers, locate
from feeders.reduction import single_phase_equivalent
from feeders.state import FeederState, Switching, initial_state


@dataclass(frozen=True, eq=False)
class Study:
    scenario: Scenario
    file: Path | None
    feeder_file: Path
    feeder_text: str
    circuit: Circuit
    names: Names
    initial: Stage
    """Before any event."""
    stages: dict[int, Stage]
    """By the tick at which each begins; the first is at 0, after any events there."""
    recorded_nodes: Integers

    @property
    def feeder(self) -> Feeder:
        return self.circuit.feeder

    @property
    def units(self) -> tuple[Unit, ...]:
        return self.initial.units

    @cached_property
    def incidence(self) -> sparse.csr_array:
        return incidence(self.feeder, [unit.port for unit in self.units])

    def sensitivity(self, switching: Switching) -> Sensitivity:
        return Sensitivity(self.circuit.network(switching), self.incidence)

    def grid_model(self, state: FeederState, tolerance_pu: float | None = None) -> GridModel:
        grid = self.scenario.grid
        ports = [unit.port for unit in self.units]
        return MODELS[grid.model](self.circuit, state, ports, tolerance_pu or grid.tolerance)

    def edit(self, stage: Stage) -> Edit:
        return Edit(stage, self.names, self.scenario.feeder.regulators == "bypass")

    def group_label(self, number: int) -> str:
        return self.scenario.inverters[number].name or f"group {number + 1}"


def load_scenario(source: ScenarioLike, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario: a path, an example's name, a dict or another `Scenario`.

    `changes` maps dotted keys, such as "grid.model" or "inverters.delay", to new values.
    Raises `InputError` with every fault that it finds.
    """
    return prepare(source, changes).scenario


def prepare(source: ScenarioLike, changes: Mapping[str, Any] | None = None) -> Study:
    document, file = open_scenario(source, changes)
    scenario = validate_leniently(document)
    check_consistency(document, scenario)
    study = None
    if not any(place in (("feeder",), ("feeder", "source")) for place, _ in document.faults):
        with document.at("feeder", "source"):
            study = _resolve(document, scenario, file)
    document.raise_faults()
    assert study is not None
    return study


def open_circuit(path: Path, single_phase: bool = False) -> tuple[Circuit, str]:
    """The feeder in this file, and the file's text. Unchanged files are parsed once."""
    text = read_text(path).content
    return _circuit(path, digest(text), single_phase), text


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@lru_cache(maxsize=8)
def _circuit(path: Path, _digest: str, single_phase: bool) -> Circuit:
    feeder = read_feeder(path)
    return Circuit(single_phase_equivalent(feeder) if single_phase else feeder)


def _resolve(document: Document, scenario: Scenario, file: Path | None) -> Study:
    settings = scenario.feeder
    from_file = file is not None and ("feeder", "source") not in document.overridden
    path = find_feeder(settings.source, file.parent if file and from_file else Path())
    circuit, text = open_circuit(path, settings.single_phase)
    source = path.stem if path in builtin_feeders().values() else str(path.resolve())
    scenario = scenario.model_copy(
        update={"feeder": settings.model_copy(update={"source": source})}
    )

    feeder = circuit.feeder
    state = initial_state(
        feeder,
        source_pu=settings.source_pu,
        load_scale=settings.load_scale,
        bypass_regulators=settings.regulators == "bypass",
        capacitors_off=settings.capacitors == "off",
    )
    sites = Sites(feeder, circuit.network(state.switching))
    groups = scenario.inverters
    units = build_fleet(document, groups, sites, scenario.run.seed, scenario.grid.period)
    names = Names(feeder, units, [group.name for group in groups])
    initial = Stage(state, units)
    recorded = _recorded_nodes(document, scenario, feeder, units)
    study = Study(scenario, file, path, text, circuit, names, initial, {0: initial}, recorded)
    _add_stages(document, study)
    return study


def _add_stages(document: Document, study: Study) -> None:
    numbered = sorted(enumerate(study.scenario.events), key=lambda pair: to_ticks(pair[1].at))
    # A group that lost its buses to a fault would make every event that names it look wrong.
    fleet_whole = not any(
        place[0] == "inverters" and place[2:3] in (("buses",), ("name",), ("kva",))
        for place, _ in document.faults
    )
    stage = study.initial
    for tick, together in groupby(numbered, key=lambda pair: to_ticks(pair[1].at)):
        edit = study.edit(stage)
        for number, event in together:
            for key, message in edit.add(event):
                if fleet_whole or key not in ("trip", "reconnect", "inverters"):
                    document.fault(("events", number, key), message)
        try:
            changed = edit.finish()
            study.circuit.network(changed.feeder.switching)
        except InputError as error:
            if fleet_whole:
                document.fault(("events", number), str(error))
        else:
            study.stages[tick] = stage = changed


def _recorded_nodes(
    document: Document, scenario: Scenario, feeder: Feeder, units: tuple[Unit, ...]
) -> Integers:
    choice = scenario.record.nodes
    if choice == "all":
        return np.arange(len(feeder.nodes))
    nodes = []
    if choice == "inverters":
        nodes = [i for unit in units for i in feeder.indices(unit.port.bus, unit.port.phases)]
    else:
        for position, text in enumerate(choice):
            with document.at("record", "nodes", position):
                nodes += feeder.indices(*locate(feeder.buses, text))
    return np.array(list(dict.fromkeys(nodes)), dtype=np.int64)
