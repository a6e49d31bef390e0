"""The keys of a federate's configuration; docs/how-to/join-a-federation.md describes them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, StringConstraints

from cosim.engine.commands import NONE_IS_EXTERNAL
from cosim.engine.readout import one_node
from cosim.scenario.setup.resolved import Setup
from feeders.fields import Table, choice, format_version, number
from feeders.io.document import Document

ConfigLike = str | os.PathLike[str] | Mapping[str, Any]
Key = Annotated[str, StringConstraints(min_length=1)]
_CORES = ("zmq", "zmq_ss", "tcp", "tcp_ss", "udp", "ipc", "mpi", "inproc")


class Publications(Table):
    load: Key | None = None
    voltages: dict[str, Key] | None = None
    readings: Key | None = None


class Subscriptions(Table):
    source_voltage: Key | None = None
    q_kvar: Key | None = None
    p_kw: Key | None = None


class Configuration(Table):
    format: Annotated[int, format_version(1)] = 1
    name: Key = "feeder"
    core: Annotated[str, choice("core", *_CORES)] = "zmq"
    broker: Key | None = None
    timeout: Annotated[float, BeforeValidator(number(0.1, 1e6))] = 30.0
    wait_for_current_time_update: bool = False
    publish: Publications = Publications()
    subscribe: Subscriptions = Subscriptions()


def configuration(given: ConfigLike, setup: Setup) -> tuple[Configuration, list[int]]:
    """With the position of each node whose voltage it publishes."""
    is_table = isinstance(given, Mapping)
    document = Document("config", dict(given)) if is_table else Document.read(Path(given))  # type: ignore[arg-type]
    config, nodes, feeder = document.validate(Configuration), [], setup.feeder
    document.raise_faults()
    assert config is not None
    out, taken = config.publish, config.subscribe
    for node in out.voltages or ():
        with document.at("publish", "voltages", node):
            nodes.append(one_node(feeder, node))
    keys = [*filter(None, [out.load, out.readings]), *(out.voltages or {}).values()]
    for key in {key for key in keys if keys.count(key) > 1}:
        document.fault(("publish",), f"the key {key!r} is used twice; give each its own")
    if not keys and taken == Subscriptions():
        document.fault((), "nothing is exchanged; add [publish] or [subscribe]")
    for table, key in (("publish", "readings"), ("subscribe", "q_kvar"), ("subscribe", "p_kw")):
        if getattr(getattr(config, table), key) and not len(setup.external):
            document.fault((table, key), NONE_IS_EXTERNAL)
    rivals = ["feeder.source_profile"] * bool(setup.scenario.feeder.source_profile)
    rivals += ["an event's source_pu"] * any(x.source_pu for x in setup.scenario.events)
    for rival in rivals if taken.source_voltage else ():
        document.fault(("subscribe", "source_voltage"), f"{rival} sets it too; remove one of them")
    document.raise_faults()
    return config, nodes
