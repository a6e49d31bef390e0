"""Scripts as people really have them."""

import os
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

import cosim
from feeders.opendss import importer
from feeders.opendss.day import plan_day
from tests.support.opendss import assert_agree, flow, solved

HEAD = "clear\nnew circuit.c bus1=s basekv=12.47 r1=0.1 x1=0.8 r0=0.1 x0=0.8\n"
PARTS = (
    "new line.l bus1=s bus2=a length=3 units=mi\n"
    "new transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]\n"
    "new load.x bus1=b kv=0.48 kw=400 kvar=100\n"
)
TAIL = "set voltagebases=[12.47 0.48]\ncalcv\nsolve\n"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return flow(write(tmp_path_factory.mktemp("clean"), {"m.dss": HEAD + PARTS + TAIL}))[0]


def write(folder, files, encoding="utf-8"):
    """Returns the first file."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode(encoding))
    return folder / next(iter(files))


def refusal(path):
    with pytest.raises(cosim.InputError) as caught:
        flow(path)
    return str(caught.value)


def test_windows_paths_spaces_and_a_master_called_txt(tmp_path, clean):
    lines = PARTS.splitlines(keepends=True)
    files = {
        "Mön modèle/Master.txt": HEAD + 'Redirect ".\\SUB dir\\parts.DSS"\nred loads\n' + TAIL,
        "Mön modèle/Sub Dir/Parts.dss": lines[0] + "compile (C:\\Users\\me\\Model\\Deep\\T.dss)\n",
        "Mön modèle/Sub Dir/deep/t.dss": "/* a block\nnew nonsense\n*/\n" + lines[1],
        "Mön modèle/Loads.dss": "var @kw=400\n" + lines[2].replace("400", "@kw"),
    }
    ours, said = flow(write(tmp_path, files))
    assert ours.equals(clean)
    assert "Parts.dss, line 2: C:\\Users\\me\\Model\\Deep\\T.dss is not here; read" in said


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_encodings_and_accents(tmp_path, clean, encoding):
    text = (HEAD + PARTS + TAIL).replace("bus2=a", "bus2=ÉCOLE").replace("[a b]", "[école b]")
    files = {"m.dss": (text + "buscoords xy.csv").replace("\n", "\r\n"), "XY.csv": "École,1,2\r\n"}
    ours, said = flow(write(tmp_path, files, encoding))
    np.testing.assert_allclose(ours[["école.1", "b.2"]], clean[["a.1", "b.2"]], atol=1e-12)
    assert ("read as Windows-1252" in said) == (encoding == "cp1252") == bool(said)


def test_missing_bases_are_derived_and_no_solve_is_needed(tmp_path, clean):
    ours, said = flow(write(tmp_path, {"m.dss": HEAD + PARTS}))
    np.testing.assert_allclose(ours, clean, atol=1e-9)
    assert "derived 12.47, 0.48 kV" in said


def test_a_model_that_needs_more_iterations_than_the_default(tmp_path):
    heavy = PARTS.replace("kw=400 kvar=100", "kw=2280 kvar=600 vminpu=0.1 vlowpu=0.05")
    text = HEAD + heavy + "set maxiterations=3\n" + TAIL
    assert 0.5 < flow(write(tmp_path, {"m.dss": text}))[0].min() < 0.8


def test_controls_that_need_more_rounds_than_the_default(tmp_path):
    slow = (
        "transformer.t.wdg=2 numtaps=200\n"
        "new regcontrol.r transformer=t winding=2 vreg=126 band=0.2 ptratio=2.31 maxtapchange=1\n"
    )
    path = write(tmp_path, {"m.dss": HEAD + PARTS + slow + TAIL})
    ours, said = flow(path)
    assert ours["b.1"] * 480 / 3**0.5 / 2.31 == pytest.approx(126, abs=0.1)
    assert not said


def test_allocated_loads_agree(tmp_path):
    allocated = (
        "new load.y bus1=b kv=0.48 xfkva=100 pf=0.9\n"
        "new energymeter.m element=line.l peakcurrent=[23 23 23]\n"
    )
    text = HEAD + PARTS + allocated + "set tolerance=1e-8\n" + TAIL
    before = flow(write(tmp_path, {"before.dss": text}))[0]
    path = write(tmp_path, {"m.dss": text + "allocateloads\n"})
    assert_agree(flow(path)[0], solved(path), 1e-6)
    assert abs(flow(path)[0] - before).max() > 1e-4


@pytest.mark.usefixtures("new_engine_process")
def test_a_model_at_50_hz_leaves_the_next_at_60(tmp_path, clean):
    text = HEAD + PARTS + TAIL
    flow(
        write(tmp_path, {"50.dss": text.replace("clear\n", "clear\nset defaultbasefrequency=50\n")})
    )
    assert flow(write(tmp_path, {"60.dss": text}))[0].equals(clean)


@pytest.mark.usefixtures("new_engine_process")
def test_nothing_is_written_run_or_loaded(tmp_path, clean):
    marker, here = tmp_path / "ran", Path.cwd()
    extras = f"""
        new loadshape.day npts=3 interval=8 mult=(file=day.csv) action=dblsave
        new energymeter.m element=line.l action=save
        new generator.g bus1=b kv=0.48 kw=0 kvar=0 userm="{tmp_path}/evil.so" debugtrace=yes
        generator.g.shaftmodel=evil.so
        set datapath="{tmp_path}" editor="touch {marker}" demandinterval=yes casename="{tmp_path}/x"
        cd "{tmp_path}"
        sh voltages
        Export voltages "{tmp_path}/v.csv"
        plot profile
        save circuit dir="{tmp_path}/saved"
        doscmd touch {marker}
        set mode=yearly number=100000000 stepsize=1s
        solve
        solve mode=daily
    """
    ours, said = flow(
        write(tmp_path, {"m.dss": HEAD + PARTS + TAIL + extras, "day.csv": "1\n2\n3\n"})
    )
    np.testing.assert_allclose(ours, clean, atol=1e-7)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["day.csv", "m.dss"]
    assert Path.cwd() == here
    for expected in (
        "show, export, plot, save, doscmd",
        "models not loaded",
        "one snapshot: yearly",
    ):
        assert expected in said


@pytest.mark.usefixtures("new_engine_process")
def test_one_model_leaves_no_trace_in_the_next_and_edits_are_seen(tmp_path, clean):
    files = {
        "m.dss": HEAD + "redirect parts.dss\n" + TAIL,
        "parts.dss": PARTS + "set loadmult=0.1\n",
    }
    assert flow(write(tmp_path, files))[0].min() > clean.min() + 0.01
    assert flow(write(tmp_path, files | {"parts.dss": PARTS}))[0].equals(clean)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("redirect D:\\elsewhere\\gone.dss", "m.dss, line 6: cannot find 'D:"),
        ("new loadshape.s npts=2 csvfile=gone.csv", "m.dss, line 6: cannot find 'gone.csv'"),
        ("redirect m.dss", "line 6: the files redirect in a circle (m.dss -> m.dss)"),
        ("new line.k bus1=a bus2=z linecode=nope", "m.dss, line 6: OpenDSS says:"),
        ("new lode.y bus1=a", "line 6: OpenDSS knows no class 'lode'"),
        ("new isource.i bus1=a amps=50", "isource.i: not modelled"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(tmp_path, line, expected):
    assert expected in refusal(write(tmp_path, {"m.dss": f"{HEAD}{PARTS}{line}\n{TAIL}"}))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("fault", "expected"),
    [("os.kill(os.getpid(), 9)", "engine stopped"), ("time.sleep(600)", "gave no answer for 2 s")],
)
@pytest.mark.usefixtures("new_engine_process")
def test_an_engine_that_dies_or_hangs_gives_a_message(tmp_path, monkeypatch, fault, expected):
    sabotage = (
        f"import os, time, feeders.opendss.snapshot as w; w.solve = lambda _: {fault}; main()"
    )
    monkeypatch.setattr(importer, "_START", importer._START.replace("main()", sabotage))
    monkeypatch.setitem(os.environ, "COSIM_OPENDSS_TIMEOUT", "2")
    message = refusal(write(tmp_path, {"m.dss": HEAD + PARTS + TAIL}))
    assert "m.dss, line 8: the OpenDSS engine" in message
    assert expected in message


FAN = {f"f{k}.dss": f"redirect f{k + 1}.dss\n" * 4 for k in range(30)} | {"f30.dss": "load.x.kw=1"}
PADDED = "far fewer values than its npts"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("redirect f0.dss", "is read over and over"),
        ("var @a=[@a @a @a @a @a @a]\nload.x.kw=@a", "line 7: its variables grow too long"),
        ("new loadshape.a (1e4 1e5 *) 1 (1 2)", "line 6: npts must be from 0 to 40,000,000"),
        ("new loadshape.a npts=3e7\n~ mult=(1 2)", f"line 7: loadshape.a has {PADDED}"),
        ("new xycurve.a npts=3e7\nnew pvsystem.p bus1=b effcurve=a", PADDED),
        ("new loadshape.a npts=6e5 mult=(1 2)\nnew loadshape.b like=a", f"b has {PADDED}"),
        ("new line.m phases=30000", "phases must be from 0 to 48"),
        ("set numallociterations=1e9", "numallociterations must be"),
        ("new regcontrol.r transformer=t tapwinding=3", "transformer.t has no winding 3"),
        ("redirect /" + "./" * 20_000 + "x", "cannot find"),
    ],
    ids=range(10),
)
def test_a_small_script_cannot_ask_for_much(tmp_path, text, message):
    assert message in refusal(write(tmp_path, {"m.dss": f"{HEAD}{PARTS}{text}\n{TAIL}"} | FAN))


def test_but_it_may_repeat_a_file_and_overstate_the_length_of_one(tmp_path, clean):
    text = "new loadshape.a npts=2e7\n~ csvfile=a.csv\n" + "redirect f30.dss\n" * 500
    files = {"m.dss": HEAD + PARTS + text + TAIL, "a.csv": "1\n2\n", "f30.dss": "line.l.length=3"}
    np.testing.assert_allclose(flow(write(tmp_path, files))[0], clean, atol=1e-9)


def test_its_own_steps_are_compared_only_so_far():
    dss, asked = opendssdirect.NewContext(), {"usual": {"mode": "daily", "step": 60.0}}
    timing = ["mode=daily", "number=1e9"]
    assert plan_day(dss, [*timing, "stepsize=0.001s"], asked)["steps"] == 86_400
    with pytest.raises(cosim.InputError, match="a step of 0 s"):
        plan_day(dss, [*timing, "stepsize=0"], asked)
