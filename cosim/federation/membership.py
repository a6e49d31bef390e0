"""All that speaks to HELICS: joining, keeping time with the partners, and their values."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from cosim.errors import FederationError, extra
from cosim.federation.configuration import Configuration
from feeders.errors import some

_UNITS = {
    "source_voltage": {"V": 1.0, "kV": 1e3},
    "q_kvar": {"kvar": 1.0, "var": 1e-3, "Mvar": 1e3},
    "p_kw": {"kW": 1.0, "W": 1e-3, "MW": 1e3},
}
"""The first is what a value without a unit is in. HELICS does not convert complex values."""
_LONGEST_NAP_S = 0.01
_TRIES = 6  # of HELICS to reach the broker, each of which takes its whole `networktimeout`


class Membership:
    def __init__(self, config: Configuration, period_s: float) -> None:
        self._h = h = extra("helics", "helics")
        self._config = config
        self._complete: Callable[[Any], Any] | None = None
        """It ends the request that is open."""
        self.tend: Callable[[], None] = lambda: None
        """It is called during every wait, and may raise."""
        self.heard_at: dict[str, float] = {}
        """When each subscription last had news."""
        info, limit_ms = h.helicsCreateFederateInfo(), round(1000 * config.timeout)
        h.helicsFederateInfoSetCoreTypeFromString(info, config.core)
        # Under a new name, or HELICS would hand us the core of an attempt that has failed.
        h.helicsFederateInfoSetCoreName(info, f"cosim-{uuid.uuid4().hex}")
        h.helicsFederateInfoSetCoreInitString(
            info, f"--federates=1 --timeout={limit_ms}ms --networktimeout={limit_ms // _TRIES}ms"
        )
        if config.broker:
            h.helicsFederateInfoSetBroker(info, config.broker)
        h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, period_s)
        for flag, value in (
            (h.HELICS_FLAG_UNINTERRUPTIBLE, True),
            (h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, config.wait_for_current_time_update),
        ):
            h.helicsFederateInfoSetFlagOption(info, flag, value)
        where = f" at {config.broker}" * bool(config.broker)
        remedy = f"start a {config.core} broker first, and give each federate a name of its own"
        with self._asking(f"{config.name!r} could not join a broker{where}", remedy):
            self._federate = h.helicsCreateValueFederate(config.name, info)

    @contextmanager
    def _asking(self, fact: str, remedy: str = "see the other federates' logs") -> Iterator[None]:
        try:
            yield
        except self._h.HelicsException as error:
            raise FederationError(f"{fact} (HELICS: {error}); {remedy}") from None

    def enter(self) -> None:
        """Declare the keys, and wait for all the partners."""
        h, federate, out = self._h, self._federate, self._config.publish
        kinds = {out.load: ("complex", "VA"), out.readings: ("double_vector", "pu")}
        kinds |= dict.fromkeys((out.voltages or {}).values(), ("double", "pu"))
        with self._asking("the federation did not start"):
            self._outputs = {
                key: h.helicsFederateRegisterGlobalTypePublication(federate, key, *kind)
                for key, kind in kinds.items()
                if key
            }
            self._inputs = {
                role: h.helicsFederateRegisterSubscription(federate, key, "")
                for role, key in self._config.subscribe
                if key
            }
            h.helicsFederateEnterExecutingModeAsync(federate)
            fault = "not every federate has joined", "start as many as the broker expects"
            self._wait(h.helicsFederateEnterExecutingModeComplete, *fault)
            self._scales = {role: self._scale(role) for role in self._inputs}
            self._listeners = self._ask("dependents")
            self.has_deaf_partners = bool(self._ask("dependencies") - self._listeners)
            """Those that subscribe to nothing of ours run ahead, and leave when they like."""

    def _scale(self, role: str) -> float:
        h, own, key = self._h, self._inputs[role], getattr(self._config.subscribe, role)
        if not h.helicsInputGetOption(own, h.HELICS_HANDLE_OPTION_CONNECTIONS):
            raise FederationError(f"no federate publishes {key!r}; check subscribe.{role}")
        unit, known = h.helicsInputGetInjectionUnits(own), _UNITS[role]
        scales = {name.lower(): x for name, x in known.items()} | {"": 1.0}
        if unit.lower() not in scales or unit.startswith("m"):  # which is milli
            raise FederationError(f"{key!r} is in {unit!r}; publish it in one of {some(known)}")
        return scales[unit.lower()]

    def _ask(self, question: str) -> set[str]:
        query = self._h.helicsCreateQuery("", question)
        return set(self._h.helicsQueryExecute(query, self._federate))

    def _wait(self, complete: Callable[[Any], Any], fact: str, remedy: str) -> Any:
        began, self._complete = time.monotonic(), complete
        while not self._h.helicsFederateIsAsyncOperationCompleted(self._federate):
            if (waited_s := time.monotonic() - began) > self._config.timeout:
                raise FederationError(
                    f"{fact} within {self._config.timeout:g} s; {remedy}, or raise `timeout`"
                )
            self.tend()
            time.sleep(min(waited_s / 4, _LONGEST_NAP_S))
        self._complete = None
        return complete(self._federate)

    def go_to(self, time_s: float, is_last: bool) -> None:
        """A partner may have finished by the time that we take our last step."""
        with self._asking("the federation has failed"):
            self._h.helicsFederateRequestTimeAsync(self._federate, time_s)
            fault = "a partner has not answered", "check that it is running"
            granted_s = self._wait(self._h.helicsFederateRequestTimeComplete, *fault)
            if granted_s > 1e9 or (not is_last and self._listeners - self._ask("dependents")):
                raise FederationError(
                    "a partner has left the federation; have every federate run to run.duration"
                )

    def news(self, role: str, time_s: float) -> Any:
        """None unless a value has arrived. One that nobody has published would read −1e49."""
        h, own = self._h, self._inputs.get(role)
        if own is None or not h.helicsInputIsUpdated(own):
            return None
        self.heard_at[role] = time_s
        if role == "source_voltage":
            return self._scales[role] * abs(h.helicsInputGetComplex(own))
        return self._scales[role] * np.array(h.helicsInputGetVector(own))

    def publish(self, key: str | None, value: Any) -> None:
        if key:
            with self._asking("the federation has failed"):
                self._outputs[key].publish(value)

    def close(self) -> None:
        """A request that is still open has to be broken off, or leaving would wait for it."""
        h, complete, self._complete = self._h, self._complete, None
        with suppress(h.HelicsException):
            if complete:
                h.helicsCoreDisconnect(h.helicsFederateGetCore(self._federate))
                complete(self._federate)
        with suppress(h.HelicsException):
            h.helicsFederateDisconnect(self._federate)
