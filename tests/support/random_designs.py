"""Random designs on random OpenDSS models, exported and then run in OpenDSS and in OpenDER.

For a count over many: python -m tests.support.random_designs FIRST_SEED COUNT
"""

import json
import logging
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import opender
import opendssdirect
import pandas as pd
import pytest

import cosim
from cosim.scenario.setup.events import Cause
from cosim.scenario.setup.resolving import prepare
from cosim.studies.tuning import exports
from cosim.studies.tuning.accounting import Omission
from cosim.studies.tuning.exports import SCRIPT, SETTINGS
from cosim.studies.tuning.layout import lay_out
from feeders.opendss import worker
from tests.support.runs import run

NAMES = [
    "b{}",
    "mill road {}",
    "o'neil{}",
    "pole@{}",
    "a,b={}",
    "x[{}]",
    "stop!{}",
    "(n){}",
    'i"{}',
]
WITHIN_PU, WITHIN_SHARE = 1e-4, 1e-3


def at(bus, nodes=()):
    mark = "'" if '"' in bus else '"'
    return mark + ".".join([bus, *map(str, nodes)]) + mark


def random_model(rng):
    """Its text, and its sites: a bus, its phases, its connections, and a size in kVA."""
    lines = [f"new circuit.c bus1=s basekv=12.47 pu={rng.uniform(0.98, 1.05):.4f}"]
    names = (str(rng.choice(NAMES)).format(k) for k in range(99))
    primary, sites = [("s", [1, 2, 3])], []
    for k in range(rng.integers(3, 7)):
        (parent, nodes), bus = primary[rng.integers(len(primary))], next(names)
        count = 3 if k == 0 else rng.choice([len(nodes), rng.integers(1, len(nodes) + 1)])
        nodes = rng.permutation(nodes)[:count].tolist()
        r, x = rng.uniform(0.5, 2.5, 2)
        lines.append(
            f"new line.l{k} bus1={at(parent, nodes)} bus2={at(bus, nodes)} phases={count} "
            f"r1={r} x1={x} r0={2 * r} x0={2.5 * x} c1=0 c0=0"
        )
        lines.append(
            f"new load.l{k} bus1={at(bus, nodes[:1])} phases=1 kv=7.2 kw={rng.uniform(20, 250)}"
        )
        primary.append((bus, nodes))
        sites.append((bus, nodes, ["wye", "delta"][:count], 250))
    for k, (parent, nodes) in enumerate(primary[1:]):
        kind, bus = rng.choice(["none", "service", "wye", "delta"]), next(names)
        if kind == "service" or (kind != "none" and len(nodes) < 3):
            a, b = rng.permutation([1, 2])
            lines += [
                f"new transformer.t{k} phases=1 windings=3 xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]",
                f"~ wdg=1 bus={at(parent, nodes[-1:])} kv=7.2 kva=50",
                f"~ wdg=2 bus={at(bus, [a, 0])} kv=0.12 kva=50",
                f"~ wdg=3 bus={at(bus, [0, b])} kv=0.12 kva=50",
                f"new load.s{k} bus1={at(bus, [a])} phases=1 kv=0.12 kw={rng.uniform(1, 9)}",
            ]
            sites.append((bus, [1, 2], ["wye", "delta"], 15))
        elif kind != "none":
            order = np.roll([1, 2, 3], rng.integers(3)).tolist()
            neutral = [4] * (kind == "wye" and rng.random() < 0.5)
            lines += [
                f"new transformer.t{k} phases=3 windings=2 xhl=5 %rs=[0.6 0.6]",
                f"~ wdg=1 bus={at(parent, order)} kv=12.47 kva=500 conn=delta",
                f"~ wdg=2 bus={at(bus, order + neutral)} kv=0.48 kva=500 conn={kind}",
                f"new load.s{k} bus1={at(bus, order[:2])} phases=1 kv=0.48 kw={rng.uniform(5, 60)}",
                *(f"new reactor.n{k} bus1={at(bus, [4])} phases=1 r=0.01 x=0" for _ in neutral),
            ]
            sites.append((bus, order, [str(kind)], 80))
    if has_system := rng.random() < 0.35:
        bus, nodes = primary[rng.integers(1, len(primary))]
        nodes = nodes if len(nodes) == 3 else nodes[:1]
        mode = rng.choice(["mode=voltvar", "combimode=vv_vw voltwatt_curve=watt deltap_factor=0.2"])
        lines += [
            f"new pvsystem.old bus1={at(bus, nodes)} phases={len(nodes)} kva=300 %cutin=0 "
            f"kv={12.47 if len(nodes) == 3 else 7.2} pmpp={rng.uniform(200, 340)} %cutout=0",
            "new xycurve.var npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.3 0.3 -0.3 -0.3]",
            "new xycurve.watt npts=4 xarray=[0.5 1.01 1.09 1.5] yarray=[1 1 0.2 0.2]",
            f"new invcontrol.old {mode} vvc_curve1=var deltaq_factor=0.2",
        ]
    lines += ["set voltagebases=[12.47 0.48 0.208] maxcontroliter=500", "calcv", "solve"]
    return "\n".join(lines), sites, has_system


