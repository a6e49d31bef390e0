"""The recent solutions, for sensors that read late: a ring with a column for each inverter.

Where customers' meters are read, each has a second column further on, for its ROOM_KW.
"""

import numpy as np

from agents.parts.sensor import COUNT, MEMORY, Past, newest_row
from feeders.flow.compiling import compiler


def new_ring(inverters: int, memory: int, period: int, is_periodic: bool) -> Past:
    capacity = memory // period + 3 if memory else 1
    counts = np.array([0, memory, period * is_periodic, -1], dtype=np.int64)
    return Past(np.zeros(capacity, dtype=np.int64), np.zeros((capacity, inverters)), counts)


def enlarged(ring: Past) -> Past:
    """With twice the room, and the solutions numbered anew from the oldest."""
    count = len(ring.ticks)
    order = np.arange(ring.counts[COUNT] - count, ring.counts[COUNT]) % count
    ring.counts[COUNT] = count
    padding = ((0, count), (0, 0))
    return Past(
        np.pad(ring.ticks[order], padding[0]), np.pad(ring.voltage_pu[order], padding), ring.counts
    )


@compiler()
def is_full(ring: Past, tick: int) -> bool:
    """Whether the next solution would overwrite one that may still be read."""
    count, capacity = ring.counts[COUNT], len(ring.ticks)
    return count >= capacity > 1 and ring.ticks[(count + 1) % capacity] > tick - ring.counts[MEMORY]


def forget_before(ring: Past, i: int, tick: int) -> None:
    """So that what a slower sensor can read never depends on how much others keep."""
    if (row := newest_row(ring, tick)) >= 0:
        ring.voltage_pu[ring.ticks < ring.ticks[row], i] = 0.0


def reaching_back(ring: Past, memory: int, period: int) -> Past:
    """With room for readings of this age."""
    ring.counts[MEMORY] = max(ring.counts[MEMORY], memory)
    count, old, new = ring.counts[COUNT], len(ring.ticks), memory // period + 3
    if new <= old:
        return ring
    ticks, voltage_pu = np.zeros(new, dtype=np.int64), np.zeros((new, ring.voltage_pu.shape[1]))
    kept = np.arange(max(count - old, 0), count)
    ticks[kept % new], voltage_pu[kept % new] = ring.ticks[kept % old], ring.voltage_pu[kept % old]
    return Past(ticks, voltage_pu, ring.counts)
