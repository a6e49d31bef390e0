"""All of a run's findings in their order, and whether it passes."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from cosim.recording.findings import ARTEFACTS, FAIL, SEVERITIES, Finding
from cosim.recording.limits import LIMITS, Measured

# What makes the other findings doubtful comes before them.
KINDS: tuple[str, ...] = ("failure", *ARTEFACTS, "no_rest", "lost_load", "loading")
KINDS += ("hunting", *LIMITS, "trips", "ringing", "scatter", "saturation", "tap_limit")
KINDS += ("reverse_flow", "unchecked")


def limit_findings(run: Measured, has_guesses: bool) -> Iterator[Finding]:
    """Solves at which the search for rest gave up have added to the sums, so none is judged."""
    for limit in LIMITS.values():
        yield from () if limit.is_sum and has_guesses else limit.findings(run)
        yield from limit.unchecked(run)


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """By severity, but artefacts first. Findings of one kind keep their order."""

    def rank(finding: Finding) -> tuple[int, int]:
        severity = FAIL if finding.kind in ARTEFACTS else finding.severity
        return SEVERITIES.index(severity), KINDS.index(finding.kind)

    return sorted(findings, key=rank)


def as_summary(findings: list[Finding]) -> dict[str, Any]:
    passed = all(finding.severity != FAIL for finding in findings)
    return {"passed": passed, "findings": list(map(asdict, ranked(findings)))}
