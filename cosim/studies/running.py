"""Run a scenario without hooks: straight through, or in spans side by side."""

import os

from cosim.result import Result
from cosim.scenario.files import ScenarioLike
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.simulation import Simulation


def run(
    scenario: ScenarioLike | Setup,
    out: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    report: bool = True,
    progress: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """See `Simulation.run`. With `jobs` or a `scheduler`, a long run is cut into spans."""
    setup = scenario if isinstance(scenario, Setup) else prepare(scenario)
    if jobs is None and scheduler is None:
        return Simulation(setup).run(out, force=force, report=report, progress=progress)
    from cosim.studies.driver.study import Study
    from cosim.studies.spans.long_run import run_in_spans

    return run_in_spans(setup, Study(out, force, jobs, scheduler, progress), report)
