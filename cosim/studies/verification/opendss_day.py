"""OpenDSS's side of a comparison, put in the order of our own nodes, loads and devices."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosim.progress import progress_bar
from cosim.scenario.setup.regulators_and_capacitors import Device
from cosim.scenario.setup.resolved import Setup
from cosim.studies.verification.cosim_day import Moment, banks
from feeders.model import Feeder
from feeders.opendss.importer import run_engine

_DAMPINGS = (0.0, 0.2, 0.05)
"""The first is the model's own."""


def run_opendss(
    path: Path,
    asked: dict[str, Any],
    file: Path,
    damping: float | None,
    progress: bool,
    may_give_up: bool = False,
) -> dict[str, Any]:
    job = {"asked": asked, "damping": damping, "file": str(file), "may_give_up": may_give_up}
    with progress_bar("OpenDSS", 1.0, progress) as show:

        def watch(place: str) -> None:
            if found := re.search(r"at step (\d+) of ([1-9]\d*)$", place):
                show(int(found[1]) / int(found[2]))

        return run_engine(path, job, watch)


def run_closely(path: Path, asked: dict[str, Any], file: Path, progress: bool) -> dict[str, Any]:
    """Its InvControls are made to converge closely, with more damping if they need it."""
    for damping in _DAMPINGS:
        answer = run_opendss(path, asked, file, damping, progress, may_give_up=True)
        if not answer["unsettled"]:
            return answer
    return run_opendss(path, asked, file, _DAMPINGS[0], progress)


def operations(answer: dict[str, Any], kind: str) -> int:
    """Of all its transformers or capacitors, also those that we do not move."""
    return round(sum(n for name, n in answer["devices"].items() if name.startswith(f"{kind}.")))


def device_name(feeder: Feeder, device: Device) -> str:
    if device.regulator is None:
        return f"capacitor.{device.name}"
    regulator = feeder.regulators[device.regulator]
    return f"{regulator.name}/{regulator.winding[1] + 1}" if regulator.winding else regulator.name


def element_names(feeder: Feeder, answer: dict[str, Any]) -> list[str]:
    """In the order of `Moment.kva`."""
    sources = [name for name in answer["elements"] if name.startswith("vsource.")]
    capacitors = [f"capacitor.{name}" for name in banks(feeder)]
    return [*sources, *(load.full_name for load in feeder.loads), *capacitors]


def course(setup: Setup, answer: dict[str, Any], file: Path) -> Iterator[Moment]:
    """A node that OpenDSS does not have is dead, and a bank that it has disabled is off."""
    feeder, nodes, elements = setup.feeder, answer["nodes"], answer["elements"]
    first_device = len(nodes) + 2 * len(elements)
    width = first_device + len(answer["devices"])

    def places(theirs: list[str], ours: list[str], missing: int) -> np.ndarray:
        index = {name: k for k, name in enumerate(theirs)}
        return np.array([index.get(name, missing) for name in ours], dtype=np.int64)

    at_nodes = places(nodes, list(feeder.nodes), width)
    at_loads = places(elements, element_names(feeder, answer), len(elements))
    names = [device_name(feeder, device) for device in setup.devices]
    at_devices = first_device + places(list(answer["devices"]), names, len(answer["devices"]))
    unsettled = {*answer["unsettled"], *answer["unsolved"]}
    with file.open("rb") as rows:
        for step in range(answer["plan"]["steps"]):
            row = np.append(np.nan_to_num(np.fromfile(rows, count=width)), 0.0)
            positions = row[at_devices]
            kva = np.append(row[len(nodes) : first_device].view(complex), 0)[at_loads]
            yield Moment(
                row[at_nodes] / 1000 / feeder.base_kv, kva, positions, step not in unsettled
            )
