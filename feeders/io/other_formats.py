"""Name a file of a format that we do not read, and say what to do with it."""

import re
from collections.abc import Iterable
from pathlib import Path

from feeders.errors import InputError

_BY_MATPOWER = "MATPOWER's psse2mpc and savecase turn it into a case"
_BY_CDF = "MATPOWER's cdf2mpc and savecase turn it into a case"
_EXPORT = "convert it to one of those"
# What it is, its suffixes, a sign of it in its first lines, and the way on.
_KNOWN = (
    ("a PSS/E raw file", ".raw", r"(?i)PSS.{0,3}E-\d|END OF BUS DATA", _BY_MATPOWER),
    ("a PSS/E file", ".rawx .sav .dyr", r'"caseid"', "save it as .raw; " + _BY_MATPOWER),
    ("a CIM model", ".rdf .cim", r"iec\.ch/TC57|<cim:", _EXPORT),
    ("a GridLAB-D model", ".glm", r"(?m)^[ \t]*(module powerflow|object \w+(:\w+)?\s*\{)", _EXPORT),
    ("a CYME file", ".sxst .xst", r"CYME|CYMDIST|(?m:^FORMAT_(NODE|SECTION)=)", _EXPORT),
    ("a PowerFactory file", ".pfd .dgs .dz", r"\$\$(General|ElmTerm)", _EXPORT),
    ("a PowerWorld file", ".pwb", r"DATA \(Bus,", _EXPORT),
    ("an IEEE common format file", ".cdf", r"BUS DATA FOLLOWS", _BY_CDF),
    ("an Access database, as of Synergi or CYME", ".mdb .accdb", r"Standard (Jet|ACE)", _EXPORT),
    ("an archive", ".zip .gz .7z .tar .rar", r"\APK\x03\x04", "unpack it, and name the feeder"),
    ("a Python pickle", ".p .pkl .pickle", r"\A\x80[\x02-\x05]", "save it with pandapower.to_json"),
    ("a MAT file", "", r"\AMATLAB \d\.\d MAT", "if it holds a case, give it the suffix .mat"),
    ("a web page", ".html .htm", r"(?i)<!doctype html|<html", "download the raw file instead"),
    ("a Git LFS pointer", "", r"\Aversion https://git-lfs", "fetch the file with git lfs pull"),
)


def not_read(path: Path, formats: Iterable[str]) -> InputError:
    with path.open("rb") as file:
        head = file.read(100_000).decode("latin-1")
    by_content = (kind for kind in _KNOWN if re.search(kind[2], head))
    by_suffix = (kind for kind in _KNOWN if path.suffix.lower() in kind[1].split())
    if kind := next(by_content, None) or next(by_suffix, None):
        fact, remedy = f"this looks like {kind[0]}, which we do not read", kind[3]
    elif head.strip():
        fact, remedy = "this is in no format that we read", "check the path, or " + _EXPORT
    else:
        fact, remedy = "the file is empty", "check the path"
    *others, last = formats
    return InputError(f"{path}: {fact}. A feeder can be {', '.join(others)} or {last}; {remedy}")
