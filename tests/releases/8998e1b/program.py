"""A user's program, as written for this release. It runs in a folder that holds `inputs`."""

import json
from pathlib import Path

import cosim


class Sharing(cosim.Agent):
    signals = ("mean_pu",)

    def on_turn(self):
        voltages = [self.read(), *self.heard.values()]
        mean_pu = sum(voltages) / len(voltages)
        self.send(voltages[0])
        self.record(mean_pu=mean_pu)
        self.set(q_kvar=self.q_kvar - 500 * (mean_pu - 1))


cosim.register_rule("sharing", Sharing)
study, figures = "inputs/study.toml", {}

scenario = cosim.load_scenario(study).model_dump(exclude_none=True, exclude_unset=True)
talkers = {"buses": ["a.2", "b.3"], "kva": 200, "rule": "sharing"}
battery = {"buses": ["b.1"], "kva": 100, "kwh": 1, "rule": "volt_watt"}
battery["volt_watt"] = [[0.98, 0], [1.05, -1]]
scenario["inverters"] += (talkers, battery)
scenario["links"] = {"graph": [["a.2", "b.3"]], "delay": 2, "loss_probability": 0.2}
figures["passed"] = cosim.run(scenario, "run", report=False).summary["passed"]

cosim.sweep(study, {"feeder.load_scale": [0.2, 1]}, out="sweep", jobs=1)
figures["hosting"] = cosim.hosting(study, "hosting", jobs=1)["kw"].tolist()
tuning = cosim.tune(study, "tuning", jobs=1)
figures["curves"] = tuning.curves.select_dtypes("number").to_numpy().tolist()
cosim.run("inputs/long.toml", "long", report=False, jobs=1)

flows = cosim.flow("inputs/model.dss", branches=True)
figures["flows"] = flows.select_dtypes("number").to_numpy().tolist()
figures["agrees"] = cosim.verify("inputs/model.dss")["agrees"]
Path("figures.json").write_text(json.dumps(figures, indent=0))
