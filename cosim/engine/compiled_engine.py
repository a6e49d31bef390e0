"""The same model with no interpreter in the loop. Python does only what is in SimPy's queue."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np

from agents.equipment.device_control import SETTINGS, DeviceState
from agents.exchange import Exchange
from agents.inverter import DECIDES
from agents.links import Link
from agents.parts.controller import Controller
from agents.parts.protection import RETURNS, TRIPS
from agents.records import as_records, from_record
from agents.rules import BUILT_IN, RULES
from agents.ticks import NEVER_AGAIN
from cosim.engine import compiled_loop, compiled_moves
from cosim.engine.base import Engine
from cosim.engine.own_rules import culprit, law_of
from cosim.engine.rule_compiler import CompiledRule, compile_rule
from cosim.engine.state import COMMAND, State
from cosim.errors import TIPS, RuleError, in_words
from cosim.recording.verdict.device_hunting import Moves
from cosim.scenario.setup.events import Stage
from cosim.scenario.setup.fleet import Unit
from feeders.flow.bundles import bundled

_LOG_ROWS = 8192
_VALUES_BETWEEN_PAUSES = 4_000_000  # about a tenth of a second
_MANY_COMPILATIONS = 10


class CompiledEngine(Engine):
    _compilations = 0

    def begin(self, state: State | None) -> None:
        super().begin(state)
        setup, loop = self.setup, np.zeros(1, compiled_loop.LOOP)
        loop["period"], loop["on_change"], loop["changed_at"] = self.period, self.on_change, -1
        loop["has_prompt_devices"], loop["next_solve"] = (
            self.has_prompt_devices,
            self.solve_ticks[0],
        )
        sent = state.commands if state else np.zeros(0, COMMAND)
        queued = np.bincount(sent["inverter"], minlength=len(setup.units))
        queues = np.zeros((len(queued), queued.max(initial=1)), COMMAND)
        queues[np.arange(queues.shape[1]) < queued[:, None]] = sent
        self._solves_between_pauses = _VALUES_BETWEEN_PAUSES // (len(setup.feeder.nodes) + 200) + 1
        agents = compiled_loop.Agents(
            loop=loop,
            posts=np.zeros(len(setup.units), compiled_loop.POST),
            times=self.times,
            queues=queues,
            log=np.zeros((_LOG_ROWS, 3), dtype=np.int64),
            devices=as_records(DeviceState, self.devices),
            moves=np.zeros(len(self.devices), dtype=np.int64),
            movers=compiled_moves.new_movers(setup, self.core, self.moves_cheaply),
            exchange=self._as_records(),
            pricing=self.wiring.pricing,
        )
        arrivals = np.where(queued, queues["tick"][:, 0], NEVER_AGAIN)
        agents.posts["due"] = np.minimum(self.core.fleet["clock"]["next_tick"], arrivals)
        agents.posts["queued"], self.agents = queued, agents
        self._adopt_links()
        self._own_rules = _own_rules(self.stage)
        """The users' rules that are in use, as they were last compiled."""
        self.records_lead = bool(self.start)
        for rule in () if self.start else setup.rules:
            if not rule.is_built_in:
                compile_rule(rule.name)  # to refuse it before the run begins

    def snapshot(self) -> State:
        self.count_messages()
        state, posts, queues = super().snapshot(), self.agents.posts, self.agents.queues
        who, place = np.nonzero(np.arange(queues.shape[1]) < posts["queued"][:, None])
        commands = queues[who, (posts["head"][who] + place) % queues.shape[1]]
        commands["inverter"], state.core.fleet["controller"]["address"] = who, 0
        return replace(state, devices=self.agents.devices.copy(), commands=commands)

    @property
    def is_pending(self) -> bool:
        return bool(self.agents.devices["wish"].any())

    def replace_agents(self, agents: compiled_loop.Agents) -> None:
        self.agents, self._agents_bundle = agents, bundled(agents)

    def run(self, until: int) -> None:
        env, loop = self.env, self.agents.loop[0]
        while True:
            due = int(min(env.next_tick(), until + 1))
            if self.bundle is not None:  # the first stage is configured at tick 0
                is_quick = compiled_loop.advance.is_ready and not self.watches  # type: ignore[attr-defined]
                loop["solves_left"] = self._solves_between_pauses if is_quick else 1
                wants_actions = self.recorder.journal.actions.wants_more
                loop["logged_flags"] = TRIPS | RETURNS | DECIDES * wants_actions
                self._renew_own_rules()
                if needs := compiled_loop.advance(self.bundle, self._agents_bundle, due):
                    self._catch_up(needs)
                    continue
            if due > until:
                env.run_through(until)
                return
            while env.next_tick() == due:
                env.next_event()
                env.tend()

    def obey(self, since: int) -> None:
        while compiled_loop.obey(self.bundle, self._agents_bundle, since, self.now):
            self._enlarge_queues()

    def _catch_up(self, needs: int) -> None:
        loop = self.agents.loop[0]
        if (reached := int(loop["now"])) > self.env.tick:
            self.env.run_through(reached)
        self._read_log()
        if made := compiled_moves.take_log(self.agents.movers):
            self._note_moves(made)
        if loop["has_moves"]:  # they wait for the next solve, and may meet an event
            needs, loop["has_moves"] = needs | compiled_loop.MOVES, 0
        self.attend(needs)

    def attend(self, needs: int) -> None:
        if needs & compiled_loop.RULE_FAILED:
            self._explain_failure(int(self.core.pace["culprit"][0]))
        super().attend(needs)
        if needs & compiled_loop.START_AFRESH:
            self.model.start_afresh()
        if needs & compiled_loop.QUEUE_FULL:
            self._enlarge_queues()
        if needs & compiled_loop.LINK_FULL:
            self.count_messages()
            self.wiring.enlarge()
            self._adopt_links()
        if needs & compiled_loop.PAUSED:
            self.after_solve()
        if needs & (compiled_loop.MOVES | compiled_loop.MOVES_NOW):
            move = self.move_later if needs & compiled_loop.MOVES else self.move_now
            for k in np.flatnonzero(self.agents.moves).tolist():
                move(k, int(self.agents.moves[k]))

    def configure(self, stage: Stage, mu: Sequence[float] | None) -> None:
        super().configure(stage, mu)
        if mu is not None:
            # Until the first stage, the objects are as new as the records.
            self._own_rules, self.records_lead = _own_rules(stage), True
        for key in ("can_raise", "can_lower", "tap", *(() if mu is None else SETTINGS)):
            self.agents.devices[key] = [getattr(device, key) for device in self.devices]

    def _note_moves(self, made: Sequence[Moves]) -> None:
        """The loop has made them already."""
        recorder, edit = self.recorder, self.setup.edit(self.stage)
        for moves in made:
            for device, steps in moves.steps.items():
                edit.move(self.setup.devices[device], steps)
            recorder.log(moves.tick, edit.log)
            edit.log.clear()
            if moves.node >= 0:
                recorder.note_moves(moves)
            recorder.note_positions(stage := edit.finish())
        self.configure(stage, None)

    def _lay_links(self, stage: Stage, mu: Sequence[float]) -> None:
        self.count_messages()
        super()._lay_links(stage, mu)
        if self.wiring.ever:
            self._adopt_links()

    def count_messages(self) -> None:
        for link, record in zip(
            self.wiring.exchange.links, self.agents.exchange.links, strict=True
        ):
            from_record(link, cast(np.void, record))

    def _as_records(self) -> Exchange:
        exchange = self.wiring.exchange
        links: Any = as_records(Link, exchange.links)
        return exchange._replace(links=links)

    def _adopt_links(self) -> None:
        # The phases of one unit share their links, so none may run ahead of another.
        phases = np.bincount(self.setup.gangs, minlength=len(self.setup.links.names))
        links = self.wiring.exchange.links
        delays = [1 if phases[link.receiver] > 1 else max(link.delay, 1) for link in links]
        self.agents.loop["unheard_for"] = min(delays, default=0)
        self.replace_agents(
            self.agents._replace(exchange=self._as_records(), pricing=self.wiring.pricing)
        )

    def adopt_rest(self) -> None:
        self.agents.devices[:] = as_records(DeviceState, self.devices)

    def set_inverter(self, i: int, unit: Unit, mu: float | None) -> None:
        state, post = self.states[i], self.agents.posts[i]
        super().set_inverter(i, unit, mu)
        post["due"] = state.clock.next_tick
        if post["queued"]:
            post["due"] = min(post["due"], self.agents.queues["tick"][i, post["head"]])

    def drop_commands(self, i: int) -> None:
        self.agents.posts["queued"][i] = 0

    def _renew_own_rules(self) -> None:
        """Whenever Python has had control, a user's code may have changed what they read."""
        for name, before in self._own_rules.items():
            rule = self._own_rules[name] = compile_rule(name)
            if rule is not before:
                controllers = self.core.fleet["controller"]
                is_its = controllers["rule"] == RULES[name].number
                controllers["address"][is_its] = rule.address
                self._compilations += before is not None
                if before and self._compilations == _MANY_COMPILATIONS:
                    TIPS.warning(
                        f"tip: the rule {name!r} is compiled again whenever a value that it reads "
                        'changes; set its `parameters` instead, or use engine = "simpy"'
                    )

    def _explain_failure(self, i: int) -> NoReturn:
        """Compiled code cannot say what went wrong, so Python takes the same turn again."""
        unit, controller = self.stage.units[i], Controller()
        rule = self._own_rules[unit.rule]
        assert rule is not None
        self.env.run_through(int(self.agents.posts["due"][i]))
        from_record(controller, self.core.fleet[i]["controller"])
        voltage_pu, controller.q_kvar, *controller.memory = rule.failures.pop()
        try:
            law_of(unit)(voltage_pu, controller)
        except Exception as error:
            raise RuleError(in_words(error)) from None
        raise RuleError(
            f"{culprit(unit, voltage_pu)} gave a value that is not a finite number, though only "
            'when compiled; use engine = "simpy"'
        )

    def _read_log(self) -> None:
        loop = self.agents.loop
        if count := int(loop["logged"][0]):
            log, loop["logged"] = self.agents.log[:count], 0
            self.recorder.journal.actions.note_many(log[log[:, 2] & DECIDES > 0, :2], self.now)
            for tick, i, done in log[log[:, 2] & (TRIPS | RETURNS) > 0].tolist():
                self.recorder.note_protection(tick, i, done & (TRIPS | RETURNS))

    def _enlarge_queues(self) -> None:
        queues, posts = self.agents.queues, self.agents.posts
        order = (posts["head"][:, None] + np.arange(queues.shape[1])) % queues.shape[1]
        posts["head"] = 0
        self.replace_agents(
            self.agents._replace(queues=np.tile(np.take_along_axis(queues, order, 1), 2))
        )


def _own_rules(stage: Stage) -> dict[str, CompiledRule | None]:
    return dict.fromkeys(sorted({unit.rule for unit in stage.units} - BUILT_IN.keys()))
