"""Events and alarms in the queue engine's kernel, with the semantics of SBML Level 3."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from splitlib._checks import MAX_COUNT, WHOLE_ABSOLUTE, WHOLE_RELATIVE
from splitlib.compiler.memory import Memory, floats, ints
from splitlib.compiler.trace import (
    Array,
    Value,
    Variable,
    finish,
    intrinsic,
    known,
    larger,
    select,
    smaller,
    switch,
    when,
)
from splitlib.engine import noise
from splitlib.engine.driver import MAX_PENDING, Run, Status
from splitlib.engine.formulas import value
from splitlib.engine.program import Program
from splitlib.network.expression import Expr


@dataclass(frozen=True)
class Agenda(Memory):
    """One path's events, and its next alarm."""

    triggered: Array  # whether each event's trigger held when last seen
    pending: Array  # how many executions each event is owed
    oldest: Array  # where the first of them is, in the event's ring of values
    values: Array  # what each execution will assign
    alarm: Array

    @classmethod
    def of(cls, program: Program) -> "Agenda":
        events, values = len(program.events), MAX_PENDING * sum(map(len, program.assignments))
        return cls(ints(events), ints(events), ints(events), floats(values), floats(1))


class Events:
    def __init__(self, program: Program, m: Agenda, run: Run, state: Array) -> None:
        self.program, self.m, self.run, self.state = program, m, run, state
        read = (x.value for alarm in program.alarms for x in alarm.leaves() if x.op == "slot")
        self.alarms_read_counts = any(slot < program.n_species for slot in read)

    def value(self, expr: Expr) -> Value:
        return value(
            expr, lambda x: (self.state if x.op == "slot" else self.run.constants)[x.value]
        )

    def reset(self) -> None:
        for e, event in enumerate(self.program.events):
            self.m.triggered[e], self.m.pending[e] = int(event.initial_value), 0
            self.m.oldest[e] = 0

    def set_alarm(self) -> None:
        """Find the next instant at which a comparison with time may change.

        ``time >= a`` changes at a, and ``time > a`` at the next double after it.
        """
        now, soonest = self.state[self.program.time_slot], known(math.inf)
        for alarm in self.program.alarms:
            at = self.value(alarm) + 0.0  # which turns −0 into 0
            after = (at.reinterpret() + 1).reinterpret()
            soonest = smaller(select(at > now, at, select(at == now, after, math.inf)), soonest)
        self.m.alarm[0] = soonest

    def next_event(self, path: Value) -> Value:
        """Look at every trigger; return the pending event that goes first, or −1."""
        m = self.m
        chosen, rank, lot = Variable(-1), Variable(-math.inf), Variable(0.0)
        for e, event in enumerate(self.program.events):
            holds = self.value(event.trigger) != 0.0
            with when(holds & (m.triggered[e] == 0), likely=False):
                if event.values_at_trigger:
                    with when(m.pending[e] == MAX_PENDING):
                        self.run.culprit[0], self.run.culprit[1] = path, e
                        finish(Status.CROWDED)
                    self.compute(e, m.pending[e])
                m.pending[e] += 1
            m.triggered[e] = holds.to_int()
            if not event.persistent:
                m.pending[e] = select(holds, m.pending[e], 0)
            with when(m.pending[e] != 0, likely=False):
                priority, draw = known(-math.inf), known(0.0)
                if event.priority is not None:
                    priority = self.value(event.priority)
                    jumps = self.run.events[self.run.finished[0]]
                    draw = noise.uniforms(
                        self.run.seed, path, len(self.program.channels) + e, jumps
                    )[0]
                with when((chosen < 0) | (priority > rank) | ((priority == rank) & (draw > lot))):
                    chosen.set(e)
                    rank.set(priority)
                    lot.set(draw)
        return chosen.get()

    def values(self, e: int, place: Any) -> Array:
        """Return the values that an event will assign, for a `place` in its line of executions."""
        sizes = [len(assignments) for assignments in self.program.assignments]
        turn = (self.m.oldest[e] + place) % MAX_PENDING
        return self.m.values.at(MAX_PENDING * sum(sizes[:e]) + turn * sizes[e])

    def compute(self, e: int, place: Any) -> None:
        for i, expr in enumerate(self.program.assignments[e].values()):
            self.values(e, place)[i] = self.value(expr)

    def execute(self, chosen: Value) -> None:
        switch(chosen, [partial(self._execute, e) for e in range(len(self.program.events))])
        self.m.pending[chosen] -= 1
        self.m.oldest[chosen] += 1

    def converted(self, e: int, slot: int, x: Value) -> Value:
        def leaf(x_: Expr) -> Value:
            return x if x_ == Expr("slot", value=slot) else self.value(x_)

        conversion = self.program.conversions[e].get(slot)
        return x if conversion is None else value(conversion, leaf)

    def _execute(self, e: int) -> None:
        event = self.program.events[e]
        if not event.values_at_trigger:
            self.compute(e, 0)
        stored = {
            slot: self.converted(e, slot, self.values(e, 0)[i])
            for i, slot in enumerate(self.program.assignments[e])
        }
        for slot, x in stored.items():
            self.run.assigned[0] = x
            valid = intrinsic("fabs", x) < math.inf
            if slot < self.program.n_species:
                count = intrinsic("floor", x + 0.5)
                slack = smaller(count * WHOLE_RELATIVE, WHOLE_ABSOLUTE)
                valid = (intrinsic("fabs", x - count) <= slack) & (count <= float(MAX_COUNT))
                self.run.peak[self.run.finished[0]] = larger(
                    count, self.run.peak[self.run.finished[0]]
                )
                x = smaller(count, self.run.cap)
            with when(~valid, likely=False):
                self.run.culprit[0] = self.run.first_path + self.run.finished[0]
                self.run.culprit[1], self.run.culprit[2] = e, slot
                finish(Status.BAD_ASSIGNMENT)
            self.state[slot] = x
