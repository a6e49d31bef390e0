"""What a run can raise or warn of, beyond bad input."""

from typing import TYPE_CHECKING

from feeders.errors import CosimError

if TYPE_CHECKING:
    from cosim.results.result import Result


class RunError(CosimError):
    """A run stopped early. `result` holds everything up to that point."""

    def __init__(self, message: str, result: "Result | None" = None) -> None:
        super().__init__(message)
        self.result = result


class CosimWarning(UserWarning):
    """Something that the user should know, but that does not stop a run."""
