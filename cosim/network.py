"""A feeder in one topology, for Python: its graph, and the paper's R and X."""

import os
from collections.abc import Iterable
from numbers import Real

import networkx as nx
import pandas as pd

from agents.ticks import to_seconds
from cosim.errors import warn
from cosim.scenario.files import ScenarioLike, feeder_path
from cosim.scenario.setup.checks import checked_event
from cosim.scenario.setup.resolving import prepare
from feeders.errors import InputError, some
from feeders.flow.admittance import incidence
from feeders.flow.sensitivity import Sensitivity
from feeders.graph import feeder_graph
from feeders.limits import MOST_MATRIX_ROWS
from feeders.model import Port, locate

Chosen = str | int | Iterable[str | int] | None


class Network:
    """The feeder that `source` names, or that of a scenario after its events up to `time_s`.

    `open` and `close` then switch lines by name, as an event does.
    """

    def __init__(
        self,
        source: ScenarioLike,
        *,
        single_phase: bool = False,
        time_s: float = 0.0,
        open: Chosen = None,
        close: Chosen = None,
    ) -> None:
        if path := feeder_path(source):
            source = {"feeder": {"source": os.fspath(path)}}
        self._setup = setup = prepare(source, {"feeder.single_phase": True} if single_phase else {})
        warn(setup.loaded.notes)
        if not (isinstance(time_s, float | Real) and float(time_s) >= 0):
            raise InputError(f"time_s must be a number of seconds from 0 on, not {time_s!r}")
        stage = setup.stages[max(tick for tick in setup.stages if to_seconds(tick) <= time_s)]
        switched = {"open": _names(open), "close": _names(close)}
        if any(switched.values()):
            edit = setup.edit(stage)
            edit.add(checked_event(setup, {"at": 0, **switched}, "Network", stage=stage))
            stage = edit.finish()
        self._switching = stage.feeder.switching
        self._network = setup.circuit.network(self._switching)

    def __repr__(self) -> str:
        feeder, count = self._setup.feeder, len(self._setup.units)
        return f"<Network {feeder.name}: {len(feeder.buses)} buses, {count} inverters>"

    def graph(self, *, with_open: bool = False) -> nx.MultiGraph:
        """A new graph of the buses and the closed branches; `with_open` adds the open ones."""
        closed, live = self._switching.closed, self._network.live
        return feeder_graph(self._setup.feeder, closed, live, with_open)

    def r(self, nodes: Chosen = None, *, inverters: Chosen = None) -> pd.DataFrame:
        """The rise in each row's squared voltage, in pu², for 1 kW injected at each column."""
        return self._matrix(nodes, inverters, active=True)

    def x(self, nodes: Chosen = None, *, inverters: Chosen = None) -> pd.DataFrame:
        """The rise in each row's squared voltage, in pu², for 1 kvar injected at each column."""
        return self._matrix(nodes, inverters, active=False)

    def _matrix(self, nodes: Chosen, inverters: Chosen, active: bool) -> pd.DataFrame:
        if nodes is not None and inverters is not None:
            raise InputError("give either nodes or inverters, and not both")
        kind = "node" if inverters is None else "inverter"
        ports = self._nodes(nodes) if inverters is None else self._inverters(inverters)
        if len(ports) > MOST_MATRIX_ROWS:
            raise InputError(
                f"a matrix of {len(ports):,} {kind}s is over the limit of {MOST_MATRIX_ROWS:,}; "
                "name those that you need"
            )
        across = incidence(self._setup.feeder, list(ports.values()))
        if (lost := self._network.stranded(across)).any():
            names = [name for name, is_lost in zip(ports, lost, strict=True) if is_lost]
            raise InputError(f"{some(names)} has no path to ground in this topology; leave it out")
        values = Sensitivity(self._network, across, active=active).dense
        labels = pd.Index(list(ports), name=kind)
        return pd.DataFrame(values, labels, labels)

    def _inverters(self, chosen: Chosen) -> dict[str, Port]:
        units, names = self._setup.units, self._setup.names
        if not units:
            raise InputError("there are no inverters; name nodes, or give a scenario with some")
        found = (units[i] for name in _names(chosen) for i in names.inverters(name))
        return {unit.name: unit.port for unit in found}

    def _nodes(self, chosen: Chosen) -> dict[str, Port]:
        buses, ports = self._setup.feeder.buses, self._setup.circuit.natural_ports(self._network)
        if chosen is not None:
            at_bus: dict[str, list[Port]] = {name: [] for name in buses}
            for port in ports:
                at_bus[port.bus].append(port)
            ports = []
            for name in _names(chosen):
                bus, phases = locate(buses, name)
                if not (found := [port for port in at_bus[bus.name] if bus.covers(phases, port)]):
                    raise InputError(
                        f"{name!r} is a neutral, or has no path to ground; "
                        f"write {bus.name!r} for all that can be injected at that bus"
                    )
                ports += found
        return {
            ".".join([port.bus, *map(str, buses[port.bus].without_neutrals(port.phases))]): port
            for port in ports
        }


def _names(chosen: Chosen) -> list[str]:
    if chosen is None:
        return []
    items = chosen if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    return [str(item).strip().lower() for item in items]
