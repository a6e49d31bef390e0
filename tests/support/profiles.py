"""A profile's values as the engines sample them, without the cost of a run."""

from types import SimpleNamespace

import numba
import numpy as np

from cosim.profiles.channels import Drive
from cosim.profiles.keys import Profile
from cosim.profiles.matching import Follower
from cosim.profiles.sampling import sample
from cosim.scenario.schema import RunSettings


@numba.njit
def _sample(bank, time_s):
    """`sample` can be called only from compiled code."""
    return sample(bank, time_s)


def sampled(profile, duration, period, start_time=None, names=("a",), role="sun", at=0.0):
    """`at` is the point within each period, as a share. Each follower has a nominal 1 kW."""
    drive = Drive(None, RunSettings(duration=duration, start_time=start_time), period)
    followers = [Follower([name], name, 1.0) for name in names]
    channels = drive.assign(Profile.model_validate(profile), role, followers).power
    bank, times, rows = drive.bank(), np.arange(at * period, duration, period, dtype=float), []
    for time_s in times:
        _sample(bank, time_s)
        rows.append(bank.levels[channels])
    values = np.array(rows)
    values = values[:, 0] if len(names) == 1 else values.T
    return SimpleNamespace(
        hours=times / 3600, values=values, said=" ".join(drive.notes), read=drive.understood
    )
