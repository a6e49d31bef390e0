"""The reference engine: a SimPy process for the grid, and one for each inverter and device."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import simpy

from agents.coordinator import NEXT_TICK, NUMBER, set_prices
from agents.environment import Alarm, Life, Order
from agents.equipment.control_rounds import MOST_ROUNDS
from agents.equipment.processes import device_process, prompt_device_process
from agents.exchange import Exchange, has_room
from agents.inverter import DECIDES, INJECTS, Command, Inverter, InverterState, decide_again
from agents.parts.protection import RETURNS, TRIPS
from agents.parts.sensor import Past
from agents.records import as_records
from agents.rules import declared
from cosim.engine import grid
from cosim.engine.base import Engine
from cosim.engine.own_agents import Host
from cosim.engine.own_rules import law_of
from cosim.engine.state import COMMAND, State
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit


class SimpyEngine(Engine):
    inverters: Sequence[Inverter] = ()

    def begin(self, state: State | None) -> None:
        super().begin(state)
        if self.start:
            self.adopt_rest()
        env, times = self.env, self.times.tolist()
        self._solve_due = self._has_moved = False
        self._trial = env.event()
        env.start(self._grid())
        self.inverters = [
            Inverter(env, i, state, terminal, times, partial(self._hear, i))
            for i, (state, terminal) in enumerate(zip(self.states, self.terminals, strict=True))
        ]
        for inverter in self.inverters:
            inverter.exchange = self._exchange_for
        self._share_past()
        self.hosts: dict[int, Host] = {}
        self.hosts.update(self._new_hosts())
        self._pricer: simpy.Process | None = None
        for k, device in enumerate(self.devices):
            meter = self.core.meters.readings[k].data
            if device.as_opendss:
                move = partial(self._move_at_once, k)
                env.start(prompt_device_process(device, meter, move, lambda: self._trial))
            else:
                move = partial(self.move_later, k)
                env.start(device_process(env, device, meter, move, self.solve_ticks))
        if state and self.start:
            for number, host in self.hosts.items():
                host.take_up(state.agents[number], state.is_reseeded)
            self._adopt_links()
            for i, unit in enumerate(self.stage.units):
                self._give_law(i, unit)
            for i, *command in state.commands.tolist():
                self.inverters[i].send(Command(*command))

    def snapshot(self) -> State:
        state = super().snapshot()
        state.core.fleet[:] = as_records(InverterState, self.states)
        sent = [(i, *each) for i, x in enumerate(self.inverters) for each in x.on_their_way]
        agents = {number: host.snapshot() for number, host in self.hosts.items() if host.has_begun}
        return replace(state, commands=np.array(sent, COMMAND), agents=agents)

    def run(self, until: int) -> None:
        self.env.run_through(until)

    def obey(self, since: int) -> None:
        for i in self.setup.external.tolist():
            if decide_again(self.states[i], self.terminals[i], since):
                self.inverters[i].command(is_reported=False)

    def _grid(self) -> Life:
        for tick in self.solve_ticks:
            yield Alarm(self.env, tick, Order.SOLVE)
            for _ in range(MOST_ROUNDS if self.has_prompt_devices else 0):
                self.try_solve(tick)
                trial, self._trial, self._has_moved = self._trial, self.env.event(), False
                trial.succeed(tick)
                # By then the devices have read it, and their moves are made.
                yield Alarm(self.env, tick, Order.SOLVE)
                if not self._has_moved:
                    break
            self.solve(periodic=True)

    def _price(self) -> Life:
        """The coordinator of `primal_dual`. It is interrupted whenever the links are laid anew."""
        while True:
            clock = self.wiring.pricing.clock
            with suppress(simpy.Interrupt):
                yield Alarm(self.env, int(clock[NEXT_TICK]), Order.COORDINATE)
                set_prices(self.wiring.pricing, self._exchange_for(clock[NUMBER]), self.now)

    def _exchange_for(self, sender: int) -> Exchange:
        if not has_room(self.wiring.exchange, sender):
            self.wiring.enlarge()
        return self.wiring.exchange

    def _new_hosts(self) -> Iterator[tuple[int, Host]]:
        setup, phases = self.setup, defaultdict(list)
        for i, unit in enumerate(setup.units):
            if unit.declaration.agent:
                phases[int(setup.gangs[i])].append(self.inverters[i])
        for number, inverters in phases.items():
            kind: Any = setup.units[number].declaration.agent
            yield number, Host(self, self.hosts, number, kind, inverters)
        for number in setup.links.own_coordinators:
            settings = setup.links.coordinators[number]
            kind = declared(settings.rule).agent
            yield number, (host := Host(self, self.hosts, number, kind, []))
            if isinstance(settings.parameters, dict):
                host.give(settings.parameters.items())

    def _lay_links(self, stage: Stage, mu: Sequence[float]) -> None:
        super()._lay_links(stage, mu)
        for number, host in self.hosts.items():
            if number < len(stage.units):
                host.give(stage.units[number].named_parameters)
        for number, key, value in stage.parameters:
            self.hosts[number].give([(key, value)])
        self._adopt_links()

    def _adopt_links(self) -> None:
        if self._pricer:
            self._pricer.interrupt()
        elif len(self.wiring.pricing.accounts):
            self._pricer = self.env.start(self._price())
        names = self.setup.links.names
        for host in self.hosts.values():
            host.outgoing, host.incoming = {}, []
        for link in self.wiring.exchange.links:
            if link.sender in self.hosts:
                self.hosts[link.sender].outgoing[names[link.receiver]] = link
                self.hosts[link.receiver].incoming.append(link)
        for host in self.hosts.values():
            if not host.has_begun:
                host.begin()

    def _give_law(self, i: int, unit: Unit) -> None:
        if unit.declaration.agent:
            first = int(self.setup.gangs[i])
            self.inverters[i].law = partial(self.hosts[first].hold, i - first)
        else:
            self.inverters[i].law = law_of(unit)

    def _move_at_once(self, device: int, steps: int) -> None:
        self._has_moved = True
        self.move_now(device, steps)

    def _hear(self, i: int, tick: int, done: int) -> None:
        if done & DECIDES and self.recorder.journal.actions.wants_more:
            self.recorder.journal.actions.note(tick, i)
        if done & (TRIPS | RETURNS):
            self.recorder.note_protection(tick, i, done & (TRIPS | RETURNS))
            self._tell_host(i, is_connected=not done & TRIPS)
        if self.on_change and done & (TRIPS | RETURNS | INJECTS) and not self._solve_due:
            self._solve_due = True
            self.call_at(tick, Order.SOLVE_AGAIN, self._solve_again)

    def _solve_again(self) -> None:
        """Once, after all the inverters that act at this instant."""
        self._solve_due = False
        self.solve(periodic=False)

    def replace_core(self, core: grid.Core) -> None:
        is_new = core.past is not self.core.past
        super().replace_core(core)
        if is_new:
            self._share_past()

    def _share_past(self) -> None:
        """Each gets its own column. Python reads a memoryview faster than an array."""
        ticks, voltage_pu, counts = self.core.past
        shared = ticks.data, counts.data
        pasts = [Past(shared[0], column.data, shared[1]) for column in voltage_pu.T]
        for i, inverter in enumerate(self.inverters):
            inverter.past, inverter.past_rooms = pasts[i], pasts[i - len(self.inverters)]

    def set_inverter(self, i: int, unit: Unit, mu: float | None) -> None:
        inverter = self.inverters[i]
        turn, was_running = inverter.state.clock.next_tick, inverter.state.running
        super().set_inverter(i, unit, mu)
        self._give_law(i, unit)
        if mu is None or not was_running:
            self._tell_host(i, is_connected=mu is not None)
        if inverter.state.clock.next_tick != turn:
            inverter.process.interrupt()

    def _tell_host(self, i: int, is_connected: bool) -> None:
        host = self.hosts.get(int(self.setup.gangs[i]))
        if host and is_connected:
            host.reconnect(self.inverters[i])
        elif host:
            host.go_idle()

    def drop_commands(self, i: int) -> None:
        self.inverters[i].on_their_way.clear()
