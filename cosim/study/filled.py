"""The scenario with every default written out, as a run saves it."""

from typing import Any

from cosim.scenario.schema import Scenario
from cosim.study.fleet import DEFAULT_OVERSIZE
from cosim.study.study import Study


def with_defaults(study: Study, default_step: float) -> Scenario:
    data = study.scenario.model_dump(exclude_none=True)
    data["feeder"]["source_pu"] = study.initial.feeder.source_pu
    for group in data["inverters"]:
        defaults: dict[str, Any] = {"period": study.scenario.grid.period}
        if not isinstance(group["buses"], str):
            defaults["connection"] = "wye"
        if "penetration" not in group:
            defaults["kw"] = 0.0
        if "kva" not in group:
            defaults["oversize"] = DEFAULT_OVERSIZE
        if "mu" not in group:
            defaults["step"] = default_step
        group.update(defaults | group)
    return Scenario.model_validate(data)
