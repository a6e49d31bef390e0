"""All of a run's findings in their order, and whether it passes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from cosim.recording.criteria import Criterion
from cosim.recording.findings import ARTEFACTS, FAIL, SEVERITIES, Finding
from cosim.recording.limits import LIMITS, Limit, Measured
from cosim.recording.supply_findings import reverse_flow_criteria

# What makes the other findings doubtful comes before them.
KINDS: tuple[str, ...] = ("failure", *ARTEFACTS, "no_rest", "lost_load", "loading")
KINDS += ("hunting", *LIMITS, "trips", "ringing", "scatter", "saturation", "tap_limit")
KINDS += ("reverse_flow", "unchecked")
Breaches = Mapping[str, Mapping[str, float]]
_SWING = 0.1  # the share by which the size of one oscillation is uncertain


def _judged(has_guesses: bool) -> list[Limit]:
    """Solves at which the search for rest gave up have added to the sums, so none is judged."""
    return [limit for limit in LIMITS.values() if not (limit.is_sum and has_guesses)]


def limit_findings(run: Measured, has_guesses: bool) -> Iterator[Finding]:
    for limit in LIMITS.values():
        yield from limit.findings(run) if limit in _judged(has_guesses) else ()
        yield from limit.unchecked(run)


def criteria(run: Measured, has_guesses: bool) -> list[dict[str, Any]]:
    """The summary has all its findings by now."""
    setup, summary = run.setup, run.summary
    failure = Criterion("failure", "A failure of the run", "", None, "", summary["end_s"], 0)
    failed = [failure.as_row()] * (summary["verdict"] == "failed")
    if summary["voltage_min_pu"] is None:
        return failed
    rows = [x for each in _judged(has_guesses) for x in each.criteria(run)]
    rows.sort(
        key=lambda row: "voltage_m" not in row.criterion and not row.criterion.startswith("time")
    )
    can_hunt = setup.scenario.grid.update != "rest" and (
        setup.devices or any(unit.acts for unit in setup.all_units)
    )
    for kind, name, unit, applies in (
        ("hunting", "Hunting, as half its swing", "pu", can_hunt),
        ("lost_load", "Load that loses supply", "kW", any(x.open for x in setup.scenario.events)),
    ):
        if found := [x for x in summary["findings"] if (x["kind"], x["severity"]) == (kind, FAIL)]:
            worst = max(found, key=lambda each: each["figure"] or 0)
            result, place, time_s = (worst[key] for key in ("figure", "place", "time_s"))
            rows.append(Criterion(kind, name, unit, result or None, place, time_s, 0.0))
        elif applies:
            rows.append(Criterion(kind, name, unit, 0.0, limit=0.0))
    return failed + [row.as_row() for row in (*rows, *reverse_flow_criteria(summary, run.flows))]


def breaches(run: Measured, has_guesses: bool) -> dict[str, dict[str, float]]:
    """For each kind of finding that fails the run: how far it is broken, by place."""
    failing = [each for each in run.summary["findings"] if each["severity"] == FAIL]
    found = {each["kind"]: {"": each["figure"] or 0.0} for each in reversed(failing)}
    return found | {x.kind: x.breaches(run) for x in _judged(has_guesses) if x.kind in found}


def worsened(before: Breaches, after: Breaches) -> Iterator[tuple[str, str, bool]]:
    """Each kind and place at which a limit is broken further, and whether that is new."""
    for kind, places in after.items():
        old = before.get(kind, {})
        for place, excess in sorted(places.items(), key=lambda item: -item[1]):
            if place not in old:
                yield kind, place, True
            elif excess > old[place] + (
                LIMITS[kind].noise if kind in LIMITS else _SWING * old[place]
            ):
                yield kind, place, False


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """By severity, but artefacts first. Findings of one kind keep their order."""

    def rank(finding: Finding) -> tuple[int, int]:
        severity = FAIL if finding.kind in ARTEFACTS else finding.severity
        return SEVERITIES.index(severity), KINDS.index(finding.kind)

    return sorted(findings, key=rank)


def as_summary(findings: list[Finding]) -> dict[str, Any]:
    passed = all(finding.severity != FAIL for finding in findings)
    return {"passed": passed, "findings": list(map(asdict, ranked(findings)))}
