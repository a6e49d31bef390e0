"""Every run of a sweep, checked before the first one starts."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any

from cosim.engine.choice import saving_s
from cosim.progress import progress_bar
from cosim.scenario.files import ScenarioLike
from cosim.scenario.inverter_keys import Group
from cosim.scenario.schema import Event
from cosim.scenario.setup.assumptions import assumptions
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.studies.driver.worker_inputs import Packer, WorkerInputs
from feeders.errors import InputError
from feeders.io.document import Document
from feeders.limits import MOST_RUNS
from feeders.pandapower.python_net import held_net

Changes = Mapping[str, Any]
_MOST_PROBLEMS = 20
_MOST_FAILURES = 100  # one slip can fail every run, with the same words


@dataclass(frozen=True)
class Case:
    labels: dict[str, Any]
    """The first columns of its row."""
    key: str
    """A digest of everything that decides its result."""
    earlier_key: str
    """That of the same run in a folder from before feeders had ratings."""
    scenario: dict[str, Any]
    """Its files are named by their places among the worker's inputs."""
    saving_s: float
    """By the compiled engine."""
    assumptions: list[dict[str, Any]]


@dataclass(frozen=True)
class Plan:
    title: str
    axes: list[str]
    cases: list[Case]
    payload: WorkerInputs
    inputs: set[Path]
    notes: list[str]
    base: Setup
    """Without the changes of any run; or that of the first, if it cannot do without them."""


def make_plan(
    source: ScenarioLike,
    common: Changes,
    vary: Mapping[str, Iterable[Any]],
    variants: Mapping[str, Changes],
    seeds: int,
    progress: bool,
) -> Plan:
    values = {key: _levels(key, given) for key, given in vary.items()}
    total = max(len(variants), 1) * prod(map(len, values.values())) * seeds
    if total > MOST_RUNS:
        is_cut = total > 10**18 or any(len(levels) > MOST_RUNS for levels in values.values())
        count = "too many" if is_cut else f"{total:,}"
        raise InputError(f"the sweep has {count} runs, over the limit of {MOST_RUNS:,}; split it")
    for name, variant in variants.items():
        if twice := values.keys() & dotted(name, variant):
            raise InputError(f"variant {name!r} sets {min(twice)}, which is also varied; keep one")

    packer, cases, title, failures = Packer(), [], "", 0
    base: Setup | None = None
    inputs, notes, problems = set[Path](), dict[str, None](), dict[str, str]()
    with progress_bar("Checking", total, progress) as show:
        for name, *chosen in product(variants or [""], *values.values()):
            varied = dict(zip(values, chosen, strict=True))
            labels = ({"variant": name} if variants else {}) | {
                k: _label(v) for k, v in varied.items()
            }
            changes = in_layers(common, dotted(name, variants.get(name, {})), varied)
            try:
                for _ in range(seeds):
                    setup = prepare(source, changes)
                    seed, title = setup.scenario.run.seed, title or setup.scenario.title or ""
                    assumed, base = list(map(asdict, assumptions(setup))), base or setup
                    cases.append(
                        Case(labels | {"seed": seed}, *packer.add(setup), saving_s(setup), assumed)
                    )
                    inputs.update(setup.inputs)
                    notes |= dict.fromkeys(setup.notes)
                    changes["run.seed"] = seed + 1
                    show(len(cases))
            except InputError as error:
                case = ", ".join(f"{key} = {value}" for key, value in labels.items())
                for problem in error.problems:
                    problems.setdefault(problem, f"{problem} (with {case})" if case else problem)
                failures += 1
                if len(problems) >= _MOST_PROBLEMS or failures >= _MOST_FAILURES:
                    break
    if problems:
        raise InputError(*problems.values())
    axes = ["variant"] * bool(variants) + list(values)
    with suppress(InputError):
        base = prepare(source, common)
    assert base is not None
    return Plan(title, axes, cases, packer.payload, inputs | {*base.inputs}, list(notes), base)


def read_variants(path: Path) -> dict[str, Changes]:
    if not path.is_file():
        raise InputError(f"--variants {path}: no such file; check the path")
    data = Document.read(path).data
    if not data or not all(isinstance(changes, dict) for changes in data.values()):
        raise InputError(f"{path}: give each variant a [name], and then its keys")
    return data


def in_layers(*layers: Changes) -> dict[str, Any]:
    """Changes apply in order, so a key that is given again moves to the end."""
    merged: dict[str, Any] = {}
    for key, value in (item for layer in layers for item in layer.items()):
        merged.pop(key, None)
        merged[key] = value
    return merged


def dotted(name: str, changes: Changes) -> dict[str, Any]:
    """TOML turns `inverters.delay = 1` into a table, which must not replace the whole section."""
    if not isinstance(changes, Mapping):
        raise InputError(f"variant {name!r} must map keys to values, as {{'grid.model': 'ac'}}")

    def is_section(key: str, table: Changes) -> bool:
        if key.endswith("profile"):
            return not table.keys() & {"file", "values", "csv", "synthetic", "shape"}
        first, *rest = key.split(".")
        is_row = first in ("inverters", "events") and len(rest) == 1
        return (
            not rest
            or rest[-1] == "set"
            or "controls" in rest
            or (is_row and rest[0] not in Group.model_fields | Event.model_fields)
        )

    flat: dict[str, Any] = {}
    for key, value in changes.items():
        if isinstance(value, Mapping) and is_section(key, value):
            flat |= dotted(name, {f"{key}.{inner}": v for inner, v in value.items()})
        else:
            flat[key] = value
    return flat


def _levels(key: str, given: Iterable[Any]) -> list[Any]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"vary {key}: give a list of values, not {given!r}")
    levels = list(islice(given.tolist() if hasattr(given, "tolist") else given, MOST_RUNS + 1))
    if not levels:
        raise InputError(f"vary {key}: the list is empty; give some values")
    if len(set(map(_label, levels))) < len(levels):
        raise InputError(f"vary {key}: a value is listed twice; keep one")
    return levels


def _label(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return value
    if net := held_net(value):
        return repr(net)
    if value is None or isinstance(value, Path):
        return str(value or "default")
    return json.dumps(value, default=str, ensure_ascii=False)
