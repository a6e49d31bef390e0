"""Sums of the profiles at many times, from which a study picks its moments."""

from collections.abc import Sequence

import numpy as np

from cosim.profiles import sampling
from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers


def weighted_levels(
    bank: sampling.Bank, sums: Sequence[tuple[Integers, Floats | float]], times_s: Floats
) -> Floats:
    """A row for each time, and a column for each of `sums`: some channels, and their weights."""
    weights, totals = np.zeros((len(sums), len(bank.levels))), np.zeros((len(times_s), len(sums)))
    for row, (channels, each) in zip(weights, sums, strict=True):
        np.add.at(row, channels, each)
    _add_up(bank, weights, times_s, totals)
    return totals


@compiler(sampling, entry=True)
def _add_up(bank: sampling.Bank, weights: Floats, times_s: Floats, totals: Floats) -> None:
    for k in range(len(times_s)):
        sampling.sample(bank, times_s[k])
        for n in range(len(weights)):
            for c in range(len(bank.levels)):
                totals[k, n] += weights[n, c] * bank.levels[c]
