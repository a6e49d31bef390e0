"""What a run has to say beside its verdict. docs/reference/findings.md lists the kinds."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

FAIL, WARNING, NOTE = SEVERITIES = ("fail", "warning", "note")

KINDS = (
    # What makes the other findings doubtful comes before them.
    "failure",
    "cold_start",
    "coarse_period",
    "no_rest",
    "lost_load",
    "loading",
    "hunting",
    "voltage",
    "voltage_change",
    "unbalance",
    "tap_operations",
    "curtailment",
    "trips",
    "ringing",
    "scatter",
    "saturation",
    "tap_limit",
    "reverse_flow",
    "unchecked",
)
ARTEFACTS = ("cold_start", "coarse_period")


@dataclass(frozen=True)
class Finding:
    kind: str
    severity: str
    place: str
    """A node, a branch, a device or an inverter; empty if it concerns the whole run."""
    time_s: float | None
    figure: float | None
    unit: str
    sentence: str


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """By severity, but artefacts first. Findings of one kind keep their order."""

    def rank(finding: Finding) -> tuple[int, int]:
        severity = FAIL if finding.kind in ARTEFACTS else finding.severity
        return SEVERITIES.index(severity), KINDS.index(finding.kind)

    return sorted(findings, key=rank)


def as_summary(findings: list[Finding]) -> dict[str, Any]:
    passed = all(finding.severity != FAIL for finding in findings)
    return {"passed": passed, "findings": list(map(asdict, ranked(findings)))}
