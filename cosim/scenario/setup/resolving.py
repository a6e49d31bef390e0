"""Check a scenario against its feeder, and resolve it into what a run needs."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from agents.ticks import to_ticks
from cosim.scenario.files import ScenarioLike, open_scenario, validate_leniently
from cosim.scenario.includes import expand_includes
from cosim.scenario.schema import Scenario
from cosim.scenario.setup.agents import check_agents
from cosim.scenario.setup.assumptions import doubts_of_a_run
from cosim.scenario.setup.checks import check_consistency, check_size, unused_keys
from cosim.scenario.setup.connections import Kept, Sites
from cosim.scenario.setup.control_changes import first_controls, metered_anew
from cosim.scenario.setup.customers import second_systems
from cosim.scenario.setup.equipment_names import Names
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit, build_fleet
from cosim.scenario.setup.framed_groups import broken_frames, share_frames
from cosim.scenario.setup.link_plan import LinkPlan, coordinator_rules
from cosim.scenario.setup.profile_assignment import (
    assign_profiles,
    locate_profiles,
    with_nominal_kw,
    with_own_shapes,
)
from cosim.scenario.setup.regulators_and_capacitors import device_notes, new_device
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.sensed_voltages import find_gangs
from cosim.scenario.setup.unmodelled import lost_lags, omissions
from feeders.errors import InputError
from feeders.io.document import Document
from feeders.model import Feeder, Integers, locate
from feeders.opening import open_feeder
from feeders.state import initial_state


def load_scenario(source: ScenarioLike, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario: a path, an example's name, a dict or another `Scenario`.

    `changes` maps dotted keys, such as "grid.model" or "inverters.delay", to new values.
    Raises `InputError` with every fault that it finds.
    """
    return prepare(source, changes).scenario


def prepare(
    source: ScenarioLike, changes: Mapping[str, Any] | None = None, kept: Kept | None = None
) -> Setup:
    document, file = open_scenario(source, changes)
    folder = file.parent if file else Path()
    notes, lists = expand_includes(document, folder)
    scenario = locate_profiles(document, validate_leniently(document), folder, lists)
    check_consistency(document, scenario)
    setup = None
    if not any(place in (("feeder",), ("feeder", "source")) for place, _ in document.faults):
        with document.at("feeder", "source"):
            setup = _resolve(document, scenario, [*filter(None, [file]), *lists], notes, kept)
    document.raise_faults()
    assert setup is not None
    return setup


def _resolve(
    document: Document, scenario: Scenario, inputs: list[Path], notes: list[str], kept: Kept | None
) -> Setup:
    settings = scenario.feeder
    from_file = document.text and ("feeder", "source") not in document.overridden
    source = settings.source
    loaded = open_feeder(source, inputs[0].parent if from_file else Path())
    if isinstance(source, str):
        source = loaded.path.stem if loaded.is_builtin else str(loaded.path.resolve())
    scenario = with_own_shapes(scenario).model_copy(
        update={"feeder": settings.model_copy(update={"source": source})}
    )

    circuit = loaded.circuit(settings.single_phase, metered=settings.regulators == "auto")
    if settings.controls and settings.regulators == "auto":
        circuit = metered_anew(loaded.circuit(settings.single_phase), settings.controls) or circuit
    feeder = circuit.feeder
    state = initial_state(
        feeder,
        source_pu=settings.source_pu,
        load_scale=settings.load_scale,
        bypass_regulators=settings.regulators == "bypass",
        capacitors_off=settings.capacitors == "off",
    )
    sites = Sites(circuit, circuit.network(state.switching), kept)
    groups = scenario.inverters
    units = build_fleet(document, groups, sites, scenario.run, scenario.grid.period)
    units = share_frames(document, scenario, with_nominal_kw(scenario, units), notes)
    check_size(document, scenario, units)
    scales = (0.0 if i in sites.taken_over else x for i, x in enumerate(state.load_scales))
    names = Names(feeder, units, [group.name for group in groups], coordinator_rules(scenario))
    controls = first_controls(document, names, settings.controls or {}, settings.single_phase)
    for spot, control in list(controls.items()):
        if getattr(settings, spot[0]) == "auto":
            del controls[spot]
            with document.at("feeder", "controls"):
                new_device(names, spot, control)  # which checks what it is to measure
                controls[spot] = control
    initial = Stage(replace(state, load_scales=tuple(scales)), units, controls=(*controls.items(),))
    profiles = assign_profiles(document, scenario, feeder, units, sites.taken_over)
    notes += [*omissions(scenario, feeder, units), *second_systems(scenario, feeder, units)]
    setup = Setup(
        scenario=scenario,
        inputs=[*inputs, *loaded.files],
        profiles=profiles,
        links=LinkPlan(document, scenario, circuit, units, names),
        sensing=find_gangs(feeder, units, groups),
        notes=[*loaded.notes, *notes, *profiles.drive.notes],
        loaded=loaded,
        circuit=circuit,
        names=names,
        initial=initial,
        stages={0: initial},
        recorded_nodes=_recorded_nodes(document, scenario, feeder, units),
        recorded_branches=_recorded_branches(document, scenario, names),
    )
    _add_stages(document, setup)
    changed = (spot for stage in setup.stages.values() for spot, _ in stage.controls)
    setup.notes.extend(device_notes(scenario, feeder, setup.devices, changed))
    check_agents(document, scenario, setup.rules, names)
    if not document.faults:
        setup.notes.extend(setup.links.check(document, list(setup.stages.values())))
    setup.notes.extend(unused_keys(setup))
    setup.notes.extend(broken_frames(scenario, initial, setup.stages))
    setup.notes.extend(lost_lags(setup.all_units))
    setup.notes.extend(() if document.faults else doubts_of_a_run(setup))
    return setup


def _add_stages(document: Document, setup: Setup) -> None:
    numbered = sorted(enumerate(setup.scenario.events), key=lambda pair: to_ticks(pair[1].at))
    # A group that lost its buses to a fault would make every event that names it look wrong.
    fleet_whole = (
        not any(
            place[0] == "inverters" and place[2:3] in (("buses",), ("name",), ("kva",))
            for place, _ in document.faults
        )
        and not document.silenced
    )
    stage = setup.initial
    for tick, together in groupby(numbered, key=lambda pair: to_ticks(pair[1].at)):
        edit = setup.edit(stage)
        for number, event in together:
            for key, message in edit.add(event):
                if fleet_whole or key not in ("trip", "reconnect", "inverters"):
                    document.fault(("events", number, key), message)
        try:
            changed = edit.finish()
            setup.circuit.network(changed.feeder.switching)
        except InputError as error:
            if fleet_whole:
                document.fault(("events", number), str(error))
        else:
            setup.stages[tick] = stage = changed


def _recorded_branches(document: Document, scenario: Scenario, names: Names) -> list[int]:
    found = []
    for position, name in enumerate(scenario.record.branches or ()):
        with document.at("record", "branches", position):
            found += names.branches(name)
    return list(dict.fromkeys(found))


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
                bus, phases = locate(feeder.buses, text)
                nodes += feeder.indices(bus.name, phases)
    return np.array(list(dict.fromkeys(nodes)), dtype=np.int64)
