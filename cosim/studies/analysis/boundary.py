"""The value of any numeric key at which stability ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from agents.rules import declared
from cosim.engine.growth.measuring import Growth, worst_growth
from cosim.errors import warn
from cosim.scenario.changes import values_of
from cosim.scenario.settings import numbers_in
from cosim.scenario.setup.resolved import Setup
from cosim.scenario.setup.resolving import prepare
from cosim.scenario.setup.written_defaults import with_defaults
from cosim.stability.conditions import loops
from cosim.stability.periods import at_real_speed
from cosim.stability.steps import Steps
from feeders.errors import InputError

_PRECISION, _ASIDE, _MOST_GUESSES = 0.01, 0.03, 14
_FACTORS = (2, 4, 8, 16, 64, 256, 1024)
_TRIES_AT_THE_END = 4
_VOLTAGE_KEYS, _FOR_VOLTAGES = (".v_ref", "_pu"), 0.015
"""A voltage is searched within a tenth of itself, and that much more finely."""


class Edge(NamedTuple):
    value: float | None
    stable_side: str | None
    note: str


def boundary(setup: Setup, steps: Steps, key: str) -> dict[str, Any]:
    """The default step stays as it is, though a run would choose another for each value."""

    name, unused = key.rpartition(".")[2], dict[str, None]()

    @cache
    def growth_at(value: float) -> Growth:
        changed = prepare(setup.scenario, {key: value})
        unused.update(dict.fromkeys(x for x in changed.notes if x not in setup.notes and name in x))
        changed = at_real_speed(changed) if changed.scenario.grid.update == "rest" else changed
        own = steps.copy(changed, changed.stages[0].feeder.switching)
        if starts := [*{loop.stage: loop.tick for loop in loops(changed, own)}.values()]:
            return worst_growth(changed, own, starts[::-1])
        return Growth(None, "no inverter controls voltage")

    values = _present_values(setup, steps, key)
    start = float(f"{max(values, key=abs, default=0):.6g}") or 1.0
    try:
        growth_at(start)
    except InputError:
        if start != 1:
            raise
        growth_at(start := 0.5)  # a key without a value yet may not be allowed 1
    edge = find_edge(growth_at, start, _FOR_VOLTAGES if key.endswith(_VOLTAGE_KEYS) else 1.0)
    warn(list(unused)[:1])
    note = edge.note + "; one value stands for all that the scenario gives" * (len(set(values)) > 1)
    if any(unit.takes_default_step for unit in setup.all_units) and not key.endswith(
        (".step", ".mu")
    ):
        note += f"; the default step stays at {steps.default:g}"
    return {"along": key, "boundary": edge.value, "stable_side": edge.stable_side, "about": note}


def _present_values(setup: Setup, steps: Steps, key: str) -> list[float]:
    """The search starts at the largest; or at 1, from 0 or from no value."""
    if key.endswith(".mu") and not any(unit.mu for unit in setup.units):
        norms = ((unit.step or steps.default, steps.norm(unit)) for unit in setup.units)
        return [float(f"{step / norm:.3g}") for step, norm in norms if norm]
    saved = with_defaults(setup, steps.default, steps.momentum).model_dump(exclude_none=True)
    for table in (*saved["inverters"], *saved.get("coordinators", ())):
        rule = declared(table.get("rule", ""))
        usual = rule.agent.defaults if rule.agent else {k: x.default for k, x in rule.keys.items()}
        if usual and not rule.is_built_in:
            table["parameters"] = {**usual, **dict(table.get("parameters") or {})}
    given = (value for value in values_of(saved, key) if value != "random")
    return [x for value in given for x in _numbers(key, value)]


def _numbers(key: str, value: Any) -> list[float]:
    with suppress(TypeError, ValueError):
        if all(type(x) in (int, float) for x in numbers_in(value)):
            return numbers_in(value)
    raise InputError(f"--along {key}: it is {value!r}; choose a key that is a number")


def find_edge(growth_at: Callable[[float], Growth], start: float, scale: float = 1.0) -> Edge:
    """Values that the key cannot take raise `InputError`. `scale` shortens every stride.

    With whole strides, it first looks the way in which a gain's edge would lie.
    """
    seen: dict[float, Growth] = {}

    def grows(value: float) -> bool:
        seen[value] = growth_at(value)
        return seen[value].leans_to_growth

    at_start, edges = grows(start), list[Edge]()
    for is_outward in (not at_start, at_start):
        near, factors = start, np.array(_FACTORS) ** (scale if is_outward else -scale)
        values = [*(start * factors).tolist(), *[0.0] * (scale == 1 and not is_outward)]
        for far in _walk(start, values, growth_at) if seen[start].is_sound else ():
            if grows(far) != at_start and seen[far].is_sound:
                ends = (far, near) if at_start else (near, far)
                edges.append(_narrowed(grows, seen, *ends, min(10 * scale, 1)))
            if not seen[far].is_sound or seen[far].leans_to_growth != at_start:
                break
            near = far
        if edges and scale == 1:
            break
    if edges:
        return min(
            edges, key=lambda edge: math.inf if edge.value is None else abs(edge.value - start)
        )
    sound = [value for value, growth in seen.items() if growth.is_sound]
    if not any(seen[value].grows is not None for value in sound):
        return Edge(None, None, f"cannot tell: {seen[start].reason}")
    word = "oscillates" if at_start else "is stable"
    note = f"it {word} at the {len(sound)} values tried, from {min(sound):.4g} to {max(sound):.4g}"
    if count := sum(bool(seen[value].silent) for value in sound) * (not at_start):
        note += f"; at {count} of them some inverters rest at a limit or in their dead band"
    failed = [(value, growth) for value, growth in seen.items() if not growth.is_sound]
    return Edge(None, None, note + "".join(f"; at {x:.4g} {g.reason}" for x, g in failed[:1]))


def _walk(start: float, values: list[float], check: Callable[[float], object]) -> Iterator[float]:
    """Where the key's range ends, it closes in on that end."""
    last = start
    for value in values:
        if _is_allowed(check, value) or _is_allowed(check, value := float(round(value))):
            yield (last := value)
            continue
        for _ in range(_TRIES_AT_THE_END):
            if _is_allowed(check, middle := _between(last, value)):
                yield (last := middle)
            else:
                value = middle
        return


