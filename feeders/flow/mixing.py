"""Anderson acceleration, for large feeders on which the plain iteration is slow.

The slow modes belong to the network and hardly change from one solve to the next, so what past
rounds have shown of them is kept. They are also smooth, so a sample of the nodes identifies them.
It only chooses where a round starts: the round itself decides whether the solution is reached.
"""

import math
from typing import NamedTuple

import numpy as np

from feeders.flow.compiling import compiler
from feeders.model import Floats, Integers

compiled = compiler(fast=True)

_DEPTH = 8
_SAMPLES = 256
_FEWEST_UNKNOWNS = 1000


class Mixer(NamedTuple):
    """Vectors hold real and imaginary parts in turn."""

    rounds: Integers
    sample: Integers
    before: Floats
    residual: Floats
    """The last round's move. Like `before`, at the sample."""
    result: Floats
    residual_changes: Floats
    """From one round to the next, each scaled to length 1."""
    result_changes: np.ndarray
    correction: np.ndarray
    gram: Floats
    work: Floats


def new_mixer(unknowns: int) -> Mixer:
    """Its `sample` is empty where mixing would cost more than it saves."""
    size = 2 * unknowns if unknowns >= _FEWEST_UNKNOWNS else 0
    sample = np.sort(np.random.default_rng(0).permutation(size)[:_SAMPLES]).astype(np.int64)
    return Mixer(
        np.zeros(1, np.int64),
        sample,
        np.zeros(len(sample)),
        np.zeros(len(sample)),
        np.zeros(size),
        np.zeros((_DEPTH, len(sample))),
        np.zeros((_DEPTH, size), np.float32),
        np.zeros(size, np.float32),
        np.zeros((_DEPTH, _DEPTH)),
        np.zeros((_DEPTH, _DEPTH + 1)),
    )


@compiled
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def note_start(mixer: Mixer, x: Floats) -> None:
    for k in range(len(mixer.sample)):
        mixer.before[k] = x[mixer.sample[k]]


@compiled
def note_result(mixer: Mixer, x: Floats, follows_another: bool) -> float:
    """Returns the contraction that this round and the one before show together, or 0."""
    slot, result = mixer.rounds[0] % _DEPTH, mixer.result
    change, length, out, into = mixer.residual_changes[slot], 0.0, 0.0, 0.0
    for k in range(len(change)):
        i = mixer.sample[k]
        residual = x[i] - mixer.before[k]
        if follows_another:
            change[k], moved = residual - mixer.residual[k], x[i] - result[i]
            length += change[k] ** 2
            out, into = out + moved**2, into + (moved - change[k]) ** 2
        mixer.residual[k] = residual
    if follows_another:
        scale, kept = 1 / math.sqrt(length) if length else 0.0, mixer.result_changes[slot]
        for k in range(len(change)):
            change[k] *= scale
        for i in range(len(x)):
            kept[i] = scale * (x[i] - result[i])
        mixer.rounds[0] += 1
        for j in range(min(mixer.rounds[0], _DEPTH)):
            mixer.gram[slot, j] = mixer.gram[j, slot] = _dot(change, mixer.residual_changes[j])
    for i in range(len(x)):
        result[i] = x[i]
    return math.sqrt(out / into) if into else 0.0


@compiled
def leap(mixer: Mixer, x: Floats) -> None:
    """Take off the mix of past changes that best cancels the residual, by least squares."""
    depth, work = min(mixer.rounds[0], _DEPTH), mixer.work
    for j in range(depth):
        for k in range(depth):
            work[j, k] = mixer.gram[j, k] + (1e-6 if j == k else 0.0)
        work[j, depth] = _dot(mixer.residual, mixer.residual_changes[j])
    for j in range(depth):
        for other in range(depth):
            factor = work[other, j] / work[j, j] if other != j else 0.0
            for k in range(j, depth + 1):
                work[other, k] -= factor * work[j, k]
    correction = mixer.correction
    for j in range(depth):
        weight, kept = np.float32(work[j, depth] / work[j, j]), mixer.result_changes[j]
        for i in range(len(x)):
            correction[i] += weight * kept[i]
    for i in range(len(x)):
        x[i] -= correction[i]
        correction[i] = 0
