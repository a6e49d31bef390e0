"""Everything that can be said of a feeder or a scenario without running it."""

from typing import Any

import numpy as np

from agents.ticks import to_seconds
from cosim.engine.standing import OSCILLATES, STANDINGS
from cosim.errors import warn
from cosim.scenario.files import ScenarioLike, feeder_path
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.stability.conditions import loops
from cosim.stability.default_step import choose_steps
from cosim.stability.periods import at_real_speed
from cosim.stability.spectrum import describe_matrix, diagonal_dominance, phase_coupling
from cosim.stability.steps import Steps, over_all_nodes
from cosim.studies.analysis.boundary import boundary
from cosim.studies.analysis.hunting import expected_hunting
from cosim.studies.analysis.prediction import predict
from feeders.errors import InputError
from feeders.flow.network import Circuit
from feeders.loading import LoadedFeeder, load_feeder
from feeders.opening import open_feeder
from feeders.pandapower.python_net import held_net
from feeders.state import Switching, initial_state

FORMAT = 1


def analyze(
    source: ScenarioLike, *, single_phase: bool = False, along: str | None = None
) -> dict[str, Any]:
    """Spectra, bounds and predictions for a scenario or a feeder; see docs/reference/analysis.md.

    `single_phase` takes the single-phase equivalent instead. With a dotted key as `along`,
    "boundary" is the value of that key at which stability ends.
    """
    if along is not None and (
        not isinstance(along, str) or held_net(source) or feeder_path(source)
    ):
        raise InputError('--along needs a scenario, and one of its keys, such as "inverters.delay"')
    if net := held_net(source):
        return _analyze_feeder(open_feeder(net), single_phase)
    if path := feeder_path(source):
        return _analyze_feeder(load_feeder(path), single_phase)
    setup = prepare(source, {"feeder.single_phase": True} if single_phase else None)
    warn(setup.notes)
    steps = choose_steps(setup)
    edge = {} if along is None else boundary(setup, steps, along)
    return _analyze_setup(setup, steps) | edge


def _analyze_feeder(loaded: LoadedFeeder, single_phase: bool) -> dict[str, Any]:
    warn(loaded.notes)
    circuit = loaded.circuit(single_phase)
    feeder = circuit.feeder
    analysis = _about(circuit) | _over_all_nodes(circuit, initial_state(feeder).switching)
    if not feeder.single_phase:
        reduced = loaded.single_phase
        switching = initial_state(reduced.feeder).switching
        analysis["single_phase_equivalent"] = _over_all_nodes(reduced, switching)
    return analysis


def _about(circuit: Circuit) -> dict[str, Any]:
    feeder = circuit.feeder
    return {
        "format": FORMAT,
        "feeder": feeder.name,
        "diagonal_dominance": diagonal_dominance(feeder),
    }


def _over_all_nodes(circuit: Circuit, switching: Switching) -> dict[str, Any]:
    sensitivity, weights, ports = over_all_nodes(circuit, switching)
    coupling = phase_coupling(sensitivity, weights, ports, circuit.feeder)
    return {"over": "nodes", **describe_matrix(sensitivity, weights), "phase_coupling": coupling}


def _analyze_setup(setup: Setup, steps: Steps) -> dict[str, Any]:
    hunting = expected_hunting(setup, steps)
    if setup.batteries and (setup.devices or any(unit.settings.trips for unit in setup.units)):
        warn(["with batteries, repeated trips and controls that find no rest are not predicted"])
    if setup.scenario.grid.update == "rest":
        setup = at_real_speed(setup)
    if not setup.units:
        switching = setup.stages[0].feeder.switching
        bare = _about(setup.circuit) | _over_all_nodes(setup.circuit, switching)
        return bare | {"topologies": [], "stages": [], "groups": [], "hunting": hunting}

    ones, ports = np.ones(len(setup.units)), [unit.port for unit in setup.units]
    topologies: dict[Any, dict[str, Any]] = {}
    for tick, stage in setup.stages.items():
        switching = stage.feeder.switching
        key = (switching.closed, switching.taps)
        if key not in topologies:
            sensitivity = setup.sensitivity(switching)
            topologies[key] = {
                "time_s": to_seconds(tick),
                **describe_matrix(sensitivity, ones),
                "phase_coupling": phase_coupling(sensitivity, ones, ports, setup.feeder),
            }
    stages: list[dict[str, Any]] = [
        {"time_s": to_seconds(loop.tick), "groups": predict(setup, steps, loop)}
        for loop in loops(setup, steps)
    ]
    first = dict(next(iter(topologies.values())))
    del first["time_s"]
    return _about(setup.circuit) | {
        "over": "inverters",
        **first,
        "topologies": list(topologies.values()),
        "stages": stages,
        "groups": [_with_hunting(group, hunting) for group in _worst_of(stages)],
        "hunting": hunting,
    }


def _with_hunting(group: dict[str, Any], hunting: list[dict[str, Any]]) -> dict[str, Any]:
    """What shakes the feeder shakes every group, however stable its own loop is."""
    if not hunting or group["standing"] == OSCILLATES:
        return group
    condition = f"{hunting[0]['why']}; the group's own loop is {group['standing']}"
    return group | {"standing": OSCILLATES, "condition": condition}


def _worst_of(stages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each group in its least favourable stage."""

    def badness(row: dict[str, Any]) -> tuple[int, float]:
        load = (
            row["step"] / row["margin_step"]
            if row["margin_step"]
            else np.inf
            if row["margin_step"] == 0
            else 0.0
        )
        return STANDINGS.index(row["standing"]), round(load, 9)

    rows = [row | {"time_s": stage["time_s"]} for stage in stages for row in stage["groups"]]
    names = dict.fromkeys(row["name"] for row in rows)
    return [max((row for row in rows if row["name"] == name), key=badness) for name in names]
