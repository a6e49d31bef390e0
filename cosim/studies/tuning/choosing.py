"""Which design is the best, and whether it is to replace the present settings."""

from collections.abc import Mapping

from cosim.studies.driver.store import Row
from cosim.studies.tuning.designing import DEFAULT, DESIGN, GIVEN, NONE

_NOTABLE = 0.98
_RIVALS = {NONE: "no control", DEFAULT: "the default curve", GIVEN: "the scenario's own settings"}


def best_time_s(designs: Mapping[float, Row], most_steps: int | None) -> float:
    """The cheapest, among those with no more tap steps than that if there are any."""
    sparing = [
        k for k, x in designs.items() if most_steps is not None and x["seen_steps"] <= most_steps
    ]
    return min(sparing or designs, key=lambda time: designs[time]["seen_cost"])


def why_not(shown: Mapping[str, Row]) -> str | None:
    """None if the design is to be handed over. Settings that hunt or fail are no rivals."""
    if DESIGN not in shown:
        return "No design was found that keeps its margin and does not hunt."
    own, present = shown[DESIGN]["figures"], shown.get(GIVEN) or shown[DEFAULT]
    if own["verdict"] == "failed" or own["hunts"]:
        return f"The design {'hunts' if own['hunts'] else 'fails'} when it is checked."
    costs = {
        name: shown[kind]["figures"]["cost"]
        for kind, name in _RIVALS.items()
        if kind in shown and not shown[kind]["figures"]["hunts"]
    }
    worse = [
        f"{own['cost'] / x - 1:.0%} worse than {k}"
        for k, x in costs.items()
        if x and _NOTABLE * own["cost"] > x
    ]
    if worse:
        return f"The design is {' and '.join(worse)}."
    if level := [name for name, cost in costs.items() if not own["cost"] < _NOTABLE * cost]:
        return f"The design is no better than {' or '.join(level)}."
    was, now = ({*map(tuple, each.get("broken", ()))} for each in (present, shown[DESIGN]))
    if present["figures"]["verdict"] != "failed" and (new := sorted(now - was)):
        fact = "it breaks a limit that the present settings keep"
        return (
            f"The design is worse: {fact} ({' at '.join(filter(None, new[0])).partition(' (')[0]})."
        )
    return None
