"""The keys of `[limits]`; docs/reference/findings.md describes them."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from feeders.fields import NonNegative, Positive, Table, number

Band = tuple[float, float]
ANSI_RANGE_A = (0.95, 1.05)
_MOST_PU = 2


def _in_pu(band: Band) -> Band:
    if band[1] > _MOST_PU:
        raise ValueError("must be in per unit, such as [0.95, 1.05]; for volts, use voltage_volts")
    if band[0] >= band[1]:
        raise ValueError("must be the lowest and then the highest voltage, such as [0.95, 1.05]")
    return band


def _range_in_pu(band: Band) -> Band:
    if not band[0] <= band[1] <= _MOST_PU:
        raise ValueError("must be the lowest and then the highest pu, such as [0.95, 1.05]")
    return band


def _in_volts(band: Band) -> Band:
    if not _MOST_PU < band[0] < band[1]:
        raise ValueError("must be the lowest and then the highest volts, such as [216.2, 253]")
    return band


PerUnitBand = Annotated[tuple[NonNegative, Positive], AfterValidator(_range_in_pu)]
Seconds = Annotated[float, BeforeValidator(number(0, 1e9))]
Count = Annotated[int, BeforeValidator(number(0, whole=True))]


class Limits(Table):
    voltage: Annotated[tuple[NonNegative, Positive], AfterValidator(_in_pu)] = ANSI_RANGE_A
    voltage_volts: Annotated[tuple[Positive, Positive], AfterValidator(_in_volts)] | None = None
    voltage_averaging: Seconds = 0.0
    voltage_duration: Seconds = 0.0
    voltage_change_percent: Positive | None = None
    unbalance_percent: Positive | None = None
    loading_percent: Positive | None = None
    tap_operations: Count | None = None
    curtailment_percent: Annotated[float, BeforeValidator(number(0, 100))] | None = None
