"""The energy that has gone into the batteries, and come out of them."""

import numpy as np
import pandas as pd

from agents.parts.battery import Battery, book, is_flowing
from agents.records import record_type, to_record
from cosim.scenario.setup.resolved import Setup

_ENERGIES = ("charged_kwh", "discharged_kwh", "stored_kwh")


def new_batteries(setup: Setup) -> np.ndarray:
    batteries = [
        Battery(
            inverter=i,
            kwh=given.kwh,
            reserve_kwh=given.reserve * given.kwh,
            charge_efficiency=given.charge_efficiency,
            discharge_efficiency=given.discharge_efficiency,
            stored_kwh=given.state_of_charge * given.kwh,
        )
        for i in setup.batteries
        if (given := setup.units[i].battery)
    ]
    return np.array(list(map(to_record, batteries)), record_type(Battery))


def finish(batteries: np.ndarray, tick: int) -> bool:
    """Book the last solution up to the end. Returns whether energy is still moving."""
    records = batteries.view(np.recarray)
    for battery in records:
        book(battery, tick)
    return any(map(is_flowing, records))


def figures(batteries: np.ndarray) -> dict[str, float]:
    return {key: float(batteries[key].sum()) for key in _ENERGIES if len(batteries)}


def added_to(inverters: pd.DataFrame, batteries: np.ndarray) -> pd.DataFrame:
    if not len(batteries):
        return inverters
    table, rows = inverters.assign(**dict.fromkeys(_ENERGIES, 0.0)), batteries["inverter"]
    for key in _ENERGIES:
        table.loc[rows, key] = batteries[key]
    return table
