"""The two tables that every kind of report has: its criteria, and its assumptions."""

from collections.abc import Iterable, Mapping

from cosim.recording import criteria
from cosim.recording.criteria import Row
from cosim.report.page import Section
from cosim.scenario.time_style import TimeStyle
from feeders.errors import some

Label = tuple[str, ...]
"""What tells a run from the others, such as the value of each varied key."""


def criteria_table(rows: Iterable[Row], times: TimeStyle, title: str = "Criteria") -> list[Section]:
    shown = criteria.telling(rows)
    body = [criteria.cells(row, times) for row in shown]
    tones = ["fail" * (row["passed"] is False) for row in shown]
    return [Section(title, columns=criteria.HEADINGS, rows=body, tones=tones)] * bool(shown)


def side_by_side(runs: Mapping[str, Iterable[Row]], title: str = "Criteria") -> list[Section]:
    """A column for each run. Runs with different limits have a row for each."""
    table: dict[tuple[str, str], dict[str, Row]] = {}
    for run, rows in runs.items():
        for row in rows:
            table.setdefault((row["name"], criteria.limit_text(row)), {})[run] = row

    def cell(row: Row | None) -> str:
        return criteria.amount(row) + ", fails" * (row["passed"] is False) if row else ""

    def tells(own: dict[str, Row]) -> bool:
        return any(row["result"] or row["limit"] is not None for row in own.values())

    table = {key: own for key, own in table.items() if tells(own)}
    body = [[*key, *(cell(own.get(run)) for run in runs)] for key, own in table.items()]
    columns = ["Criterion", "Limit", *runs]
    return [Section(title, columns=columns, rows=body, tones=[""] * len(body))] * bool(body)


def assumptions_table(rows: Iterable[Row]) -> list[Section]:
    body = [[x["topic"] + " (default)" * x["is_default"], x["text"]] for x in rows]
    note = "A default is what applies where the scenario says nothing."
    return [
        Section("Assumptions", note * any("(default)" in x[0] for x in body), rows=body)
    ] * bool(body)


def in_common(runs: Mapping[Label, Iterable[Row]], most: int = 6) -> list[Row]:
    """The assumptions of several runs. One that is not shared says whose it is."""
    owners: dict[tuple[str, str, bool], list[Label]] = {}
    for run, rows in runs.items():
        for row in rows:
            owners.setdefault((row["topic"], row["text"], row["is_default"]), []).append(run)
    found: list[Row] = []
    for topic in dict.fromkeys(key[0] for key in owners):
        own = [(key, names) for key, names in owners.items() if key[0] == topic]
        for (_, text, is_default), names in own[:most]:
            whose = f"For {_whose(names, list(runs))}: " * (len(names) < len(runs))
            found.append({"topic": topic, "text": whose + text, "is_default": is_default})
        if own[most:]:
            found.append({"topic": topic, "text": "Other runs differ again.", "is_default": False})
    return found


def _whose(own: list[Label], runs: list[Label]) -> str:
    """By the parts that they alone share, if there are such."""
    shared = [x for x in own[0] if all(x in y for y in own) and not all(x in y for y in runs)]
    if [run for run in runs if {*shared} <= {*run}] == own:
        return " and ".join(shared)
    return some((" and ".join(each) for each in own), 2)
