"""Short ways to run things."""

import warnings

import cosim


def scenario(source, *groups, events=(), duration=20, model="linear", grid=(), seed=0, **feeder):
    return {
        "feeder": {"source": source, **feeder},
        "grid": {"model": model, **dict(grid)},
        "run": {"duration": duration, "seed": seed},
        "inverters": list(groups),
        "events": list(events),
    }


def run(source, out=None, **options):
    """Without the warning about steps, which many tests provoke on purpose."""
    simulation = source if isinstance(source, cosim.Simulation) else cosim.Simulation(source)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cosim.CosimWarning)
        return simulation.run(out, **options)
