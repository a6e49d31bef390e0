"""Tables with a row for each day, and a column for each time of day."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.profiles.time_series.cells import Cells
from cosim.profiles.time_series.long_tables import names_meter
from cosim.profiles.time_series.timestamps import is_stamp
from feeders.errors import some

_MOST_OTHERS = 20


def with_row_for_each_time(cells: Cells) -> Cells:
    """Any other table stays as it is."""
    names = dict(enumerate(cells.names))
    clocks = [k for k, name in names.items() if re.match(r"\d\d?:\d\d", name) and is_stamp(name)]
    others = sorted(names.keys() - clocks)
    if len(clocks) < 2 or len(others) > _MOST_OTHERS:
        return cells
    labels = [k for k in others if cells.is_text(k) or is_stamp(cells.sample(k)[0])]
    kept = [k for k in others if k in labels or names_meter(names[k]) or "date" in names[k].lower()]
    notes = ["it has a row for each day, and a column for each time of day"]
    if spare := [names[k] for k in others if k not in kept and names[k]]:
        notes.append(f"these columns are not used: {some(spare)}")
    count = len(cells.lines)
    rows, places = np.divmod(np.arange(count * len(clocks)), len(clocks))
    values = [part for k in clocks for part in pc.cast(cells.columns[k], pa.string()).chunks]
    columns = [
        *(cells.columns[k].take(rows) for k in kept),
        pa.chunked_array([[names[k] for k in clocks]]).take(places),
        pa.chunked_array(values, pa.string()).take(places * count + rows),
    ]
    header = [*(names[k] for k in kept), "time", "value"]
    return replace(
        cells, header=header, columns=columns, lines=cells.lines[rows], notes=cells.notes + notes
    )
