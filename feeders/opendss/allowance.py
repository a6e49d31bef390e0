"""Keep the work that a script asks for in proportion to the size of its files."""

from feeders.errors import InputError

MOST = {
    **dict.fromkeys(("phases", "nphases", "nconds"), 48),
    **dict.fromkeys(("seasons", "numharm", "shots", "numallociterations"), 1000),
    **dict.fromkeys(("avgwindowlen", "dynreacavgwindowlen"), 1_000_000),
    "windings": 12,
    "numsteps": 100,
    "npts": 40_000_000,
}
"""The counts for which the engine takes memory or time before it has seen any data."""
PER_LINE = 100
"""What a command or a variable costs beside its text."""
_AT_FIRST, _PER_BYTE = 1_000_000, 100


class Allowance:
    """Counted in characters. Reading a file for the first time earns them."""

    def __init__(self) -> None:
        self._left = float(_AT_FIRST)

    def earn(self, size: int) -> None:
        self._left += _PER_BYTE * size

    def spend(self, size: float, problem: str) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(problem)
