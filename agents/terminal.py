"""All that an inverter can see of the grid."""

from typing import Protocol


class Terminal(Protocol):
    def voltage_pu(self, as_of: int) -> float:
        """The magnitude in the newest solution at or before this tick.

        0 if there is no such solution, or if the terminal was de-energised in it.
        """

    def inject_kw(self, p_kw: float) -> None: ...

    def inject_kvar(self, q_kvar: float) -> None: ...

    def ramp_kvar(self, q_kvar: float, kvar_per_tick: float) -> None:
        """Move from the present output towards this one."""

    def limit_kvar(self, limit_kvar: float) -> None:
        """Cut the present output, and any ramp under way, to ±limit."""

    def note_action(self, tick: int) -> None: ...
