"""Runs side by side."""

import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cosim.recording.criteria import aligned
from cosim.recording.folders.csv_tables import as_row
from cosim.recording.folders.folder import stored_form
from cosim.recording.folders.output_folder import write_file
from cosim.recording.folders.run_data import RunData, load_run
from cosim.recording.summary_text import engineering_figures, headline, outcome
from cosim.report import series
from cosim.report.criteria import Label, assumptions_table, in_common, side_by_side
from cosim.report.page import Opening, Section, figure, in_volts, render_page
from cosim.report.time_axis import TIME, timed
from cosim.scenario.setup.assumptions import in_lines
from cosim.scenario.setup.written_defaults import as_at_the_start
from cosim.scenario.time_style import TimeStyle
from feeders.errors import InputError

Run = RunData | str | os.PathLike[str]
_DASHES = ("solid", "dash", "dot", "dashdot")
_SAMPLED_ROWS = 200
_LONGEST_NAME = 60
_HASH = re.compile("[0-9a-f]{8,}")


def compare(
    runs: Sequence[Run] | Mapping[str, Run],
    out: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
) -> pd.DataFrame:
    """A column for each run: the scenario keys that differ, then the summary's figures.

    `runs` are results or their folders, in a list or by name. `out` names an HTML page to write.
    """
    if isinstance(runs, str | os.PathLike | RunData) or len(runs) < 2:
        raise InputError("a comparison needs at least two runs; name their folders")
    if not isinstance(runs, Mapping):
        names = [f"run {k}" if isinstance(r, RunData) else str(r) for k, r in enumerate(runs, 1)]
        if len(set(names)) < len(names):
            raise InputError("one folder is named twice; name each once")
        runs = dict(zip(names, runs, strict=True))
    results = {str(k): r if isinstance(r, RunData) else load_run(r) for k, r in runs.items()}
    keys = differences(results)
    if out is not None:
        path = Path(out)
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: name an HTML file to write, such as comparison.html")
        names = _swept(results) or _short(list(results))
        page = _page(dict(zip(names, results.values(), strict=True)), keys)
        write_file(path, page, force)
    table = pd.concat([keys, pd.DataFrame({k: as_row(r.summary) for k, r in results.items()})])
    for key in ("criteria", "assumptions"):
        table.attrs[key] = {k: r.summary[key] for k, r in results.items() if key in r.summary}
    return table


def in_words(table: pd.DataFrame) -> list[str]:
    """For the terminal."""
    assumed: dict[Label, Any] = {(name,): x for name, x in table.attrs["assumptions"].items()}
    parts = [aligned([x.columns, *x.rows]) for x in side_by_side(table.attrs["criteria"])]
    return [line for part in (*parts, in_lines(in_common(assumed))) for line in (*part, "")]


def _swept(results: dict[str, RunData]) -> list[str]:
    """A sweep names its runs' folders by hash, so these go by what differs, such as `kw=2000`."""
    if not all(
        Path(name).absolute().parent.name == "runs" and _HASH.fullmatch(Path(name).name)
        for name in results
    ):
        return []
    keys = differences(results, with_contents=False)
    given = keys.index.tolist()
    ends = [key.rpartition(".")[2] for key in given]
    short = {
        key: end if ends.count(end) == 1 else key for key, end in zip(given, ends, strict=True)
    }
    names = [
        ", ".join(f"{short[key]}={keys.at[key, run].removesuffix('.0') or 'none'}" for key in given)
        for run in keys
    ]
    if len(set(names)) < len(names) or max(map(len, names)) > _LONGEST_NAME:
        return []
    return names


def _short(names: list[str]) -> list[str]:
    """Folders side by side go by their own names, which fit a legend."""
    paths = [Path(name) for name in names]
    is_one_place = len({path.parent for path in paths}) == 1 and len(set(paths)) == len(paths)
    return [path.name for path in paths] if is_one_place and paths[0].is_dir() else names


def differences(results: dict[str, RunData], with_contents: bool = True) -> pd.DataFrame:
    """A row for each key of the scenarios, and each input file, that is not the same in all."""

    def flat(prefix: str, table: dict[str, Any]) -> Iterator[tuple[str, str]]:
        for key, value in table.items():
            if not prefix and isinstance(value, list):
                value = dict(enumerate(value, 1))
            if isinstance(value, dict):
                yield from flat(f"{prefix}{key}.", value)
            else:
                text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
                yield f"{prefix}{key}", text

    columns = {}
    for name, result in results.items():
        hashes = result.summary["input_hashes"].items() if with_contents else ()
        text = stored_form(as_at_the_start(result.scenario))[0]
        columns[name] = dict(flat("", tomllib.loads(text)))
        columns[name] |= {f"content of {k}": v[:8] for k, v in hashes if k != "scenario"}
    table = pd.DataFrame(columns, dtype=object).fillna("")
    return table[table.nunique(axis=1) > 1]


