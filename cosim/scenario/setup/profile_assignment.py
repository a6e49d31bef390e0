"""Which profile each inverter, each load and the source follow."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from agents.equipment.converter import kvar_per_kw
from cosim.profiles.channels import CONSTANT, Drive, plain_scale
from cosim.profiles.keys import Profile
from cosim.profiles.matching import Follower
from cosim.profiles.shapes import shape_name
from cosim.scenario.files import map_profiles
from cosim.scenario.schema import Scenario
from cosim.scenario.setup import pv_and_storage
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.model_pv_systems import follows_model
from cosim.scenario.setup.pv_and_storage import Resource
from cosim.scenario.setup.source_shapes import source_channels
from feeders.errors import InputError, some
from feeders.io.catalog import find_file
from feeders.io.document import Document, Place
from feeders.model import Complexes, Feeder, Integers, Load
from feeders.pandapower.injections import ROW_LEFT_OUT
from feeders.settings import Following


@dataclass
class ProfileAssignment:
    drive: Drive
    sun: Integers
    """A channel for each inverter; likewise for each load's P and Q, and for the source."""
    load_p: Integers
    load_q: Integers
    load_kva: Complexes
    """The kW and kvar that each load's channels multiply."""
    export: Integers
    """For each inverter, the channel of its export limit."""
    source: int = CONSTANT
    resources: list[Resource] = field(default_factory=list)
    sources: tuple[int, ...] = ()
    """A further channel for each source, if they move apart."""

    @property
    def is_constant(self) -> bool:
        heat = (resource.temperature for resource in self.resources)
        most = (each.max(initial=CONSTANT) for each in (self.sun, self.load_p, self.export))
        channels = (self.source, *most, *heat)
        return bool(max(channels) == CONSTANT and not self.sources)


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


def with_own_shapes(scenario: Scenario) -> Scenario:
    """PV systems that do as their model says also follow its shapes, when the loads do."""
    profile = scenario.feeder.load_profile
    if not (profile and profile.shape):
        return scenario
    groups = (
        g.model_copy(update={"profile": profile}) if follows_model(g) and not g.profile else g
        for g in scenario.inverters
    )
    return scenario.model_copy(update={"inverters": tuple(groups)})


def with_nominal_kw(scenario: Scenario, units: Sequence[Unit]) -> tuple[Unit, ...]:
    """A profile in kW is held as shares of `kw`, which a model saved at night does not give."""
    in_kw = [bool(g.profile and g.profile.in_kw and g.kw is None) for g in scenario.inverters]
    return tuple(
        replace(u, kw=u.kva) if in_kw[u.group] and u.entry.replaces and not u.kw else u
        for u in units
    )


def assign_profiles(
    document: Document, scenario: Scenario, feeder: Feeder, units: Sequence[Unit], taken: set[int]
) -> ProfileAssignment:
    assigner, settings = _Assigner(scenario, feeder, units, taken), scenario.feeder
    faulty = {place for place, _ in document.faults}
    if ("run", "duration") in faulty:
        return assigner.profiles
    place: Place
    for number, members in groupby(range(len(units)), lambda i: units[i].group):
        # The phases of one entry share a column, as they share a rating.
        entries = [list(phases) for _, phases in groupby(members, lambda i: id(units[i].entry))]
        if (place := ("inverters", number, "profile")) not in faulty:
            with document.at(*place):
                assigner.sunshine(scenario.inverters[number].profile, entries)
        limit, place = scenario.inverters[number].export_limit_kw, (*place[:2], "export_limit_kw")
        if isinstance(limit, Profile) and place not in faulty:
            with document.at(*place):
                assigner.export_limits(limit, entries)
    if (place := ("feeder", "load_profile")) not in faulty:
        with document.at(*place):
            assigner.loads(settings.load_profile)
    if settings.source_profile and (place := ("feeder", "source_profile")) not in faulty:
        with document.at(*place):
            assigner.source(settings.source_profile)
    return assigner.profiles


