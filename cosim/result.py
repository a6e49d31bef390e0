"""A run's result, and what users can do with it."""

import html
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cosim.recording.folders.export import export
from cosim.recording.folders.run_data import RunData, load_run
from cosim.recording.summary_text import engineering_figures, headline, lead

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(RunData):
    """A finished or partial run; docs/reference/results.md describes each part."""

    def convergence(self, benchmark: str | None = None) -> pd.DataFrame:
        """For each row of the trace, how far it is from the equilibrium of its stage.

        `distance_kvar` always; `cost_error` and `relative_cost_error` where the rules minimise
        a cost. A value is NaN where its stage has no such benchmark. For a rule of your own,
        `benchmark` names the built-in rule whose rest it should reach.
        """
        from cosim.engine.optimum.convergence import convergence, under_benchmark
        from cosim.scenario.setup.resolving import prepare

        own = self.scenario if benchmark is None else under_benchmark(self.scenario, benchmark)
        return convergence(prepare(own), self.trace)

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