def _page(results: dict[str, RunData], keys: pd.DataFrame) -> str:
    figures = pd.DataFrame({k: engineering_figures(r.summary) for k, r in results.items()})
    figures = figures.map(attrgetter("text"), na_action="ignore")
    times, shifts = _common_time(results)
    findings = [
        (name, finding["severity"], finding["sentence"])
        for name, result in results.items()
        for finding in result.summary.get("findings", ())
    ]
    assumed: dict[Label, Any] = {
        (name,): x.summary["assumptions"]
        for name, x in results.items()
        if "assumptions" in x.summary
    }
    sections = []
    for title, table in (("What differs", keys), ("Figures", figures)):
        rows = [*table.fillna("").itertuples(name=None)]
        sections.append(Section(title, "" if rows else "Nothing.", None, ["", *results], rows))
    if findings:
        sections.insert(1, Section("Findings", columns=("Run", "", "Finding"), rows=findings))
    sections += assumptions_table(in_common(assumed))
    volts = {r.summary.get("nominal_volts") for r in results.values()}
    traces = {name: r.trace for name, r in results.items() if r.trace.sizes["time"]}
    plots = {
        ("Highest voltage", "pu"): {name: t["voltage_max"] for name, t in traces.items()},
        ("Lowest voltage", "pu"): {name: t["voltage_min"] for name, t in traces.items()},
    }
    if node := _most_different(list(traces.values())):
        title = f"Voltage at {node}, where the runs differ most"
        plots[title, "pu"] = {name: t["voltage"].sel(node=node) for name, t in traces.items()}
    for key, title, unit in (("q_kvar", "reactive power", "kvar"), ("p_kw", "active power", "kW")):
        plots[f"Total {title}", unit] = {name: series.total(t[key]) for name, t in traces.items()}
    for (title, unit), curves in plots.items():
        data = [
            series.line(curve["time"].to_numpy() + shifts[name], curve.to_numpy(), name)
            | series.look(k, dash=_DASHES[k % len(_DASHES)])
            for k, name in enumerate(results)
            if (curve := curves.get(name)) is not None
        ]
        plot = figure(data, TIME, unit, height=300, showlegend=True)
        if unit == "pu" and len(volts) == 1:
            plot = in_volts(plot, *volts)
        if any(any(each["y"]) for each in data):
            sections.append(Section(title, "", timed(plot, times)))
    return render_page("Comparison", _opening(results), sections)


def _opening(results: dict[str, RunData]) -> Opening:
    remarks = []
    for name, result in results.items():
        summary = result.summary
        tag = {True: "pass", False: "fail", None: "not judged"}[summary.get("passed")]
        why = outcome(summary) or "An earlier release made it, and checked no limits."
        remarks.append((tag, f"{name}: {why} {headline(summary)}"))
    counts = Counter(tag for tag, _ in remarks)
    tally = ", ".join(f"{count} {tag}" for tag, count in counts.items())
    table = side_by_side({name: x.summary.get("criteria", ()) for name, x in results.items()})
    return Opening(f"{len(results)} runs: {tally}.", remarks=remarks, tables=table)


def _common_time(results: dict[str, RunData]) -> tuple[TimeStyle, dict[str, float]]:
    """The clock if every run has one, and how much later than the earliest each run starts."""
    styles = {name: TimeStyle.of(result.summary) for name, result in results.items()}
    starts = {k: s.start_time_s for k, s in styles.items() if s.start_time_s is not None}
    first = min(starts.values()) if len(starts) == len(styles) else None
    shifts = {name: 0.0 if first is None else starts[name] - first for name in styles}
    return TimeStyle(first, max(shifts[k] + s.duration_s for k, s in styles.items())), shifts


def _most_different(traces: list[xr.Dataset]) -> str | None:
    """Among the nodes and times that all have."""
    if not traces:
        return None
    voltages = xr.align(*(trace["voltage"] for trace in traces))
    if not voltages[0].size:
        return None
    every = -(-len(voltages[0]) // _SAMPLED_ROWS)
    spread = np.ptp([voltage[::every].to_numpy() for voltage in voltages], axis=0).mean(axis=0)
    return str(voltages[0]["node"][spread.argmax()].item())