def random_settings(rng, is_battery):
    start = round(rng.uniform(1.0, 1.06), 3)
    curves = [[[start, 1], [start + 0.05, x]] for x in (0, 0.2)]
    curves += [[[start, 1], [start + 0.02, 0.8], [start + 0.05, 0.1]]]
    draws = {
        "rule": (0.2, lambda: "volt_var_watt"),
        "volt_watt": (0.4, lambda: curves[rng.choice(3, p=[0.45, 0.45, 0.1])]),
        "priority": (0.5, lambda: str(rng.choice(["active", "reactive", "minimum"]))),
        "category": (0.2, lambda: "a"),
        "rated_power": (0.3, lambda: rng.uniform(0.7, 1)),
        "inject_limit": (0.3, lambda: rng.uniform(0.1, 0.7)),
        "absorb_limit": (0.3, lambda: rng.uniform(0.1, 0.7)),
        "low_power_limit": (0.3, lambda: False),
        "reaction_time": (0.2, lambda: 0.5),
        "trip_category": (0.2, lambda: str(rng.choice(["i", "ii"]))),
        "trip_levels": (0.1, lambda: [[0.85, 3], [1.08, 2]]),
    }
    found = {key: draw() for key, (chance, draw) in draws.items() if rng.random() < chance}
    return {"rule": "volt_var"} | found | ({"kwh": 1e5} if is_battery else {})


def designed(case, rng=None):
    """The setup with random curves, as `tune` would write its own, and its exports."""
    rng = rng or np.random.default_rng(0)
    setup = prepare(case)
    layout, _ = lay_out(setup, per_group=False)
    design = rng.uniform([0.98, 0, 0.021, 0.3], [1.03, 0.02, 0.08, 1], (len(layout.keys), 4))
    tuned = prepare(layout.designed(setup.scenario, design.round(4), 10.0))
    gangs = exports.units_of(tuned, layout.inverters)
    return tuned, gangs, exports.export(tuned, gangs)


def random_case(rng, folder):
    text, sites, has_system = random_model(rng)
    (folder / "Master.dss").write_text(text)
    groups = [{"buses": "pvsystems"} | random_settings(rng, False)] * has_system
    for k in rng.permutation(len(sites))[: rng.integers(2, 6)]:
        bus, nodes, connections, size = sites[k]
        connection = str(rng.choice(connections))
        count = rng.integers(1 + (connection == "delta"), len(nodes) + 1)
        kva = size * count * rng.uniform(0.5, 1.5)
        group = {"buses": [".".join([bus, *map(str, nodes[:count])])], "connection": connection}
        group |= {"kva": kva, "kw": kva * rng.uniform(0.6, 1.2), "three_phase": rng.random() < 0.6}
        groups.append(group | random_settings(rng, rng.random() < 0.15))
    groups = [group | {"profile": {"values": [0.5, 1], "step": 60}} for group in groups]
    feeder = {"source": str(folder / "Master.dss")}
    return {"feeder": feeder, "run": {"duration": 60}, "inverters": groups}


class Rest(NamedTuple):
    sun: float
    battery: float
    """Each multiplies `kw`."""
    power_kva: dict[str, complex]
    phasors_pu: dict[str, complex]
    would_trip: str


