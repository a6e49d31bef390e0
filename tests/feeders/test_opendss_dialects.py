"""Scripts that OpenDSS reads, now or in an older version, give its voltages here."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from feeders.io.text import read_text
from tests.feeders.test_opendss_scripts import HEAD, PARTS, TAIL, refusal, write
from tests.support.opendss import assert_agree, flow, solved

CASES = Path(__file__).parents[1] / "cases" / "opendss"
CURVE = "new xycurve.vv npts=4 xarray=[0.5 0.9 1.1 1.5] yarray=[1 1 -1 -1]\n"
PV = "bus1=b kv=0.48 kva=300 pmpp=200"


@pytest.mark.parametrize(
    ("case", "node", "voltage_pu", "warning"),
    [
        ("nul-byte", "mill.1", 0.9880, "stray zero bytes left out: m.dss"),
        ("late-frequency", "mill.1", 0.9880, "on a second compile, at 50 Hz"),
        ("variables", "b.1", 0.9634, ""),
        ("batchedit-pattern", "b.1", 0.9894, ""),
        ("old-dss-property", "barn.1", 1.0066, "pvsystem's kvarlimit as kvarmax"),
    ],
)
def test_the_cases(case, node, voltage_pu, warning):
    ours, said = flow(CASES / case / "m.dss")
    assert ours[node] == pytest.approx(voltage_pu, abs=5e-5)
    assert warning in said


def test_zero_bytes_in_commands_padding_and_data_files(tmp_path):
    shape = "new xycurve.e npts=2 csvfile=e.csv\nnew pvsystem.p " + PV + " effcurve=e\n"
    files = {"m.dss": HEAD + PARTS + shape + TAIL, "e.csv": "0,0.5\n1,0.6\n"}
    reference = solved(write(tmp_path / "clean", files), f'cd "{Path.cwd()}"')
    files["m.dss"] = HEAD + "\0\n" + PARTS + "\0".join(shape) + TAIL + "\0" * 4096
    ours, said = flow(write(tmp_path, files | {"e.csv": "0,0.5\0\n1,0.6\n\0\0"}))
    assert_agree(ours, reference)
    assert "stray zero bytes left out: m.dss, e.csv" in said


def test_a_binary_file_is_still_refused(tmp_path):
    (tmp_path / "m.dss").write_bytes(b"\0" + np.random.default_rng(0).bytes(2000))
    assert "not a text file" in refusal(tmp_path / "m.dss")
    with pytest.raises(cosim.InputError, match="not a text file"):
        read_text(write(tmp_path, {"profile.csv": "1\n\0\0\0\n4\n"}))


def test_a_late_frequency_gives_the_second_compile_with_its_charging(tmp_path):
    cable = "new line.k bus1=a bus2=z c1=900 c0=900 length=20\n"
    frequency = "set defaultbasefrequency=50\n"
    early = write(tmp_path, {"early.dss": frequency + HEAD + PARTS + cable + TAIL})
    late = write(tmp_path, {"late.dss": HEAD + frequency + PARTS + cable + TAIL})
    assert_agree(flow(late)[0], solved(early), 1e-7)


def test_a_source_at_another_frequency_is_named(tmp_path):
    message = refusal(write(tmp_path, {"m.dss": HEAD + "set frequency=50\n" + PARTS + TAIL}))
    assert "vsource.source is at 60 Hz and the circuit is solved at 50 Hz" in message


def test_variables_in_arrays_expressions_bases_and_buses(tmp_path):
    text = HEAD + (
        "var @HV=12.47 @lv=0.48 @n=2 @bus=b @kw=(@n 100 *) @same=@lv\n"
        "var @n=4\n"
        "new line.l bus1=s bus2=a length=(@n 1 -) units=mi\n"
        "new transformer.t buses=[a,@bus.1.2.3] conns=[delta wye] kvs=(@hv, @same)\n"
        "new load.x bus1=@bus.1.2.3 kv=@lv kw=@kw kvar={0.5 @n * 50 *}\n"
        "set voltagebases=[@hv @lv]\ncalcv\n"
    )
    path = write(tmp_path, {"m.dss": text})
    assert_agree(flow(path)[0], solved(path), 1e-7)


def test_variables_in_paths(tmp_path):
    curve = "new xycurve.e npts=2 xarray=[0 1] yarray={}\nnew pvsystem.p " + PV + " effcurve=e\n"
    plain = write(tmp_path, {"plain.dss": HEAD + PARTS + curve.format("[0.5 0.6]") + TAIL})
    names = 'var @dir="My Parts" @data="My Parts/e 1.csv"\nredirect @dir\\parts.dss\n'
    files = {
        "m.dss": HEAD + names + curve.format("(file=@data)") + TAIL,
        "My Parts/parts.dss": PARTS,
        "My Parts/e 1.csv": "0.5\n0.6\n",
    }
    assert_agree(flow(write(tmp_path, files))[0], solved(plain), 1e-7)


@pytest.mark.parametrize("pattern", [r"^\D+$", r"X\d", r"^\w\W", r"^[A-X]\S"])
def test_patterns_keep_their_meaning(tmp_path, pattern):
    others = "".join(f"new load.{name} like=x bus1=b kw=20\n" for name in ("x1", "y-2"))
    text = f"{HEAD}{PARTS}{others}BatchEdit Load.{pattern} kW=90\n{TAIL}"
    path = write(tmp_path, {"m.dss": text})
    assert_agree(flow(path)[0], solved(path), 1e-7)


@pytest.mark.parametrize(
    ("old", "present", "warning"),
    [
        (
            f"new pvsystem.p {PV} kvar=-150 kvarLimit=40 pctPmpp=50",
            f"new pvsystem.p {PV} kvar=-150 kvarmax=40 kvarmaxabs=40 %pmpp=50",
            "pvsystem's kvarlimit as kvarmax, pvsystem's pctpmpp as %pmpp",
        ),
        (
            f"{CURVE}new PVSystem2.p {PV}\npvsystem2.p.kvarl=90\nnew InvControl2.i mode=voltvar\n"
            "~ derlist=[PVSystem2.p] vvc_curve1=vv VV_RefReactivePower=VARMAX_VARS avgwindowlen=5m",
            f"{CURVE}new pvsystem.p {PV} kvarmax=90\n"
            "new invcontrol.i mode=voltvar vvc_curve1=vv refreactivepower=varmax",
            "vv_refreactivepower as refreactivepower, varmax_vars as varmax",
        ),
        (
            "new line.k bus1=b bus2=storage2.1.2.3 length=0.01\n"
            "new Storage2.s bus1=storage2.1.2.3 kv=0.48 state=discharging",
            "new line.k bus1=b bus2=storage2.1.2.3 length=0.01\n"
            "new storage.s bus1=storage2.1.2.3 kv=0.48 state=discharging",
            "storage2 as storage",
        ),
        (
            "new generator.g bus1=b kv=0.48 Rneut=0 Xneut=0 kw=90",
            "new generator.g bus1=b kv=0.48 kw=90",
            "no longer has were left out: generator's rneut",
        ),
    ],
)
def test_names_of_older_versions(tmp_path, old, present, warning):
    ours, said = flow(write(tmp_path, {"old.dss": f"{HEAD}{PARTS}{old}\n{TAIL}"}))
    theirs = flow(write(tmp_path, {"present.dss": f"{HEAD}{PARTS}{present}\n{TAIL}"}))[0]
    assert ours.equals(theirs)
    assert warning in said
