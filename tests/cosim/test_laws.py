"""What must hold in every run, whichever features meet in it.

A total is the sum of its table, both are the integral of the trace, and power balances.
COSIM_LAW_CASES=2000 tries that many scenarios.
"""

import os
import re
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.scenario.setup.events import Cause
from tests.support.whole_scenarios import commanded, whole_scenario

pytestmark = pytest.mark.filterwarnings("ignore::cosim.CosimWarning")
SEEDS = range(int(os.environ.get("COSIM_LAW_CASES", 20)))
TAPS = Path(__file__).parents[1] / "cases" / "stress" / "summary-energy-with-taps" / "s.toml"
ENERGIES = ("generated_kwh", "curtailed_kwh", "clipped_kwh", "reactive_kvarh")
STORED = ("charged_kwh", "discharged_kwh", "stored_kwh")
EXPONENTS = {"power": 0, "current": 1, "impedance": 2}


def assert_equal(ours, theirs, what):
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=what)


def finished(go):
    """The laws hold up to a collapse too."""
    try:
        return go()
    except cosim.RunError as error:
        return error.result


def run_in_its_manner(case, manner):
    if manner == "spans":
        return cosim.run(case, jobs=2)
    simulation = commanded(case)
    if manner == "fork":
        simulation.step(0.37 * case["run"]["duration"])
        simulation = simulation.fork()
    return simulation.run()


class Solves:
    """Every solution of a run, each of which holds until the next."""

    def __init__(self, case, result):
        trace, end_s = result.trace, result.summary["end_s"]
        self.are_traced = case["grid"]["update"] != "on_change"
        columns = [trace[name].values for name in ("time", "p_kw", "q_kvar", "voltage")]
        if not self.are_traced:
            twin, rows = commanded(case), []
            twin.after_solve(lambda s: rows.append((s.time, s.p_kw, s.q_kvar, s.voltages)))
            finished(twin.run)
            columns = [np.array(each) for each in zip(*rows, strict=True)]
        self.time_s, self.p_kw, self.q_kvar, voltage = columns
        self.voltage = dict(zip(trace["node"].values, voltage.T, strict=True))
        self.hours = np.diff(self.time_s, append=end_s) / 3600

    def level(self, profile):
        if profile is None:
            return np.ones(len(self.time_s))
        values = profile["values"]
        return np.interp(self.time_s, profile["step"] * np.arange(len(values)), values)

    def stepped(self, case, first, read):
        """A value that events change. `read` gives an event's, or None."""
        values = np.full(len(self.time_s), first, dtype=float)
        for event in case["events"]:
            if (value := read(event)) is not None:
                values[self.time_s >= event["at"] - 1e-9] = value
        return values

    def at(self, place):
        """The voltages at a node, or at all those of a bus."""
        return np.array([v for n, v in self.voltage.items() if f"{n}.".startswith(f"{place}.")])


def check_totals_against_tables(result):
    summary, inverters, devices = result.summary, result.inverters, result.devices
    for key in (*ENERGIES, *STORED * ("stored_kwh" in summary)):
        assert_equal(summary[key], inverters[key].sum(), key)
    for key, kind in (("tap_operations", "regulator"), ("capacitor_operations", "capacitor")):
        assert summary[key] == devices["operations"][devices["kind"] == kind].sum()
    assert inverters["trips"].sum() == (result.events["event"] == "voltage_trip").sum()
    if len(result.links):
        assert summary["messages_sent"] == result.links["sent"].sum()
        assert summary["messages_lost"] == result.links["lost"].sum()


def check_the_meters_and_the_criteria(result):
    summary, table = result.summary, result.inverters
    causes = table.filter(like="curtailed_by_")
    assert_equal(causes.sum(axis=1), table["curtailed_kwh"], "causes")
    assert (causes > -1e-9).all(axis=None)
    buses = table.reindex(columns=[*table.columns.union(STORED)], fill_value=0).groupby("bus").sum()
    given = buses[["import_kwh", "generated_kwh", "discharged_kwh"]].sum(axis=1)
    assert_equal(given, buses[["export_kwh", "load_kwh", "charged_kwh"]].sum(axis=1), "meters")
    failed = {row["criterion"] for row in summary["criteria"] if row["passed"] is False}
    failed = {"voltage" if re.search("voltage_m|time_", name) else name for name in failed}
    kinds = {each["kind"] for each in summary["findings"] if each["severity"] == "fail"}
    assert failed == kinds - {"failure", "no_rest"} or summary["voltage_min_pu"] is None
    results = {row["criterion"]: row["result"] for row in summary["criteria"]}
    for key in ("voltage_min", "voltage_max") * (not result.scenario.limits.voltage_averaging):
        assert results.get(key) == summary[f"{key}_pu"]
        assert results.get(f"customer_{key}") == summary[f"customer_{key}_pu"]


