"""`cosim federate`: a run that exchanges values with other simulators at every period."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from agents.ticks import to_seconds
from cosim.engine.base import Engine
from cosim.engine.readout import Readout
from cosim.engine.running import give_warnings, new_engine
from cosim.errors import FederationError, warn
from cosim.federation.configuration import ConfigLike, Configuration, configuration
from cosim.federation.membership import Membership
from cosim.recording.folders.folder import claim_for_run, stored_form
from cosim.recording.folders.output_folder import OutputFolder, owned
from cosim.recording.folders.run_data import RunData
from cosim.result import Result
from cosim.scenario.files import ScenarioLike, map_profiles
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.simulation import outcome, run_into, supervised
from feeders.errors import InputError

_PLAUSIBLE_PU = (0.1, 2.0)


def federate(
    scenario: ScenarioLike,
    config: ConfigLike,
    out: str | os.PathLike[str] | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
) -> Result:
    """Run a scenario as a member of a HELICS federation. `config` is a TOML file or a dict.

    If a partner is missing or leaves, it raises `RunError`, whose `result` is the run so far.
    """
    setup = prepare(scenario, changes)
    settings, nodes = configuration(config, setup)
    period_s = setup.scenario.grid.period
    if settings.subscribe.source_voltage:  # a profile, whose values the partner will give
        # Profiles with the same text share one saved file, so this one is spelt as no other is.
        blank = {"csv": "1.000000000\n" * 2, "step": period_s, "start": 0}
        blank |= {"interpolation": "steps", "after_end": "hold"}
        inputs, setup = setup.inputs, prepare(setup.scenario, {"feeder.source_profile": blank})
        setup.inputs[:] = {*inputs, *setup.inputs}
        understood = setup.profiles.drive.understood
        understood[:] = [x for x in understood if x.key != "feeder.source_profile"]
    engine = new_engine(setup)
    engine.is_coupled = True
    if out is None:
        engine.recorder.check_fits_in_memory(engine.end)
    with (
        owned(out, "run", force, setup.inputs) as folder,
        closing(Membership(settings, period_s)) as membership,
    ):
        if folder:
            claim_for_run(folder, setup, report)
        give_warnings(engine)
        exchange = _Exchange(engine, settings, nodes, membership)
        advance = partial(supervised, engine, engine.end, progress, advance=exchange.run)
        data, error = run_into(engine, folder, report, advance)
        if exchange.levels[1:]:
            data = _with_source_levels(data, exchange.levels, folder)
    return outcome(data, error)


def _with_source_levels(data: RunData, levels: list[float], folder: OutputFolder | None) -> RunData:
    """In place of the blank profile, so that the scenario repeats the run."""
    blank, text = data.scenario.feeder.source_profile, "".join(f"{x!r}\n" for x in levels)
    for name, profile in stored_form(data.scenario)[1].items():
        if folder and profile == blank:
            folder.write(name, text)
    scenario = map_profiles(
        data.scenario, lambda _, x: x.model_copy(update={"csv": text}) if x is blank else x
    )
    return replace(data, scenario=scenario)


class _Exchange:
    def __init__(
        self, engine: Engine, config: Configuration, nodes: list[int], membership: Membership
    ) -> None:
        self._engine, self._config, self._nodes = engine, config, nodes
        self._membership, self._level = membership, 1.0
        self.levels: list[float] = []
        """Of the source's profile, in each period so far."""

    def run(self, end: int) -> None:
        engine, membership, out = self._engine, self._membership, self._config.publish
        membership.tend, readout = engine.env.tend, Readout(engine)
        try:
            membership.enter()
            for tick in (ticks := range(0, end + 1, engine.period)):
                if tick:
                    membership.go_to(to_seconds(tick), tick == ticks[-1])
                self._take_in(to_seconds(tick))
                engine.advance(tick)
                membership.publish(out.load, 1000 * readout.head_kva)
                membership.publish(out.readings, out.readings and readout.readings.tolist())
                for key, node in zip((out.voltages or {}).values(), self._nodes, strict=True):
                    membership.publish(key, float(engine.core.solver.voltage_pu[node]))
        finally:  # the partners need not wait for the report
            membership.close()
        engine.advance(end)
        engine.recorder.journal.warnings += (silences := list(self._silences()))
        warn(silences)

    def _take_in(self, time_s: float) -> None:
        engine, keys = self._engine, self._config.subscribe
        if (volts := self._membership.news("source_voltage", time_s)) is not None:
            pu = volts / (nominal := _nominal_volts(engine.setup))
            if not _PLAUSIBLE_PU[0] <= pu <= _PLAUSIBLE_PU[1]:
                raise FederationError(
                    f"{keys.source_voltage!r} is {volts:.6g} V, and the source's nominal is "
                    f"{nominal:.6g} V; publish the voltage from line to neutral, with its unit"
                )
            self._level = pu / engine.setup.initial.feeder.source_pu
            engine.core.bank.channels["scale"][engine.setup.profiles.source] = self._level
        self.levels += [self._level] * bool(keys.source_voltage)
        for role in ("q_kvar", "p_kw"):
            if (values := self._membership.news(role, time_s)) is not None:
                try:
                    engine.command(**{"q_kvar": None, "p_kw": None, role: values})
                except InputError as error:
                    raise FederationError(f"in {getattr(keys, role)!r}, {error}") from None

    def _silences(self) -> Iterator[str]:
        membership, run = self._membership, self._engine.setup.scenario.run
        for role, key in self._config.subscribe:
            time_s = membership.heard_at.get(role, -1)
            if key and time_s < 0:
                yield f"nothing was ever published under {key!r}, so it had no effect"
            elif key and membership.has_deaf_partners and time_s < 0.9 * run.duration:
                yield f"the last value of {key!r} came at {time_s:g} s, and was held to the end"


def _nominal_volts(setup: Setup) -> float:
    """From line to neutral."""
    source = setup.feeder.source
    neutrals = (0, *setup.feeder.buses[source.bus].neutrals)
    is_between_lines = setup.feeder.single_phase or source.ports[0].other not in neutrals
    return float(1000 * abs(source.emf_kv[0]) / 3 ** (0.5 * is_between_lines))
