"""One synthetic cloudy day under no control, IEEE 1547 volt-var and the paper's rules.

Usage: python examples/cloudy_day.py [FOLDER] [--quick]

With a folder, each rule's run and report are kept there.
"""

import sys
from pathlib import Path

import pandas as pd

import cosim

RULES = ["none", "volt_var", "pgd", "dpgd", "apgd", "apgd_restart"]
FIGURES = {
    "voltage_min_pu": ("Lowest voltage (pu)", ".4f"),
    "voltage_max_pu": ("Highest voltage (pu)", ".4f"),
    "time_outside_range_s": ("Time out of range (s)", ",.0f"),
    "nodes_outside_range": ("Nodes out of range", "d"),
    "unbalance_max_percent": ("Largest unbalance (%)", ".2f"),
    "tap_operations": ("Tap operations", ",d"),
    "trips": ("Trips", ",d"),
    "curtailed_kwh": ("Curtailed (kWh)", "z,.0f"),
    "reactive_kvarh": ("Reactive energy (kvarh)", ",.0f"),
    "losses_kwh": ("Losses (kWh)", ",.0f"),
    "verdict": ("Verdict", "s"),
}


def figures(rule: str, folder: Path | None, quick: bool) -> dict[str, str]:
    changes: dict[str, object] = {"inverters.rule": rule}
    if quick:
        changes |= {"run.start_time": "12:00", "run.duration": 60, "run.engine": "simpy"}
    scenario = cosim.load_scenario("cloudy-day", changes)
    summary = cosim.run(scenario, folder and folder / rule).summary
    return {label: format(summary[key], form) for key, (label, form) in FIGURES.items()}


def main(arguments: list[str]) -> None:
    folder = next((Path(each) for each in arguments if each != "--quick"), None)
    table = pd.DataFrame({rule: figures(rule, folder, "--quick" in arguments) for rule in RULES})
    print("The IEEE 123-node feeder under synthetic sunshine")
    print(table.to_string())


if __name__ == "__main__":
    main(sys.argv[1:])
