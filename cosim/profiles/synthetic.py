"""A made-up solar day, for users without data. It models no real place."""

from itertools import accumulate

import numpy as np

from agents.streams import normal, stream_key
from cosim.profiles.time_series.timestamps import DAY_S
from feeders.layout import bus_positions
from feeders.model import Feeder, Floats

STEP_S = 2.0
_CLOUD_TIME_S = 150.0
_SHADE = 0.25  # of the clear-sky output, under a cloud


def solar_day(seed: int, cloud_cover: float) -> Floats:
    """Output per unit of its peak, from midnight to midnight, with the sun up from 6 to 18."""
    steps = np.arange(round(DAY_S / STEP_S) + 1, dtype=np.uint64)
    clear = np.maximum(np.sin((steps * STEP_S / 3600 - 6) * np.pi / 12), 0) ** 1.3
    if not cloud_cover:
        return clear
    # Twice-smoothed noise, cut at the level that gives the cover, with soft edges.
    field = normal(stream_key(seed, "", "clouds"), steps)
    for time_s in (_CLOUD_TIME_S, _CLOUD_TIME_S / 5):
        field = _smoothed(field, float(np.exp(-STEP_S / time_s)))
    depth = (np.quantile(field, cloud_cover) - field) / field.std()
    return np.asarray(clear * (1 - (1 - _SHADE) * (1 + np.tanh(5 * depth)) / 2))


def _smoothed(values: Floats, decay: float) -> Floats:
    """SciPy's `lfilter` does this, but importing it would add two seconds to every command."""
    return np.fromiter(accumulate(values.tolist(), lambda last, x: decay * last + x), float)


def is_dark(start_s: float, duration_s: float) -> bool:
    since_sunset_s = (start_s - 18 * 3600) % DAY_S
    return since_sunset_s + duration_s <= 12 * 3600


def arrival_shares(feeder: Feeder) -> dict[str, float]:
    """When a cloud from the west reaches each bus, from −½ to ½ of its time over the feeder."""
    east = {bus: x for bus, (x, _) in bus_positions(feeder).items()}
    low, high = min(east.values()), max(east.values())
    return {bus: (x - low) / (high - low or 1) - 0.5 for bus, x in east.items()}
