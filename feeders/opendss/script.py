"""Feed a script to the engine line by line, leaving out whatever does not define the circuit.

The engine never sees a user's path: redirects are followed here, and data files are copied to
its working folder. So it has nowhere else to write, and nothing to run or load.
"""

import re
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from opendssdirect import DSSException

from feeders.errors import InputError, Note, some
from feeders.io.text import Text, read_text_without_nuls
from feeders.limits import MOST_FILE_BYTES
from feeders.opendss import old_names
from feeders.opendss.allowance import AT_FIRST, MOST, PER_BYTE, PER_LINE
from feeders.opendss.files import find
from feeders.opendss.tokens import Parameter, expand, quoted, split
from feeders.opendss.variables import Variables

_EDITS = {"new", "edit", "batchedit", "more", "m", "~"}
_CHANGING = {
    *("enable", "disable", "open", "close", "setloadandgenkv", "allocateloads", "estimate"),
    *("remove", "reduce", "makeposseq", "reconductor"),
}
_PASSED = {
    *("select", "clear", "clearall", "reset", "init", "calcvoltagebases", "setkvbase"),
    *("makebuslist", "reprocessbuses", "setbusxy", "interpolate", "buildy", "sample", "cleanup"),
}
_REFUSED = {"rephase", "distribute", "obfuscate"}
_CHANGING_OPTIONS = {
    *("year", "%growth", "frequency", "basefrequency", "loadmodel", "loadmult", "genmult"),
    *("cktmodel", "controlmode", "allocationfactors", "cfactors", "longlinecorrection"),
    *("defaultdaily", "defaultyearly", "pricesignal", "pricecurve"),
}
_OPTIONS = _CHANGING_OPTIONS | {
    *("type", "element", "class", "object", "terminal", "bus", "defaultbasefrequency"),
    *("voltagebases", "algorithm", "allowduplicates", "earthmodel", "zonelock", "neglectloady"),
    *("numallociterations", "keeplist", "reduceoption", "keepload", "zmag"),
}
_MODES_IN_TIME = ("da", "du", "dy", "y", "t", "p")
_MODES_AFTER_A_SOLVE = ("f", "h", "dy")
_METERS = ("energymeter", "monitor", "sensor")
_OWN_OPTIONS = {"tolerance", "maxiterations", "miniterations"}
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
_LISTS = {"mult", "pmult", "qmult", "hour", "temp", "price", "year", "xarray", "yarray", "points"}
_DEEPEST, _MOST_CONTROL_ROUNDS = 100, 2000
_OLD = "names from an older OpenDSS were read as today's"
_REMOVED = "properties that OpenDSS no longer has were left out"
_WARNED = "OpenDSS warned"
_OTHER_MODES = "solution modes replaced by one snapshot"
_OTHER_OPTIONS = "options skipped, as they do not define the circuit"


