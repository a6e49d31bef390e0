"""The scenario with every default written out, as a run saves it."""

from typing import Any

from cosim.scenario.schema import Scenario
from cosim.study.fleet import DEFAULT_OVERSIZE
from cosim.study.sites import takes_over
from cosim.study.study import Study


def with_defaults(study: Study, default_step: float) -> Scenario:
    data = study.scenario.model_dump(exclude_none=True)
    data["feeder"]["source_pu"] = study.initial.feeder.source_pu
    for group, given in zip(data["inverters"], study.scenario.inverters, strict=True):
        defaults: dict[str, Any] = {"period": study.scenario.grid.period}
        if not takes_over(given):  # otherwise these are each PV system's own
            if not isinstance(given.buses, str):
                defaults["connection"] = "wye"
            if given.penetration is None:
                defaults["kw"] = 0.0
        if given.kva is None and given.penetration is not None:
            defaults["oversize"] = DEFAULT_OVERSIZE
        if "mu" not in group:
            defaults["step"] = default_step
        group.update(defaults | group)
    return Scenario.model_validate(data)
