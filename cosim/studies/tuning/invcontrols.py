"""The designed inverters as a script of InvControls, to follow the user's own OpenDSS model."""

import re
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from cosim.scenario.setup.fleet import Unit
from cosim.scenario.setup.model_pv_systems import follows_model
from cosim.scenario.setup.resolved import Setup
from cosim.stability.matrix import Matrix
from cosim.stability.steps import steepest_slopes
from cosim.studies.tuning.accounting import Account, clipped, puts_vars_first
from feeders.flow.admittance import nominal_kv
from feeders.model import Port
from feeders.opendss.importer import run_engine
from feeders.opendss.tokens import quoted, split

SCRIPT = "invcontrols.dss"
_TIGHT = "voltagechangetolerance=1e-6 varchangetolerance=1e-5 activepchangetolerance=1e-5"
_CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=2"
_FAR_PU = (0.1, 2.0)


def can_spell(name: str) -> bool:
    """Whether OpenDSS would read it as that one name, also in a list, and as nothing else."""
    read = [[inner.value for inner in split(outer.value)] for outer in split(_listed([name]))]
    return name.isprintable() and read == [[name]]


def _listed(names: Iterable[str]) -> str:
    text = " ".join(map(quoted, names))
    return quoted(f"{text} ") if "]" in text else f"[{text}]"


def _curve(name: str, points: Sequence[tuple[float, float]]) -> str:
    """OpenDSS would go straight on beyond its ends, so they are made flat."""
    whole = dict([(_FAR_PU[0], points[0][1]), *points, (_FAR_PU[1], points[-1][1])])
    x, y = (" ".join(f"{value:.9g}" for value in each) for each in (whole, whole.values()))
    return f"new xycurve.{name} npts={len(whole)} xarray=[{x}] yarray=[{y}]"


def _damping(setup: Setup) -> float:
    """The share of each step that keeps OpenDSS's iteration stable on the steepest slopes."""
    slopes = np.array([steepest_slopes(unit) for unit in setup.units]).T
    gain = sum(
        max(
            Matrix(setup.sensitivity(x.feeder.switching, active), each, loop=True).norm
            for x in setup.stages.values()
        )
        for active, each in zip((False, True), slopes, strict=True)
        if each.any()
    )
    return min(0.7 / (1 + gain), 0.5)


class InvControls:
    def __init__(self, setup: Setup, accounts: Sequence[Account], model: Path | None) -> None:
        self._setup, self._model, self._damping = setup, model, _damping(setup)
        self._sensing = {setup.units[gang.members[0]].name: gang for gang in setup.sensing}
        self.elements: dict[str, Sequence[Unit]] = {}
        """Each PV system or storage unit of the script, with the phases that it stands for."""
        self.monitored: list[Port] = []
        systems = (account.unit.entry.pv for account in accounts)
        self.retired = list(dict.fromkeys(pv.controller for pv in systems if pv and pv.controller))
        """The model's own InvControls over the designed systems."""
        response_s = max((x.unit.settings.response_time or 0.0 for x in accounts), default=0.0)
        lines = [
            "! Volt-var curves designed by inverter-cosim. Redirect this after your own model.",
            "! InvControl iterates to rest, so it has no response time. The curves are stable",
            f"! only with the one of their design, {response_s:g} s.",
            *(f"edit {quoted(_of('invcontrol', name))} enabled=no" for name in self.retired),
        ]
        # The model may hold an earlier export, and OpenDSS does not define a name twice.
        names = (f"{x.name} {x.pv and x.pv.controller}" for x in setup.feeder.loads)
        earlier = [int(k or 1) for k in re.findall(r"\.tuned(\d{0,6})_", " ".join(names))]
        prefix = f"tuned{max(earlier) + 1}" if earlier else "tuned"
        for number, account in enumerate(accounts, 1):
            lines += ["", *self._inverter(f"{prefix}_{number}", account)]
        self.text = "\n".join([*lines, "", "set maxcontroliter=10000 maxiterations=1000", ""])

    @cached_property
    def _order(self) -> dict[str, list[int]]:
        """Each bus's nodes as OpenDSS holds them. Without a model, they are taken to rise."""
        rising = (f"{bus}.{node}" for bus, node in sorted(self._setup.feeder.index))
        order = defaultdict(list)
        for name in run_engine(self._model)["voltages"] if self._model else rising:
            bus, _, node = name.rpartition(".")
            order[bus].append(int(node))
        return order

    def _inverter(self, name: str, account: Account) -> Iterator[str]:
        unit, units, system = account.unit, account.units, account.unit.entry.replaces
        account.take("kva", "kw", "rated_power", "connection", "three_phase")
        old = quoted(_of("pvsystem", system.name)) if system else ""
        if system and system.pv and _stays(account):  # with its panels and its shapes
            own = {_of("pvsystem", system.name): units}
            kva, base_kw = len(units) * unit.kva, system.pv.rated_kw or system.pv.kva
            yield from [f"edit {old} {_CONSTANT_POWER}"] * (not follows_model(account.group))
        else:
            yield from [f"edit {old} enabled=no"] * bool(system)
            kind = "storage" if unit.battery else "pvsystem"
            own = {f"{kind}.{name}_{k}": [each] for k, each in enumerate(units, 1)}
            kva, base_kw = unit.kva, unit.kw if unit.kw and not unit.battery else unit.kva
            for element, (phase,) in own.items():
                kv = nominal_kv(self._setup.feeder, phase.port)
                yield (
                    f"new {element} bus1={quoted(phase.port.name)} phases=1 kv={kv:.9g} "
                    f"{_source(account, base_kw)} %cutin=0 %cutout=0 {_CONSTANT_POWER}"
                )
            if system and not unit.battery:
                key = "connection" if unit.nameplate.has_panels else "kw"
                account.left[key] = "new systems replace the old, without its panels and shapes"
        self.elements |= own
        yield from (f"edit {quoted(each)} {_ratings(account, kva, base_kw)}" for each in own)
        mode = yield from self._curves(name, account)
        yield (
            f"new invcontrol.{name} derlist={_listed(own)} {mode} refreactivepower=varmax "
            f"{self._monitor(account)}deltaq_factor={self._damping:.3g} {_TIGHT}"
        )

    def _curves(self, name: str, account: Account) -> Generator[str, None, str]:
        unit, own, pv = account.unit, account.unit.settings, account.unit.entry.pv
        account.take("rule", "category", "volt_var", "v_ref", "volt_watt")
        inject, absorb = _limits(unit)
        points = own.volt_var or ()
        yield _curve(
            name, [(v + unit.v_ref - 1, q / (inject if q > 0 else absorb)) for v, q in points]
        )
        # A system keeps the last limit on kW that its old control gave it, unless it gets another.
        if not (own.volt_watt or (pv and (pv.volt_watt or pv.watt_var))):
            return f"mode=voltvar vvc_curve1={name}"
        of_sun = bool(own.volt_watt) and unit.nameplate.watts_available
        scale = 1.0 if of_sun else unit.rated_power
        watts = tuple((v, p * scale) for v, p in own.volt_watt or ((1.0, 1.0),))
        yield _curve(f"{name}_watt", clipped(watts, 0, 1))  # OpenDSS refuses any other value
        if unit.battery and own.charges:
            account.left["volt_watt"] = "it is written down to 0, and makes no battery charge"
        return (
            f"combimode=vv_vw vvc_curve1={name} voltwatt_curve={name}_watt voltwattyaxis="
            f"{'pavailablepu' if of_sun else 'kvaratingpu'} deltap_factor={self._damping:.3g}"
        )

    def _monitor(self, account: Account) -> str:
        """Without MonBus, each system reads only its own phases, and each of those to ground."""
        feeder, gang = self._setup.feeder, self._sensing.get(account.unit.name)
        places = [(unit.port, nominal_kv(feeder, unit.port)) for unit in account.units]
        if not gang and not account.unit.port.other and not account.unit.entry.replaces:
            return ""
        if gang and gang.probes:
            places = [(port, feeder.buses[port.bus].base_kv / gain) for port, gain in gang.probes]
        choice = gang.phase if gang else "avg"
        if choice.isdigit():
            places, choice = [places[int(choice) - 1]], "avg"
        self.monitored += [port for port, _ in places]
        # MonBus takes positions in the bus's list of nodes, and not the nodes' numbers.
        buses = _listed(
            ".".join([port.bus, *(str(self._order[port.bus].index(x) + 1) for x in port.phases)])
            for port, _ in places
        )
        bases = " ".join(f"{1000 * kv:.9g}" for _, kv in places)
        return f"monbus={buses} monbusesvbase=[{bases}] monvoltagecalc={choice} "


