"""MATLAB's operations on real matrices, as far as case files use them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feeders.limits import Budget
from feeders.model import Floats, Integers

EVERY = slice(None)
"""The index `:`."""
CONSTANTS = {"pi": math.pi}
CONSTANTS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_OF_EACH_ENTRY: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
FUNCTIONS = {*_OF_EACH_ENTRY, "zeros", "ones", "size"}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


class NotUnderstoodError(Exception):
    """Says why. The reader of the script adds where."""


def matrix(value: Any) -> Floats:
    if isinstance(value, float | int):
        return np.array([[value]], dtype=float)
    if not isinstance(value, np.ndarray):
        raise NotUnderstoodError("it needs a number in place of a text, a list or a struct")
    return value


def operate(budget: Budget, operator: str, left: Any, right: Any) -> Floats:
    a, b = matrix(left), matrix(right)
    by_entry = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
    if not by_entry.get(operator, True):
        raise NotUnderstoodError(f"{operator} is matrix algebra here, unlike .{operator}")
    if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
        raise NotUnderstoodError(f"the two sides of {operator} differ in size")
    budget.spend(math.prod(np.broadcast_shapes(a.shape, b.shape)))
    return np.asarray(_OPERATORS[operator[-1]](a, b))


def call(budget: Budget, name: str, arguments: Sequence[Any]) -> Floats:
    values = [matrix(argument) for argument in arguments]
    if name in _OF_EACH_ENTRY and len(values) == 1:
        budget.spend(values[0].size)
        return np.asarray(_OF_EACH_ENTRY[name](values[0]))
    if name == "size" and len(values) == 2 and _whole(values[1]) in (1, 2):
        return matrix(values[0].shape[_whole(values[1]) - 1])
    if name in ("zeros", "ones") and len(values) in (1, 2):
        shape = max(_whole(values[0]), 0), max(_whole(values[-1]), 0)
        budget.spend(max(math.prod(shape), *shape))
        return np.full(shape, float(name == "ones"))
    raise NotUnderstoodError(f"{name} is not known with these arguments")


def span(budget: Budget, parts: Sequence[Any]) -> Floats:
    """`first:last` or `first:step:last`."""
    first, last = _whole(parts[0]), _whole(parts[-1])
    step = _whole(parts[1]) if len(parts) == 3 else 1
    count = max((last - first) // step + 1, 0) if step else 0
    budget.spend(2 * count)
    return first + step * np.arange(count, dtype=float)[None]


def joined(budget: Budget, parts: Sequence[Any], axis: int) -> Floats:
    blocks = [block for block in map(matrix, parts) if block.size]
    if len({block.shape[1 - axis] for block in blocks}) > 1:
        raise NotUnderstoodError("it joins matrices of different sizes")
    budget.spend(sum(block.size for block in blocks))
    return np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))


def part_of(budget: Budget, whole: Any, indices: Sequence[Any]) -> Floats:
    whole = matrix(whole)
    rows, columns = _positions(budget, whole, indices)
    if rows.max(initial=-1) >= whole.shape[0] or columns.max(initial=-1) >= whole.shape[1]:
        raise NotUnderstoodError(f"an index is beyond the {_size(whole.shape)} matrix")
    return whole[np.ix_(rows, columns)]


def with_part(
    budget: Budget, whole: Any, indices: Sequence[Any], part: Any, is_shared: bool
) -> Floats:
    """With that part replaced, in a copy if it is shared. As in MATLAB, it grows to hold it."""
    whole, part = matrix(whole), matrix(part)
    rows, columns = _positions(budget, whole, indices)
    shape = len(rows), len(columns)
    if not part.size:
        raise NotUnderstoodError("it deletes part of a matrix")
    if part.size > 1:
        if [n for n in part.shape if n != 1] != [n for n in shape if n != 1]:
            raise NotUnderstoodError(f"it puts {_size(part.shape)} values in {_size(shape)} places")
        part = part.reshape(shape)
    height, width = whole.shape
    grown = max(height, int(rows.max(initial=-1)) + 1), max(width, int(columns.max(initial=-1)) + 1)
    result = whole
    if is_shared or grown != whole.shape:
        budget.spend(max(math.prod(grown), *grown))
        result = np.zeros(grown)
        result[:height, :width] = whole
    result[np.ix_(rows, columns)] = part
    return result


def _positions(budget: Budget, whole: Floats, indices: Sequence[Any]) -> tuple[Integers, Integers]:
    if len(indices) == 1 and indices[0] is not EVERY and whole.size > 1 and 1 in whole.shape:
        indices = [1, *indices] if len(whole) == 1 else [*indices, 1]
    if len(indices) != 2:
        raise NotUnderstoodError("a matrix needs two indices, its rows and its columns")
    found = []
    for index, count in zip(indices, whole.shape, strict=True):
        budget.spend(3 * (count if index is EVERY else matrix(index).size))
        numbers = np.arange(1.0, count + 1) if index is EVERY else matrix(index).ravel("F")
        if not ((numbers >= 1) & (numbers <= 1e15) & (numbers % 1 == 0)).all():
            raise NotUnderstoodError("an index is not a whole number from 1")
        found.append(numbers.astype(np.int64) - 1)
    budget.spend(len(found[0]) * len(found[1]))
    return found[0], found[1]


def _whole(value: Any) -> int:
    value = matrix(value)
    if value.size != 1 or not value.item().is_integer() or abs(value.item()) > 1e15:
        raise NotUnderstoodError("a range or a size needs whole numbers")
    return int(value.item())


def _size(shape: Sequence[int]) -> str:
    return f"{shape[0]} by {shape[1]}"
