"""Hosting capacity by plain bisection in OpenDSS, with the taps held."""

import numpy as np

from tests.support.opendss import solved

LIMITS = ("voltage", "loading", "voltage_change")
BAND_PU, CHANGE_PERCENT, LOAD_SCALE, MOST_KW = (0.95, 1.05), 3.0, 0.5, 20_000.0


def study(path, buses, source_pu):
    """The same, as a scenario."""
    limits = {"loading_percent": 100, "voltage_change_percent": CHANGE_PERCENT}
    return {
        "feeder": {"source": str(path), "load_scale": LOAD_SCALE, "source_pu": source_pu},
        "limits": limits | {"voltage": BAND_PU},
        "inverters": [{"name": "candidate", "buses": buses, "kw": 1, "kva": 1, "rule": "none"}],
    }


LEAST_STEP_KW = 0.005


class Bisection:
    """`floating` buses have no ground, so their voltages are those between phases."""

    def __init__(self, path, source_pu, floating=()):
        self.dss = dss = solved(path)
        dss(f"set controlmode=off loadmult={LOAD_SCALE}\nedit vsource.source pu={source_pu}")
        dss("set tolerance=1e-7 maxiterations=100\nsolve")
        self.floating, self.count = floating, 0
        nodes = [name.lower() for name in dss.Circuit.AllNodeNames()]
        self.kv = {bus: self.base_kv(bus) for bus in dss.Circuit.AllBusNames()}
        self.base = np.array([1000 * self.kv[node.partition(".")[0]] for node in nodes])
        self.is_floating = np.array([node.partition(".")[0] in floating for node in nodes])
        self.before, loading = self.read()
        low, high = BAND_PU[0] - 5e-5, BAND_PU[1] + 5e-5
        self.low = np.where(self.before < low, self.before - 1e-7, low)
        self.high = np.where(self.before > high, self.before + 1e-7, high)
        self.most = np.where(loading > 100, loading + 1e-4, 100)

    def base_kv(self, bus):
        self.dss.Circuit.SetActiveBus(bus)
        return self.dss.Bus.kVBase()

    def read(self):
        volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex) / self.base
        lifted = volts[self.is_floating].reshape(-1, 3)
        between = abs(lifted - np.roll(lifted, 1, axis=1)).ravel() / 3**0.5
        voltage = np.append(abs(volts[~self.is_floating]), between)
        return voltage, np.array(self.dss.PDElements.AllPctNorm(False))[self.rated]

    @property
    def rated(self):
        if not hasattr(self, "_rated"):
            kinds = (name.lower().partition(".")[0] for name in self.dss.PDElements.AllNames())
            self._rated = np.array([kind in ("line", "transformer") for kind in kinds])
        return self._rated

    def keeps(self, limit, names, kw):
        for name in names:
            self.dss(f"edit generator.{name} kw={kw / len(names)} kvar=0")
        self.dss("solve")
        if not self.dss.Solution.Converged():
            self.dss.YMatrix.SolutionInitialized(False)
            return False
        voltage, loading = self.read()
        if limit == "voltage":
            return bool(((self.low <= voltage) & (voltage <= self.high)).all())
        if limit == "loading":
            return bool((loading <= self.most).all())
        return bool(100 * abs(voltage - self.before).max() <= CHANGE_PERCENT)

    def capacities(self, bus, phases):
        """`phases` as in hosting.csv. NaN for a limit that the largest plant keeps."""
        names, found = [], {}
        for nodes in phases.split():
            self.count += 1
            names.append(f"plant{self.count}")
            kv = self.kv[bus] * (3**0.5 if "." in nodes else 1)
            self.dss(
                f"new generator.{names[-1]} bus1={bus}.{nodes} phases=1 kv={kv} kw=0 kvar=0 "
                "model=1 vminpu=0.3 vmaxpu=3"
            )
        for limit in LIMITS:
            low, high = 0.0, MOST_KW
            while high - low > max(0.002 * high, LEAST_STEP_KW):
                middle = (low + high) / 2
                low, high = (middle, high) if self.keeps(limit, names, middle) else (low, middle)
            found[limit] = np.nan if high == MOST_KW else low
        for name in names:
            self.dss(f"disable generator.{name}")
        return found
