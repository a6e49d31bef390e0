"""Random scenarios that draw on every feature at once. A new feature adds its draw here."""

import numpy as np

import cosim
from agents.rules import BUILT_IN, RULES
from tests.support.cases import random_timing
from tests.support.feeders import buses_of, random_feeder
from tests.support.runs import scenario

NEEDED = {"power_factor": -0.9, "constant_q": 0.2}
WITH_NO_PAST = ["none", "pgd", "droop", "volt_var", "volt_var_watt", "constant_pf"]
LONG = 5000
"""Periods in a run that is cut into spans."""


def some(rng, chance, options):
    return {key: value for key, value in options.items() if rng.random() < chance}


def whole_feeder(rng, has_storage):
    """Behind the branch `head` and a live regulator. Any storage is alone behind `store`."""
    table = random_feeder(int(rng.integers(2**31)), loops=int(rng.integers(2)))
    buses, logic = buses_of(table), some(rng, 0.4, {"logic": "opendss"})
    table |= {"format": 2, "source": {"bus": "s", "kv": 4.16, "pu": rng.uniform(0.99, 1.05)}}
    table["lines"].append({"name": "head", "from": "s", "to": "r", "r_ohm": 0.05, "x_ohm": 0.1})
    control = {"set_volts": rng.uniform(118, 127), "band_volts": 2, "pt_ratio": 20, "delay_s": 5}
    table["regulators"].append({"name": "reg", "from": "r", "to": "0", "control": control | logic})
    control = {"kind": "voltage", "on": 119, "off": 124, "pt_ratio": 20, "dead_time_s": 20}
    table["capacitors"].append(
        {"name": "bank", "bus": "2", "kvar": 150, "control": control | logic}
    )
    for load in table["loads"]:
        if "connection" in load:  # the trace has no voltages between phases
            load["model"] = "power"
    table["generators"] = []
    if rng.random() < 0.3:
        pv = {"kva": 300, "available_kw": 250, "cut_in_kw": 60, "cut_out_kw": 30}
        roof = {"name": "pvsystem.roof", "bus": "1", "kw": 250, "kvar": 0, "pv": pv}
        table["generators"].append(roof | {"v_min_pu": 0.98, "v_max_pu": 1.02})
    if has_storage:
        storage = {"kva": 90, "rated_kw": 90, "kwh": 4, "stored_kwh": 2, "dispatch": "follow"}
        pack = {"name": "storage.pack", "bus": "pack", "kw": 0, "kvar": 0, "storage": storage}
        table["switches"].append({"name": "store", "from": "1", "to": "pack"})
        table["generators"].append(pack | {"shapes": {"daily": "duty"}})
        table["shapes"] = {"duty": {"values": [1, -1, 0.5, -0.2], "step_s": 30}}
    return table, buses


def whole_group(rng, name, buses, rule, profile, period):
    kva = float(rng.choice([40, 150, 400]))
    group = {"name": name, "buses": buses, "rule": rule}
    group |= {} if buses == "pvsystems" else {"kva": kva, "kw": kva * rng.uniform(0.3, 1)}
    group |= {key: NEEDED[key] for key in RULES[rule].needs}
    options = {"noise": 0.001, "bias": 0.002, "filter_time": 2.0, "ramp_kvar_per_s": 4.0}
    options |= {"priority": "reactive", "volt_watt": [[1.01, 1], [1.07, 0]]}
    group |= some(rng, 0.3, options) | some(rng, 0.7, {"profile": profile(0, 1.5)})
    if period == 1:
        group |= some(rng, 0.15, {"clock": "framed"}) or random_timing(rng)
    if rng.random() < 0.4:
        group |= {"trips": True, "trip_levels": [[1.035, 2], [0.96, 3]], "return_delay": 4}
    return group | some(rng, 0.3 * (group.get("clock") != "round_robin"), {"three_phase": True})


def whole_events(rng, table, groups, duration):
    line = next(row for row in table["lines"] if row["to"] != "1")
    place, who = f"{line['from']}-{line['to']}", str(rng.choice([g["name"] for g in groups]))
    line["name"] = place = line.get("name", f"line {place}")
    events = [{"open": place}, {"close": place}, {"trip": who}, {"reconnect": "all"}]
    events = [event for k in (0, 2) if rng.random() < 0.5 for event in events[k : k + 2]]
    others = [{"source_pu": 1.06}, {"load_scale": 0.4}, {"capacitor_off": "all"}]
    others += [{"tap": {"reg": 6}}, {"inverters": "first", "set": {"kw": 20}}]
    events += [event for event in others if rng.random() < 0.3]
    times = np.sort(rng.choice(200, len(events), replace=False)) * duration / 200
    return [{"at": at} | event for at, event in zip(times.tolist(), events, strict=True)]


