"""Open a MATPOWER case, whether it is a script or a MAT file."""

import re
from functools import partial
from pathlib import Path

from feeders.errors import InputError
from feeders.io.reading import Reading
from feeders.io.text import read_text
from feeders.matpower.case import Case
from feeders.matpower.columns import COLUMNS
from feeders.matpower.mat_file import read_mat_file
from feeders.matpower.network import Translation
from feeders.matpower.pv_buses import check_held
from feeders.matpower.script import read_script
from feeders.plausibility import doubt_solution

_FREE_ROWS = 5_000
_CASE = re.compile(
    r"^[ \t]*(\w+\.baseMVA[ \t]*=|function[ \t]*(mpc[ \t]*=|\[[ \t]*baseMVA))", re.MULTILINE
)


def is_matpower(content: str) -> bool:
    return bool(_CASE.search(content))


def read_case(path: Path) -> Case:
    is_mat = path.suffix.lower() == ".mat"
    fields, lines = (
        (read_mat_file(path), {}) if is_mat else read_script(path, read_text(path).content)
    )
    # Rows are slow to build, and no real case has more of them than its file has bytes.
    most = _FREE_ROWS + path.stat().st_size
    for name in COLUMNS:
        if max(shape := getattr(fields.get(name), "shape", None) or (0,)) > most:
            raise InputError(
                f"{path}: {name} is {' by '.join(map(str, shape))}, far more than a file of this "
                "size lists; check what makes it, or save the case as a .m file with savecase"
            )
    return Case(path, fields, lines)


def read_matpower(path: Path) -> Reading:
    case = read_case(path)
    feeder = Translation(case)
    check = partial(check_held, case, feeder.held) if feeder.held else doubt_solution
    return Reading(feeder.document, feeder.notes, check=check)
