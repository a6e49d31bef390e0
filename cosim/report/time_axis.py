"""A figure's time axis, in the same terms as the run's sentences."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.report.page import Figure, numbers
from cosim.scenario.time_style import DAY_S, HOUR_S, TimeStyle

TIME = "Time (s)"
"""The title of an x axis that is still in seconds of the run."""
TITLES = {"seconds": TIME, "hours": "Time (h)", "clock": "Time of day"}
# Plotly has clocks only on dates. In a leap year, the day of the year counts up to 366 days.
_FIRST_DAY, _MOST_DAYS = np.datetime64("2000-01-01", "ms"), 366


def timed(plot: Figure, times: TimeStyle) -> Figure:
    """The same figure on the run's kind of time, if its x axis is `TIME`."""
    if plot["layout"]["xaxis"]["title"]["text"] != TIME:
        return plot

    def moved(mark: dict[str, Any]) -> dict[str, Any]:
        keys = [] if "xref" in mark else [key for key in ("x", "x0", "x1") if key in mark]
        return mark | dict(zip(keys, _places([mark[key] for key in keys], times), strict=True))

    layout = plot["layout"]
    axis = layout["xaxis"] | _ticks(times)
    axis["title"] = axis["title"] | {"text": TITLES[times.kind]}
    axis |= {"range": _places(axis["range"], times)} if "range" in axis else {}
    marks = {key: list(map(moved, layout.get(key, ()))) for key in ("shapes", "annotations")}
    data = [trace | {"x": _places(trace["x"], times)} for trace in plot["data"]]
    return {"data": data, "layout": layout | marks | {"xaxis": axis}}


def _places(seconds: Sequence[float | None], times: TimeStyle) -> list[Any]:
    values = np.array(seconds, dtype=float)
    if times.start_time_s is None:
        return numbers(values / (HOUR_S if times.kind == "hours" else 1), 10)
    stamps = _FIRST_DAY + np.round(1000 * (values + times.start_time_s)).astype("timedelta64[ms]")
    texts = np.datetime_as_string(stamps).tolist()
    return [None if text == "NaT" else text.removesuffix(".000") for text in texts]


def _ticks(times: TimeStyle) -> dict[str, Any]:
    if times.start_time_s is None:
        return {"hoverformat": ",.3~f", "exponentformat": "none"}
    days = (times.start_time_s + times.duration_s) / DAY_S
    if days >= _MOST_DAYS:
        marks = (np.linspace(1, days - 1, 3).round() * DAY_S - times.start_time_s).tolist()
        ticks = {"tickvals": _places(marks, times), "ticktext": list(map(times.moment, marks))}
        return ticks | {"type": "date", "hoverformat": "%H:%M:%S"}
    formats = {(None, 999): "%H:%M:%S.%L", (1000, 59_999): "%H:%M:%S", (60_000, None): "%H:%M"}
    stops = [
        {"dtickrange": steps, "value": text + "\nday %-j" * (days > 1)}
        for steps, text in formats.items()
    ]
    hover = "%H:%M:%S" + ".%L" * (times.duration_s < HOUR_S) + " on day %-j" * (days > 1)
    return {"type": "date", "tickformatstops": stops, "hoverformat": hover}
