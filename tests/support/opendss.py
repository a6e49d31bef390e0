"""OpenDSS itself, as the oracle."""

import warnings

import numpy as np
import opendssdirect
import pandas as pd

import cosim

PUBLIC = {
    "ieee13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee34": "ieee/34Bus/ieee34Mod1.dss",
    "ieee37": "ieee/37Bus/ieee37.dss",
    "ieee123": "ieee/123Bus/IEEE123Switches.dss",
    "ieee8500": "ieee/8500-Node/Master.dss",
    "iowa240": "iowa240/Master.dss",
    "smartds": "smartds/Master.dss",
}


def solved(path, *commands):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Error.UseExceptions(False)  # the 8500's own solve runs out of iterations
    dss(f'redirect "{path}"')
    dss.Error.Number()
    dss.Error.UseExceptions(True)
    for command in (
        "set tolerance=1e-10 maxiterations=1000 maxcontroliter=200",
        *commands,
        "solve",
    ):
        dss(command)
    assert dss.Solution.Converged()
    return dss


def voltages(dss):
    return pd.Series(dss.Circuit.AllBusMagPu(), dss.Circuit.AllNodeNames())


def flow(path, model="ac", **options):
    """Our voltages, and the warnings given."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        voltage = cosim.flow(path, model, **options)["voltage_pu"]
    return voltage, "\n".join(str(warning.message) for warning in caught)


def assert_agree(ours, dss, within=1e-5):
    theirs = voltages(dss)
    np.testing.assert_allclose(ours[theirs.index], theirs, rtol=0, atol=within)
