"""The further columns of a sweep: scores against a benchmark, and the user's own measures."""

import math
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from agents.rules import BUILT_IN
from cosim.engine.optimum.convergence import in_sentences
from cosim.engine.own_rules import as_number, described
from cosim.result import Result
from cosim.scenario.extensions import fingerprint
from cosim.studies.driver.study import key_of
from cosim.studies.driver.worker_inputs import pickled_by_value
from feeders.errors import CosimError, InputError, unknown

OWN = "own"
"""As a benchmark: each run's own rule."""
WHY = "not_measured"
_SCORED = ("distance_kvar", "distance_kw", "distance_pu", "regret_pu2")
_SCORED_ROWS = 101
SCORES = [f"{when}_{key}" for key in _SCORED for when in ("mean", "final")]


@dataclass(frozen=True)
class Measures:
    benchmark: str | None
    functions: dict[str, bytes]
    identity: list[str]

    @classmethod
    def of(
        cls, benchmark: Any, given: Mapping[str, Callable[[Result], float]]
    ) -> "Measures | None":
        if benchmark is not None and benchmark not in (*BUILT_IN, OWN):
            raise InputError(unknown("benchmark", str(benchmark), [*BUILT_IN, OWN]))
        if not isinstance(given, Mapping) or not all(
            isinstance(name, str) and name and callable(each) for name, each in given.items()
        ):
            raise InputError('give measures as {"name": function}, where each takes a Result')
        functions = {name: pickled_by_value(name, each) for name, each in given.items()}
        identity = [f"{name} {fingerprint(each)}" for name, each in sorted(given.items())]
        return cls(benchmark, functions, identity) if benchmark or given else None

    def key(self, run: str) -> str:
        return key_of(run, self.benchmark, self.identity)

    def take(self, result: Result) -> dict[str, Any]:
        """A figure that cannot be had is None, and `WHY` has the reason."""
        row, reasons = self._scores(result) if self.benchmark else ({}, [])
        for name, function in self.functions.items():
            try:
                value = as_number(answer := pickle.loads(function)(result))
                if not math.isfinite(value):
                    reasons.append(f"{name} returned {answer!r:.60}, which is not a finite number")
            except Exception as error:
                value = math.nan
                reasons.append(f"{name} raised {described(error, 'measure')}")
            row[name] = value
        row = {key: x if math.isfinite(x) else None for key, x in row.items()}
        return row | {WHY: " | ".join(reasons)}

    def _scores(self, result: Result) -> tuple[dict[str, Any], list[str]]:
        blank = dict.fromkeys(SCORES, math.nan)
        if result.verdict == "failed":
            return blank, ["a run that has failed is not scored"]
        try:
            benchmark = None if self.benchmark == OWN else self.benchmark
            table = result.convergence(benchmark, rows=_SCORED_ROWS)
        except CosimError as error:
            return blank, [f"no scores: {error}"]
        values = [
            float(x) for k in _SCORED for x in (table[k].mean(skipna=False), table[k].iloc[-1])
        ]
        missing = {key: why for key, why in table.attrs["missing"].items() if key in _SCORED}
        return dict(zip(SCORES, values, strict=True)), in_sentences(missing)
