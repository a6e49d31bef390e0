"""Whole commands, each in a fresh process: their time and their peak memory."""

import statistics
import tempfile
from pathlib import Path

import cosim
from benchmarks.cases import data_folder, generated_case, public_cases
from benchmarks.commits import cosim_command
from benchmarks.speed import medians, ours
from cosim.scenario.files import scenario_text


def run_command(folder: Path, scenario: dict, *flags: str) -> tuple[float, float]:
    (folder / "case.toml").write_text(scenario_text(cosim.Scenario.model_validate(scenario)))
    return cosim_command(
        "run", str(folder / "case.toml"), "--out", str(folder / "out"), "--force", *flags
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("| Command | Seconds | Peak MB |\n|---|---|---|")
        for line in ("--help", f"run reconfiguration --force --out {folder / 'out'}"):
            seconds, megabytes = map(
                statistics.median,
                zip(*(cosim_command(*line.split()) for _ in range(5)), strict=True),
            )
            print(f"| `cosim {' '.join(line.split()[:2])}` | {seconds:.2f} | {megabytes:.0f} |")
        small, large = public_cases()
        measured = data_folder() / "profiles" / "epri_pv_1s_cloudy_pcloud.csv"
        sun = {"file": str(measured), "step": 1, "scale": "peak"}
        for case, hours, every in ((small, 6, 1), (small, 24, 1), (large, 24, 60)):
            scenario = case.scenario(3600 * hours, profile=sun) | {"record": {"every": every}}
            del scenario["run"]["start_time"]
            seconds, megabytes = run_command(folder, scenario)
            size = (folder / "out" / "report.html").stat().st_size / 1e6
            label = f"{case.name}, {hours} h, every node each {every} s; report of {size:.1f} MB"
            print(f"| {label} | {seconds:.1f} | {megabytes:.0f} |")

        print(
            "\n| Nodes | Inverters | µs per period | Whole run of 600 periods, s | Peak MB |\n"
            + "|---" * 5
            + "|"
        )
        cases = {nodes: generated_case(folder, nodes, 3600) for nodes in (1000, 10_000, 100_000)}
        periods = medians(
            {case.name: ours(case, "compiled", case.periods) for case in cases.values()}
        )
        for nodes, case in cases.items():
            seconds, megabytes = run_command(folder, case.scenario(600))
            figures = f"{1e6 * periods[case.name]:,.0f} | {seconds:.1f} | {megabytes:.0f}"
            print(f"| {nodes:,} | {nodes // 5:,} | {figures} |")