def our_rest(tuned, sun=1.0, battery=0.0):
    """From an ordinary run that starts at rest."""
    data = tuned.scenario.model_dump(exclude_none=True)
    data["run"] |= {"start": "rest", "duration": 0}
    for group in data["inverters"]:
        group["profile"] = {"values": [battery if "kwh" in group else sun] * 2, "step": 60}
    simulation = cosim.Simulation(data)
    result = run(simulation)
    last, events = result.trace.isel(time=-1), result.events
    return Rest(
        sun,
        battery,
        (last["p_kw"] + 1j * last["q_kvar"]).to_pandas().to_dict(),
        dict(zip(tuned.feeder.nodes, simulation._engine.model.phasors(), strict=True)),
        " ".join(x.target for x in events.itertuples() if x.detail == Cause.WOULD_TRIP.value),
    )


@cache
def _context():
    return opendssdirect.NewContext()


def empty_engine():
    """A new one takes longer to make than these models take to solve."""
    _context()("clear")
    return _context()


def in_opendss(model, script, *commands):
    """As a user would: with the engine's own tolerance, and whatever else the script leaves."""
    dss = empty_engine()
    dss.Basic.AllowChangeDir(False)
    try:
        dss(f'redirect "{model}"')
    except opendssdirect.DSSException as error:
        assert error.args[0] == 485  # the model's own InvControl may find no rest
    for command in (f'redirect "{script}"', *commands, "solve"):
        dss(command)
    assert dss.Solution.Converged()
    return dss


def script_error_pu(tuned, folder, rest):
    """At every node. Where nothing is grounded, from the middle of the bus's phases."""
    commands = [f"batchedit pvsystem..* irradiance={rest.sun}"] * (rest.sun != 1)
    for number, leader in enumerate(dict.fromkeys(unit.leader for unit in tuned.units), 1):
        unit = next(unit for unit in tuned.units if unit.name == leader)
        if unit.battery and rest.battery:
            commands.append(f"batchedit storage.tuned_{number}_.* kw={rest.battery * unit.kw}")
    dss = in_opendss(tuned.loaded.path, folder / "invcontrols.dss", *commands)
    feeder, volts = tuned.feeder, np.array(dss.Circuit.AllBusVolts()).view(complex)
    assert sorted(dss.Circuit.AllNodeNames()) == sorted(feeder.nodes)
    theirs = pd.Series(volts, dss.Circuit.AllNodeNames())[list(feeder.nodes)]
    errors = theirs / (1000 * feeder.base_kv) - pd.Series(rest.phasors_pu)
    floating = tuned.circuit.network(tuned.initial.feeder.switching).ungrounded
    middles = errors.groupby([bus for bus, _ in feeder.index]).transform("mean")
    return abs(errors - floating * middles).max()


@cache
def _settings(file, is_battery, is_single):
    kind = opender.DERCommonFileFormatBESS if is_battery else opender.DERCommonFileFormat
    return kind(file, *[file.with_name("single-phase.csv")] * is_single)


def in_opender(file, is_battery, offered_kw, voltage_pu):
    """kW + j kvar at rest. The voltage is one number, or three."""
    opender.DER.t_s = 1e5
    settings = _settings(file, is_battery, np.ndim(voltage_pu) == 0)
    der = (opender.DER_BESS if is_battery else opender.DER_PV)(settings)
    power = {"p_dem_kw" if is_battery else "p_dc_kw": offered_kw}
    der.update_der_input(v_pu=voltage_pu, f=60, **power)
    for _ in range(3):
        der.run()
    return complex(der.p_out_kw, der.q_out_kvar)


def settings_errors(tuned, gangs, folder, rest):
    """Of each inverter, per unit of its rating, at the voltages of our own rest."""
    errors = {}
    for file, units in gangs.items():
        unit, bus = units[0], tuned.feeder.buses[units[0].port.bus]
        ours = sum(rest.power_kva[each.name] for each in units)
        ours *= f" {unit.name} " not in f" {rest.would_trip} "
        ends = np.array(
            [[rest.phasors_pu.get(f"{bus.name}.{n}", 0) for n in x.port[1:]] for x in units]
        )
        volts = abs(ends[:, 0] - ends[:, 1]) / bus.nominal_pu(unit.port)
        if len(units) == 3 and len(bus.without_neutrals(unit.port.phases)) == 2:
            volts = abs(ends[:, 0] - ends[:, 0].mean()) / bus.level_pu  # it takes a wye's voltages
        offered_kw = unit.entry.pv.rated_kw if unit.entry.pv else len(units) * unit.kw
        offered_kw *= rest.battery if unit.battery else rest.sun
        volts = volts.tolist() if len(volts) == 3 else float(volts.mean())
        theirs = in_opender(folder / file, bool(unit.battery), offered_kw, volts)
        errors[unit.name] = abs(ours - theirs) / (len(units) * unit.kva)
    return errors


