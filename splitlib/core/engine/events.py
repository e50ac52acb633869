"""Events, with the semantics of SBML Level 3; the stop; and products that are drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from splitlib.core.checks import MAX_COUNT, WHOLE_ABSOLUTE, WHOLE_RELATIVE
from splitlib.core.compiler import Array, Memory, Value, Variable, floats, ints, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.distributions import Draws
from splitlib.core.engine.driver import MAX_PENDING, Run, Status
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.program import Program

_BETWEEN_PAUSES = 2**16

Log = Callable[[Value], None] | None
"""Traces what is to be recorded of an execution, given the event's number."""


class Agenda(Memory):
    """Each array has a column for each path under way."""

    def __init__(self, program: Program, columns: int) -> None:
        events, assignments = len(program.events), sum(len(e.assignments) for e in program.events)
        self.triggered = ints(events, columns)  # whether each trigger held when last seen
        self.pending = ints(events, columns)  # how many executions each event is owed
        self.oldest = ints(events, columns)  # where the first is, in the event's ring of values
        self.lots = ints(events, columns)  # how many each has drawn, so that twins draw alike
        self.values = floats(MAX_PENDING * assignments, columns)  # what each will assign


@dataclass(frozen=True)
class Events:
    """Traces the events of a vector of paths. They are executed one `lane` at a time.

    It holds arrays and no values, so that it reads whichever path is under way when it is used.
    """

    program: Program
    run: Run
    m: Agenda
    scope: Scope
    path: Array  # its number
    jumps: Array  # how many it has made
    highest: Array  # its highest count

    def lane(self, j: Value) -> "Events":
        return replace(
            self,
            m=self.m.lane(j),
            scope=self.scope.lane(j),
            path=self.path.lane(j),
            jumps=self.jumps.lane(j),
            highest=self.highest.lane(j),
        )

    def reset(self) -> None:
        m = self.m
        for e, event in enumerate(self.program.events):
            m.triggered[e] = (self.scope.value(event.initial_value) != 0.0).to_int()
            m.pending[e], m.oldest[e], m.lots[e] = 0, 0, 0

    def stopped(self) -> Value:
        slot = self.program.stop_slot
        return tr.known(False) if slot is None else self.scope.state[slot] < math.inf

    def add_products(self, r: int, firing: Value) -> None:
        """Add what channel `r` draws. The firing's other changes follow, and apply the cap."""
        owner = len(self.program.events) + r
        draws = Draws(self.scope, self.run.seed, self.path[0], 2 * r, firing)
        amounts = {slot: draws.value(x) for slot, x in self.program.drawn[r].items()}
        for slot, amount in amounts.items():
            self.scope.state[slot] += self._checked(amount, owner, slot)

    def newly_triggered(self, paths: Value) -> Value:
        """Look at the triggers that read counts, on some `paths`."""
        m, found = self.m, paths & False
        for e, event in enumerate(self.program.events):
            if self.program.reads_counts(event.trigger):
                holds = self.scope.value(event.trigger) != 0.0
                found = found | (holds & (m.triggered[e] == 0))
                m.triggered[e] = tr.select(holds | ~paths, m.triggered[e], 0)
        return found & paths

    def settle(self, log: Log) -> None:
        """Execute events until none is pending. The kernel may pause here, and must come back."""
        going = Variable(True)
        with tr.loop(going.get):
            chosen = self._next_event()
            if (slot := self.program.stop_slot) is not None:
                state = self.scope.state
                with tr.when(self.m.pending[len(self.program.events) - 1] != 0):
                    state[slot] = tr.smaller(state[slot], state[self.program.time_slot])
                chosen = tr.select(self.stopped(), -1, chosen)
            going.set(chosen >= 0)
            with tr.when(chosen >= 0):
                tr.switch(
                    chosen, [partial(self._execute, e) for e in range(len(self.program.events))]
                )
                self.m.pending[chosen] -= 1
                self.m.oldest[chosen] += 1
                if log:
                    log(chosen)
                self.jumps[0] += 1
                tr.finish_if(self.jumps[0] % _BETWEEN_PAUSES == 0, Status.PAUSED)

    def _next_event(self) -> Value:
        """Look at every trigger; return the pending event that goes first, or −1."""
        m = self.m
        self.scope.hold(self.program.held)
        chosen, rank, lot = Variable(-1), Variable(-math.inf), Variable(0.0)
        for e, event in enumerate(self.program.events):
            holds = self.scope.value(event.trigger) != 0.0
            with tr.when(holds & (m.triggered[e] == 0)):
                if event.values_at_trigger:
                    with tr.when(m.pending[e] == MAX_PENDING, likely=False):
                        self._fail(Status.CROWDED, e)
                    self._compute(e, m.pending[e])
                m.pending[e] += 1
            m.triggered[e] = holds.to_int()
            if not event.persistent:
                m.pending[e] = tr.select(holds, m.pending[e], 0)
            with tr.when(m.pending[e] != 0):
                priority, draw = tr.known(-math.inf), tr.known(0.0)
                if event.priority is not None:
                    priority = self.scope.value(event.priority)
                    channel = len(self.program.channels) + e
                    draw = noise.uniforms(self.run.seed, self.path[0], channel, m.lots[e])[0]
                    m.lots[e] += 1
                with tr.when(
                    (chosen < 0) | (priority > rank) | ((priority == rank) & (draw > lot))
                ):
                    chosen.set(e)
                    rank.set(priority)
                    lot.set(draw)
        return chosen.get()

    def _values(self, e: int, place: Any) -> Array:
        """Return the values that an event will assign, for a `place` in its line of executions."""
        sizes = [len(event.assignments) for event in self.program.events]
        turn = (self.m.oldest[e] + place) % MAX_PENDING
        return self.m.values.at(MAX_PENDING * sum(sizes[:e]) + turn * sizes[e])

    def _compute(self, e: int, place: Any) -> None:
        draws = Draws(self.scope, self.run.seed, self.path[0], 2 * e + 1, self.m.oldest[e] + place)
        for i, expr in enumerate(self.program.events[e].assignments.values()):
            self._values(e, place)[i] = draws.value(expr)

    def _execute(self, e: int) -> None:
        event, state = self.program.events[e], self.scope.state
        if not event.values_at_trigger:
            self._compute(e, 0)
        stored = {}
        for i, slot in enumerate(event.assignments):
            stored[slot] = self._values(e, 0)[i]
            if slot in event.conversions:  # in which the target stands for its new value
                before, state[slot] = state[slot], stored[slot]
                stored[slot], state[slot] = self.scope.value(event.conversions[slot]), before
        for slot, x in stored.items():
            x = self._checked(x, e, slot)
            if slot < self.program.n_species and slot not in self.program.real_valued:
                self.highest[0] = tr.larger(x, self.highest[0])
                x = tr.smaller(x, self.run.cap)
            state[slot] = x

    def _checked(self, x: Value, e: int, slot: int) -> Value:
        """Return what a slot can hold, or fail. A count may be off by a rounding error."""
        self.run.assigned[0], valid = x, abs(x) < math.inf
        if slot in self.program.real_valued:
            valid = valid & (x >= self.program.real_valued[slot])
        elif slot < self.program.n_species:
            count = tr.intrinsic("roundeven", x) + 0.0  # the sum turns −0 into 0
            slack = tr.smaller(count * WHOLE_RELATIVE, WHOLE_ABSOLUTE)
            valid, x = (abs(x - count) <= slack) & (count <= float(MAX_COUNT)), count
        with tr.when(~valid, likely=False):
            self._fail(Status.BAD_ASSIGNMENT, e, slot)
        return x

    def _fail(self, status: Status, e: int, slot: int = 0) -> None:
        culprit = self.run.culprit
        culprit[0], culprit[1], culprit[2] = self.path[0], e, slot
        tr.finish(status)
