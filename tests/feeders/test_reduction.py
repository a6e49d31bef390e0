import numpy as np
import pytest

import cosim


def feeder(phases, z, loads):
    line = {"from": "s", "to": "a", "phases": phases, "b_us": 40.0}
    line |= {"r_ohm": z.real.tolist(), "x_ohm": z.imag.tolist()}
    return {"format": 1, "source": {"bus": "s", "kv": 4.16}, "lines": [line], "loads": loads}


def test_a_balanced_feeder_reduces_exactly(saved):
    z = (0.2 + 0.6j) * np.eye(3) + (0.1 + 0.3j)
    table = feeder("abc", z, [{"bus": "a", "kw": 900, "kvar": 400, "connection": "delta"}])
    table["regulators"] = [{"from": "a", "to": "r", "phases": p, "taps": 5} for p in "abc"]
    table["transformers"] = [
        {"from": "r", "to": "b", "kva": 500, "from_kv": 4.16, "to_kv": 0.48}
        | {"r_percent": 1, "x_percent": 2}
    ]
    table["loads"].append({"bus": "b", "kw": 300, "kvar": 100, "model": "current"})
    table["capacitors"] = [{"bus": "a", "kvar": 300}]
    whole, reduced = (cosim.flow(saved(table), single_phase=flag) for flag in (False, True))
    assert list(reduced.index) == ["a.1", "b.1", "r.1", "s.1"]
    np.testing.assert_allclose(reduced, whole.loc[reduced.index], atol=1e-7)


@pytest.mark.parametrize("phases", ["b", "ac", "abc"])
def test_a_line_keeps_its_mean_drop_under_equally_shared_load(saved, phases):
    z = np.array(
        [[0.3 + 1.0j, 0.15 + 0.5j, 0.16 + 0.4j], [0, 0.34 + 1.1j, 0.14 + 0.38j], [0, 0, 1j]]
    )
    z = (z + np.triu(z, 1).T)[: len(phases), : len(phases)]
    table = feeder(phases, z, [{"bus": "a", "kw": 200, "kvar": 90}])
    del table["lines"][0]["b_us"]
    whole, reduced = (
        cosim.flow(saved(table), "linear", single_phase=flag)["voltage_pu"] ** 2
        for flag in (False, True)
    )
    assert reduced["a.1"] == pytest.approx(whole.filter(like="a.").mean(), abs=1e-12)
