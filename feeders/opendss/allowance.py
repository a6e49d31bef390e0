"""Keep the work that a script asks for in proportion to the size of its files."""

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
AT_FIRST, PER_BYTE = 1_000_000, 100
"""The allowance is counted in characters. Reading a file for the first time earns more."""
