"""Which profile each inverter, each load and the source follow."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.profiles.drive import CONSTANT, Drive, Follower
from cosim.scenario.files import map_profiles
from cosim.scenario.profile import Profile
from cosim.scenario.schema import Scenario
from cosim.study.fleet import Unit
from feeders.io.catalog import find_file
from feeders.io.document import Document, Place
from feeders.model import Feeder, Integers


class Driving(NamedTuple):
    drive: Drive
    sun: Integers
    """A channel for each inverter; likewise for each load's P and Q, and for the source."""
    load_p: Integers
    load_q: Integers
    source: int

    @property
    def is_constant(self) -> bool:
        return max(self.source, self.sun.max(initial=-1), self.load_p.max(initial=-1)) == CONSTANT


def locate_profiles(
    document: Document, scenario: Scenario, folder: Path, files: list[Path]
) -> Scenario:
    """Give each profile's file its full path, and add it to `files`."""

    def located(place: Place, profile: Profile) -> Profile:
        with document.at(*place):
            if profile.file is not None:
                changed = {place, (*place, "file")} & document.overridden.keys()
                files.append(find_file("profile", profile.file, {}, Path() if changed else folder))
                return profile.model_copy(update={"file": str(files[-1].resolve())})
        return profile

    return map_profiles(scenario, located)


def assign_profiles(
    document: Document, scenario: Scenario, feeder: Feeder, units: Sequence[Unit], taken: set[int]
) -> Driving:
    drive, settings = Drive(feeder, scenario.run), scenario.feeder
    faulty = {place for place, _ in document.faults}
    sun, source = np.full(len(units), CONSTANT), CONSTANT
    load_p, load_q = np.full((2, len(feeder.loads)), CONSTANT)
    if ("run", "duration") in faulty:
        return Driving(drive, sun, load_p, load_q, source)

    for number, members in groupby(enumerate(units), lambda pair: pair[1].group):
        profile, place = scenario.inverters[number].profile, ("inverters", number, "profile")
        if profile and place not in faulty:
            # The phases of one entry share a column, as they share a rating.
            entries = [
                list(phases) for _, phases in groupby(members, lambda pair: id(pair[1].entry))
            ]
            with document.at(*place):
                channels = drive.assign(
                    profile, "sun", [_follower(entry[0][1]) for entry in entries]
                )
                for entry, channel in zip(entries, channels, strict=True):
                    sun[[i for i, _ in entry]] = channel

    if settings.load_profile and ("feeder", "load_profile") not in faulty:
        shaped = settings.load_profile.shape is not None
        chosen = [
            i
            for i, load in enumerate(feeder.loads)
            if load.kind == "load" or (shaped and load.shapes and i not in taken)
        ]
        loads = [feeder.loads[i] for i in chosen]
        followers = [Follower((x.name, f"load.{x.name}", x.bus), x.bus, x.kw, x) for x in loads]
        with document.at("feeder", "load_profile"):
            load_p[chosen] = load_q[chosen] = drive.assign(settings.load_profile, "load", followers)
            if shaped:
                load_q[chosen] = drive.assign(
                    settings.load_profile, "load", followers, reactive=True
                )
    if settings.source_profile and ("feeder", "source_profile") not in faulty:
        with document.at("feeder", "source_profile"):
            follower = Follower(["source"], feeder.source.bus, 1.0)
            (source,) = drive.assign(settings.source_profile, "source", [follower])
    return Driving(drive, sun, load_p, load_q, source)


def _follower(unit: Unit) -> Follower:
    system = unit.entry.replaces
    names = [unit.name, unit.port.bus] if unit.share == 1 else [unit.port.bus, unit.name]
    names += [system.name, system.name.partition(".")[2]] if system else []
    return Follower(names, unit.port.bus, unit.kw / unit.share, system)
