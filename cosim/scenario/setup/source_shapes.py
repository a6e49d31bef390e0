"""The channels of the shapes that a feeder's sources follow."""

from cosim.profiles.channels import CONSTANT, Drive
from cosim.profiles.keys import Profile
from cosim.profiles.shapes import shape_name
from feeders.model import Feeder


def source_channels(
    drive: Drive, feeder: Feeder, profile: Profile, scale: float = 1.0
) -> tuple[int, tuple[int, ...]]:
    """One for all the sources together, and one for each if they move apart.

    Each is relative to its source's own setting, so that `source_pu` still counts.
    """
    channels = []
    for source in feeder.sources:
        name = shape_name(source.shapes, profile.shape)
        kv = abs(source.emf_kv[0]) if name and feeder.shapes[name].actual else 1.0
        channels.append(drive.shape(profile, name, scale / kv / source.voltage_pu))
    return (channels[0], ()) if len(set(channels)) == 1 else (CONSTANT, tuple(channels))