class LateEdit(NamedTuple):
    """A change to the circuit after a solve in time. Here it holds from the start."""

    element: str
    text: str
    solves_before: int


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
        self._allowance = float(AT_FIRST)
        self._variables = Variables(
            lambda size: self._spend(PER_LINE + size, "its variables grow too long; write them out")
        )
        self._unfilled: dict[str, float] = {}
        """How many of each shape's or curve's points have been given no value."""
        self._texts: dict[Path, Text] = {}
        self._open: list[Path] = []
        self._folder = Path()
        self._where = self._line = ""
        self._copies: dict[Path, str] = {}
        self._coordinates: list[tuple[str, str]] = []
        self._skipped: dict[str, list[str]] = defaultdict(list)
        self._notes: list[Note] = []
        self.files: list[Path] = []
        self._start_circuit()

    def _start_circuit(self) -> None:
        self._mode = "snapshot"
        self.timing: list[str] = []
        """Its settings of time and of the control mode, up to its first solve in time."""
        self.timed_solves = 0
        self.late_edits: list[LateEdit] = []

    def run(self, path: Path, label: str) -> None:
        self._label, self._root = Path(label).parent, path.parent
        self._read(path)
        self._where = label
        for element in self._unfilled:
            self._pad(element)

    def place_buses(self) -> None:
        """Coordinates wait until every bus exists."""
        for where, command in self._coordinates:
            self._where = where
            try:
                self._send(command)
            except InputError as error:
                text = f"{error} The coordinates from there on are left out"
                self._notes.append(Note(text, names_line=True))

    @property
    def notes(self) -> list[Note]:
        return self._notes + [
            Note(
                f"{what}: {some(names, 12)}",
                names_line=what == _WARNED,
                of_runs_only=what in (_OTHER_MODES, _OTHER_OPTIONS),
            )
            for what, names in self._skipped.items()
        ]

    def _read(self, path: Path) -> None:
        if path in self._open or len(self._open) > _DEEPEST:
            circle = " -> ".join(each.name for each in (*self._open, path))
            raise InputError(f"{self._where}: the files redirect in a circle ({circle}); break it")
        if path in self._texts:
            text = self._texts[path].content
            self._spend(
                len(text) + PER_LINE * (text.count("\n") + 1),
                f"{path.name} is read over and over; redirect to it less often",
            )
        else:
            self._texts[path] = self._text(path)
            self.files.append(path)
        text, encoding_known = self._texts[path]
        name = self._label / path.relative_to(self._root) if self._root in path.parents else path
        self._open.append(path)
        self._folder = path.parent
        commented = False
        for number, line in enumerate(text.split("\n"), 1):
            line = line.replace("\u00a0", " ").strip()
            commented |= line.startswith("/*")
            if commented:
                commented = "*/" not in line
            elif parameters := split(re.sub(r"^~(?=\S)", "~ ", line)):
                self._where, self._line = f"{name}, line {number}", f"{path.name}, line {number}"
                if not (encoding_known or "".join(map(str, parameters)).isascii()):
                    self._skipped["not UTF-8, so read as Windows-1252"].append(path.name)
                self._command(parameters)
        self._open.pop()

    def _text(self, path: Path) -> Text:
        text, had_nuls = read_text_without_nuls(path)
        if had_nuls:
            self._skipped["stray zero bytes left out"].append(path.name)
        self._allowance += PER_BYTE * len(text.content)
        return text

    def _spend(self, size: float, problem: str) -> None:
        self._allowance -= size
        if self._allowance < 0:
            raise InputError(f"{self._where}: {problem}")

    def _count(self, name: str, parameter: Parameter) -> float:
        """The engine works it out, since it may be an expression."""
        count = 0.0
        with suppress(DSSException):  # the command itself then gets the engine's complaint
            self._scratch.Text.Command(f"set {Parameter('loadmult', parameter.raw)}")
            count = self._scratch.Solution.LoadMult()
        if not 0 <= count <= MOST[name]:
            raise InputError(
                f"{self._where}: {name} must be from 0 to {MOST[name]:,}, not {count:g}; correct it"
            )
        return count

    def _note_change(self, element: str, *command: object) -> None:
        if self.timed_solves:
            text = f"`{' '.join(map(str, command))[:60]}` ({self._line})"
            self.late_edits.append(LateEdit(element.lower(), text, self.timed_solves))

    def _command(self, parameters: list[Parameter]) -> None:
        first = self._variables.fill(parameters[0])
        command = "" if first.name else expand(first.value.lower(), self._commands)
        rest = [p if command == "var" else self._variables.fill(p) for p in parameters[1:]]
        if command in ("redirect", "compile", "cd"):
            self._follow(command, rest)
        elif command == "var":
            for parameter in rest:
                self._variables.define(parameter)
        elif command in ("buscoords", "latlongcoords"):
            self._note_coordinates(command, rest)
        elif command in ("set", "solve", "solveall"):
            self._set(rest)
            self.timed_solves += command != "set" and self._mode.startswith(_MODES_IN_TIME)
            if command != "set" and self._mode.startswith("s"):
                self._at(self._where)
                with suppress(DSSException):  # only the last solve has to succeed
                    self._solve()
        elif command in _EDITS or first.name:
            self._edit(command, rest if command else [first, *rest])
        elif command in _PASSED or command in _CHANGING:
            rest[:1] = map(self._with_classes, rest[:1])
            if command in _CHANGING:
                self._note_change(rest[0].value if rest else "the circuit", command, *rest)
            elif command.startswith("clear"):
                self._start_circuit()
            self._send("allocateloads" if command == "estimate" else command, rest)
        elif command in _REFUSED:
            raise InputError(f"{self._where}: {command} is not supported; save its result first")
        elif command in self._commands:
            self._skipped["commands skipped, as they do not define the circuit"].append(command)
        else:
            raise InputError(
                f"{self._where}: unknown command {first.value!r}; correct or remove it"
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
                    text = f"{self._where}: {name} is not here; read {path} instead"
                    self._notes.append(Note(text, names_line=True))
                return path
        raise InputError(
            f"{self._where}: cannot find {names[0]!r} from {self._folder}; "
            "put the file there, or correct this line"
        )

    def _copy(self, path: Path, binary: bool = False) -> str:
        if path not in self._copies:
            copy = self._copies[path] = f"data{len(self._copies)}.dat"
            self.files.append(path)
            if binary and path.is_file() and path.stat().st_size <= MOST_FILE_BYTES:
                shutil.copyfile(path, copy)
            else:
                Path(copy).write_text(self._text(path).content.lower(), encoding="utf-8")
        return self._copies[path]

    def _note_coordinates(self, command: str, parameters: list[Parameter]) -> None:
        path = None
        try:
            path = self._find(parameters)
            self._coordinates.append((self._where, f"{command} {self._copy(path)}"))
        except InputError as error:  # of this line if there is no such file, and else of the file
            text = f"{error}. Without it, the feeder is drawn as a tree"
            self._notes.append(Note(text, names_line=path is None))

    def _set(self, parameters: list[Parameter]) -> None:
        for option, parameter in _named(parameters, self._options):
            value = parameter.value.lower()
            is_study = option == "mode" and value.startswith(_MODES_AFTER_A_SOLVE)
            if option in _TIMING and not (self.timed_solves or is_study):
                self.timing.append(f"{option}={parameter.raw}")
            if option in _CHANGING_OPTIONS:
                self._note_change("the circuit", "set", Parameter(option, parameter.raw))
            if option == "mode":
                self._mode = value
                if not value.startswith("s"):
                    self._skipped[_OTHER_MODES].append(value)
            elif option == "datapath":
                self._folder = find(parameter.value, self._folder)[0] or self._folder
            elif option == "controlmode":
                self._send("set controlmode=" + ("off" if value.startswith("o") else "static"))
            elif option == "maxcontroliter" and value.isdecimal():
                self._send(f"set maxcontroliter={min(int(value), _MOST_CONTROL_ROUNDS)}")
            elif option in _OPTIONS:
                if option in MOST:
                    self._count(option, parameter)
                self._send("set", [self._with_files(option, parameter)])
            elif option not in self._options:
                raise InputError(f"{self._where}: unknown option {option!r}; correct or remove it")
            elif option not in _OWN_OPTIONS:
                self._skipped[_OTHER_OPTIONS].append(option)

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        target: list[Parameter] = []
        if command in ("new", "edit", "batchedit"):
            target, parameters = parameters[:1], parameters[1:]
        elif not command:  # Class.name.property=value, or a property of the active object
            owner, _, name = parameters[0].name.rpartition(".")
            parameters = [Parameter(name, parameters[0].raw), *parameters[1:]]
            command, target = ("edit", [Parameter("", quoted(owner))]) if owner else ("~", [])
        target = list(map(self._with_classes, target))
        kind, dot, _ = target[0].value.lower().partition(".") if target else ("", "", "")
        if not dot:
            kind = self._dss.ActiveClass.ActiveClassName().lower()
            if target:
                target = [Parameter("", quoted(f"{kind}.{target[0].value}"))]
        element = target[0].value.lower() if target else f"{kind}.{self._dss.ActiveClass.Name()}"
        if kind not in _METERS:
            self._note_change(element, command, *target, *parameters)
        kept = []
        for name, parameter in self._in_present_terms(kind, parameters):
            saves = kind.endswith("shape") and parameter.value.lower()[:1] in ("d", "s")
            self._check_size(element, name, parameter)
            if name in _LIBRARIES:
                if parameter.value.lower() not in ("", "none"):
                    self._skipped["user-written models not loaded"].append(self._where)
            elif name not in ("debugtrace", "memorymapping") and not (
                name == "action" and (saves or kind in ("energymeter", "monitor"))
            ):
                kept.append(self._with_files(name, parameter))
        self._send(command, target + kept)

    def _check_size(self, element: str, name: str, parameter: Parameter) -> None:
        """The engine pads a list to `npts` values, but cuts `npts` to the length of a file."""
        if name in MOST:
            count = self._count(name, parameter)
            if name == "npts":
                self._unfilled[element] = count
        elif name == "like":
            original = f"{element.partition('.')[0]}.{parameter.value.lower()}"
            self._unfilled[element] = self._unfilled.get(original, 0)
            self._pad(element)
        elif name in _TEXT_FILES | _BINARY_FILES or (name in _LISTS and "=" in parameter.raw):
            self._unfilled.pop(element, None)
        elif name in _LISTS and element in self._unfilled:
            self._unfilled[element] = max(self._unfilled[element] - len(parameter.raw), 0)
            self._pad(element)

    def _pad(self, element: str) -> None:
        problem = f"{element} has far fewer values than its npts; correct that"
        self._spend(self._unfilled[element], problem)

    def _in_present_terms(
        self, kind: str, parameters: list[Parameter]
    ) -> Iterator[tuple[str, Parameter]]:
        known = self._properties_of(kind)
        for parameter in parameters:
            name = expand(parameter.name, known)
            if name and (present := old_names.present_property(kind, name, known)) != name:
                self._skipped[_OLD].append(f"{kind}'s {name} as {present}")
                parameter.name = present
        for name, parameter in _named(parameters, known):
            value, remark = old_names.present_value(name, parameter.value)
            if old_names.is_removed(kind, name):
                self._skipped[_REMOVED].append(f"{kind}'s {name} ({self._where})")
            elif remark:
                self._skipped[_OLD].append(remark)
                yield name, Parameter(name, value)
            elif name in old_names.NAMING_ELEMENTS:
                yield name, self._with_classes(parameter)
            else:
                yield name, parameter

    def _with_classes(self, parameter: Parameter) -> Parameter:
        raw, changes = old_names.present_classes(parameter.raw)
        for change in changes:
            self._skipped[_OLD].append(change)
        return Parameter(parameter.name, raw)

    def _with_files(self, name: str, parameter: Parameter) -> Parameter:
        """The parameter under its full name, and with a copy in place of any file."""
        if name in _TEXT_FILES | _BINARY_FILES:
            return Parameter(name, self._copy(self._find([parameter]), name in _BINARY_FILES))
        if "=" in parameter.raw:
            inner = split(parameter.value)
            source = expand(inner[0].name, ("file", "dblfile", "sngfile")) if inner else ""
            if source in _TEXT_FILES | _BINARY_FILES:
                copy = self._copy(self._find(inner[:1]), source in _BINARY_FILES)
                inner[0] = Parameter(source, copy)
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
        line = " ".join([command, *map(str, parameters or ())])
        # Lower case, because the engine would fold only ASCII letters. In a pattern, \S is not \s.
        parts = re.split(r"(\\.)", line) if command == "batchedit" else [line]
        try:
            self._dss.Text.Command("".join(p if k % 2 else p.lower() for k, p in enumerate(parts)))
        except DSSException as error:
            said = " ".join(str(error.args[-1]).split())
            if error.args[0] in _HARMLESS:
                self._skipped[_WARNED].append(f"{self._where}: {said}")
            else:
                raise InputError(
                    f"{self._where}: OpenDSS says: {said.rstrip('.')}; correct or remove it"
                ) from None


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
