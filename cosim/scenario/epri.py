"""A group's `settings` file, in the PARAMETER,VALUE form that EPRI's OpenDER reads."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agents.grid_codes import GridCode
from agents.rules import RULES
from agents.standard import Standard
from agents.volts import MOST_PU
from feeders.errors import InputError, some
from feeders.io.sheets import Row, Sheet
from feeders.io.text import read_text

_NUMBERS = {
    "QV_VREF": "v_ref",
    "PV_OLRT": "watt_response_time",
    "NP_REACT_TIME": "reaction_time",
    "ES_DELAY": "return_delay",
    "ES_RAMP_RATE": "return_ramp",
}
_MODES = {  # in OpenDER's order of precedence
    "CONST_PF_MODE_ENABLE": ("constant_pf", "CONST_PF_RT"),
    "QV_MODE_ENABLE": ("volt_var", "QV_OLRT"),
    "QP_MODE_ENABLE": ("watt_var", "QP_RT"),
    "CONST_Q_MODE_ENABLE": ("constant_q", "CONST_Q_RT"),
}
_DESCRIPTIVE = re.compile(
    r"MT_.*|COMMENT|NP_(MANUFACTURER|MODEL|SERIAL_NUM|FW_VER|SUPPORTED_MODES|TYPE|V_DC)"
    r"|NP_(AC_V_(NOM|MAX|MIN)|(P_MAX_)?(OVER|UNDER)_PF)"
)
_CHARGING = ("NP_P_MAX_CHARGE", "NP_APPARENT_POWER_CHARGE_MAX")
_OF_A_MODE = re.compile(  # left unread when their mode is off
    r"QV_(CURVE_[VQ][1-4]|OLRT|VREF_(AUTO_MODE|TIME))|QP_(CURVE_[PQ][1-3]_(GEN|LOAD)|RT)"
    r"|PV_CURVE_[VP][12]|CONST_PF(_EXCITATION|_RT)?|CONST_Q(_RT)?"
)
_ON, _OFF = ("enabled", "enable", "true", "on", "1"), ("disabled", "disable", "false", "off", "0")
_IS_THREE_PHASE = {"three": True, "single": False, "3": True, "1": False}


class _File:
    def __init__(self, path: Path) -> None:
        self.sheet = Sheet.parse(
            path, read_text(path), lambda cells: "parameter" in map(str.lower, cells)
        )
        header = [cell.lower() for cell in self.sheet.header.cells] if self.sheet.header else []
        if "value" not in header:
            raise InputError(f"{path}: found no header row; start the file with PARAMETER,VALUE")
        name, self._value = header.index("parameter"), header.index("value")
        self.rows: dict[str, Row] = {}
        for row in self.sheet.rows:
            key = re.sub(r"-(AS|SS)$", "", "".join(row.cells[name : name + 1]).upper())
            if key in self.rows and key != "COMMENT":
                raise InputError(f"{self.sheet.where(row)}: {key} is given twice; keep one")
            if any(row.cells[self._value : self._value + 1]):
                self.rows[key] = row
        if not self.rows:
            raise InputError(f"{path}: no parameter has a value; fill some in")
        self._numbers = self.sheet.numbers([self._value])

    def number(self, key: str, default: float | None = None) -> Any:
        return self._numbers.at(self.rows.pop(key), self._value) if key in self.rows else default

    def word(self, key: str, choices: dict[str, Any], default: Any = None) -> Any:
        if key not in self.rows:
            return default
        row = self.rows.pop(key)
        text = re.sub(r"^(\d)[.,]0+$", r"\1", row.cells[self._value].lower())  # 1.0 is 1
        if text not in choices:
            allowed = ", ".join(choices).upper()
            raise InputError(f"{self.sheet.where(row)}: {key} must be one of {allowed}")
        return choices[text]

    def flag(self, key: str, default: bool = False) -> bool:
        return bool(self.word(key, dict.fromkeys(_ON, True) | dict.fromkeys(_OFF, False), default))

    def completed(self, names: Sequence[str], defaults: Sequence[float]) -> list[float]:
        """The numbers of one setting, with a default for each that the file leaves out."""
        if max(defaults[::2]) > MOST_PU and (absent := [n for n in names if n not in self.rows]):
            raise InputError(
                f"{self.sheet.path}: is in per unit, so a grid code in volts cannot fill its "
                f"gaps; add {some(absent, 8)}"
            )
        return list(map(self.number, names, defaults))

    def points(self, names: Sequence[str], default: Any) -> list[list[float]]:
        numbers = self.completed(names, [value for point in default for value in point])
        return [numbers[k : k + 2] for k in range(0, len(numbers), 2)]

    def curve(self, x: str, y: str, default: Any, suffix: str = "") -> list[list[float]]:
        names = [f"{axis}{k + 1}{suffix}" for k in range(len(default)) for axis in (x, y)]
        return self.points(names, default)

    def mentions(self, *starts: str) -> bool:
        return any(key.startswith(starts) for key in self.rows)


def read_settings(
    path: Path, code: GridCode | None = None, has_rule: bool = False, is_battery: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """The scenario keys that the file stands for, and notes for the user.

    What it leaves out is the group's grid code's, or else as OpenDER has it. `has_rule`: the
    group names a rule of its own, which replaces the code's curves.
    """
    file = _File(path)
    keys: dict[str, Any] = {key: file.number(name) for name, key in _NUMBERS.items()}
    keys["category"] = file.word(
        "NP_NORMAL_OP_CAT", {"cat_a": "a", "cat_b": "b"}, None if code else "b"
    )
    categories = {f"cat_{name}": name for name in ("i", "ii", "iii")}
    keys["trip_category"] = file.word("NP_ABNORMAL_OP_CAT", categories, None if code else "iii")
    priorities = {"reactive": "reactive", "active": "minimum"}
    keys["priority"] = file.word("NP_PRIO_OUTSIDE_MIN_Q_REQ", priorities)
    keys["low_power_limit"] = file.word("NP_Q_CAPABILITY_LOW_P", {"reduced": True, "same": False})
    keys["three_phase"] = file.word("NP_PHASE", _IS_THREE_PHASE, default=True)
    va = file.number("NP_VA_MAX")
    watts = file.number("NP_P_MAX", va) if va else None
    if va:
        keys |= {"kva": va / 1000, "kw": min(watts, va) / 1000, "rated_power": min(watts / va, 1)}
        for name, key in (("NP_Q_MAX_INJ", "inject_limit"), ("NP_Q_MAX_ABS", "absorb_limit")):
            keys[key] = abs(file.number(name)) / va if name in file.rows else None
    own = Standard(keys["category"], trip_category=keys["trip_category"])
    keys |= _modes(file, own, code, has_rule) | _trips(file, own, code)

    unused = ["NP_P_MAX above NP_VA_MAX"] if va and watts > va else []
    unused += _of_charging(file, (watts, va), keys["rule"], is_battery)
    unused += [k for k in file.rows if not (_DESCRIPTIVE.fullmatch(k) or _OF_A_MODE.fullmatch(k))]
    notes = [f"{path}: these parameters are not modelled: {some(unused, 100)}"] if unused else []
    return {key: value for key, value in keys.items() if value is not None}, notes


def _of_charging(file: _File, ratings: Sequence[Any], rule: str, is_battery: bool) -> list[str]:
    """What is not modelled of it. Our batteries charge with the `ratings` of their discharge."""
    given = {name: file.number(name) for name in _CHARGING if name in file.rows}
    if not (is_battery or any(given.values())):
        return []
    pairs = zip(_CHARGING, ratings, strict=True)
    names = [name for name, rating in pairs if name in given and abs(given[name]) != rating]
    on_curve = (key for key in file.rows if re.fullmatch("QP_CURVE_.*_LOAD", key))
    return [*names, *(on_curve if RULES[rule].uses("watt_var") else ())]


def _modes(file: _File, own: Standard, code: GridCode | None, has_rule: bool) -> dict[str, Any]:
    def defaults(rule: str) -> Standard:
        return own.for_rule(RULES[rule], code.settings if code else None)

    keeps_volt_var = code is not None and not file.mentions("QV_MODE_ENABLE")
    enabled = [mode for name, mode in _MODES.items() if file.flag(name)]
    if keeps_volt_var and not enabled:
        enabled = [_MODES["QV_MODE_ENABLE"]]
    if len(enabled) > 1:
        modes = some(rule for rule, _ in enabled)
        raise InputError(f"{file.sheet.path}: enables {modes}, which exclude each other; keep one")
    rule, response = enabled[0] if enabled else ("constant_q", "")
    keys: dict[str, Any] = {"rule": rule, "response_time": file.number(response)}
    if RULES[rule].uses("power_factor"):
        sign = file.word("CONST_PF_EXCITATION", {"inj": 1, "abs": -1})
        factor = file.number("CONST_PF", 1.0)
        if factor < 0 or (sign is None and factor != 1):
            raise InputError(
                f"{file.sheet.path}: the direction of CONST_PF is unclear; "
                "give it without a sign, and CONST_PF_EXCITATION as INJ or ABS"
            )
        keys["power_factor"] = (sign or 1) * factor
    elif RULES[rule].uses("constant_q"):
        keys["constant_q"] = file.number("CONST_Q", 0.0) if enabled else 0.0
    elif RULES[rule].uses("watt_var"):
        keys["watt_var"] = file.curve("QP_CURVE_P", "QP_CURVE_Q", defaults(rule).watt_var, "_GEN")
    else:
        if not code or file.mentions("QV_CURVE_"):
            first, *middle, last = defaults(rule).volt_var or ()
            keys["volt_var"] = file.curve(
                "QV_CURVE_V", "QV_CURVE_Q", (first, middle[0], middle[-1], last)
            )
        keys["v_ref_time"] = (
            file.number("QV_VREF_TIME", 300.0) if file.flag("QV_VREF_AUTO_MODE") else None
        )
    is_silent = not file.mentions("PV_MODE_ENABLE", "PV_CURVE_")
    has_watts = file.flag("PV_MODE_ENABLE", bool(code and RULES[code.rule].uses("volt_watt")))
    if has_watts and is_silent and (has_rule or RULES[rule].uses("volt_var")):
        return keys | {"rule": "volt_var_watt"}  # a curve of its own would outlast any other rule
    volt_watt = defaults("volt_watt").volt_watt
    if has_watts and (not code or file.mentions("PV_CURVE_")):
        keys["volt_watt"] = file.curve("PV_CURVE_V", "PV_CURVE_P", volt_watt)
    elif has_watts and code:
        keys |= {"volt_watt": volt_watt, "voltage_unit": "volts" if code.nominal_volts else None}
    return keys


def _trips(file: _File, own: Standard, code: GridCode | None) -> dict[str, Any]:
    defaults = own.for_rule(RULES["volt_var"], code.settings if code else None)
    if not file.flag("ES_PERMIT_SERVICE", True):
        raise InputError(
            f"{file.sheet.path}: does not permit service; enable it, and use a trip event"
        )
    if not file.flag("AP_LIMIT_ENABLE"):
        file.rows.pop("AP_LIMIT", None)
    keys: dict[str, Any] = {}
    names = [f"{level}_TRIP_{x}" for level in ("UV2", "UV1", "OV1", "OV2") for x in "VT"]
    if not code or file.mentions(*names):
        levels = defaults.trip_levels or ()
        keys["trip_levels"] = file.points(names, (*levels, *levels[-1:])[:4])
    if not code or file.mentions("ES_V_LOW", "ES_V_HIGH"):
        names = ["ES_V_LOW", "ES_V_HIGH"]
        keys["return_range"] = file.completed(names, defaults.return_range or ())
    return keys
