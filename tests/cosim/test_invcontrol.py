"""PV systems taken over from an OpenDSS model, against the solution of its InvControl."""

import pytest

import cosim
from tests.support.opendss import PUBLIC, solved, voltages
from tests.support.runs import run, scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")

CURVES = """
new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.steep npts=6 xarray=[0.5 0.98 0.995 1.005 1.02 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.vw npts=4 xarray=[0.5 1.03 1.1 1.5] yarray=[1 1 0.2 0.2]
set maxcontroliter=5000 tolerance=1e-10 maxiterations=1000
"""
CONTROL = (
    "vvc_curve1=vv voltwatt_curve=vw deltaq_factor=0.1 deltap_factor=0.2 "
    "varchangetolerance=1e-8 voltagechangetolerance=1e-9 activepchangetolerance=1e-8"
)
VARMAX, VARAVAL = (f"mode=voltvar refreactivepower={base}" for base in ("varmax", "varaval"))
FULL = "pmpp=2000 irradiance=1"
CASES = {  # what is special about the system, and its control
    "three_phases": ("", VARMAX),
    "one_phase": ("phases=1 bus1=one_phase.2 kv=7.2 kva=700 pmpp=600", VARMAX),
    "injecting": ("kv=13.8", VARMAX),
    "delta": ("conn=delta", VARMAX),
    "available_vars": ("", VARAVAL),
    "unequal_limits": ("kvarmax=900 kvarmaxabs=600", VARMAX),
    "at_the_rating": (FULL, VARMAX),
    "available_vars_limited": ("kvarmax=150 kvarmaxabs=100", VARAVAL),
    "no_vars_available": (FULL, VARAVAL),
    "watt_priority": ("pmpp=1980 irradiance=1 wattpriority=yes", VARMAX),
    "night": ("irradiance=0", VARMAX),
    "volt_watt": ("", "mode=voltwatt"),
    "volt_watt_absorbing": ("pf=-0.98", "mode=voltwatt"),
    "volt_watt_injecting": ("pf=0.95", "mode=voltwatt"),
    "large_panels": ("pmpp=2400", "mode=voltwatt"),
    "volt_watt_on_kva": ("", "mode=voltwatt voltwattyaxis=kvaratingpu"),
    "both": ("kv=12.2", "combimode=vv_vw refreactivepower=varmax"),
}


def laterals(source_pu, cases):
    """Each case has its own line from a stiff source, to a bus of its name."""
    text = f"clear\nnew circuit.c bus1=s basekv=12.47 pu={source_pu} r1=0 x1=1e-4 r0=0 x0=1e-4"
    text += CURVES
    for name, (system, control) in cases.items():
        text += f"""
new line.{name} bus1=s bus2={name} length=5 units=mi r1=0.3 x1=0.6 r0=0.8 x0=1.9
new load.{name} bus1={name}.1 phases=1 kv=7.2 kw=300 kvar=100
new pvsystem.{name} bus1={name} kv=12.47 kva=2000 pmpp=1600 irradiance=0.9 vmaxpu=1.2 {system}
new invcontrol.{name} derlist=[pvsystem.{name}] {CONTROL} {control}
"""
    return text + "set voltagebases=[12.47]\ncalcvoltagebases\n"


def taken_over(path, **keys):
    group = {"buses": "pvsystems", **keys}
    return scenario(path, group, model="ac", duration=150, grid={"tolerance": 1e-11})


def gaps(path, result):
    """From OpenDSS's solution, for each row and node."""
    theirs = voltages(solved(path, "set maxcontroliter=5000"))
    return abs(result.trace["voltage"].to_pandas()[theirs.index] - theirs)


@pytest.fixture(scope="module")
def every_case(saved):
    path = saved(laterals(1.06, CASES), "model.dss")
    return gaps(path, run(taken_over(path)))


@pytest.mark.parametrize("case", CASES)
def test_settles_at_invcontrols_solution(every_case, case):
    gap = every_case[[f"{case}.{phase}" for phase in (1, 2, 3)]].max(axis=1)
    assert gap.iloc[-1] < 1e-4
    assert gap.iloc[0] > 1e-4 or case == "no_vars_available"


def test_many_systems_on_the_ieee_13(saved, data):
    text = f'redirect "{data / "feeders" / PUBLIC["ieee13"]}"\nbatchedit regcontrol..* enabled=no\n'
    for k, bus in enumerate(("675", "680", "611.3", "652.1", "645.2")):
        size = "phases=1 kv=2.4 kva=200 pmpp=150" if "." in bus else "kv=4.16 kva=600 pmpp=450"
        text += f"new pvsystem.p{k} bus1={bus} {size}\n"
    path = saved(f"{text}{CURVES}new invcontrol.all {CONTROL} {VARMAX}\n", "model.dss")
    gap = gaps(path, run(taken_over(path))).max(axis=1)
    assert gap.iloc[-1] < 1e-4
    assert gap.iloc[0] > 1e-4


@pytest.fixture(scope="module")
def steep(saved):
    return saved(laterals(1.01, {"a": ("", f"{VARMAX} vvc_curve1=steep")}), "model.dss")


def test_a_steep_fast_curve_oscillates_around_a_steady_static_solution(steep):
    case = taken_over(steep, response_time=0.5)
    result = run(case)
    assert result.verdict == "oscillating"
    assert gaps(steep, result).iloc[-20:].max(axis=1).min() > 0.01
    assert cosim.analyze(case)["groups"][0]["standing"] == "expected to oscillate"


def test_the_same_curve_settles_there_when_slow(steep):
    case = taken_over(steep, response_time=10)
    assert gaps(steep, run(case)).iloc[-20:].to_numpy().max() < 1e-4
    assert cosim.analyze(case)["groups"][0]["standing"] == "expected stable"
