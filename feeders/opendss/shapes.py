"""The shapes that elements follow in time, and their XY curves."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from feeders.opendss.engine import Row, activate, numbers
from feeders.opendss.properties import omission
from feeders.settings import SHAPE_KINDS

Points = list[tuple[float, float]]
_HIGHEST_PU = 2.0


class Shapes:
    """Collects the shapes that are used. Each method leaves another object active."""

    def __init__(self, dss: Any, omitted: list[Row]) -> None:
        self._dss, self._omitted = dss, omitted
        self.used: dict[str, Row] = {}

    def of_active(self, prefix: str = "", yearly_falls_back: bool = True) -> Row:
        """The element's shapes by kind, for a row of ours; with the prefix "t", of temperature."""
        given = {kind: self._dss.Properties.Value(prefix + kind).lower() for kind in SHAPE_KINDS}
        add = self._add_temperatures if prefix else self._add
        names: Row = {kind: add(name) or False for kind, name in given.items() if name}
        if not yearly_falls_back and names.get("daily"):
            names.setdefault("yearly", False)
        return names

    def curves(self, names: dict[str, str]) -> dict[str, Points]:
        """The XY curves that are named, with x rising."""
        found = {}
        for key, name in names.items():
            if name:
                activate(self._dss, "xycurve", name)
                xs, ys = (numbers(self._dss.Properties.Value(k)) for k in ("xarray", "yarray"))
                self._check_order(xs, "xarray")
                found[key] = _rising(xs, ys)
        return found

    def _check_order(self, values: list[float], key: str) -> None:
        if values != sorted(values):
            row = omission(self._dss, key, "shapes" if key == "hour" else "always")
            said = "is not in rising order, which OpenDSS misreads; sort it"
            self._omitted.append(row | {"setting": f"{row['setting'].partition('=')[0]} {said}"})

    def is_actual(self, name: object) -> bool:
        return bool(name) and "actual" in self.used[str(name)]

    def _add(self, name: str) -> str:
        shape = self._dss.LoadShape
        if name not in self.used:
            shape.Name(name)
            if not (count := shape.Npts()):
                return ""
            row: Row = {"values": list(shape.PMult())[:count]}
            activate(self._dss, "loadshape", name)
            get = self._dss.Properties.Value
            if get("qmult"):
                row["q_values"] = list(shape.QMult())[:count]
            row |= {"actual": True} if shape.UseActual() else {}
            if get("interpolation").lower() == "edge":
                row["stepped"] = True
            interval_h = shape.HrInterval()
            if row.keys() & {"stepped", "q_values", "actual"} == {"stepped"} and not interval_h:
                why = "between listed hours OpenDSS takes all kvar for 0 unless it has a QMult"
                self._omitted.append(omission(self._dss, "interpolation", "shapes", why))
            self.used[name] = _timed(row, interval_h, [] if interval_h else shape.TimeArray())
            self._check_order(self.used[name].get("times_s", []), "hour")
        return name

    def _add_temperatures(self, name: str) -> str:
        full = f"tshape.{name}"
        if full not in self.used:
            activate(self._dss, "tshape", name)
            get = self._dss.Properties.Value
            values, interval, hours = (numbers(get(key)) for key in ("temp", "interval", "hour"))
            self._check_order([] if interval[0] else hours, "hour")
            if not values:
                return ""
            interval_h = round(3600 * interval[0], 6) / 3600  # its text has only 15 digits
            self.used[full] = _timed({"values": values}, interval_h, hours)
        return full


def _timed(row: Row, interval_h: float, hours: list[float]) -> Row:
    if interval_h or len(row["values"]) == 1:
        step_s = 3600 * (interval_h or 1.0)
        # The very same interval decides which point a time halfway between two gets.
        near = (round(step_s, 6), step_s, *(math.nextafter(step_s, to) for to in (0, math.inf)))
        return row | {"step_s": next((s for s in near if s / 3600 == interval_h), step_s)}
    times = [round(3600 * hour, 6) for hour in hours]
    if times and times[0] > 0:  # the engine starts such a shape from nothing
        times.insert(0, 0.0)
        row |= {key: [0.0, *row[key]] for key in ("values", "q_values") if key in row}
    return row | {"times_s": times}


def _rising(xs: list[float], ys: list[float]) -> Points:
    points: Points = []
    for x, y in sorted(zip(xs, ys, strict=False), key=lambda point: point[0]):
        if not points or x > points[-1][0]:
            points.append((x, y))
        elif y != points[-1][1]:  # a vertical step
            points.append((points[-1][0] + 1e-9, y))
    return points if points[1:] else [(x, points[0][1] if points else 0.0) for x in (0.0, 1.0)]


def of_voltage(points: Points, lowest: float, highest: float) -> Points:
    """As a curve that is flat beyond its ends, with a point wherever it crosses 0.

    The engine's goes straight on, until it meets one of these bounds.
    """

    def on(piece: Points, x: float) -> tuple[float, float]:
        (x0, y0), (x1, y1) = piece
        return x, y0 + (y1 - y0) * (x - x0) / (x1 - x0)

    before = [on(points[:2], 0.0)] if points[0][0] > 0 else []
    after = [on(points[-2:], _HIGHEST_PU)] if points[-1][0] < _HIGHEST_PU else []
    whole = [*before, *points, *after]
    for (x0, y0), (x1, y1) in pairwise(whole[:]):
        for y in {lowest, 0.0, highest}:
            if min(y0, y1) + 1e-12 < y < max(y0, y1) - 1e-12:
                whole.append((x0 + (x1 - x0) * (y - y0) / (y1 - y0), y))
    return without_idle_points([(x, min(max(y, lowest), highest)) for x, y in sorted(whole)])


def without_idle_points(points: Points) -> Points:
    """Drop flat ends, and the points within a straight piece but for those at 0."""
    xs, ys = np.array(points).T
    slopes = np.concatenate([[0], np.diff(ys) / np.diff(xs), [0]])
    bends = ~np.isclose(slopes[:-1], slopes[1:], rtol=1e-9, atol=1e-9)
    kept = bends | ((ys == 0) & (slopes[1:] != 0))
    return [p for p, keep in zip(points, kept, strict=True) if keep] or [points[0], points[-1]]


def thinned(points: Points, most: int) -> tuple[Points, float]:
    """With its ends and at most this many points, and the largest error that this makes."""
    xs, ys = np.array(points).T
    kept = {0, len(points) - 1}
    while True:
        order = sorted(kept)
        errors = abs(np.interp(xs, xs[order], ys[order]) - ys)
        if len(kept) == most or errors.max() < 1e-9:
            return [points[k] for k in order], float(errors.max())
        kept.add(int(errors.argmax()))
