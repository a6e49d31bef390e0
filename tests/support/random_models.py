"""Small OpenDSS models that draw on every modelled property, and their days in both programs."""

import random
import warnings
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np
import opendssdirect

from cosim.studies.verification import cosim_day
from feeders.io.writer import feeder_text
from feeders.loading import load_feeder
from feeders.opendss import worker
from tests.support.opendss import day_in_opendss
from tests.support.runs import run

KINDS = ("daily", "yearly", "duty")
STEPS = 24


class Writer:
    """A trunk of three buses, perhaps behind a regulator, with a few elements on each."""

    def __init__(self, seed, reads_voltage=True, tangled=False):
        """If it is `tangled`, its buses list their nodes in any order, and it has more sources."""
        self._tangled = tangled
        self.random, self.lines, self._reads_voltage = random.Random(seed), [], reads_voltage
        pick = self.random.choice
        self.plan = {
            "mode": pick(KINDS),
            "controls": pick(["static", "time"]) if reads_voltage else "time",
            "step": pick([5.0, 20.0, 900.0, 3600.0]),
            "start": pick([0.0, 0.0, 3600.0, 79200.0]),
            "steps": STEPS,
        }
        self._write()

    def number(self, low, high):
        return round(self.random.uniform(low, high), 4)

    def some(self, chance, *options):
        """Each option with this chance, in a random order, since the order can matter."""
        chosen = [option for option in options if self.random.random() < chance]
        self.random.shuffle(chosen)
        return " ".join(chosen)

    def one(self, *options):
        return self.random.choice(options)

    def new(self, kind, text, after=None):
        name = f"{kind[0]}{len(self.lines)}"
        self.lines.append(f"new {kind}.{name} {text}")
        self.lines += [f"{after} {kind}.{name}"] if after else []
        return name

    def curve(self, xs, ys):
        return self.new("xycurve", f"npts={len(xs)} xarray={xs} yarray={ys}")

    def shape(self, low, high, kind="loadshape", actual=False):
        count, step = self.random.randint(2, 9), self.plan["step"]
        values = [
            self.number(low, high) * (self.random.random() > 0.15 or low > 0.5)
            for _ in range(count)
        ]
        text = f"npts={count} {'temp' if kind == 'tshape' else 'mult'}={values} "
        if self.random.random() < 0.2 and low < 0.5:  # it starts from 0, as no source does
            hours = np.cumsum([self.number(0.5, 4) * step / 3600 for _ in values]).round(9).tolist()
            hours[0] *= low > -0.5  # before its first hour it is not quite 0, which a store notices
            text += f"interval=0 hour={hours} "
        else:
            seconds = step * self.one(0.5, 1, 1, 2, 3)
            text += self.one(
                f"sinterval={seconds} ",
                f"minterval={seconds / 60} " if seconds % 30 == 0 else f"sinterval={seconds} ",
            )
        if kind == "loadshape":
            if low < 0.5 and self.random.random() < 0.3:
                text += f"qmult={[self.number(-high / 2, high) for _ in values]} "
            text += self.some(0.1 * ("hour" not in text or "qmult" in text), "interpolation=edge")
            text += " useactual=yes" * actual
        return self.new(kind, text)

    def shapes(self, low, high, actual=None, prefix=""):
        """`actual` multiplies the values of those that are in actual units."""
        chosen = [k for k in KINDS if self.random.random() < (0.7 if k == "daily" else 0.3)]
        self.random.shuffle(chosen)
        texts = []
        for kind in chosen:
            scale = actual if actual and self.random.random() < 0.3 else 1
            name = self.shape(
                scale * low, scale * high, "tshape" if prefix else "loadshape", scale != 1
            )
            texts.append(f"{prefix}{kind}={name}")
        return " ".join(texts)

    def place(self, across=True):
        bus, phase = self.one("a", "b", "c"), self.random.randint(1, 3)
        return self.one(
            f"bus1={bus} kv={self.one(12.47, 12.47, 12.0, 12.8)}",
            f"bus1={bus} kv=12.47 conn=delta",
            f"bus1={bus}.{phase} phases=1 kv=7.2",
            *[f"bus1={bus}.{phase}.{phase % 3 + 1} phases=1 kv=12.47"] * across,
        )

    def load(self):
        kw, pf = self.number(50, 600), self.one(1, -1) * self.number(0.8, 1)
        size = self.one(
            f"kw={kw} pf={pf}",
            f"kw={kw} kvar={self.number(-100, 200)}",
            f"kw={kw} pf={pf} kvar=50",
            f"kva={kw} pf={pf}",
            f"xfkva={kw} allocationfactor=0.7 pf={pf}",
            f"kwh={kw * 100:.0f} kwhdays=20 cfactor=3 pf={pf}",
        )
        model = self.one(
            "",
            "",
            "model=2",
            "model=3",
            "model=5",
            "model=4 cvrwatts=0.8 cvrvars=2.5 vminpu=0.7 vmaxpu=1.3",
            "model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.4]",
        )
        status = self.one("", "", "", "status=fixed", "status=exempt")
        extras = self.some(0.15, "vminpu=0.99 vlowpu=0.6", "vmaxpu=1.01", "growth=slow")
        if model == "model=3":  # at the jumps of its curve a circuit has two solutions, or none
            extras = "vminpu=0.7 vmaxpu=1.3"
        parts = [size, self.shapes(-0.2, 1.2, actual=400)]
        self.random.shuffle(parts)
        self.new("load", f"{self.place()} {' '.join(parts)} {extras} {model} {status}")

    def generator(self):
        q = self.one(f"pf={self.one(1, -1) * self.number(0.8, 1)}", f"kvar={self.number(-90, 90)}")
        extras = self.some(
            0.2, "model=2", "status=fixed", "dutystart=0.0123", "vmaxpu=1.01", "vminpu=0.99"
        )
        self.new(
            "generator",
            f"{self.place()} kw={self.number(50, 500)} {q} {extras} {self.shapes(0, 1.2, 300)}",
        )

    def converter(self, kva):
        efficiency = self.curve([0.1, 0.2, 0.4, 1.0], [0.86, 0.9, 0.93, 0.97])
        cut_out = self.one(0, 5, 20)
        q = self.one(
            "",
            f"pf={self.one(1, -1) * self.number(0.6, 1)}",
            f"kvar={self.number(-0.7, 0.7) * kva:.1f}",
        )
        return f"kva={kva} {q} " + self.some(
            0.3,
            f"%cutin={cut_out + self.one(0, 15)} %cutout={cut_out}",
            f"effcurve={efficiency}",
            "varfollowinverter=yes",
            f"kvarmax={self.number(0.2, 0.8) * kva:.1f}",
            f"kvarmaxabs={self.number(0.2, 0.8) * kva:.1f}",
            "wattpriority=yes",
            self.one("%pminnovars=13", "%pminnovars=7 %pminkvarmax=43"),
            self.one("vmaxpu=1.01", "vminpu=0.99", "model=2"),
        )

    def pv_system(self):
        kva = round(self.number(200, 1500))
        mode = self.one(
            "", "", "wattpf", "wattvar", *["voltvar", "voltwatt", "vv_vw"] * self._reads_voltage
        )
        converter = self.converter(kva)
        derating = self.curve([0, 25, 50], [1.1, 1.0, 0.87])
        extras = self.some(
            0.3,
            f"irradiance={self.number(0.1, 1.1)}",
            f"%pmpp={self.number(50, 95)}",
            f"p-tcurve={derating} temperature=40 {self.shapes(5, 70, prefix='t')}",
            "dutystart=0.0123",
            *["pfpriority=yes"]
            * (mode in ("", "wattpf") or (mode == "voltwatt" and "kvar=" not in converter)),
        )
        size = f"pmpp={self.number(0.7, 1.3) * kva:.1f} {converter}"
        name = self.new("pvsystem", f"{self.place(not mode)} {size} {extras} {self.shapes(0, 1.1)}")
        if mode:
            self.inverter_control(name, mode)

    def inverter_control(self, system, mode):
        middle, pf = self.number(0.99, 1.03), self.one(1, -1)
        volt_var = self.one(
            (
                [0.5, middle - 0.08, middle - 0.01, middle + 0.01, middle + 0.08, 1.5],
                [0.9, 0.9, 0, 0, -0.9, -0.9],
            ),
            ([middle - 0.02, middle + 0.02], [0.15, -0.1]),
        )
        volt_watt = self.one(
            ([0.5, middle, middle + 0.1, 1.5], [1, 1, 0.2, 0.2]),
            ([middle, middle + 0.05], [1, 0.7]),
        )
        curves = {
            "voltvar": [("vvc_curve1", volt_var)],
            "voltwatt": [("voltwatt_curve", volt_watt)],
            "vv_vw": [("vvc_curve1", volt_var), ("voltwatt_curve", volt_watt)],
            "wattpf": [("wattpf_curve", ([0, 0.4, 1], [pf, pf, pf * self.number(0.8, 0.98)]))],
            "wattvar": [("wattvar_curve", ([0, 0.3, 1], [0, 0, pf * self.number(0.2, 0.9)]))],
        }[mode]
        text = " ".join(f"{key}={self.curve(*points)}" for key, points in curves)
        monitored = self.one(
            "monbus=[b.1 b.2 b.3] monbusesvbase=[7200 7200 7200]",
            "monbus=[a.1.2] monbusesvbase=[12470]",
        )
        axis = self.one("pmpppu", "pavailablepu", "pctpmpppu", "kvaratingpu")
        choice = self.one("max", "min", "avg" if "a.1.2" in monitored else 1)
        extras = self.some(0.3, monitored, f"monvoltagecalc={choice}")
        self.new(
            "invcontrol",
            f"derlist=[pvsystem.{system}] {'combi' * (mode == 'vv_vw')}mode={mode} {text} {extras} "
            f"voltwattyaxis={axis} refreactivepower={self.one('varmax', 'varaval')} "
            "deltaq_factor=0.2 deltap_factor=0.2",
        )

    def storage(self):
        kw = round(self.number(100, 600))
        dispatch = self.one(
            "dispmode=follow",
            "dispmode=follow",
            f"state={self.one('charging', 'discharging', 'idling')} %charge=61 %discharge=83",
            f"dischargetrigger=0.6 chargetrigger={self.one(0, 0.3)} "
            f"timechargetrig={self.one(0, 2.1)}",
            f"dispmode=external kw={self.number(-1, 1) * kw:.1f}",
        )
        extras = self.some(
            0.3,
            "%reserve=35",
            "%effcharge=80",
            "%effdischarge=97",
            "%idlingkw=4",
            "%kwrated=70",
            "pfpriority=yes",
        )
        kwh = kw * self.plan["step"] / 3600 * self.number(2, 20)
        size = f"kwrated={kw} kwhrated={kwh:.3f} %stored={self.number(10, 100)}"
        converter = self.converter(round(kw * self.number(0.9, 1.3)))
        shapes = self.shapes(-1 if "follow" in dispatch else 0, 1)
        self.new("storage", f"{self.place()} {size} {converter} {extras} {dispatch} {shapes}")

    def regulator(self, name, phases, is_delta):
        ratio = 103.9 if is_delta else 60
        nodes = name[-1] if phases == 1 else "1.2" if is_delta else "2"
        remote = f"bus=b.{nodes} remoteptratio={ratio * 1.005}"
        reverse = (
            f"{self.one('reversible', 'cogen')}=yes revvreg={self.number(118, 123)} revband=2.5 "
            f"revthreshold={self.one(10, 100)} revdelay={self.one(12, 60)} "
            + self.some(0.3, "revr=2 revx=3", "rev_z=2", "revneutral=yes")
        )
        extras = self.some(
            0.25,
            self.one("r=3 x=6", "ldc_z=4"),
            self.one(f"ptphase={self.one('max', 'min', phases)}", remote),
            f"vlimit={self.number(121, 125)}",
            f"maxtapchange={self.one(1, 3)}",
            "inversetime=yes",
            "tapwinding=1",
            reverse,
            reverse,
        )
        self.new(
            "regcontrol",
            f"transformer={name} winding=2 vreg={self.number(119, 124)} band={self.number(1.5, 3)} "
            f"ptratio={ratio} ctprim=200 delay={self.one(7, 15, 30)} "
            f"tapdelay={self.one(2, 6)} {extras}",
        )

    def capacitor(self):
        bus, steps, is_delta = (
            self.one("a", "b", "c"),
            self.one(1, 1, 3),
            self.random.random() < 0.3,
        )
        kvar = [round(self.number(100, 300))] * steps
        text = f"bus1={bus} kv=12.47 numsteps={steps} kvar={kvar} {'conn=delta' * is_delta}"
        name = self.new("capacitor", f"{text} states={[self.one(0, 1)] * steps}")
        phase = self.one(1, 2, "avg", "max", "min")
        ratio = 103.9 if is_delta and phase in (1, 2) else 60
        hour = self.plan["start"] / 3600 + self.plan["step"] / 3600 * self.number(0, STEPS)
        kind = self.one(
            f"type=voltage on={self.number(117, 120)} off={self.number(122, 125)}",
            f"type=kvar on={self.number(100, 400)} off={self.number(-400, -250)}",
            f"type=current ctratio=10 on={self.number(3, 5)} off={self.number(1, 2)} "
            f"ctphase={self.one(1, 3, 'avg', 'max')}",
            f"type=time on={hour % 24:.5f} off={(hour + self.plan['step'] / 400) % 24:.5f}",
            f"type=pf on=0.95 off=-0.97 pctminkvar={self.one(50, 20)}",
        )
        override = f"voltoverride=yes vmin=116 vmax=127 {self.some(0.4, 'vbus=c')}"
        self.new(
            "capcontrol",
            f"capacitor={name} element=line.{bus} terminal={self.one(1, 1, 2)} {kind} "
            f"ptratio={ratio} "
            f"ptphase={phase} delay={self.one(10, 40)} delayoff={self.one(8, 25)} "
            f"deadtime={self.one(30, 300)} {self.some(0.3, override)}",
        )

    def _write(self):
        self.lines += [
            f"new circuit.random bus1=s basekv=12.47 pu={self.number(0.99, 1.04)} "
            "mvasc3=300 mvasc1=250",
            "new growthshape.slow npts=2 year=[1 5] mult=[1.01 1.04]",
        ]
        if self.random.random() < 0.25:
            self.lines.append(f"edit vsource.source {self.shapes(0.97, 1.04, actual=7.2)}")
        kind = self.one("none", "none", "ganged", "ganged", "single", "delta")
        windings = "xhl=0.5 %loadloss=0.1 " + self.some(
            0.2, "wdg=2 numtaps=20 mintap=0.92 maxtap=1.08"
        )
        units = {"reg": ("phases=3 buses=[s r] kvs=[12.47 12.47] kvas=[9000 9000]", 3)}
        if kind == "single":
            units = {
                f"reg{k}": (f"phases=1 buses=[s.{k} r.{k}] kvs=[7.2 7.2] kvas=[3000 3000]", 1)
                for k in (1, 2, 3)
            }
        for name, (text, _) in units.items():
            self.lines.append(
                f"new transformer.{name} {text} {'conns=[wye delta]' * (kind == 'delta')} "
                f"{windings}"
            )
        if kind == "delta":  # a grounding bank, for the elements in wye
            self.lines.append(
                "new transformer.ground buses=[r g] conns=[wye delta] kvs=[12.47 12.47] "
                "kvas=[9000 9000] xhl=2"
            )
        for start, end in ("ra", "ab", "bc"):
            order = ".".join(["", *self.random.sample("123", 3)]) if self._tangled else ""
            self.lines.append(
                f"new line.{end} bus1={start}{order} bus2={end}{order} r1=0.4 x1=0.8 r0=0.9 x0=2 "
                f"length={self.number(0.5, 2)}"
            )
        for _ in range(self.random.randint(0, 2) if self._tangled else 0):
            self.new(
                "vsource",
                f"bus1={self.one('a', 'b', 'c')} basekv=12.47 pu={self.number(0.99, 1.03)} "
                f"angle={-30 * (kind == 'delta')} mvasc3=30 mvasc1=25 "
                + self.shapes(0.97, 1.04, actual=7.2),
            )
        self.lines.append("makebuslist")
        for write, most in (
            (self.load, 4),
            (self.generator, 1),
            (self.pv_system, 2),
            (self.storage, 1),
            (self.capacitor, 1),
        ):
            for _ in range(self.random.randint(most // 4, most)):
                write()
        for name, (_, phases) in units.items() if kind != "none" else ():
            self.regulator(name, phases, kind == "delta")
        self.lines += [
            f"set {x}" for x in self.some(0.2, "loadmult=0.8", "genmult=0.6", "year=3").split()
        ]
        self.lines += ["set voltagebases=[12.47]", "calcvoltagebases"]


class Day(NamedTuple):
    setup: object
    voltages: np.ndarray
    """OpenDSS's, by step and by our own nodes."""
    is_at_rest: np.ndarray
    """At each step, whether OpenDSS's controls have converged at this one and at all before."""


def prepared(writer, folder):
    """Our side goes through a converted file, so that whatever it loses shows."""
    model, converted = Path(folder, "model.dss"), Path(folder, "feeder.toml")
    model.write_text("\n".join(writer.lines))
    with chdir(folder):
        answer = worker.read(opendssdirect.NewContext(), model, "model.dss", lambda _: None)
    converted.write_text(feeder_text(answer["data"], []))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        setup = cosim_day.own_day(converted, load_feeder(converted).whole.feeder, writer.plan)
    voltages, is_at_rest = day_in_opendss(model, **writer.plan)
    return Day(setup, voltages[list(setup.feeder.nodes)].to_numpy(), is_at_rest)


def gaps_at_rest(writer, day):
    """The largest difference at each step that OpenDSS has solved."""
    voltages = np.array([moment.voltage_pu for moment in cosim_day.course(day.setup, writer.plan)])
    return abs(voltages - day.voltages).max(axis=1)[day.is_at_rest]


def gaps_in_a_run(writer, day, engine):
    """Likewise for an ordinary run, which has no curves of voltage to bring to rest."""
    scenario = day.setup.scenario.model_dump(exclude_none=True)
    scenario["record"], scenario["run"]["engine"] = {}, engine
    scenario["grid"]["update"] = "periodic"
    systems = [load.name for load in day.setup.feeder.loads if load.pv]
    scenario["inverters"] = [{"buses": name, "rule": "model"} for name in systems[:1]]
    voltages = run(scenario).trace["voltage"].to_numpy()
    return abs(voltages - day.voltages).max(axis=1)[day.is_at_rest], voltages
