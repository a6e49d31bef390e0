"""A trace on Matplotlib axes."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes

from cosim.report.page import COLOURS
from cosim.report.series import MOST_LINES, survey, thin
from feeders.errors import InputError, unknown

_VARIABLES = {
    "voltage": "Voltage (pu)",
    "q_kvar": "Reactive power (kvar)",
    "p_kw": "Active power (kW)",
}


def plot_trace(
    trace: xr.Dataset, variable: str, names: Sequence[str] | None, ax: Axes | None
) -> Axes:
    if variable not in _VARIABLES:
        raise InputError(unknown("variable", variable, _VARIABLES))
    values = trace[variable]
    kind = str(values.dims[1])
    known = values[kind].to_numpy().tolist()
    if not values.size:
        raise InputError(f"the trace has no {variable}; record some {kind}s")
    if names is None:
        seen = survey(values)
        names = [known[i] for i in np.argsort(seen.low - seen.high, kind="stable")[:MOST_LINES]]
    names = [name.lower() for name in ([names] if isinstance(names, str) else names)]
    if missing := [name for name in names if name not in known]:
        raise InputError(*(unknown(kind, name, known) for name in missing))
    ax = ax or pyplot.subplots(layout="constrained")[1]
    time, lines = values["time"].to_numpy(), []
    for k, name in enumerate(names):
        points = thin(time, values.sel({kind: name}).to_numpy())
        lines += ax.plot(*points, color=COLOURS[k % len(COLOURS)])
    ax.set(xlabel="Time (s)", ylabel=_VARIABLES[variable])
    for text in ax.legend(lines, names).get_texts():
        text.set_parse_math(False)
    return ax
