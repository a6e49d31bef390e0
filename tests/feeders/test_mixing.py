import numpy as np

from feeders.flow.mixing import new_mixer
from feeders.flow.models import GridModel
from feeders.io.catalog import find_feeder
from feeders.io.loading import load_feeder
from feeders.state import initial_state
from tests.support.opendss import PUBLIC


def test_mixing_saves_rounds_and_keeps_the_tolerance(data):
    circuit = load_feeder(find_feeder(str(data / "feeders" / PUBLIC["ieee8500"]))).whole
    ports = [port for load in circuit.feeder.loads for port in load.ports]
    state = initial_state(circuit.feeder)
    mixed, plain, exact = (GridModel(circuit, state, "ac", ports, t) for t in (1e-6, 1e-6, 1e-10))
    for model in (plain, exact):
        model.solver = model.solver._replace(mixer=new_mixer(0))
    rng = np.random.default_rng(0)
    for size in [*np.linspace(1, 1.1, 20), 5, 0, 0.1, 0.1]:
        p, q = size * rng.uniform(0, 1, (2, len(ports))) * [[1], [-0.2]]
        found, _, wanted = (model.solve(p, q).voltage_pu for model in (mixed, plain, exact))
        assert abs(found - wanted).max() < 1e-6
    rounds = [model.solver.progress["iterations"][0] for model in (mixed, plain)]
    assert rounds[0] < 0.8 * rounds[1]
