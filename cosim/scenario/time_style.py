"""One way to write the times of a run, for every sentence and every axis."""

from typing import Any, NamedTuple

HOUR_S, DAY_S = 3600, 86_400
_HOURS_FROM_S = 4 * HOUR_S


class TimeStyle(NamedTuple):
    """The time of day if the run has a start time; otherwise seconds, or hours if it is long."""

    start_time_s: float | None
    duration_s: float

    @classmethod
    def of(cls, summary: dict[str, Any]) -> "TimeStyle":
        return cls(summary.get("start_time_s"), summary.get("duration_s") or summary["end_s"] or 0)

    @property
    def kind(self) -> str:
        if self.start_time_s is not None:
            return "clock"
        return "hours" if self.duration_s >= _HOURS_FROM_S else "seconds"

    def moment(self, time_s: float, before_day: str = " on ") -> str:
        """Such as `20 s`, `5.25 h`, `13:05:20` or `13:05 on day 2`."""
        if self.start_time_s is None:
            if self.kind == "hours":
                return f"{round(time_s / HOUR_S, 3):,.10g} h"
            return f"{time_s:,.10g} s"
        day, rest = divmod(round(self.start_time_s + time_s, 3), DAY_S)
        minutes, seconds = divmod(rest, 60)
        text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}"
        if seconds:
            text += ":" + f"{seconds:06.3f}".rstrip("0").rstrip(".")
        has_days = self.start_time_s + self.duration_s > DAY_S or day
        return f"{text}{before_day}day {day + 1:.0f}" if has_days else text


def lasting(seconds: float) -> str:
    """A length of time, such as `45 s`, `12 min` or `3.5 h`."""
    if seconds < 600:
        return f"{seconds:.4g} s"
    return (
        f"{seconds / 60:.3g} min" if seconds < 2 * HOUR_S else f"{round(seconds / HOUR_S, 1):,g} h"
    )
