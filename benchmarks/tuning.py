"""Curves designed on one cloudy day and judged on another, beside a sweep of single curves."""

import time
from itertools import product

import cosim
from cosim.studies.tuning.observing import Aim, figures, observe

CHANGES = {"inverters.delay": 1}
UNSEEN = {"run.seed": 1}
_CENTRES, _BANDS, _WIDTHS, _RESPONSES_S = (0.99, 1.0, 1.01), (0.0, 0.02), (0.02, 0.06), (5, 20)


def best_single_curve(changes: dict) -> tuple[float, tuple]:
    """It is chosen on the unseen day itself, which only helps it."""
    found = []
    for centre, band, width, response_s in product(_CENTRES, _BANDS, _WIDTHS, _RESPONSES_S):
        volts = (1 - band - width, 1 - band, 1 + band, 1 + band + width)
        keys = {"volt_var": list(zip(volts, (0.44, 0, 0, -0.44), strict=True))}
        keys |= {"v_ref": centre, "response_time": response_s}
        own = changes | UNSEEN | {f"inverters.{key}": value for key, value in keys.items()}
        scenario = cosim.load_scenario("cloudy-day", own).model_dump(exclude_none=True)
        course = observe(scenario, [0], aim := Aim(1.0, 0.0))
        if not course.hunters:
            found.append(
                (figures(course.looks, aim, 0)["deviation_pu2"], (centre, band, width, response_s))
            )
    return min(found)


def main() -> None:
    for regulators, sets_them in (("bypass", False), ("auto", False), ("auto", True)):
        changes, start = CHANGES | {"feeder.regulators": regulators}, time.perf_counter()
        table = cosim.tune("cloudy-day", changes=changes, check=UNSEEN, regulators=sets_them)[0]
        print(f"regulators = {regulators}: {time.perf_counter() - start:.0f} s")
        columns = ["deviation_pu2", "response_time_s", "margin_used", "hunts", "tap_operations"]
        print(table[columns].to_string(), *table.attrs["set_points"], sep="\n")
        if not sets_them:
            deviation, curve = best_single_curve(changes)
            print(
                f"Best single curve: {deviation:.3g}; centre, dead band, width, seconds {curve}\n"
            )