def named(exported, export, inverter=None):
    """The keys that the warnings name as left out."""
    found = (x for x in exported.warnings if isinstance(x, Omission) and x.export == export)
    return {key for x in found if inverter in (None, *x.inverters) for key in x.keys}


def write(texts, folder):
    for name, text in texts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


@contextmanager
def engine_in_this_process():
    """Spares the seconds that a new process takes to start, three times for each model."""

    def read(path):
        answer = worker.read(empty_engine(), path, str(path), lambda place: None)
        return json.loads(json.dumps(answer))

    with pytest.MonkeyPatch.context() as patch:
        for user in (
            "feeders.loading",
            "cosim.studies.tuning.invcontrols",
            "cosim.studies.tuning.script_check",
        ):
            patch.setattr(f"{user}.run_engine", read)
        yield


def as_written(tuned, exported, export):
    """The design with the settings that this export is said to lack as it has them instead."""
    data = tuned.scenario.model_dump(exclude_none=True)
    for unit in tuned.units:
        group, keys = data["inverters"][unit.group], named(exported, export, unit.name)
        group |= {"priority": "reactive"} if "priority" in keys else {}
        if "volt_watt" in keys:
            group["volt_watt"] = [unit.settings.volt_watt[k] for k in (0, -1)]
    return prepare(data)


def try_out(seed, folder):
    """What became of the script, and then of each file; and the script's error.

    In full sun with idle batteries, in a weak sun with them charging, and in between. A warning
    counts only if the difference goes away with the setting that it names.
    """
    rng = np.random.default_rng([seed, 7])
    tuned, gangs, exported = designed(random_case(rng, folder), rng)
    write(exported.texts, folder)
    moments = [(1.0, 0.0), (rng.uniform(0.02, 0.25), -rng.uniform(0.2, 1))]
    moments.append((rng.uniform(0.4, 0.9), rng.uniform(0.2, 1)))

    @cache
    def rests(export):
        setup = as_written(tuned, exported, export) if export else tuned
        return [our_rest(setup, *moment) for moment in moments]

    def script_pu(export=None):
        try:
            return max(script_error_pu(tuned, folder, rest) for rest in rests(export))
        except opendssdirect.DSSException as error:
            assert error.args[0] == 485  # its controls find no rest
            return np.inf

    def shares(export=None):
        return pd.DataFrame([settings_errors(tuned, gangs, folder, x) for x in rests(export)]).max()

    def warned(export, inverter=None):
        keys = named(exported, export, inverter) & {"priority", "volt_watt"}
        return f"warned of {' and '.join(sorted(keys))}" if keys else "WRONG"

    verdicts = ["agrees"]
    if not (error_pu := script_pu()) <= WITHIN_PU:
        otherwise = "WRONG" if exported.agreement else "differs, as its own check reports"
        verdicts = [warned(SCRIPT) if script_pu(SCRIPT) <= WITHIN_PU else otherwise]
    elif not exported.agreement:
        verdicts = ["agrees in voltage, and its own check reports a difference"]
    for name, share in shares().items():
        if share <= WITHIN_SHARE:
            verdicts.append("agrees")
        elif shares(SETTINGS)[name] <= WITHIN_SHARE:
            verdicts.append(warned(SETTINGS, name))
        else:
            is_delta = "connection" in named(exported, SETTINGS, name)
            verdicts.append("warned of connection" if is_delta else "WRONG")
    return verdicts, error_pu


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore", cosim.CosimWarning)
    first, count = map(int, sys.argv[1:])
    totals, worst_pu = Counter(), 0.0
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as name, engine_in_this_process():
            try:
                (script, *files), error_pu = try_out(seed, Path(name))
            except Exception as error:
                script, files = f"WRONG: {error!r:.200}", []
        totals.update([f"script {script}", *(f"file {each}" for each in files)])
        totals["models whose files all agree"] += set(files) == {"agrees"}
        worst_pu = max(worst_pu, error_pu) if script == "agrees" else worst_pu
        print(seed, script, dict(Counter(files)), flush=True)
    print(*(f"{n:5} {what}" for what, n in sorted(totals.items())), sep="\n")
    print(f"The scripts that agree do so to {worst_pu:.1e} pu")
