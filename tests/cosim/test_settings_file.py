from pathlib import Path

import numpy as np
import pytest
from opender import DERCommonFileFormat, DERCommonFileFormatBESS

import cosim
from cosim.scenario.epri import read_settings
from tests.support.runs import run

CASE = Path(__file__).parents[1] / "cases/files/settings-file"


def test_three_phases_act_as_one_unless_the_file_says_otherwise(tmp_path):
    def spread_kvar(path):
        return np.ptp(run(path).trace["q_kvar"].isel(time=-1).values)

    assert spread_kvar(CASE / "s.toml") < 1e-9
    (tmp_path / "s.toml").write_text((CASE / "s.toml").read_text())
    (tmp_path / "der.csv").write_text((CASE / "der.csv").read_text() + "NP_PHASE,SINGLE\n")
    assert spread_kvar(tmp_path / "s.toml") > 1


@pytest.mark.parametrize("word", ["ENABLE", "enable", "ENABLED", "DISABLE", "disable", "DISABLED"])
@pytest.mark.parametrize("phases", [None, "single", "THREE", 1, 3.0])
def test_words_mean_what_they_do_to_opender(tmp_path, word, phases):
    theirs = DERCommonFileFormat()
    theirs.QV_MODE_ENABLE = word
    if phases:
        theirs.NP_PHASE = phases
    path = tmp_path / "der.csv"
    path.write_text(f"PARAMETER,VALUE\nQV_MODE_ENABLE,{word}\nNP_PHASE,{phases or ''}\n")
    keys, _ = read_settings(path)
    assert (keys["rule"] == "volt_var") is theirs.QV_MODE_ENABLE
    assert keys["three_phase"] is (theirs.NP_PHASE == "THREE")


def test_a_lower_rating_for_charging_is_named():
    with pytest.warns(cosim.CosimWarning, match="not modelled: NP_P_MAX_CHARGE$"):
        cosim.run(CASE.parents[1] / "outside/battery-settings/s.toml")


WORDS = {
    "NP_NORMAL_OP_CAT": "CAT_A",
    "NP_ABNORMAL_OP_CAT": "CAT_I",
    "NP_PRIO_OUTSIDE_MIN_Q_REQ": "ACTIVE",
    "NP_Q_CAPABILITY_LOW_P": "SAME",
    "NP_PHASE": "SINGLE",
    "CONST_PF_EXCITATION": "ABS",
}
DESCRIBE_ONLY = {"NP_P_MAX_OVER_PF", "NP_OVER_PF", "NP_P_MAX_UNDER_PF", "NP_UNDER_PF", "NP_TYPE"}
DESCRIBE_ONLY |= {"NP_AC_V_NOM", "NP_V_DC"}


@pytest.mark.parametrize("name", sorted({*DERCommonFileFormatBESS.parameters_list} - DESCRIBE_ONLY))
def test_each_parameter_of_opender_is_modelled_or_named(name, tmp_path):
    def read(rows):
        path = tmp_path / "der.csv"
        path.write_text("PARAMETER,VALUE\n" + "".join(f"{k},{x}\n" for k, x in rows.items()))
        try:
            return read_settings(path, is_battery=True)
        except cosim.InputError as error:
            return None, [str(error)]

    rows = {"NP_VA_MAX": 1, "CONST_PF": 0.9, "CONST_PF_EXCITATION": "INJ"}
    rows |= {"CONST_Q": 0.1, "AP_LIMIT": 0.5}
    modes = ("QV", "QP", "PV", "CONST_PF", "CONST_Q")
    rows |= {f"{mode}_MODE_ENABLE": "ENABLED" for mode in modes if name.startswith(mode)}
    rows |= {"AP_LIMIT_ENABLE": "ENABLED", "QV_VREF_AUTO_MODE": "ENABLED"}
    is_flag = name.endswith(("_ENABLE", "_AUTO_MODE", "_SERVICE"))
    before = read(rows)
    after = read(rows | {name: "DISABLED" if is_flag else WORDS.get(name, 0.77)})
    assert before != after or name in "".join(after[1])
