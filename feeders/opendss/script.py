"""Feed a script to the engine line by line, leaving out whatever does not define the circuit.

The engine never sees a user's path: redirects are followed here, and data files are copied to
its working folder. So it has nowhere else to write, and nothing to run or load.
"""

import re
import shutil
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from opendssdirect import DSSException

from feeders.errors import InputError, some
from feeders.io.text import read_text
from feeders.limits import MOST_FILE_BYTES
from feeders.opendss.files import find
from feeders.opendss.tokens import Parameter, expand, split

_EDITS = {"new", "edit", "batchedit", "more", "m", "~"}
_PASSED = {
    *("select", "enable", "disable", "open", "close", "clear", "clearall", "reset", "init"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses"),
    *("allocateloads", "setbusxy", "interpolate", "buildy", "sample", "cleanup"),
    *("remove", "reduce", "makeposseq", "reconductor"),
}
_REFUSED = {"rephase", "distribute", "obfuscate"}
_OPTIONS = {
    *("type", "element", "class", "object", "terminal", "bus", "year", "%growth", "frequency"),
    *("basefrequency", "defaultbasefrequency", "loadmodel", "loadmult", "genmult", "cktmodel"),
    *("voltagebases", "algorithm", "controlmode", "allowduplicates", "earthmodel", "zonelock"),
    *("allocationfactors", "cfactors", "numallociterations", "longlinecorrection", "neglectloady"),
    *("keeplist", "reduceoption", "keepload", "zmag", "defaultdaily", "defaultyearly"),
}
_OWN_OPTIONS = {"tolerance", "maxiterations", "miniterations", "maxcontroliter"}
_TIMING = {
    "mode",
    "stepsize",
    "h",
    "number",
    "hour",
    "sec",
    "time",
    "controlmode",
    "loadshapeclass",
}
_LIBRARIES = {"usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata"}
_TEXT_FILES, _BINARY_FILES = {"file", "csvfile", "pqcsvfile"}, {"sngfile", "dblfile"}
_DEEPEST = 100


class Script:
    def __init__(self, dss: Any, solve: Callable[[], object], at: Callable[[str], None]) -> None:
        """`at` is told each place before the engine gets its command."""
        self._dss, self._solve, self._at = dss, solve, at
        executive = dss.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._scratch = dss.NewContext()
        self._scratch("new circuit.scratch")
        self._properties: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._folder = Path()
        self._where = ""
        self._snapshot = True
        self._copies: dict[Path, str] = {}
        self._coordinates: list[tuple[str, str]] = []
        self._skipped: dict[str, list[str]] = defaultdict(list)
        self._notes: list[str] = []
        self.files: list[Path] = []
        self.timing: list[str] = []
        """Its settings of time and of the control mode, up to its first solve in time."""
        self._has_run_in_time = False

    def run(self, path: Path, label: str) -> None:
        self._label, self._root = Path(label).parent, path.parent
        self._read(path)

    def place_buses(self) -> None:
        """Coordinates wait until every bus exists."""
        for where, command in self._coordinates:
            self._where = where
            try:
                self._send(command)
            except InputError as error:
                self._notes.append(f"{error} The coordinates from there on are left out")

    @property
    def notes(self) -> list[str]:
        return self._notes + [
            f"{what}: {some(dict.fromkeys(names), 12)}" for what, names in self._skipped.items()
        ]

    def _read(self, path: Path) -> None:
        if path in self._open or len(self._open) > _DEEPEST:
            circle = " -> ".join(each.name for each in (*self._open, path))
            raise InputError(f"{self._where}: the files redirect in a circle ({circle}); break it")
        text, encoding_known = read_text(path)
        name = self._label / path.relative_to(self._root) if self._root in path.parents else path
        self.files.append(path)
        self._open.append(path)
        self._folder = path.parent
        commented = False
        for number, line in enumerate(text.split("\n"), 1):
            line = line.replace("\u00a0", " ").strip()
            commented |= line.startswith("/*")
            if commented:
                commented = "*/" not in line
            elif parameters := split(re.sub(r"^~(?=\S)", "~ ", line)):
                self._where = f"{name}, line {number}"
                if not (encoding_known or "".join(map(str, parameters)).isascii()):
                    self._skipped["not UTF-8, so read as Windows-1252"].append(path.name)
                self._command(parameters)
        self._open.pop()

    def _command(self, parameters: list[Parameter]) -> None:
        first, *rest = parameters
        command = "" if first.name else expand(first.value.lower(), self._commands)
        for parameter in parameters if command != "var" else ():
            self._substitute(parameter)
        if command in ("redirect", "compile", "cd"):
            self._follow(command, rest)
        elif command == "var":
            for parameter in rest:
                self._substitute(parameter)
                self._variables[parameter.name] = parameter.value
        elif command in ("buscoords", "latlongcoords"):
            self._note_coordinates(command, rest)
        elif command in ("set", "solve", "solveall"):
            self._set(rest)
            self._has_run_in_time |= command != "set" and not self._snapshot
            if command != "set" and self._snapshot:
                self._at(self._where)
                with suppress(DSSException):  # only the last solve has to succeed
                    self._solve()
        elif command in _EDITS or first.name:
            self._edit(command, rest if command else parameters)
        elif command in _PASSED or command == "estimate":
            self._send("allocateloads" if command == "estimate" else command, rest)
        elif command in _REFUSED:
            raise InputError(f"{self._where}: {command} is not supported; save its result first")
        elif command in self._commands:
            self._skipped["commands skipped, as they do not define the circuit"].append(command)
        else:
            raise InputError(
                f"{self._where}: unknown command {first.value!r}; correct or remove it"
            )

    def _substitute(self, parameter: Parameter) -> None:
        name = re.match(r"@[^.^]*", parameter.value)
        if name and name[0].lower() in self._variables:
            parameter.raw = _quoted(
                self._variables[name[0].lower()] + parameter.value[name.end() :]
            )

    def _follow(self, command: str, parameters: list[Parameter]) -> None:
        before = self._folder
        path = self._find(parameters, ("", ".dss"))
        if command == "cd":
            self._folder = path
        else:
            self._read(path)
            self._folder = path.parent if command == "compile" else before

    def _find(self, parameters: list[Parameter], suffixes: tuple[str, ...] = ("",)) -> Path:
        """An unquoted name with spaces is tried whole as well."""
        names = [p.value for p in parameters[:1]] + [" ".join(p.value for p in parameters)]
        for name in filter(None, names):
            path, moved = find(name, self._folder, suffixes)
            if path:
                if moved:
                    self._notes.append(f"{self._where}: {name} is not here; read {path} instead")
                return path
        raise InputError(
            f"{self._where}: cannot find {names[0]!r} from {self._folder}; "
            "put the file there, or correct this line"
        )

    def _copy(self, parameters: list[Parameter], binary: bool = False) -> str:
        path = self._find(parameters)
        if path not in self._copies:
            copy = self._copies[path] = f"data{len(self._copies)}.dat"
            self.files.append(path)
            if binary and path.is_file() and path.stat().st_size <= MOST_FILE_BYTES:
                shutil.copyfile(path, copy)
            else:
                Path(copy).write_text(read_text(path).content.lower(), encoding="utf-8")
        return self._copies[path]

    def _note_coordinates(self, command: str, parameters: list[Parameter]) -> None:
        try:
            self._coordinates.append((self._where, f"{command} {self._copy(parameters)}"))
        except InputError as error:
            self._notes.append(f"{error}. Without it, the feeder is drawn as a tree")

    def _set(self, parameters: list[Parameter]) -> None:
        for option, parameter in _named(parameters, self._options):
            value = parameter.value.lower()
            if option in _TIMING and not self._has_run_in_time:
                self.timing.append(f"{option}={parameter.raw}")
            if option == "mode":
                self._snapshot = value.startswith("s")
                if not self._snapshot:
                    self._skipped["solution modes replaced by one snapshot"].append(value)
            elif option == "datapath":
                self._folder = find(parameter.value, self._folder)[0] or self._folder
            elif option == "controlmode":
                self._send("set controlmode=" + ("off" if value.startswith("o") else "static"))
            elif option in _OPTIONS:
                self._send("set", [self._with_files(option, parameter)])
            elif option not in self._options:
                raise InputError(f"{self._where}: unknown option {option!r}; correct or remove it")
            elif option not in _OWN_OPTIONS:
                self._skipped["options skipped, as they do not define the circuit"].append(option)

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        target: list[Parameter] = []
        if command in ("new", "edit", "batchedit"):
            target, parameters = parameters[:1], parameters[1:]
        elif not command:  # Class.name.property=value, or a property of the active object
            owner, _, name = parameters[0].name.rpartition(".")
            parameters = [Parameter(name, parameters[0].raw), *parameters[1:]]
            command, target = ("edit", [Parameter("", _quoted(owner))]) if owner else ("~", [])
        kind, dot, _ = target[0].value.lower().partition(".") if target else ("", "", "")
        if not dot:
            kind = self._dss.ActiveClass.ActiveClassName().lower()
            if target:
                target = [Parameter("", _quoted(f"{kind}.{target[0].value}"))]
        kept = []
        for name, parameter in _named(parameters, self._properties_of(kind)):
            saves = kind.endswith("shape") and parameter.value.lower()[:1] in ("d", "s")
            meter = kind in ("energymeter", "monitor")
            if name in _LIBRARIES:
                if parameter.value.lower() not in ("", "none"):
                    self._skipped["user-written models not loaded"].append(self._where)
            elif name not in ("debugtrace", "memorymapping") and not (
                name == "action" and (saves or meter)
            ):
                kept.append(self._with_files(name, parameter))
        self._send(command, target + kept)

    def _with_files(self, name: str, parameter: Parameter) -> Parameter:
        """The parameter under its full name, and with a copy in place of any file."""
        if name in _TEXT_FILES | _BINARY_FILES:
            return Parameter(name, self._copy([parameter], name in _BINARY_FILES))
        if "=" in parameter.raw:
            inner = split(parameter.value)
            source = expand(inner[0].name, ("file", "dblfile", "sngfile")) if inner else ""
            if source in _TEXT_FILES | _BINARY_FILES:
                inner[0] = Parameter(source, self._copy(inner[:1], source in _BINARY_FILES))
                return Parameter(name, f"({' '.join(map(str, inner))})")
        return Parameter(name, parameter.raw)

    def _properties_of(self, kind: str) -> list[str]:
        kind = "vsource" if kind == "circuit" else kind
        if kind not in self._properties:
            if kind not in map(str.lower, self._scratch.Basic.Classes()):
                raise InputError(
                    f"{self._where}: OpenDSS knows no class {kind!r}; correct or remove it"
                )
            with suppress(DSSException):  # a control complains that it has nothing to control
                self._scratch(f"new {kind}.scratch")
            self._properties[kind] = [
                name.lower() for name in self._scratch.Element.AllPropertyNames()
            ]
        return self._properties[kind]

    def _send(self, command: str, parameters: list[Parameter] | None = None) -> None:
        self._at(self._where)
        try:
            # Lower case, because the engine would fold only ASCII letters.
            self._dss.Text.Command(" ".join([command, *map(str, parameters or ())]).lower())
        except DSSException as error:
            said = " ".join(str(error.args[-1]).split())
            if error.args[0] in _HARMLESS:
                self._skipped["OpenDSS warned"].append(f"{self._where}: {said}")
            else:
                raise InputError(f"{self._where}: OpenDSS says: {said}") from None


_HARMLESS = {266}  # an element is defined twice, and the second definition edits the first


def _named(parameters: list[Parameter], names: list[str]) -> list[tuple[str, Parameter]]:
    """Each parameter's full name; one without a name takes that after the previous one's."""
    named, position = [], -1
    for parameter in parameters:
        if not parameter.name and not parameter.value:
            break  # as the engine does
        name = (
            expand(parameter.name, names) if parameter.name else "".join(names[position + 1 :][:1])
        )
        position = names.index(name) if name in names else len(names)
        named.append((name or "?", parameter))
    return named


def _quoted(text: str) -> str:
    if re.fullmatch(r"""[^\s,=!"'(\[{/]+""", text):
        return text
    pair = next((pair for pair in ('""', "''", "{}", "[]") if pair[1] not in text), "()")
    return pair[0] + text + pair[1]
