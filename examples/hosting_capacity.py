"""How many 150 kW systems, placed at random, keep the IEEE 123 below 1.05 pu at light load?"""

import cosim

COUNTS = [10, 20, 30, 45, 60]
group = {"buses": "loads", "kw": 150, "kva": 170}
scenario = {
    "feeder": {"source": "ieee123", "load_scale": 0.3, "regulators": "bypass", "capacitors": "off"},
    "run": {"duration": 60},
    "inverters": [group],
}
for rule in ("none", "volt_var", "pgd"):
    capacities = []
    for seed in range(3):
        hosted = 0
        for count in COUNTS:
            changes = {"inverters.rule": rule, "inverters.sample": count, "run.seed": seed}
            # The last row, because every run starts with no reactive power.
            if cosim.run(cosim.load_scenario(scenario, changes)).trace["voltage_max"][-1] > 1.05:
                break
            hosted = count * group["kw"]
        capacities.append(hosted)
    print(
        f"{rule}: {min(capacities)} to {max(capacities)} kW, of at most {group['kw'] * COUNTS[-1]}"
    )
