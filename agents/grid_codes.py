"""The default settings of grid codes. docs/reference/grid-codes.md gives their sources."""

import math
from typing import NamedTuple

from agents.standard import Curve, Standard


class GridCode(NamedTuple):
    rule: str
    settings: Standard
    """What it leaves out is as in IEEE 1547-2018."""
    nominal_volts: float | None = None
    """Phase to neutral, for a code whose voltages are in volts."""
    small: tuple[float, Standard] | None = None
    """Other settings for plants of up to this many kVA."""

    def for_size(self, kva: float) -> Standard:
        return self.small[1] if self.small and kva <= self.small[0] + 1e-9 else self.settings


def _volt_var(voltages: tuple[float, ...], inject: float, absorb: float) -> Curve:
    return tuple(zip(voltages, (inject, 0.0, 0.0, -absorb), strict=True))


def _as4777(
    volt_var: Curve, volt_watt: tuple[float, float], mean: float = 258, return_low: float = 205
) -> GridCode:
    settings = Standard(
        volt_var=volt_var,
        volt_watt=((volt_watt[0], 1.0), (volt_watt[1], 0.2)),
        # The code wants a response complete within 10 s, by when this lag has covered 99%.
        response_time=5.0,
        watt_response_time=5.0,
        inject_limit=0.6,
        absorb_limit=0.6,
        trip_levels=((70, 2.0), (180, 11.0), (265, 2.0), (275, 0.2)),
        ten_minute_trip=mean,
        return_range=(return_low, 253),
        return_delay=60.0,
        return_ramp=360.0,
    )
    return GridCode("volt_var_watt", settings, 230.0)


def _vde4105(power_factor: float) -> Standard:
    """Its largest Q gives this power factor at the plant's full kVA."""
    share = math.sqrt(1 - power_factor**2)
    return Standard(
        volt_var=_volt_var((213.9, 223.1, 236.9, 246.1), share, share),
        response_time=math.log(10) * 10 / 3,  # three time constants are 10 s
        inject_limit=share,
        absorb_limit=share,
        trip_levels=((103.5, 0.3), (184, 3.0), (287.5, 0.1)),
        ten_minute_trip=253,
        return_range=(195.5, 253),
        return_delay=60.0,
        return_ramp=600.0,
    )


_RULE_21 = Standard(
    volt_var=_volt_var((0.92, 0.967, 1.033, 1.07), 0.3, 0.3),
    watt_response_time=5.0,
    return_delay=15.0,
    return_ramp=50.0,
)
_RULE_14H = Standard(
    volt_var=_volt_var((0.94, 0.97, 1.03, 1.06), 0.44, 0.44),
    response_time=10.0,
    return_range=(0.88, 1.1),
)

GRID_CODES = {
    "ieee1547-a": GridCode("volt_var", Standard(category="a")),
    "ieee1547-b": GridCode("volt_var_watt", Standard(category="b")),
    "rule21": GridCode("volt_var_watt", _RULE_21),
    "hawaii": GridCode("volt_var_watt", _RULE_14H),
    "as4777-a": _as4777(_volt_var((207, 220, 240, 258), 0.44, 0.6), (253, 260)),
    "as4777-b": _as4777(_volt_var((205, 220, 235, 255), 0.3, 0.4), (250, 260)),
    "as4777-c": _as4777(_volt_var((215, 230, 240, 255), 0.44, 0.6), (253, 260)),
    # CanmetENERGY's scripts follow a draft, with region C's volt-var voltages and 241 to 246 V.
    "as4777-nz": _as4777(_volt_var((207, 220, 235, 244), 0.6, 0.6), (242, 250), 249, 196),
    "vde4105": GridCode("volt_var", _vde4105(0.9), 230.0, (4.6, _vde4105(0.95))),
}
