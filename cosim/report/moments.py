"""The moments of a run that the map and the voltage profile show, and the worst of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.ticks import to_seconds
from cosim.recording.findings import ARTEFACTS, NOTE
from cosim.recording.recorder import Moment
from cosim.scenario.time_style import TimeStyle
from feeders.model import Floats


class View(NamedTuple):
    name: str
    seen: Moment
    shows_loading: bool


def views(shown: Sequence[Moment], times: TimeStyle) -> list[View]:
    """Of voltage and then of loading, at each moment that has them."""
    voltages, loadings = {}, {}
    for seen in sorted(shown, key=lambda each: (each.tick, each.why)):
        if not np.isnan(seen.voltage_pu).all():
            voltages[seen.tick] = View(_name("voltage", seen, times), seen, False)
        if seen.loading_percent:
            loadings[seen.tick] = View(_name("loading", seen, times), seen, True)
    return [*voltages.values(), *loadings.values()]


def _name(quantity: str, seen: Moment, times: TimeStyle) -> str:
    """Short enough for a phone, such as `Voltage at 12:30 (lowest)`."""
    own = [extreme for extreme, of in seen.why if of == quantity]
    why = " and ".join(own or map(" ".join, seen.why))
    moment = times.moment(to_seconds(seen.tick))
    return f"{quantity.capitalize()} at {moment}" + f" ({why})" * bool(why)


def leading_finding(summary: dict[str, Any]) -> dict[str, Any]:
    """An artefact of the study has no place on the feeder; what it caused has."""
    weighty = (f for f in summary["findings"] if f["severity"] != NOTE)
    return next((f for f in weighty if f["kind"] not in ARTEFACTS), {"kind": ""})


def worst(views: Sequence[View], summary: dict[str, Any], band: tuple[Floats, Floats]) -> int:
    """The view of the leading finding, or else the one whose voltage is worst against `band`."""
    finding = leading_finding(summary)

    def badness(k: int) -> tuple[float, ...]:
        seen, kind = views[k].seen, finding["kind"]
        if views[k].shows_loading:
            return (1 if kind == "loading" else -1), max(seen.loading_percent.values())
        voltage = np.where(seen.voltage_pu > 0, seen.voltage_pu, np.nan)
        excess = np.fmax.reduce(np.fmax(band[0] - voltage, voltage - band[1]), initial=-np.inf)
        if kind == "lost_load":
            return 0, (seen.voltage_pu == 0).sum(), excess
        if kind == "voltage" and finding["time_s"] is not None:
            is_extreme = any(of == "voltage" for _, of in seen.why) and excess > 0
            return 0, is_extreme, -abs(to_seconds(seen.tick) - finding["time_s"]), excess
        return 0, excess, bool(seen.why)

    return max(range(len(views)), key=badness)
