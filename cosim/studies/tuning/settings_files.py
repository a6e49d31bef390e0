"""A designed inverter as a settings file in EPRI's form, the way OpenDER 2.2 reads it."""

from typing import Any

import pandas as pd

from cosim.recording.folders.csv_tables import csv_text
from cosim.scenario.setup.resolved import Setup
from cosim.studies.tuning.accounting import TRIP_KEYS, Account, clipped, puts_vars_first
from feeders.flow.admittance import nominal_kv

Rows = dict[str, Any]

SINGLE_PHASE = {"settings/single-phase.csv": "PARAMETER,VALUE\nNP_PHASE,SINGLE\n"}
"""OpenDER takes this from a model file of its own, and refuses it among the settings."""
_CEASES_ABOVE_PU = {"i": 1.2, "ii": 1.2, "iii": 1.1}
_LEAST_SHARE = 1e-9  # OpenDER refuses a rating of 0 kvar


def settings_text(setup: Setup, account: Account) -> str:
    rows = {
        "MT_FILE_INFO_TYPE": "AS",
        "COMMENT": f"Designed by inverter-cosim for {' '.join(account.unit.name.split())}",
    }
    account.take("kw", "profile")  # the power on offer is an input to OpenDER, and no setting
    rows |= _nameplate(setup, account) | _volt_var(account) | _volt_watt(account) | _trips(account)
    _name_the_models_own(account)
    values = pd.Series(list(rows.values()), dtype=object)
    return csv_text(pd.DataFrame({"PARAMETER": list(rows), "VALUE": values}))


def _nameplate(setup: Setup, account: Account) -> Rows:
    unit, own, count = account.unit, account.unit.settings, len(account.units)
    va, volts = 1000 * count * unit.kva, 1000 * nominal_kv(setup.feeder, unit.port)
    is_wye = len(setup.feeder.buses[unit.port.bus].without_neutrals(unit.port.phases)) == 1
    account.take("kva", "rated_power", "inject_limit", "absorb_limit", "category")
    account.take("low_power_limit", "reaction_time", "connection", "three_phase", "priority")
    rows = {
        "NP_P_MAX": unit.rated_power * va,
        "NP_VA_MAX": va,
        "NP_Q_MAX_INJ": (own.inject_limit or _LEAST_SHARE) * va * (1 + 1e-12),
        "NP_Q_MAX_ABS": (own.absorb_limit or _LEAST_SHARE) * va * (1 + 1e-12),
        "NP_Q_CAPABILITY_LOW_P": "REDUCED" if own.low_power_limit else "SAME",
        "NP_AC_V_NOM": volts * 3**0.5 if count == 3 and is_wye else volts,
        "NP_NORMAL_OP_CAT": f"CAT_{(own.category or 'b').upper()}",
        "NP_REACT_TIME": own.reaction_time or 0.0,
        "NP_APPARENT_POWER_CHARGE_MAX": va if unit.battery else 0,
    }
    if count not in (1, 3):
        account.left["three_phase"] = "OpenDER has one phase or three; give it the mean voltage"
    elif count == 3 and not is_wye:
        account.left["connection"] = "OpenDER reads three phases to neutral, not between them"
    if not puts_vars_first(unit):
        account.left["priority"] = "at the rating, OpenDER will give up kW for the curve's kvar"
    if battery := unit.battery:
        account.take("kwh", "state_of_charge", "reserve")
        account.take(*(k for k, x in vars(battery).items() if k.endswith("efficiency") and x == 1))
        rows |= {"NP_P_MAX_CHARGE": unit.rated_power * va, "SOC_INIT": battery.state_of_charge}
        rows |= {"NP_BESS_CAPACITY": 1000 * count * battery.kwh, "NP_BESS_SOC_MIN": battery.reserve}
        if own.low_power_limit:
            account.left["low_power_limit"] = "OpenDER's batteries have none"
    return rows


def _volt_var(account: Account) -> Rows:
    account.take("rule", "volt_var", "v_ref", "response_time")
    rows: Rows = {
        "QV_MODE_ENABLE-AS": "ENABLED",
        "QV_VREF-AS": account.unit.v_ref,
        "QV_VREF_AUTO_MODE-AS": "DISABLED",
    }
    for k, (v, q) in enumerate(account.unit.settings.volt_var or (), 1):
        rows |= {f"QV_CURVE_V{k}-AS": v, f"QV_CURVE_Q{k}-AS": q}
    return rows | {"QV_OLRT-AS": account.unit.settings.response_time}


def _volt_watt(account: Account) -> Rows:
    own = account.unit.settings
    if not own.volt_watt:
        return {"PV_MODE_ENABLE-AS": "DISABLED"}
    account.take("volt_watt", "watt_response_time")
    first, *between, last = clipped(own.volt_watt, -1 if account.unit.battery else 0, 1)
    if between:
        account.left["volt_watt"] = "a file holds two points, so only its ends are written"
    rows: Rows = {"PV_MODE_ENABLE-AS": "ENABLED"}
    for k, (v, p) in enumerate((first, last), 1):
        rows |= {f"PV_CURVE_V{k}-AS": v, f"PV_CURVE_P{k}-AS": p}
    return rows | {"PV_OLRT-AS": own.watt_response_time}


def _trips(account: Account) -> Rows:
    own = account.unit.settings
    category = own.trip_category or "iii"
    rows: Rows = {"NP_ABNORMAL_OP_CAT": f"CAT_{category.upper()}"}
    if not (own.trips and own.trip_levels and own.return_range):
        account.left["trips"] = "a file cannot turn them off, so those of its category apply"
        return rows
    account.take(*TRIP_KEYS)
    under = sorted((level for level in own.trip_levels if level[0] <= 1), reverse=True)
    over = sorted(level for level in own.trip_levels if level[0] > 1)
    for side, levels in (("UV", under), ("OV", over)):
        for k, (v, seconds) in enumerate(levels[:1] + levels[-1:], 1):
            rows |= {f"{side}{k}_TRIP_V-AS": v, f"{side}{k}_TRIP_T-AS": seconds}
    if not {len(under), len(over)} <= {1, 2}:
        account.left["trip_levels"] = "a file has two on each side, which its category fills in"
    elif over[0][0] > (most_pu := _CEASES_ABOVE_PU[category]):
        account.left["trip_levels"] = f"OpenDER stops above {most_pu} pu, whatever they say"
    rows |= {"ES_V_LOW-AS": own.return_range[0], "ES_V_HIGH-AS": own.return_range[1]}
    return rows | {"ES_DELAY-AS": own.return_delay, "ES_RAMP_RATE-AS": own.return_ramp}


def _name_the_models_own(account: Account) -> None:
    """What a PV system that was taken over brings along, under its names in OpenDSS."""
    unit, plate = account.unit, account.unit.nameplate
    if pv := unit.entry.pv:
        brought = {
            "%Pmpp": plate.most < min(plate.panels, unit.rated_power),
            "%PminNoVars": plate.no_vars_below,
            "%PminkvarMax": plate.full_vars_from,
            "%CutOut": plate.has_panels and pv.cut_out_kw + pv.cut_in_kw,
            "VoltWattYAxis": plate.watts_available,
            "MonBus": unit.reads_as_modelled and pv.monitored,
            "MonVoltageCalc": unit.reads_as_modelled and pv.phase != "avg",
        }
        account.left |= {key: "of the model's own system" for key, on in brought.items() if on}
