"""Which of a table's columns each load or inverter follows, and how much of it is theirs."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

from cosim.profiles.keys import Profile
from cosim.profiles.time_series.readings import Source
from cosim.profiles.time_series.units import as_active, split_unit
from feeders.errors import InputError, some


class Follower(NamedTuple):
    """Something that a profile multiplies."""

    names: Sequence[str]
    """Under which a column may belong to it, the best first."""
    bus: str
    kw: float
    rows_left_out: int = 0
    """Just before its own, in the table that its feeder was imported from."""
    system: str = ""
    """The PV system of the model that it stands for."""


def match_columns(
    profile: Profile,
    table: Source,
    followers: Sequence[Follower],
    takes_kvar: bool,
    note: Callable[[str], None],
) -> tuple[list[int], dict[int, int]]:
    """A column for each follower; and for each of those that has one, its column of kvar."""
    if profile.match is None:
        column = table.choose(profile.column)
        if profile.kvar_column and not profile.value_column:
            return [column] * len(followers), {column: table.choose(profile.kvar_column)}
        unused = [table.name(k) for k in table.columns if k != column and _is_reactive(table, k)]
        if takes_kvar and unused:
            note(f"the loads keep their power factor; set kvar_column to follow {some(unused)}")
        return [column] * len(followers), {}

    stems = {k: split_unit(as_active(table.name(k)))[0].lower() for k in table.columns}
    bare = {k: re.sub(r"[ _.][pq]$", "", stem) for k, stem in stems.items()}
    reactive = {bare[k]: k for k in table.columns if _is_reactive(table, k)}
    partners = {
        k: reactive[bare[k]]
        for k in table.columns
        if bare[k] in reactive and not _is_reactive(table, k)
    }
    columns = sorted(stems.keys() - partners.values())
    if profile.match == "name":
        named = _unique(bare, columns) | _unique(stems, columns)
        named |= {table.name(k).lower(): k for k in table.columns}
        chosen = [next((named[n] for n in f.names if n in named), -1) for f in followers]
        if lacking := [f.names[0] for f, k in zip(followers, chosen, strict=True) if k < 0]:
            raise InputError(f"{table.path}: has no column for {some(lacking)}; add one for each")
    else:
        columns = [k for k in columns if not _is_reactive(table, k)] or columns
        chosen = [columns[i % len(columns)] for i in range(len(followers))]
        chosen = _in_order(table, columns, followers, note) if profile.match == "order" else chosen
    partners = {k: partners[k] for k in chosen if takes_kvar and k in partners}
    if spare := sorted(stems.keys() - {*chosen, *partners.values()}):
        note(f"these columns are not used: {some(map(table.name, spare))}")
    return chosen, partners


def _is_reactive(table: Source, column: int) -> bool:
    return as_active(table.name(column)) != table.name(column)


def _unique(names: dict[int, str], columns: list[int]) -> dict[str, int]:
    """The columns by a short name, as `65` for `65 (kW)`, where only one has that name."""
    counts = Counter(names[k] for k in columns)
    return {names[k]: k for k in columns if counts[names[k]] == 1}


def _in_order(
    table: Source, columns: list[int], followers: Sequence[Follower], note: Callable[[str], None]
) -> list[int]:
    """A table has a column for each row of the feeder's model, or for each row in service."""
    if len(followers) > len(columns):
        raise InputError(
            f"{table.path}: has {len(columns)} columns for {len(followers)} users; "
            'add more, or use match = "cycle"'
        )
    places = [end - 1 for end in accumulate(1 + f.rows_left_out for f in followers)]
    if len(columns) == len(followers) or not (shifted := [f for f in followers if f.rows_left_out]):
        return columns[: len(followers)]
    gaps = f"the model's rows that are left out before {some(f.names[0] for f in shifted)}"
    if places[-1] >= len(columns):
        raise InputError(
            f"{table.path}: its {len(columns)} columns may or may not count {gaps}; "
            'give every row a column, or only those in service, or use match = "name"'
        )
    note(f"its columns are taken to count {gaps}")
    return [columns[place] for place in places]


def shares(profile: Profile, followers: Sequence[Follower], columns: list[int]) -> list[float]:
    """A meter's power is parted by nominal power, or equally where there is none."""
    if not (
        profile.in_kw and (profile.match == "name" if profile.shared is None else profile.shared)
    ):
        return [1.0] * len(followers)
    counts, totals = Counter(columns), dict.fromkeys(columns, 0.0)
    for follower, k in zip(followers, columns, strict=True):
        totals[k] += abs(follower.kw)
    return [
        abs(f.kw) / totals[k] if totals[k] else 1 / counts[k]
        for f, k in zip(followers, columns, strict=True)
    ]
