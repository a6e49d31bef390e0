"""A user's program, as written for this release. It runs in a folder that holds `inputs`."""

import json
from pathlib import Path

import cosim
from cosim.cli import app


def leaky(voltage_pu, inverter):
    inverter.memory[0] = 0.5 * inverter.memory[0] + voltage_pu**2 - inverter.v_ref**2
    return inverter.parameters[0] * inverter.q_kvar - inverter.mu * inverter.memory[0]


def operator(simulation):
    yield simulation.wait(7)
    simulation.apply(source_pu=1.02)


cosim.register_rule("leaky", leaky)
cosim.register_clock("ten", lambda name, rng: sorted(rng.uniform(0, 40, 10)))
study, figures = "inputs/study.toml", {}

result = cosim.run(study, "run", report=False)
figures["verdict"] = cosim.load_result("run").verdict
cosim.sweep(study, {"inverters.plant.delay": [0, 2]}, out="sweep", traces=True, jobs=1)

own = {"rule": "leaky", "parameters": [0.9], "clock": "ten", "jitter": None, "step": 0.2}
scenario = cosim.load_scenario(study, {f"inverters.plant.{k}": v for k, v in own.items()})
simulation, lowest = cosim.Simulation(scenario), []
simulation.process(operator)
simulation.at(12, lambda each: each.apply(load_scale=1.1))
simulation.when(lambda each: each.time >= 30, lambda each: each.apply(trip="roof"))
simulation.after_solve(lambda each: lowest.append(float(each.voltages.min())))
simulation.step(15)
figures["paused"] = [simulation.time, simulation.voltage("675.2"), *simulation.q_kvar]
twin = simulation.fork()
twin.apply(capacitor_off="all")
figures["forked"] = [each.run().summary["reactive_kvarh"] for each in (twin, simulation)]
figures["lowest"] = lowest

figures["flow"] = cosim.flow("ieee13")["voltage_pu"].tolist()
figures["rest"] = cosim.equilibrium("overvoltage").to_numpy().ravel().tolist()
figures["distance"] = cosim.run("overvoltage").convergence()["distance_kvar"].tolist()[:5]
stages = cosim.analyze("reconfiguration")["stages"]
figures["steps"] = [stage["groups"][0]["guaranteed_step"] for stage in stages]
figures["compared"] = cosim.compare([result, "run"]).loc["losses_kwh"].tolist()
line = f"run {study} --out command --no-report --set run.engine=compiled --set grid.model=linear"
app(line.split(), standalone_mode=False)
Path("figures.json").write_text(json.dumps(figures, indent=0))
