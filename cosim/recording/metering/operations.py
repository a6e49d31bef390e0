"""How often each tap changer and each capacitor bank has operated."""

from collections import Counter
from collections.abc import Collection
from itertools import chain

import numpy as np
import pandas as pd

from feeders.model import Feeder, Floats
from feeders.state import Switching

REGULATOR, CAPACITOR = "regulator", "capacitor"


class Operations:
    """A position is a tap, or the number of a bank's steps that are on. No array is changed."""

    def __init__(self, feeder: Feeder, switching: Switching) -> None:
        phases = Counter(r.name for r in feeder.regulators for _ in r.taps)
        taps = [(r, phase) for r in feeder.regulators for phase in r.phases[: len(r.taps)]]
        self._steps = {(c.name, c.step): i for i, c in enumerate(feeder.capacitors)}
        banks = {name: k for k, name in enumerate(dict.fromkeys(n for n, _ in self._steps))}
        self._bank_of = np.array([banks[name] for name, _ in self._steps], dtype=np.int64)
        self._ranges = np.array([r.tap_range for r, _ in taps]).reshape(-1, 2)
        self.names = [f"{r.name}.{p}" if phases[r.name] > 1 else r.name for r, p in taps] + [*banks]
        self.counts, self.reversals, self._directions = np.zeros((3, len(self.names)), np.int64)
        self._first_directions = self._directions
        self.start_from(switching)

    def start_from(self, switching: Switching) -> None:
        self._taps, self._on = self._read(switching)
        self._first = self._lowest = self._highest = self._positions()

    def take_in(self, switching: Switching) -> None:
        old, (taps, on) = self._positions(), self._read(switching)
        moved = np.append(abs(taps - self._taps), self._by_bank(on != self._on))
        self._taps, self._on = taps, on
        new = self._positions()
        directions = np.sign(new - old).astype(np.int64)
        self.counts = self.counts + moved.round().astype(np.int64)
        self.reversals = self.reversals + (directions * self._directions < 0)
        self._first_directions = np.where(self._directions, self._first_directions, directions)
        self._directions = np.where(directions, directions, self._directions)
        self._lowest, self._highest = np.minimum(self._lowest, new), np.maximum(self._highest, new)

    def join(self, earlier: "Operations") -> None:
        """It began where `earlier` ends, and from now on covers both."""
        self.counts = self.counts + earlier.counts
        at_the_join = earlier._directions * self._first_directions < 0
        self.reversals = self.reversals + earlier.reversals + at_the_join
        self._directions = np.where(self._directions, self._directions, earlier._directions)
        self._first, self._lowest = earlier._first, np.minimum(self._lowest, earlier._lowest)
        self._highest = np.maximum(self._highest, earlier._highest)

    def totals(self) -> dict[str, int]:
        taps, banks = np.split(self.counts, [len(self._taps)])
        return {"tap_operations": int(taps.sum()), "capacitor_operations": int(banks.sum())}

    def at_their_ends(self) -> dict[str, float]:
        """The regulators that have stood on their first or last tap, and which."""
        rows = zip(self.names, self._ranges.tolist(), self._lowest, self._highest, strict=False)
        return {
            name: top if highest >= top else bottom
            for name, (bottom, top), lowest, highest in rows
            if lowest <= bottom or highest >= top
        }

    def table(self, hunters: Collection[str]) -> pd.DataFrame:
        """What devices.csv holds."""
        is_tap = np.arange(len(self.names)) < len(self._taps)
        return pd.DataFrame(
            {
                "device": self.names,
                "kind": np.where(is_tap, REGULATOR, CAPACITOR),
                "operations": self.counts,
                "reversals": self.reversals,
                "hunts": np.array([name in hunters for name in self.names], dtype=bool),
                "first": self._first,
                "last": self._positions(),
                "lowest": self._lowest,
                "highest": self._highest,
            }
        )

    def _read(self, switching: Switching) -> tuple[Floats, Floats]:
        on = [switching.capacitors_on[i] for i in self._steps.values()]
        return np.fromiter(chain(*switching.taps), float), np.array(on, dtype=float)

    def _by_bank(self, values: np.ndarray) -> Floats:
        return np.bincount(self._bank_of, values.astype(float)).astype(float)

    def _positions(self) -> Floats:
        return np.append(self._taps, self._by_bank(self._on))