def check_tables_against_solves(case, result, solves):
    table, hours = result.inverters, solves.hours
    assert result.summary["solves"] == len(hours)
    assert_equal(table["reactive_kvarh"], hours @ abs(solves.q_kvar), "kvarh")
    for group in case["inverters"]:
        for k, row in table[table["group"].str.contains(group["name"])].iterrows():
            p_kw = solves.p_kw[:, k]
            if "kwh" in group:
                check_battery(group, row, (table["plant"] == row["plant"]).sum(), hours, p_kw)
                continue
            assert_equal(row["generated_kwh"], hours @ p_kw, "generated")
            if "kw" in group:
                share = row["kva"] / group["kva"]
                offered = hours @ sunshine_kw(case, group, solves, row["inverter"]) * share
                assert_equal(row["available_kwh"] + row["clipped_kwh"], offered, "sunshine")
            assert row["curtailed_kwh"] >= 0 and row["clipped_kwh"] >= 0


def check_battery(group, row, phases, hours, p_kw):
    taken, given = hours @ np.maximum(-p_kw, 0), hours @ np.maximum(p_kw, 0)
    stored = group["kwh"] / phases / 2 + 0.95 * taken - given / 0.95
    assert_equal(row[list(STORED)].astype(float), [taken, given, stored], "battery")
    assert not row[list(ENERGIES[:3])].any()


def sunshine_kw(case, group, solves, inverter):
    """On one entry of the group, for as long as this inverter is connected and live."""

    def size(event):
        return event["set"].get("kw") if event.get("inverters") == group["name"] else None

    def connected(event):
        return 1 if "reconnect" in event else 0 if event.get("trip") == group["name"] else None

    is_on = solves.stepped(case, 1, connected) * (solves.at(inverter.partition("#")[0])[0] > 0)
    return solves.stepped(case, group["kw"], size) * solves.level(group.get("profile")) * is_on


def check_the_head_and_the_extremes(result, solves):
    summary, trace = result.summary, result.trace
    guesses = result.events["time_s"][result.events["detail"] == Cause.RESTLESS.value]
    is_judged = ~np.isin(solves.time_s, guesses) | (result.scenario.grid.update != "rest")
    judged = np.array([*solves.voltage.values()])[:, is_judged]
    if judged.size:
        assert_equal(summary["voltage_min_pu"], judged[judged > 0].min(), "lowest")
        assert_equal(summary["voltage_max_pu"], judged.max(), "highest")
    if solves.are_traced:
        head_kw = trace["branch_kw"].sel(branch="head").values
        assert_equal(summary["forward_flow_kwh"], solves.hours @ np.maximum(head_kw, 0), "forward")
        back_kw = [
            x["result"] for x in summary["criteria"] if x["criterion"] == "reverse_flow_head"
        ]
        assert back_kw == pytest.approx([max(-head_kw.min(), 0)] * bool(judged.size), abs=0.01)
        assert_equal(summary["reverse_flow_kwh"], solves.hours @ np.maximum(-head_kw, 0), "reverse")


def check_the_balance(case, table, result, solves):
    """The loads are worked out here, from their models and the voltages."""
    summary, load_kw = result.summary, 0
    for load in table["loads"]:
        nodes = solves.at(load["bus"])
        is_fed = (nodes > 0) & np.roll(nodes > 0, 1, axis=0)  # a delta's legs need both ends
        load_kw += load["kw"] * (nodes ** EXPONENTS[load["model"]] * is_fed).mean(axis=0)
    load_kw *= solves.stepped(case, 1, lambda event: event.get("load_scale"))
    load_kw *= solves.level(case["feeder"].get("load_profile"))
    if "shapes" in table:
        load_kw += result.trace["branch_kw"].sel(branch="store").values
    given = summary["forward_flow_kwh"] + summary["generated_kwh"] + summary.get(STORED[1], 0)
    taken = summary["reverse_flow_kwh"] + summary["losses_kwh"] + summary.get(STORED[0], 0)
    # An error of the solver's tolerance in the voltages is this share of the power that flows.
    within = 100 * case["grid"]["tolerance"]
    assert given == pytest.approx(taken + solves.hours @ load_kw, rel=within)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_whole_scenario_keeps_the_laws(seed, saved, spans_here):
    case, table, manner = whole_scenario(seed, saved)
    result = finished(lambda: run_in_its_manner(case, manner))
    check_totals_against_tables(result)
    check_the_meters_and_the_criteria(result)
    if not result.summary["solves"]:
        assert result.verdict == "failed"
        return
    solves = Solves(case, result)
    check_tables_against_solves(case, result, solves)
    check_the_head_and_the_extremes(result, solves)
    # The linear model leaves out losses, and a model's own storage shows only in the trace.
    if case["grid"]["model"] == "ac" and (solves.are_traced or "shapes" not in table):
        check_the_balance(case, table, result, solves)


@pytest.mark.parametrize("engine", ["simpy", "compiled"])
def test_the_period_before_a_tap_move_counts_with_its_own_outputs(engine):
    summary = cosim.run(cosim.load_scenario(TAPS, {"run.engine": engine})).summary
    figures = [summary[key] for key in ("curtailed_kwh", "generated_kwh", "reactive_kvarh")]
    assert figures == pytest.approx([2.914, 30.419, 9.385], abs=5e-4)
