"""What the reader of any format returns."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from feeders.errors import Note
from feeders.flow.network import Circuit
from feeders.io.document import Document


class Reading(NamedTuple):
    document: Document
    notes: Sequence[str | Note] = ()
    files: Sequence[Path] = ()
    """All that was read, if that is more than the file named."""
    check: Callable[[Circuit], list[str]] | None = None
    """Tests the feeder once it is built, and gives more notes."""
