"""The ratings and lengths of branches, and whether anybody set a rating."""

import re
from typing import Any

from feeders.opendss.engine import Row, each, numbers

_LINE_AMPS, _KVA, _NORMAL_KVA = 400, 1000, 1100  # OpenDSS's defaults
_KM = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 3.048e-4}
_KM |= {"in": 2.54e-5, "cm": 1e-5, "mm": 1e-6}
# The line may then set its own `ratings` or `emergamps`, which moves those further back.
_PASSED_ON = re.compile(r"ratings normamps .*emergamps|linecode normamps (?=.*emergamps).*ratings")


class Nameplates:
    """Its methods give more keys for the row of the active element."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self._set: dict[str, dict[str, list[str]]] = {"linecode": {}, "xfmrcode": {}}
        self._units: dict[str, str] = {}
        self._impedances: dict[str, list[str]] = {}
        for kind, codes in self._set.items():
            for full_name in each(dss, kind):
                name = full_name.partition(".")[2]
                codes[name] = _properties_set(dss)
                if kind == "linecode":
                    self._units[name] = dss.Properties.Value("units").lower()
                    self._impedances[name] = _impedance(dss)

    def rating(self, name: str, row: Row) -> Row:
        """A shunt reactor works at its rating, so it has no loading to speak of."""
        element, kind = self._dss.CktElement, name.partition(".")[0]
        ends = row.get("terminals", ())
        is_shunt = kind != "line" and "kva" not in row and len({end["bus"] for end in ends}) == 1
        if is_shunt or not 0 < (amps := element.NormalAmps()) < 1e15:
            return {}
        is_other = kind not in ("line", "transformer", "autotrans")
        if is_other and not {"normamps", "kvar"} & set(_properties_set(self._dss)):
            return {}  # OpenDSS rates it as a shunt of its default size, at a few amperes
        keys: Row = {"amps": amps}
        if not is_other and self._is_default(kind, amps):
            keys["amps_is_default"] = True
        if ends and element.NumPhases() < len(ends[0]["phases"]):
            keys["rated_conductors"] = element.NumPhases()
        return keys

    def length(self, name: str, row: Row) -> Row:
        if not name.startswith("line.") or "from" not in row:
            return {}
        get = self._dss.Properties.Value
        per = _KM.get(get("units").lower()) or _KM.get(self._units.get(get("linecode").lower(), ""))
        length = float(get("length"))
        return {"length_km": per * length} if per and length >= 0 else {}

    def _is_default(self, kind: str, amps: float) -> bool:
        get = self._dss.Properties.Value
        if kind == "line":
            return amps == _LINE_AMPS and self._has_default_amps(get("linecode").lower())
        if round(float(get("normhkva")), 6) != _NORMAL_KVA:
            return False
        given = _properties_set(self._dss)
        if kind == "transformer":
            given += self._set["xfmrcode"].get(get("xfmrcode").lower(), [])
        return not ("normhkva" in given or ("kva" in given and numbers(get("kvas"))[0] == _KVA))

    def _has_default_amps(self, code: str) -> bool:
        """A code passes three ratings to its line as if the line had set them, in this order."""
        given, codes = _properties_set(self._dss), self._set["linecode"]
        if "normamps" not in given:
            return True
        if {"geometry", "spacing"} & set(given):  # wires have no default rating
            return False
        if not _PASSED_ON.search(" ".join(given)):
            return False
        # A line forgets its code when it is copied, or made a switch. A copy keeps its impedance.
        own = _impedance(self._dss) if "linecode" in given else None
        alike = [name for name, impedance in self._impedances.items() if impedance == own]
        candidates = [code] if code in codes else alike or codes
        return any("normamps" not in codes[name] for name in candidates)


def _impedance(dss: Any) -> list[str]:
    """Of the active line or line code."""
    text = dss.Properties.Value("rmatrix") + dss.Properties.Value("xmatrix")
    return [f"{float(word):.9g}" for word in re.findall(r"[^][|\s]+", text)]


def _properties_set(dss: Any) -> list[str]:
    """Of the active object, in the order in which they were last set."""
    return re.findall(r'[{,]\s*"([^"]+)"\s*:', dss.Element.ToJSON().lower())
