"""An inverter's terminal: the numbers through which it and the grid talk."""

from collections.abc import MutableSequence

Terminal = MutableSequence[float]
"""One inverter's row of the table that it shares with the grid. These are its columns:"""

# The grid writes these at each solve.
VOLTAGE, LIMIT_KVAR, AVAILABLE_KW, LOWEST, HIGHEST = range(5)
# The inverter writes these.
TARGET_KVAR, ONLINE, CAP_KW, RAMP_FROM_KVAR, RAMP_SINCE = range(5, 10)
# The sunshine writes these: the AC power before any limit, and whether it is too little to run on.
OFFERED_KW, CUT_OUT = range(10, 12)
# What the inverter's ramp after a trip allows, whichever way the power flows.
ALLOWED_KW = 12
TERMINAL_COLUMNS = 13
# Only a run with batteries or export limits has the rest. The grid writes what the stored energy
# allows until the next solve, and what the customer's meter allows.
CAN_GIVE_KW, CAN_TAKE_KW, ROOM_KW = range(13, 16)
# The inverter writes the cap that it would have without the meter, and the one that this sets.
OWN_CAP_KW, EXPORT_CAP_KW = range(16, 18)
METERED_COLUMNS = 18
# Only a run with external inverters has these: what each was last told, and what it last read.
TOLD_KVAR, TOLD_KW, READING = range(18, 21)
ALL_COLUMNS = 21
