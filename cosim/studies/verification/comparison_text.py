"""A comparison with OpenDSS in plain words."""

from typing import Any

from cosim.studies.verification.elements import AGREEMENT_OF_POWER, AGREEMENT_PU
from feeders.errors import counted, some


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(round(time_s, 3), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}" + (f":{seconds:02g}" if seconds else "")


def verification_text(found: dict[str, Any]) -> str:
    bounds = f"{AGREEMENT_PU:g} pu and {100 * AGREEMENT_OF_POWER:g}% of each element's kW and kvar"
    lines = [
        f"Agrees with OpenDSS, within {bounds}."
        if found["agrees"]
        else f"DIFFERS from OpenDSS; agreement would be within {bounds}.",
        f"Compared {counted(found['steps'], 'step')} of {found['step_s']:g} s from "
        f"{_clock(found['start_s'])}, in {found['mode']} mode, with controls {found['controls']}.",
    ]
    if not (found["moved"] or found["failure"]):
        why = "" if found["shapes"] else f" No {found['mode']} shape is in use."
        lines.append(f"Nothing moved in either program, so this checks only one power flow.{why}")
    if found["edits"]:
        lines.append(
            f"The script changes the circuit between its solves in time: {some(found['edits'], 3)}."
            " Both days below have that from the start, so neither is the script's own."
        )
    if found["steps"] * found["step_s"] < 86_399:
        lines.append("That is only part of a day; --duration 86400 compares a whole one.")
    if found["failure"]:
        lines.append(f"Our run stopped {found['failure']}.")
    if found["node"]:
        lines.append(
            f"Largest difference: {found['difference_pu']:.2g} pu at {found['node']}, "
            f"at {_clock(found['time_s'])}."
        )
    lines += ["", f"{'Delivered':22}{'here':>12}{'OpenDSS':>12}  Largest difference"]
    for kind, powers in found["powers"].items():
        for energy, power, unit in (("kwh", "kw", "kW"), ("kvarh", "kvar", "kvar")):
            figures = "".join(f"{round(x, 1) + 0:>12,.1f}" for x in powers[energy].values())
            row = f"{f'{kind}, {unit}h':22}{figures}  {powers[f'difference_{power}']:,.3f} {unit}"
            names = powers[f"differing_{power}"]
            lines.append(f"{row}, too much at {some(names, 2)}" if names else row)
    for label, key in (
        ("Tap operations", "tap_operations"),
        ("Capacitor operations", "capacitor_operations"),
        ("Steps not at rest", "steps_not_at_rest"),
    ):
        if key != "steps_not_at_rest" or any(found[key].values()):
            lines.append(f"{label:22}" + "".join(f"{x:>12,}" for x in found[key].values()))
    if suspect := found["suspect"]:
        lines += ["", f"Most likely at fault: {suspect['element']}."]
        lines.append(f"At {_clock(suspect['time_s'])}, {suspect['evidence']}.")
        lines += [f"Not modelled: {setting}." for setting in suspect["unmodelled"]]
    if found["opendss_tolerance_pu"] is not None:
        lines += [
            "",
            "OpenDSS's InvControls were made to converge closely. With the model's own tolerances, "
            f"OpenDSS stops up to {found['opendss_tolerance_pu']:.2g} pu from that.",
        ]
    return "\n".join(lines)
