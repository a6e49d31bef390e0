"""The columns of a Parquet file, with its times written as in any other table."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.profiles.time_series.cells import Cells
from cosim.profiles.time_series.sizes import check_filled, clipped
from feeders.errors import InputError

PARQUET_MARK = b"PAR1"


def read_parquet(path: Path) -> Cells:
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(path)
        check_filled(path, about.num_rows, about.num_columns, path.stat().st_size)
        table = pyarrow.parquet.ParquetFile(path, read_dictionary=about.schema.names).read()
        named = [_column(*each) for each in zip(table.column_names, table.columns, strict=True)]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: cannot be read as Parquet ({error}); write it again") from None
    # What pandas stores of an index without a name only numbers the rows, unless it is a time.
    named = [(name, column) for name, column in named if not name.startswith("__index_level_")]
    if not named or not table.num_rows:
        raise InputError(f"{path}: the file is empty; fill it in")
    rows = np.arange(1, table.num_rows + 1, dtype=np.int32)
    return Cells(path, [name for name, _ in named], [each for _, each in named], rows, ",", "row")


def _column(name: str, column: Any) -> tuple[str, Any]:
    kind = column.type
    if pa.types.is_duration(kind):
        return "seconds", pa.chunked_array([column.to_pandas().dt.total_seconds().to_numpy()])
    if pa.types.is_temporal(kind):
        return "timestamp" if name.startswith("__index_level_") else name, column
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return name, column
    if pa.types.is_dictionary(kind):  # one long text, stored once, may stand in every row
        parts = (
            pa.array(
                [x and clipped(x) for x in part.dictionary.cast(pa.string()).to_pylist()],
                pa.string(),
            ).take(part.indices)
            for part in column.chunks
        )
        return name, pa.chunked_array(parts, pa.string())
    return name, pc.cast(column, pa.string())
