"""A design as other programs read it, and what the user must know of how far they follow it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from cosim.scenario.schema import FeederSettings
from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.resolved import Setup
from cosim.studies.tuning.accounting import Account, Omission, omissions
from cosim.studies.tuning.invcontrols import SCRIPT, InvControls, can_spell
from cosim.studies.tuning.script_check import AGREEMENT_PU, Gap, compare
from cosim.studies.tuning.settings_files import SINGLE_PHASE, settings_text
from feeders.errors import InputError, PowerFlowError, some
from feeders.loading import feeder_format

FIXED_FILES = (SCRIPT, *SINGLE_PHASE)
"""Beside these, each inverter has the file that `units_of` names."""
SETTINGS = "the settings files"
_MOST_GAPS = 3


class Exports(NamedTuple):
    texts: dict[str, str]
    """By the name of each file."""
    warnings: list[str | Omission]
    agreement: str = ""
    """What the check in OpenDSS has shown, if it found no difference."""


def units_of(setup: Setup, inverters: Sequence[int]) -> dict[str, list[Unit]]:
    """The phases that act as one, by the name of their settings file."""
    gangs, taken, found = defaultdict(list), Counter[str](), {}
    for unit in (setup.units[i] for i in inverters):
        gangs[unit.leader].append(unit)
    for leader, units in gangs.items():
        stem = "inverter-" + re.sub(r"[^a-z0-9._-]", "_", leader.lower())[:100]
        taken[stem] += 1
        found[f"settings/{stem}{f'~{taken[stem]}' if taken[stem] > 1 else ''}.csv"] = units
    return found


def curves_table(gangs: dict[str, list[Unit]]) -> pd.DataFrame:
    """The points are where they really lie, with the centre added."""
    rows = []
    for file, (unit, *others) in gangs.items():
        row: dict[str, Any] = {
            "inverter": unit.name,
            "kva": unit.kva * (1 + len(others)),
            "v_ref": unit.v_ref,
        }
        for k, (v, q) in enumerate(unit.settings.volt_var or (), 1):
            row |= {f"v{k}_pu": round(v + unit.v_ref - 1, 6), f"q{k}": q}
        rows.append(row | {"response_time_s": unit.settings.response_time, "file": file})
    return pd.DataFrame(rows)


def export(setup: Setup, gangs: dict[str, list[Unit]]) -> Exports:
    accounts = {name: Account(setup, units) for name, units in gangs.items()}
    texts = {name: settings_text(setup, account) for name, account in accounts.items()}
    script = _script(setup, list(gangs.values()))
    warnings = [*script.warnings, *omissions(SETTINGS, accounts.values())]
    if setup.scenario.events:
        warnings.append("the exports have the inverters as they start, without the events")
    return Exports(texts | SINGLE_PHASE | script.texts, warnings, script.agreement)


def _script(setup: Setup, gangs: list[list[Unit]]) -> Exports:
    if setup.feeder.single_phase:
        why = "a single-phase equivalent has no OpenDSS model"
        return Exports({}, [f"{why}, so {SCRIPT} is not written"])
    accounts = [Account(setup, units) for units in gangs if all(map(can_spell, _names(units[0])))]
    path, is_file = setup.loaded.path, isinstance(setup.scenario.feeder.source, str)
    has_model = is_file and feeder_format(path) == "opendss"
    script = InvControls(setup, accounts, path if has_model else None)
    found, agreement = _checked(setup, script) if has_model else ([_unchecked(script)], "")
    found += _left_out(setup, gangs, script)
    return Exports({SCRIPT: script.text}, [*found, *omissions(SCRIPT, accounts)], agreement)


def _names(unit: Unit) -> list[str]:
    """All that the script takes over from the feeder's files."""
    names, system = [unit.port.name], unit.entry.replaces
    if system and system.pv:
        names += [system.name, system.pv.controller or "", *(x.bus for x in system.pv.monitored)]
    return list(filter(None, names))


def _unchecked(script: InvControls) -> str:
    said = f"{SCRIPT} was not checked in OpenDSS, as the feeder is not an OpenDSS model"
    if buses := [port.bus for port in script.monitored]:
        said += f"; its MonBus is right if your model lists the nodes of {some(buses, 3)} in order"
    return said


def _checked(setup: Setup, script: InvControls) -> tuple[list[str], str]:
    try:
        gaps = list(compare(setup, script))
    except PowerFlowError:
        why = "we find no rest for the model in full sun"
        return [f"{SCRIPT} was not checked in OpenDSS, as {why}"], ""
    except InputError as error:
        return [f"{SCRIPT} fails after your model in OpenDSS: {error}"], ""
    # One inverter that is wrong moves every voltage, so those whose power differs most come first.
    if wrong := sorted((gap for gap in gaps if not gap.agrees), key=lambda gap: -gap.share):
        worst = {gap.inverter: gap for gap in reversed(wrong)}
        names = list(dict.fromkeys(gap.inverter for gap in wrong))
        figures = "; ".join(_in_figures(worst[name]) for name in names[:_MOST_GAPS])
        return [f"in OpenDSS, {SCRIPT} differs from the design at {some(names)}: {figures}"], ""
    said = f"{SCRIPT} was solved in OpenDSS, and gives the design's rest to {AGREEMENT_PU:g} pu."
    return [], said if gaps else ""


def _in_figures(gap: Gap) -> str:
    theirs, ours = (
        f"{s.real:.5g} kW and {s.imag:.5g} kvar at {v:.4f} pu"
        for s, v in zip(gap.power_kva, gap.voltage_pu, strict=True)
    )
    return f"{gap.inverter} gives {theirs}, where the design has {ours}"


def _left_out(setup: Setup, gangs: list[list[Unit]], script: InvControls) -> Iterator[str]:
    """Whatever else makes the user's model with the script another feeder than the design's."""
    written = {unit.name: unit for units in script.elements.values() for unit in units}
    designed = {unit.name for units in gangs for unit in units}
    if names := [repr(units[0].name) for units in gangs if units[0].name not in written]:
        yield f"{SCRIPT} lacks {some(names, 3)}, as OpenDSS cannot spell such names; rename them"
    if names := [unit.leader for unit in setup.units if unit.name not in designed]:
        yield f"{SCRIPT} lacks the inverters that are not on volt-var: {some(names, 3)}"
    systems = {id(unit.entry.replaces) for unit in written.values()}
    others = (load for load in setup.feeder.loads if id(load) not in systems)
    if names := [x.name for x in others if x.pv and x.pv.controller in script.retired]:
        yield f"{SCRIPT} disables the InvControl that {some(names, 3)} share; give them their own"
    defaults, settings = FeederSettings.model_fields, setup.scenario.feeder
    if keys := [f"feeder.{k}" for k, x in settings if k != "source" and x != defaults[k].default]:
        yield f"{SCRIPT} leaves your model as it is, without {', '.join(keys)}"
