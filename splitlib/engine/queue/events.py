"""Events and alarms in the queue engine's kernel, with the semantics of SBML Level 3."""

import math
from functools import partial
from typing import Any

import numpy as np

from splitlib._checks import MAX_COUNT, WHOLE_ABSOLUTE, WHOLE_RELATIVE
from splitlib.compiler import jit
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
from splitlib.engine.formulas import value
from splitlib.engine.job import BAD_ASSIGNMENT, CROWDED
from splitlib.engine.program import Program
from splitlib.network.expression import Expr

MAX_PENDING = 64
"""How many executions of one event may wait at once, if each keeps the values of its trigger."""


def allocate(program: Program) -> dict[str, Any]:
    """Return the kernel arguments that `Events` needs."""
    events = len(program.events)
    return {
        "triggered": jit.zeros(events, np.int64),
        "pending": jit.zeros(events, np.int64),  # how many executions each event is owed
        "oldest": jit.zeros(events, np.int64),  # where in its ring the first of them is
        "values": jit.zeros(MAX_PENDING * sum(map(len, program.assignments))),
        "assigned": jit.zeros(1),  # the value of a bad assignment
        "culprit": jit.zeros(2, np.int64),  # the event and the slot of a bad assignment
        "alarm": jit.zeros(1),
    }


class Events:
    def __init__(self, program: Program, m: Any) -> None:
        self.program, self.m = program, m
        read = (x.value for alarm in program.alarms for x in alarm.leaves() if x.op == "slot")
        self.alarms_read_counts = any(slot < program.n_species for slot in read)

    def value(self, expr: Expr) -> Value:
        m = self.m
        return value(expr, lambda x: (m.state if x.op == "slot" else m.constants)[x.value])

    def reset(self) -> None:
        for e, event in enumerate(self.program.events):
            self.m.triggered[e], self.m.pending[e] = int(event.initial_value), 0
            self.m.oldest[e] = 0

    def set_alarm(self) -> None:
        """Find the next instant at which a comparison with time may change.

        ``time >= a`` changes at a, and ``time > a`` at the next double after it.
        """
        now, soonest = self.m.state[self.program.time_slot], known(math.inf)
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
                        m.culprit[0] = e
                        finish(CROWDED)
                    self.compute(e, m.pending[e])
                m.pending[e] += 1
            m.triggered[e] = holds.to_int()
            if not event.persistent:
                m.pending[e] = select(holds, m.pending[e], 0)
            with when(m.pending[e] != 0, likely=False):
                priority, draw = known(-math.inf), known(0.0)
                if event.priority is not None:
                    priority = self.value(event.priority)
                    jumps = m.events[m.finished[0]]
                    draw = noise.uniforms(m.seed, path, m.reactions + e, jumps)[0]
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
        m, event = self.m, self.program.events[e]
        if not event.values_at_trigger:
            self.compute(e, 0)
        stored = {
            slot: self.converted(e, slot, self.values(e, 0)[i])
            for i, slot in enumerate(self.program.assignments[e])
        }
        for slot, x in stored.items():
            m.assigned[0] = x
            valid = intrinsic("fabs", x) < math.inf
            if slot < self.program.n_species:
                count = intrinsic("floor", x + 0.5)
                slack = smaller(count * WHOLE_RELATIVE, WHOLE_ABSOLUTE)
                valid = (intrinsic("fabs", x - count) <= slack) & (count <= float(MAX_COUNT))
                m.peak[m.finished[0]] = larger(count, m.peak[m.finished[0]])
                x = smaller(count, m.cap)
            with when(~valid, likely=False):
                m.culprit[0], m.culprit[1] = e, slot
                finish(BAD_ASSIGNMENT)
            m.state[slot] = x
