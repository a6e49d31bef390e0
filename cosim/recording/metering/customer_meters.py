"""What flows through the meter of each customer that has an inverter."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from cosim.scenario.setup.resolved import Setup
from feeders.flow import injection, kernels
from feeders.flow.compiling import compiler
from feeders.flow.pairs import square
from feeders.model import Floats

MODULES = (kernels, *kernels.MODULES)


class Meters(NamedTuple):
    inverters: np.ndarray
    ports: np.ndarray
    """The solver's, of the loads."""
    starts: np.ndarray
    """For each customer, and one more: where its part of those two begins."""
    load_kw: Floats


def new_meters(setup: Setup) -> Meters:
    customers = setup.customers
    inverters, ports = (np.fromiter(chain(*(x[k] for x in customers)), np.uint32) for k in (0, 1))
    counts = [(0, 0), *((len(x.inverters), len(x.load_ports)) for x in customers)]
    starts = np.cumsum(counts, axis=0, dtype=np.uint32)
    return Meters(inverters, ports + np.uint32(len(setup.units)), starts, np.zeros(len(customers)))


@compiler(*MODULES)
def read_loads(meters: Meters, solver: kernels.Solver) -> None:
    """The linear model takes every load at the voltage of no load."""
    ports, progress = solver.ports, solver.progress[0]
    for c in range(len(meters.load_kw)):
        load_kw = 0.0
        for n in range(meters.starts[c, 1], meters.starts[c + 1, 1]):
            k = meters.ports[n]
            if progress.is_linear:
                squared = square(
                    progress.source_pu * injection.across(ports.ends[k], solver.no_load)
                )
            else:
                squared = square(injection.across(ports.ends[k], solver.u))
            if ports.windows[k, 0] < squared <= ports.windows[k, 1]:
                load_kw -= ports.power_kva[k].real
            elif squared:
                response = ports.responses[k]
                own = injection.admittance(response, ports.power_kva[k], squared) - response.ballast
                load_kw -= squared * own.real
        meters.load_kw[c] = load_kw