def _is_allowed(check: Callable[[float], object], value: float) -> bool:
    try:
        check(value)
    except InputError:
        return False
    return True


def _between(one: float, other: float) -> float:
    """The roundest number near the middle, since a delay's edge lies at a whole period."""
    middle, slack = (one + other) / 2, abs(other - one) / 4
    roundings = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(x for x in roundings if abs(x - middle) <= slack)


def _crossing(seen: dict[float, Growth], stable: float, unstable: float) -> float | None:
    """Where the rate passes 0, if both ends show one mode and the key does not act in steps."""
    low, high = seen[stable], seen[unstable]
    rates = [each.rate_per_s for each in seen.values() if each.rate_per_s]
    is_whole = stable.is_integer() and unstable.is_integer() and max(stable, unstable) > 2
    if not (low.rate_per_s and high.rate_per_s and low.period_s and high.period_s) or is_whole:
        return None
    if len(set(rates)) < len(rates) or not math.isclose(low.period_s, high.period_s, rel_tol=0.25):
        return None
    if not math.isclose(stable, unstable, rel_tol=0.25):  # a slower mode may still lead at one end
        return None
    share = low.rate_per_s / (low.rate_per_s - high.rate_per_s)
    return stable + share * (unstable - stable) if 0 < share < 1 else None


def _narrowed(
    grows: Callable[[float], bool],
    seen: dict[float, Growth],
    stable: float,
    unstable: float,
    fineness: float,
) -> Edge:
    edge = None
    with suppress(InputError):  # a count has no values between two neighbours
        while stable * unstable and not math.isclose(
            stable, unstable, rel_tol=_PRECISION * fineness
        ):
            middle = _between(stable, unstable)
            if fineness == 1 and (crossing := _crossing(seen, stable, unstable)):
                if math.isclose(stable, unstable, rel_tol=2.5 * _ASIDE):
                    edge = float(f"{crossing:.3g}")
                    break
                # Not at the crossing itself, where it takes longest to tell.
                far = max(stable, unstable, key=lambda end: abs(end - crossing))
                aside = crossing + math.copysign(_ASIDE * crossing, far - crossing)
                middle = float(f"{aside:.4g}") if len(seen) < _MOST_GUESSES else middle
            stable, unstable = (stable, middle) if grows(middle) else (middle, unstable)
            if not seen[middle].is_sound:
                return Edge(None, None, f"cannot tell: at {middle:.4g} {seen[middle].reason}")
    side, beyond = "below" if stable < unstable else "above", seen[unstable]
    note = f"at {unstable:.4g} it oscillates"
    note += f" with a period of {beyond.period_s:g} s" if beyond.period_s else ""
    note += f", most of all at {', '.join(beyond.inverters[:3])}" * bool(beyond.inverters)
    if beyond.silent:
        note += f"; {beyond.silent} more rest at a limit or in their dead band, and may hide a mode"
    return Edge(edge or stable, side, note)