class _Assigner:
    def __init__(
        self, scenario: Scenario, feeder: Feeder, units: Sequence[Unit], taken: set[int]
    ) -> None:
        self._scenario, self._feeder, self._units, self._taken = scenario, feeder, units, taken
        self._drive = Drive(feeder, scenario.run, scenario.grid.period)
        sun, load_p, load_q = (
            np.full(count, CONSTANT) for count in (len(units), *[len(feeder.loads)] * 2)
        )
        nominal = np.array([complex(load.kw, load.kvar) for load in feeder.loads], dtype=complex)
        self._left_out = Counter(x.element for x in feeder.unmodelled if x.setting == ROW_LEFT_OUT)
        self.profiles = ProfileAssignment(self._drive, sun, load_p, load_q, nominal, sun.copy())

    def sunshine(self, profile: Profile | None, entries: list[list[int]]) -> None:
        firsts = [self._units[entry[0]] for entry in entries]
        systems = [unit.entry.replaces for unit in firsts]
        channels = heat = [CONSTANT] * len(entries)
        if profile and profile.shape:
            channels = [self._own_shape(profile, system) for system in systems]
            heat = [self._temperature(profile, system) for system in systems]
            bare = [u.name for u, *own in zip(firsts, channels, heat, strict=True) if max(own) < 0]
            is_inherited = profile == self._scenario.feeder.load_profile and all(systems)
            self._note_bare(profile, bare, len(bare) < len(entries) or is_inherited)
        elif profile:
            role = "battery" if firsts[0].battery else "sun"
            number = firsts[0].group
            takes_all = self._scenario.inverters[number].buses == "pvsystems"
            followers = [_follower(u, self._left_out if takes_all else Counter()) for u in firsts]
            channels = self._drive.assign(
                profile, role, followers, f"inverters[{number + 1}].profile"
            ).power
        for entry, unit, channel, temperature in zip(entries, firsts, channels, heat, strict=True):
            self.profiles.sun[entry] = channel
            if unit.nameplate.has_panels and (pv := unit.entry.pv):
                members = range(entry[0], entry[-1] + 1)
                panels = Resource(pv_and_storage.panel_state(pv), pv, channel, temperature, members)
                self.profiles.resources.append(panels)

    def export_limits(self, profile: Profile, entries: list[list[int]]) -> None:
        """Each that matches a column gets all its kW."""
        if profile.shape or profile.synthetic or profile.scale == "peak" or profile.shared:
            raise InputError("must be a number, or a file or values with each customer's own kW")
        firsts = [self._units[entry[0]] for entry in entries]
        followers = [_follower(unit, Counter())._replace(kw=1.0) for unit in firsts]
        in_kw = profile.model_copy(
            update={
                "in_kw": True,
                "shared": False,
                "interpolation": profile.interpolation or "steps",
            }
        )
        key = f"inverters[{firsts[0].group + 1}].export_limit_kw"
        channels = self._drive.assign(in_kw, "limit", followers, key).power
        for entry, channel in zip(entries, channels, strict=True):
            self.profiles.export[entry] = channel

    def loads(self, profile: Profile | None) -> None:
        profiles, loads = self.profiles, self._feeder.loads
        free = [i for i in range(len(loads)) if i not in self._taken]
        if profile and profile.shape:
            for i in free:
                self._follow_shape(profile, i, loads[i])
            if not self._scenario.feeder.source_profile:
                profiles.source, profiles.sources = source_channels(
                    self._drive, self._feeder, profile
                )
            bare = [
                loads[i].name
                for i in free
                if loads[i].kind == "load"
                and profiles.load_p[i] == CONSTANT
                and profile.shape not in loads[i].shapes
            ]
            is_scaled = any(x.following and profile.shape in x.following.scales for x in loads)
            self._note_bare(profile, bare, is_scaled or not profiles.is_constant)
            return
        if profile:
            chosen = [i for i in free if loads[i].kind == "load"]
            followers = [
                Follower((x.name, f"load.{x.name}", x.bus), x.bus, x.kw, self._left_out[x.name])
                for x in map(loads.__getitem__, chosen)
            ]
            channels = self._drive.assign(profile, "load", followers, "feeder.load_profile")
            profiles.load_p[chosen] = profiles.load_q[chosen] = channels.power
            for place, i in enumerate(chosen if profile.in_kw else ()):
                if not loads[i].kw:  # so it has no power factor to keep
                    profiles.load_kva.real[i], profiles.load_q[i] = 1.0, CONSTANT
                if place in channels.kvar:
                    profiles.load_kva.imag[i], profiles.load_q[i] = 1.0, channels.kvar[place]
        for i in free:
            unit, duration_s = loads[i].storage, self._scenario.run.duration
            if unit and pv_and_storage.may_run_out(unit, loads[i].kw, duration_s):
                self._add(i, Resource(pv_and_storage.storage_state(unit, False), unit, CONSTANT))

    def source(self, profile: Profile) -> None:
        if profile.shape:
            found = source_channels(self._drive, self._feeder, profile, plain_scale(profile))
            self.profiles.source, self.profiles.sources = found
            self._note_bare(profile, [], found != (CONSTANT, ()))
        else:
            follower = Follower(["source"], self._feeder.source.bus, 1.0)
            channels = self._drive.assign(profile, "source", [follower], "feeder.source_profile")
            (self.profiles.source,) = channels.power

    def _follow_shape(self, profile: Profile, i: int, load: Load) -> None:
        profiles, level = self.profiles, self._own_shape(profile, load)
        if load.storage:
            return self._add(
                i, Resource(pv_and_storage.storage_state(load.storage, True), load.storage, level)
            )
        if load.pv and load.pv.irradiance is not None:
            heat = self._temperature(profile, load)
            if max(level, heat) != CONSTANT:
                self._add(i, Resource(pv_and_storage.panel_state(load.pv), load.pv, level, heat))
            return None
        name, following = shape_name(load.shapes, profile.shape), load.following or Following()
        kw, kvar, ratio = load.kw, load.kvar, 0.0
        if name and self._feeder.shapes[name].actual and not load.pv:
            kw = kvar = 1.0 if load.kind == "load" else -1.0
            ratio = load.kvar / load.kw if load.kw else 0.0
            ratio = kvar_per_kw(following.actual_power_factor) if load.following else ratio
        scale = following.scales.get(profile.shape or "", 1.0)
        profiles.load_p[i], profiles.load_kva[i] = level, complex(scale * kw, load.kvar)
        if not following.fixed_kvar:
            profiles.load_q[i] = self._own_shape(profile, load, ratio)
            profiles.load_kva[i] = scale * complex(kw, kvar)
        return None

    def _add(self, i: int, resource: Resource) -> None:
        """The load then draws minus what the resource delivers."""
        profiles, outputs = self.profiles, (self._drive.blank(), self._drive.blank())
        converter = pv_and_storage.converter_state(self._feeder.loads[i], resource.settings)
        profiles.resources.append(resource._replace(load=i, converter=converter, outputs=outputs))
        (profiles.load_p[i], profiles.load_q[i]), profiles.load_kva[i] = outputs, -1 - 1j

    def _own_shape(self, profile: Profile, load: Load | None, ratio: float | None = None) -> int:
        if load is None:
            return CONSTANT
        lead_s = load.following.lead_s.get(profile.shape or "", 0.0) if load.following else 0.0
        name = shape_name(load.shapes, profile.shape)
        return self._drive.shape(profile, name, plain_scale(profile), lead_s, ratio)

    def _temperature(self, profile: Profile, system: Load | None) -> int:
        pv = system.pv if system else None
        names = pv.temperature_shapes if pv and pv.derating else {}
        return self._drive.shape(profile, shape_name(names, profile.shape), 1.0)

    def _note_bare(self, profile: Profile, names: list[str], is_used: bool) -> None:
        if not is_used:
            raise InputError(f"nothing here has a {profile.shape} shape; name a file instead")
        if names:
            self._drive.note(
                f"these have no {profile.shape} shape, and stay constant: {some(names)}"
            )


def _follower(unit: Unit, left_out: Counter[str]) -> Follower:
    system, kw = unit.entry.replaces, unit.kw / unit.share
    names = [unit.name, unit.port.bus] if unit.share == 1 else [unit.port.bus, unit.name]
    if not system:
        return Follower(names, unit.port.bus, kw)
    if unit.nameplate.has_panels and system.pv:
        kw = pv_and_storage.panel_state(system.pv).kw_per_sun
    names += [system.name, system.name.partition(".")[2]]
    return Follower(names, unit.port.bus, kw, left_out[system.name], system.name)
