"""Where the sun is, and how much of its light falls on a tilted panel."""

import numpy as np
import pandas as pd

from feeders.model import Floats

_ALBEDO = 0.2


def sun_position(utc_s: Floats, site: tuple[float, float]) -> pd.DataFrame:
    from pvlib.solarposition import ephemeris

    return ephemeris(pd.to_datetime(utc_s, unit="s", utc=True), *site)


def hours_after_noon(sun: pd.DataFrame, light: Floats) -> float:
    """The middle of the daylight, by solar time."""
    angles = np.exp(2j * np.pi * (sun["solar_time"].to_numpy() - 12) / 24)
    return float(np.angle(np.nansum(angles * light.clip(0))) * 12 / np.pi)


def on_panel(sun: pd.DataFrame, light: dict[str, Floats], tilt: float, azimuth: float) -> Floats:
    """W/m², by Perez's sky. Erbs's model splits global light where its parts are not known."""
    from pvlib import irradiance

    zenith, days = sun["apparent_zenith"].to_numpy(), sun.index.day_of_year.to_numpy()
    ghi = light["ghi"].clip(0)
    split = irradiance.erbs(ghi, zenith, days)
    dni, dhi = (light.get(key, np.full(len(ghi), np.nan)).clip(0) for key in ("dni", "dhi"))
    is_known = ~np.isnan(dni + dhi)
    dni, dhi = np.where(is_known, dni, split["dni"]), np.where(is_known, dhi, split["dhi"])
    position = tilt, azimuth, zenith, sun["azimuth"].to_numpy()
    extra = irradiance.get_extra_radiation(days)
    with np.errstate(all="ignore"):
        perez, even = (
            irradiance.get_total_irradiance(
                *position, dni, ghi, dhi, extra, albedo=_ALBEDO, model=model
            )["poa_global"]
            for model in ("perez", "isotropic")
        )
    # Perez's sky is not defined in twilight, or without diffuse light.
    return np.where((zenith < 90) & (dhi > 0), perez, even)
