"""Sizes past which input is refused at once, instead of exhausting the machine."""

MOST_FILE_BYTES = 500_000_000
MOST_PROFILE_BYTES = 4_000_000_000
MOST_NODES = 2_000_000
MOST_CONDUCTORS = 500
"""At one end of a branch."""
MOST_INVERTERS = 500_000
MOST_SOLVES = 10**9
MOST_ACTIONS = 10**12
MOST_TRACE_BYTES_IN_MEMORY = 8e9
MOST_RUNS = 100_000
"""In one sweep."""
MOST_OWN_TURNS = 10_000_000
"""Listed by a user's clock for one group."""
MOST_COMPARED_BYTES = 8e9
"""Of OpenDSS's results, which wait on disk while a day is verified."""
MOST_MATRIX_ROWS = 10_000
"""Of an R or an X that is handed to the user."""
MOST_CURVE_POINTS = 12
"""That an inverter holds."""
MOST_TALKING = 1500
"""Inverters under one rule that needs neighbours or a coordinator."""
MOST_DESIGNED = 1500
"""Inverters whose curves are designed together."""


def most_unpacked(file_bytes: int) -> int:
    """The bytes and cells that a workbook or a MAT file may unpack into."""
    return 5_000_000 + 100 * file_bytes


class Budget:
    """What reading a file may still make, which bounds time and memory."""

    def __init__(self, most: int, refusal: Exception) -> None:
        self.left, self._refusal = most, refusal

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise self._refusal
