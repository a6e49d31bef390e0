"""A trace on Matplotlib axes, which may already hold other runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MultipleLocator

from cosim.recording.folders.run_data import RunData
from cosim.report.comparison import differences
from cosim.report.page import COLOURS
from cosim.report.series import survey, thin
from cosim.report.time_axis import TITLES
from cosim.scenario.time_style import DAY_S, HOUR_S, TimeStyle
from feeders.errors import InputError, unknown

_TITLES = {
    "voltage": "Voltage (pu)",
    "q_kvar": "Reactive power (kvar)",
    "p_kw": "Active power (kW)",
}
_DASHES = ("-", "--", ":", "-.")
_MOST_LINES = 8
_MOST_KEYS = 2
_CLOCK_STEPS_S = (1, 5, 15, 30, 60, 300, 600, 900, 1800, *(HOUR_S * n for n in (1, 2, 3, 6, 12)))


@dataclass
class _Drawn:
    """One run's lines on some axes."""

    result: RunData
    label: str | None = None
    names: dict[int, str] = field(default_factory=dict)
    """By the id of each line. The line itself would keep its axes alive."""


_DRAWN = WeakKeyDictionary[Axes, list[_Drawn]]()


def plot_result(
    result: RunData, variable: str, names: Sequence[str] | None, ax: Axes | None, label: str | None
) -> Axes:
    variables = [str(name) for name, each in result.trace.data_vars.items() if each.ndim == 2]
    if variable not in variables:
        raise InputError(unknown("variable", variable, variables))
    values = result.trace[variable]
    kind = str(values.dims[1])
    known = values[kind].to_numpy().tolist()
    if not values.size:
        raise InputError(f"the trace has no {variable}; name what to keep under [record]")
    if names is None:
        seen = survey(values)
        names = [known[i] for i in np.argsort(seen.low - seen.high, kind="stable")[:_MOST_LINES]]
    names = [name.lower() for name in ([names] if isinstance(names, str) else names)]
    if missing := [name for name in names if name not in known]:
        raise InputError(*(unknown(kind, name, known) for name in missing))

    ax = ax or pyplot.subplots(layout="constrained")[1]
    present = {id(line) for line in ax.lines}
    runs = _DRAWN[ax] = [run for run in _DRAWN.get(ax, ()) if present & run.names.keys()]
    if all(run.result is not result for run in runs):
        runs.append(_Drawn(result))
    k, run = next((k, run) for k, run in enumerate(runs) if run.result is result)
    run.label = label or run.label
    first, own = (TimeStyle.of(each.result.summary) for each in (runs[0], run))
    time = values["time"].to_numpy()
    if first.start_time_s is not None and own.start_time_s is not None:
        time = time + own.start_time_s - first.start_time_s
    for name in names:
        colour = COLOURS[sum(len(each.names) for each in runs) % len(COLOURS)]
        points = thin(time, values.sel({kind: name}).to_numpy())
        (line,) = ax.plot(*points, color=colour, linestyle=_DASHES[k % len(_DASHES)])
        run.names[id(line)] = name
    title = f"{values.attrs.get('long_name', variable).capitalize()} ({values.attrs.get('units')})"
    ax.set(xlabel=TITLES[first.kind], ylabel=_TITLES.get(variable, title))
    _mark_times(ax, first)
    _add_legend(ax, runs)
    return ax


def _mark_times(ax: Axes, times: TimeStyle) -> None:
    """The data stay in seconds of the run; only the ticks speak of hours or of the clock."""
    if times.kind == "seconds":
        return
    least = np.ptp(ax.get_xlim()) / 7
    step = next((s for s in _CLOCK_STEPS_S if s >= least), DAY_S * np.ceil(least / DAY_S))
    ax.xaxis.set_major_locator(MultipleLocator(step, -(times.start_time_s or 0) % step))
    if times.kind == "hours":
        ax.xaxis.set_major_formatter(lambda at, _: f"{round(at / HOUR_S, 3):,.10g}")
    else:
        ax.xaxis.set_major_formatter(lambda at, _: times.moment(at, before_day="\n"))


def _add_legend(ax: Axes, runs: list[_Drawn]) -> None:
    texts = {
        key: f"{title}: {name}" if title else name
        for run, title in zip(runs, _titles(runs), strict=True)
        for key, name in run.names.items()
    }
    lines = [line for line in ax.lines if id(line) in texts]
    for line in lines:
        line.set_label(texts[id(line)])
    for text in ax.legend(lines, [texts[id(line)] for line in lines]).get_texts():
        text.set_parse_math(False)


def _titles(runs: list[_Drawn]) -> list[str]:
    """Their labels, or else their folders, or the few keys in which they differ, or numbers."""
    if len(runs) == 1:
        return [runs[0].label or ""]
    titles = [run.result.folder.name if run.result.folder else "" for run in runs]
    if "" in titles or len(set(titles)) < len(runs):
        keys = differences({str(k): run.result for k, run in enumerate(runs)})
        titles = [
            ", ".join(f"{key} = {value or 'none'}" for key, value in keys[column].items())
            for column in keys
        ]
        if len(keys) > _MOST_KEYS or len(set(titles)) < len(runs) or max(map(len, titles)) > 60:
            titles = [f"run {k}" for k in range(1, len(runs) + 1)]
    return [run.label or title for run, title in zip(runs, titles, strict=True)]
