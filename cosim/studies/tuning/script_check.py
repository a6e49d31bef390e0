"""Solve the user's model and the exported script in OpenDSS, and compare that with our own rest."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cosim.engine.rest.settler import Settler, has_given_up
from cosim.engine.system import System
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.profile_assignment import assign_profiles
from cosim.scenario.setup.resolved import Setup
from cosim.studies.tuning.invcontrols import SCRIPT, InvControls
from feeders.errors import InputError, PowerFlowError
from feeders.flow.admittance import nominal_kv
from feeders.io.document import Document
from feeders.model import Port
from feeders.opendss.importer import run_engine
from feeders.opendss.tokens import quoted
from feeders.state import initial_state

AGREEMENT_PU, AGREEMENT_SHARE = 1e-4, 1e-3


class Gap(NamedTuple):
    """One element of the script. Each pair is OpenDSS's value, and then ours."""

    inverter: str
    kva: float
    power_kva: tuple[complex, complex]
    voltage_pu: tuple[float, float]

    @property
    def share(self) -> float:
        return abs(self.power_kva[0] - self.power_kva[1]) / self.kva

    @property
    def pu(self) -> float:
        return abs(self.voltage_pu[0] - self.voltage_pu[1])

    @property
    def agrees(self) -> bool:
        return self.share <= AGREEMENT_SHARE and self.pu <= AGREEMENT_PU


def compare(setup: Setup, script: InvControls) -> Iterator[Gap]:
    """On the model as its files have it, in full sun, with all that was not designed held still.

    Raises `InputError` if OpenDSS finds no solution, and `PowerFlowError` if we find none.
    """
    designed = {unit.name for units in script.elements.values() for unit in units}
    our_kva, our_volts = _our_rest(setup, designed)
    answer = _their_rest(setup, script, designed)
    their_kva = {x["name"]: complex(x["kw"], x["kvar"]) for x in answer["data"]["generators"]}
    their_volts = {node: complex(*parts) for node, parts in answer["voltages"].items()}

    def across(port: Port) -> tuple[float, float]:
        a, b = (f"{port.bus}.{node}" for node in (port.phase, port.other))
        theirs, ours = (abs(v.get(a, 0) - v.get(b, 0)) for v in (their_volts, our_volts))
        base = 1000 * nominal_kv(setup.feeder, port)
        return theirs / base, ours / base

    for element, units in script.elements.items():
        yield Gap(
            units[0].leader,
            sum(unit.kva for unit in units),
            (their_kva.get(element, 0), sum(our_kva[unit.name] for unit in units)),
            max((across(unit.port) for unit in units), key=lambda pair: abs(pair[0] - pair[1])),
        )


def _our_rest(setup: Setup, designed: set[str]) -> tuple[dict[str, complex], dict[str, complex]]:
    """Each inverter's power, and each node's volts. What the script lacks is disconnected."""
    scenario, feeder = setup.scenario, setup.feeder
    no_profiles = {"load_profile": None, "source_profile": None}
    scenario = scenario.model_copy(
        update={
            "feeder": scenario.feeder.model_copy(update=no_profiles),
            "grid": scenario.grid.model_copy(update={"model": "ac"}),
            "inverters": tuple(g.model_copy(update={"profile": None}) for g in scenario.inverters),
        }
    )
    units = tuple(
        replace(x, tripped=x.name not in designed, kw=0.0 if x.battery else x.kw)
        for x in setup.units
    )
    systems = {id(unit.entry.replaces) for unit in units}
    taken = {i for i, load in enumerate(feeder.loads) if id(load) in systems}
    scales = tuple(float(i not in taken) for i in range(len(feeder.loads)))
    stage = Stage(replace(initial_state(feeder), load_scales=scales), units)
    profiles = assign_profiles(Document("scenario", {}), scenario, feeder, units, taken)
    steady = replace(setup, scenario=scenario, initial=stage, stages={0: stage}, profiles=profiles)
    engine = System.standing(steady, stage, [0.0] * len(units))
    if has_given_up(Settler(engine).settle(0, None)):
        raise PowerFlowError("the search for rest did not converge")
    powers = engine.core.p_kw + 1j * engine.core.q_kvar
    volts = 1000 * feeder.base_kv * engine.model.phasors()
    return (
        {unit.name: power for unit, power in zip(units, powers, strict=True)},
        dict(zip(feeder.nodes, volts, strict=True)),
    )


def _their_rest(setup: Setup, script: InvControls, designed: set[str]) -> dict[str, Any]:
    """The controls that the script has to retire are left for it to do so."""
    controls = {load.pv.controller for load in setup.feeder.loads if load.pv} - {*script.retired}
    systems = (x.entry.replaces for x in setup.units if x.name not in designed)
    held = [*sorted(filter(None, controls)), *(x.name for x in systems if x)]
    lines = [f"redirect {quoted(str(setup.loaded.path.resolve()))}", "solve mode=snapshot"]
    lines += [f"batchedit {kind}..* enabled=no" for kind in ("regcontrol", "capcontrol")]
    lines += [f"edit {quoted(name)} enabled=no" for name in held]
    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        path = Path(folder, "check.dss")
        path.write_text("\n".join([*lines, f"redirect {SCRIPT}"]), encoding="utf-8")
        path.with_name(SCRIPT).write_text(script.text, encoding="utf-8")
        try:
            return run_engine(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path.with_name("_"))[:-1], "")) from None
