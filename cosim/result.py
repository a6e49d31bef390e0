"""A run's result, and what users can do with it."""

import html
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cosim.errors import warn
from cosim.recording.folders.export import export
from cosim.recording.folders.run_data import RunData, load_run
from cosim.recording.summary_text import engineering_figures, headline, lead
from feeders.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(RunData):
    """A finished or partial run; docs/reference/results.md describes each part."""

    def convergence(self, benchmark: str | None = None, *, rows: int | None = None) -> pd.DataFrame:
        """For each row of the trace, how far it is from the benchmark of its moment.

        For a rule of your own, `benchmark` names the built-in rule whose rest it should reach.
        `rows` takes at most so many, evenly spaced. A warning says why any figure is NaN.
        """
        from cosim.engine.optimum.convergence import convergence, in_sentences, under_benchmark
        from cosim.scenario.setup.resolving import prepare

        if rows is not None and not (isinstance(rows, int) and rows > 1):
            raise InputError(f"rows must be a whole number, at least 2, not {rows!r}")
        trace, count = self.trace, self.trace.sizes["time"]
        if rows and rows < count:
            trace = trace.isel(time=np.linspace(0, count - 1, rows).round().astype(int))
        own = self.scenario if benchmark is None else under_benchmark(self.scenario, benchmark)
        table = convergence(prepare(own), trace)
        warn(in_sentences(table.attrs["missing"]))
        return table

    def plot(
        self,
        variable: str = "voltage",
        names: Sequence[str] | None = None,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """`voltage`, `q_kvar` or `p_kw` over time, at these nodes or those that moved most."""
        from cosim.report.plots import plot_result

        return plot_result(self, variable, names, ax, label)

    def export(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the trace, the events and the figures as CSV files."""
        export(self, Path(folder), force)

    def _repr_html_(self) -> str:
        rows = [(label, x.text) for label, x in engineering_figures(self.summary).items()]
        table = pd.DataFrame(rows).to_html(header=False, index=False)
        first, *rest = map(html.escape, lead(self.summary))
        return f"<p><b>{first}</b></p>{''.join(f'<p>{line}</p>' for line in rest)}{table}"

    def __repr__(self) -> str:
        return f"<Result: {headline(self.summary)}>"


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a run's folder, whether or not the run finished."""
    return Result(**vars(load_run(folder)))