def add_limits_and_controls(rng, case):
    duration, groups = case["run"]["duration"], {x["name"]: x for x in case["inverters"]}
    schedule = {"values": rng.uniform(0, 90, 5).tolist(), "step": duration / 4}
    for name, limit in (("first", float(rng.uniform(0, 60))), ("second", schedule)):
        groups.get(name, {}).update(some(rng, 0.35, {"export_limit_kw": limit}))
    if "battery" in groups and "profile" not in groups["battery"]:
        groups["battery"] |= {"self_consumption": True, "buses": groups["first"]["buses"][:1]}
    case["feeder"] |= some(rng, 0.3, {"controls": {"reg": {"band_volts": 2.5, "r_volts": 1}}})
    events = [{"controls": {"reg": {"set_volts": 121}, "bank": {"off": 122}}}]
    events += [{"inverters": "second", "set": {"export_limit_kw": 10}}] * ("second" in groups)
    case["events"] += [{"at": 0.55 * duration} | event for event in events if rng.random() < 0.3]
    limits = {"voltage_duration": 0.1 * duration, "voltage_averaging": duration / 10}
    limits |= {"voltage_change_percent": 2, "unbalance_percent": 1, "tap_operations": 3}
    case["limits"] = some(rng, 0.25, limits | {"curtailment_percent": 10})


def whole_scenario(seed, save, first_rule=None):
    """The scenario, its feeder's table, and how to run it: "straight", "fork" or "spans".

    `first_rule` is that of the first group, and may be a user's.
    """
    rng = np.random.default_rng([seed, 7])
    manner = ("straight", "fork", "spans", "straight", "fork")[seed % 5]
    is_long = manner == "spans"
    update = str(rng.choice(["periodic", "on_change", "rest"], p=[0.55, 0.25, 0.2]))
    update, period = ("periodic", 60) if is_long else (update, int(rng.choice([1, 1, 10, 60])))
    if first_rule and update == "rest" and RULES[first_rule].rests is False:
        update = "periodic"
    duration = period * (LONG if is_long else rng.choice([20, 40.5, 80]))

    def profile(low, high):
        count = 200 if is_long else 9
        return {"values": rng.uniform(low, high, count + 1).tolist(), "step": duration / count}

    table, buses = whole_feeder(rng, has_storage=not is_long and rng.random() < 0.25)
    rules = WITH_NO_PAST if is_long else [rule for rule in BUILT_IN if rule != "external"]
    rules = [rule for rule in rules if update != "rest" or not BUILT_IN[rule].talks]
    places = {"first": rng.choice(buses, 2, replace=False).tolist()}
    places |= some(rng, 0.7, {"second": rng.choice(buses, 2, replace=False).tolist()})
    places |= some(rng, 0.4 * (not is_long), {"battery": [str(rng.choice(buses))]})
    if any("pv" in each for each in table["generators"]):
        places["roof"] = "pvsystems"
    groups, fixed = [], {"first": first_rule}
    for name, where in places.items():
        rule = fixed.get(name) or str(rng.choice(rules))
        groups.append(whole_group(rng, name, where, rule, profile, period))
    for group in groups:
        if group["name"] == "battery":
            group |= {"kwh": group["kva"] * duration / 3600 / 5, "reserve": 0.1}
            group |= some(rng, 0.6, {"profile": profile(-1, 1)})
            group |= some(rng, 0.5, {"volt_watt": [[0.97, 1], [1.05, -1]]})
            if "profile" not in group:
                del group["kw"]
        elif group["rule"] == "primal_dual":
            group |= some(rng, 0.5, {"curtailment_weight": 5})

    feeder = some(rng, 0.7, {"regulators": "auto", "capacitors": "auto"})
    feeder |= some(rng, 1 if is_long else 0.6, {"load_profile": profile(0.1, 1.2)})
    events = whole_events(rng, table, groups, duration)
    case = scenario(
        save(table),
        *groups,
        events=events,
        duration=float(duration),
        model="ac" if rng.random() < 0.8 else "linear",
        grid={"period": period, "update": update, "tolerance": 1e-10},
        seed=seed,
        **feeder,
    )
    case["run"] |= some(rng, 0.3, {"start": "rest"})
    case["run"]["engine"] = "compiled" if is_long or rng.random() < 0.5 else "simpy"
    if first_rule and RULES[first_rule].compiles is False:
        case["run"]["engine"] = "simpy"
    case["record"] = {"branches": ["head", *["store"] * ("shapes" in table)]}
    if any(RULES[group["rule"]].has_links for group in groups):
        case["links"] = some(rng, 0.5, {"delay": 2, "delay_spread": 3, "loss_probability": 0.2})
        worse = {"at": 0.4 * duration, "links": {"delay": 1, "loss_probability": 0.4}}
        case["events"] += [worse] * (rng.random() < 0.5)
    add_limits_and_controls(np.random.default_rng([seed, 8]), case)
    if not is_long and (own := np.random.default_rng([seed, 9])).random() < 0.4:
        where = [str(own.choice(buses))]
        case["inverters"].append(whole_group(own, "told", where, "external", profile, period))
    return case, table, manner


def commanded(case):
    """A simulation whose external inverters answer their readings, if it has any."""

    def answer(run):
        kva, error = run.kva[run.external].to_numpy(), np.nan_to_num(run.readings - 1)
        run.command(q_kvar=-5 * error * kva, p_kw=(0.6 + 0.4 * np.sin(run.time)) * kva)

    simulation = cosim.Simulation(case)
    if len(simulation.external):
        simulation.after_solve(answer)
    return simulation
