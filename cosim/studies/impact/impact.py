"""`cosim impact`: plan the cases, share them out, and gather their table."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from cosim.engine.choice import say_if_quickened
from cosim.errors import warn
from cosim.recording.findings import ARTEFACTS
from cosim.recording.folders.csv_tables import csv_text
from cosim.scenario.files import ScenarioLike
from cosim.scenario.setup.assumptions import Assumption, assumptions, doubts_of_a_plant
from cosim.scenario.setup.connections import takes_over
from cosim.scenario.setup.inverter_changes import in_keys
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.scenario.time_style import lasting
from cosim.studies.driver.study import Study, key_of
from cosim.studies.driver.worker_inputs import Packer
from cosim.studies.hosting.template import NAME, candidate_of, plants
from cosim.studies.impact import cases
from cosim.studies.impact.effects import AFTER, BEFORE, as_table, compared
from cosim.studies.sweeps.plan import Changes, dotted, in_layers
from feeders.distances import line_ohms, shortest_routes
from feeders.errors import InputError, some
from feeders.io.writer import toml_pairs

_DOUBTS, _MOST_DOUBTS = ("failure", "no_rest", "trips", *ARTEFACTS), 6
_NEVER_ASSESSED = (
    "Fault currents, and the reach and coordination of protection",
    "Grounding, and overvoltage in a ground fault or on loss of load",
    "Unintended islands",
    "Flicker and harmonics",
)


def impact(
    scenario: ScenarioLike,
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Changes | None = None,
    variants: Mapping[str, Changes] | None = None,
    light_load: float | None = None,
    peak_load: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Each criterion without the group `candidate`, with it, and under each of the `variants`.

    `light_load` and `peak_load` are shares of the nominal load. The rows are those of impact.csv.
    """
    study, changes, variants = (
        Study(out, force, jobs, scheduler, progress),
        changes or {},
        variants or {},
    )
    _check_options(light_load, peak_load, variants)
    given = _with_plant(scenario, changes)
    setups = {BEFORE: _without_plant(given), AFTER: given}
    for name, keys in variants.items():
        try:
            setups[name] = _with_plant(scenario, in_layers(changes, dotted(name, keys)))
        except InputError as error:
            raise InputError(
                *(f"{text} (in the variant {name!r})" for text in error.problems)
            ) from None
    loadings = cases.loadings(given, light_load, peak_load)
    notes = [note for name, each in setups.items() if name != BEFORE for note in each.notes]
    notes = [*dict.fromkeys([*notes, *doubts_of_a_plant(given, NAME, has_one_load=False)])]
    if loadings[0].is_default:
        notes.append(
            f"light load is {cases.LIGHT_SHARE:.0%} of nominal by default, and often decides; give "
            "the feeder's least load in daylight as light_load (--light-load)"
        )
    warn(notes)

    packer, path, tasks = Packer(), _path_to_plant(given), dict[tuple[str, str], tuple[str, Any]]()
    moves = any(each.changes_in_time for each in setups.values())
    for variant, setup in setups.items():
        key, _, data = packer.add(setup)
        for name, task in _tasks(data, loadings, moves, variant != BEFORE, [*path]):
            tasks[name, variant] = key_of(key, task.scenario, task.tick, task.path), task
    say_if_quickened(given)
    inputs = {file for setup in setups.values() for file in setup.inputs}
    with study.opened("impact", inputs, packer.payload) as folder:
        files, works = study.saving(given), dict(tasks.values())
        mitigations = {name: in_keys(dotted(name, keys)) for name, keys in variants.items()}
        more = ["variants.toml"] * bool(
            variants and files and not (folder and folder.is_users("variants.toml"))
        )
        done = dict(
            zip(
                works,
                study.finish_all(works, [*files, *more, "impact.csv", "report.html"]),
                strict=True,
            )
        )
        order = list(dict.fromkeys(case for case, _ in tasks))
        outcomes = {k: done[tasks[k][0]] for k in sorted(tasks, key=lambda k: order.index(k[0]))}
        found = (x for row in outcomes.values() for x in row["findings"] if x["kind"] in _DOUBTS)
        warn(doubts := [*dict.fromkeys(x["sentence"] for x in found)][:_MOST_DOUBTS])
        if more and (unsaved := sorted(file.name for file in inputs - {*given.inputs})):
            warn([f"variants.toml needs {some(unsaved)}, which is not copied; keep it too"])
        table = as_table(rows := compared(outcomes))
        table.attrs = {
            "assumptions": list(map(asdict, _assumptions(given, loadings))),
            "not_assessed": [*_NEVER_ASSESSED, *_not_assessed(given, rows, outcomes)],
        }
        if folder:
            from cosim.studies.impact.report import render_impact

            page = render_impact(given, table, outcomes, mitigations, path, [*notes, *doubts])
            files |= {"impact.csv": csv_text(table), "report.html": page}
            files |= {name: _variants_text(variants) for name in more}
            for name, content in files.items():
                folder.write(name, content)
    return table


