"""Open whatever stands for a feeder: a built-in name, a path, or a pandapower net."""

import os
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from feeders.errors import InputError
from feeders.io.catalog import find_feeder
from feeders.loading import LoadedFeeder, built, load_feeder
from feeders.pandapower.importer import read_json
from feeders.pandapower.python_net import HeldNet, held_net

FeederLike = str | os.PathLike[str] | Mapping[str, Any] | HeldNet
"""The mapping is a `pandapowerNet`."""

_LABEL = "pandapower net"


def open_feeder(source: FeederLike, folder: Path = Path()) -> LoadedFeeder:
    if isinstance(source, str | os.PathLike):
        return load_feeder(find_feeder(os.fspath(source), folder))
    if net := held_net(source):
        return _load_net(net)
    raise InputError(
        f"a feeder must be a built-in name, a path or a pandapower net, not {source!r:.60}"
    )


@lru_cache(maxsize=4)
def _load_net(net: HeldNet) -> LoadedFeeder:
    reading = read_json(net.text, _LABEL)
    return built(reading, Path("net"), _LABEL)  # it has no file, but a copy takes this name
