"""What a run has to say beside its verdict. docs/reference/findings.md lists the kinds."""

from dataclasses import dataclass

FAIL, WARNING, NOTE = SEVERITIES = ("fail", "warning", "note")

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
    limit: float | None = None
    """The threshold that it broke, in its unit."""