def _check_options(light: Any, peak: Any, variants: Any) -> None:
    for name, share in (("light_load (--light-load)", light), ("peak_load (--peak-load)", peak)):
        if share is not None and not (isinstance(share, int | float) and 0 <= share <= 10):
            raise InputError(
                f"{name} must be a share of the nominal load, such as 0.3, not {share!r}"
            )
    if (light or 0) > (math.inf if peak is None else peak):
        raise InputError("light_load is above peak_load; swap them")
    if not isinstance(variants, Mapping) or not all(isinstance(name, str) for name in variants):
        raise InputError('give variants as {"name": {"key": value}}')
    if taken := variants.keys() & {BEFORE, AFTER}:
        raise InputError(f"the study has a column {min(taken)!r} of its own; rename that variant")


def _with_plant(scenario: ScenarioLike, changes: Changes) -> Setup:
    """From rest, unless the scenario says how to start."""
    setup = prepare(scenario, changes)
    if takes_over(candidate_of(setup.scenario)):
        raise InputError(
            f"the group {NAME} is of the feeder's own PV systems; give it buses for a new plant"
        )
    if not any(setup.units[i].kw for plant in plants(setup) for i in plant):
        raise InputError(f"the group {NAME} has no kw; give it the plant's active power")
    return setup if "start" in setup.scenario.run.model_fields_set else setup.changed(start="rest")


def _without_plant(setup: Setup) -> Setup:
    try:
        return prepare(cases.without_plant(setup.scenario.model_dump(exclude_none=True)))
    except InputError as error:
        remedy = f"(without the plant; let events and links name it as {NAME})"
        raise InputError(*(f"{text} {remedy}" for text in error.problems)) from None


def _tasks(
    data: dict[str, Any],
    loadings: list[cases.Loading],
    moves: bool,
    has_plant: bool,
    path: list[str],
) -> Iterator[tuple[str, cases.CaseTask]]:
    for each in loadings:
        yield each.name, cases.CaseTask(cases.held(data, each, False, has_plant), each.tick, path)
    if moves:
        yield cases.PROFILES, cases.CaseTask(data, None, [])
    for each in loadings:
        yield (
            f"trip at {each.name}",
            cases.CaseTask(cases.held(data, each, True, has_plant), each.tick, []),
        )


def _path_to_plant(setup: Setup) -> dict[str, float]:
    """The buses from the source to the plant's furthest, each with its ohms from the source."""
    closed = setup.stages[0].feeder.switching.closed
    route = shortest_routes(setup.feeder, line_ohms(setup.feeder), closed)
    buses = {setup.units[plant[0]].port.bus for plant in plants(setup)} & route.keys()
    if not buses:
        raise InputError(f"the group {NAME} has no supply at the start; close a switch, or move it")
    path = [max(sorted(buses), key=lambda bus: route[bus][0])]
    while route[path[-1]][1] not in path[-2:]:
        path.append(route[path[-1]][1])
    return {bus: route[bus][0] for bus in reversed(path)}


def _assumptions(setup: Setup, loadings: list[cases.Loading]) -> Iterator[Assumption]:
    for each in assumptions(setup):
        if each.topic == "Load":
            yield from (Assumption(x.name.capitalize(), x.words, x.is_default) for x in loadings)
        if each.topic not in ("Load", "Span"):
            yield each
        elif setup.changes_in_time:
            yield Assumption(f"{each.topic} {cases.PROFILES}", each.text, each.is_default)
    most = setup.scenario.limits.voltage_change_percent
    text = (
        f"At light and peak load the plant gives its full kW, for {lasting(cases.HELD_S)}. "
        f"When it trips, the voltage may step by {most or cases.STEP_PERCENT:g}%."
    )
    yield Assumption("Cases", text, most is None)


def _not_assessed(setup: Setup, rows: list[dict[str, Any]], outcomes: Any) -> Iterator[str]:
    judged = {row["criterion"] for row in rows if row["limit"] is not None}
    if (cases.PROFILES, AFTER) not in outcomes:
        yield "Clouds and the course of the load, with their tap operations: there is no profile"
    if "loading" not in judged:
        yield "Loading: no branch that carries any load has a rating of its own"
    if setup.scenario.feeder.regulators != "auto" and setup.feeder.regulators:
        yield "The regulators' answer to the plant: they do not move here"
    if unset := [x for x in ("unbalance", "tap_operations", "curtailment") if x not in judged]:
        yield f"{', '.join(unset).replace('_', ' ').capitalize()}: no limit is set or applies"
    found = (
        x for (_, variant), row in outcomes.items() for x in row["findings"] if variant == AFTER
    )
    yield from dict.fromkeys(
        x["sentence"].removesuffix(".") for x in found if x["kind"] == "unchecked"
    )


def _variants_text(variants: Mapping[str, Changes]) -> str:
    return "".join(
        f"{line}\n" for line in toml_pairs({k: dotted(k, keys) for k, keys in variants.items()})
    )