def _of(kind: str, name: str) -> str:
    return f"{kind}.{name.removeprefix(f'{kind}.')}"


def _stays(account: Account) -> bool:
    """Whether the system that it takes over is still that system."""
    unit, group, system = account.unit, account.group, account.unit.entry.replaces
    is_metered = (
        group.profile and group.profile.in_kw and (group.kw, group.penetration) == (None, None)
    )
    is_rewired = system is None or system.ports != unit.entry.ports
    return bool(unit.nameplate.has_panels or is_metered) and not (is_rewired or unit.battery)


def _limits(unit: Unit) -> tuple[float, float]:
    return unit.settings.inject_limit or 1e-9, unit.settings.absorb_limit or 1e-9


def _source(account: Account, base_kw: float) -> str:
    """Panels in full sun, or an idle battery."""
    if not (battery := account.unit.battery):
        return f"pmpp={base_kw:.9g} irradiance={int(account.unit.kw > 0)}"
    account.take("kwh", "state_of_charge", "reserve", "charge_efficiency", "discharge_efficiency")
    return (
        f"kwrated={base_kw:.9g} kwhrated={battery.kwh:.9g} "
        f"%stored={100 * battery.state_of_charge:.9g} %reserve={100 * battery.reserve:.9g} "
        f"%effcharge={100 * battery.charge_efficiency:.9g} "
        f"%effdischarge={100 * battery.discharge_efficiency:.9g} %idlingkw=0 state=idling"
    )


def _ratings(account: Account, kva: float, base_kw: float) -> str:
    """OpenDSS counts its limits on kW in percent of `base_kw`."""
    unit, own, plate = account.unit, account.unit.settings, account.unit.nameplate
    account.take("inject_limit", "absorb_limit", "low_power_limit", "priority")
    if own.priority != "active" and not puts_vars_first(unit):
        account.left["priority"] = "OpenDSS puts either all the kW first or all the kvar"
    if own.low_power_limit and unit.battery:
        account.left["low_power_limit"] = "OpenDSS does not apply it to an idle battery"
    percent, (inject, absorb) = 100 * kva / base_kw, _limits(unit)
    low = unit.rated_power if own.low_power_limit else 0.0
    return (
        f"kva={kva:.9g} {'%kwrated' if unit.battery else '%pmpp'}="
        f"{percent * min(unit.rated_power, plate.most):.9g} "
        f"kvarmax={inject * kva:.9g} kvarmaxabs={absorb * kva:.9g} "
        f"wattpriority={own.priority == 'active'} varfollowinverter={not plate.vars_when_off} "
        f"%pminnovars={percent * max(0.05 * low, plate.no_vars_below):.9g} "
        f"%pminkvarmax={percent * max(0.2 * low, plate.full_vars_from):.9g}"
    )
