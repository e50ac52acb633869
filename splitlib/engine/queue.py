"""The queue engine: the next reaction method of Gibson and Bruck, one path at a time.

A firing updates only the reactions that read a changed count, each in logarithmic time. Use it
for large networks, for a few paths, and to log every jump.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.engine import jit, noise, tournament
from splitlib.engine.clocks import IDLE, Clocks, reschedule, waiting
from splitlib.engine.formulas import is_valid, propensity
from splitlib.engine.job import DONE, INVALID, PAUSED, Block, Job, Tick
from splitlib.engine.program import Channel
from splitlib.engine.tables import Tables
from splitlib.engine.trace import (
    Value,
    Variable,
    finish,
    larger,
    loop,
    smaller,
    span,
    switch,
    when,
)
from splitlib.network.expression import Expr


def run(job: Job, paths: range, tick: Tick, log: NDArray[np.float64] | None = None) -> Block:
    """Run the paths. Each jump adds a row (time, reaction, *state) to `log`, if there is one."""
    if "tables" not in job.model.compiled:
        job.model.compiled["tables"] = Tables(job.program)
    tables, reactions = job.model.compiled["tables"], len(job.program.channels)
    groups = 2 if job.schedule.group else 1
    group = np.array(job.schedule.group or (0,) * reactions, np.int64)
    m = job.memory(
        paths,
        **tables.arrays,
        **tournament.allocate(group, groups),
        reactions=reactions,
        slots=len(job.initial),
        budget=2**23 // (16 + max((shape.rate.size for shape in tables.shapes), default=0)),
        group=group,
        state=np.append(job.initial, 1.0),
        rate=np.zeros(reactions),
        due=np.zeros(reactions),
        count=np.zeros(reactions, np.int64),
        clock=np.zeros(groups),
        finished=np.zeros(1, np.int64),
        sampled=np.full(1, -1),  # how many outputs the path has; -1 before it starts
        log=np.empty(0) if log is None else log,
    )

    def where() -> str:
        return job.where(paths[m.finished[0]], m.clock.mean(), m.state[:-1])

    write = partial(_Kernel, tables, groups, log is not None)
    kernel = jit.bind(("queue", tables.key, groups, log is None), write, m)
    while (status := kernel()) == PAUSED:
        if m.events[m.finished[0]] > job.max_events:
            raise job.too_many_events(where())
        tick(m.finished[0] + (m.sampled[0] >= 0) * m.clock.mean() / (job.times[-1] or 1))
    if status == INVALID:
        reaction = np.flatnonzero(~np.isfinite(m.rate) | (m.rate < 0))[0]
        raise job.invalid_rate(reaction, m.rate[reaction], where())
    return job.block(m)


class _Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause after any jump."""

    def __init__(self, tables: Tables, groups: int, logging: bool, m: Any) -> None:
        self.tables, self.groups, self.m = tables, range(groups), m
        self.queue = tournament.Tournament(m, groups)
        self.work = Variable(0)
        clocks = Clocks(m)
        with loop(lambda: self.work < m.budget):
            with when(m.sampled[0] < 0, likely=False):
                self.start_path()
            now = [m.clock[g] for g in self.groups]
            who, later, time = clocks.advance(now, *self.queue.winners())
            with when(m.times[m.sampled[0]] < time, likely=False):
                self.sample(time)
            with when(m.sampled[0] >= 0, likely=True):
                for g in self.groups:
                    m.clock[g] = later[g]
                self.fire(who)
                if logging:
                    self.log(time, who)
                m.events[m.finished[0]] += 1
        finish(PAUSED)

    def gap(self, r: Value) -> Value:
        m = self.m
        return waiting(noise.gap(m.seed, m.first_path + m.finished[0], r, m.count[r]))

    def start_path(self) -> None:
        m = self.m
        m.sampled[0] = 0
        for g in self.groups:
            m.clock[g] = 0.0
        with span(0, m.slots) as s:
            m.state[s] = m.initial[s]
        with span(0, m.reactions) as r:
            m.count[r], m.rate[r] = 0, IDLE
            m.due[r] = self.gap(r)
            self.update(r)

    def sample(self, time: Value) -> None:
        """Record the state at each output time before the next jump, at `time`."""
        m = self.m
        with loop(lambda: m.times[m.sampled[0]] < time):
            row = m.samples.at((m.finished[0] * m.n_times + m.sampled[0]) * m.slots)
            with span(0, m.slots) as s:
                row[s] = m.state[s]
            m.sampled[0] += 1
        with when(m.sampled[0] == m.n_times):
            m.sampled[0] = -1
            m.finished[0] += 1
            with when(m.finished[0] == m.n_paths):
                finish(DONE)

    def fire(self, r: Value) -> None:
        m = self.m
        m.count[r] += 1
        m.rate[r], m.due[r] = IDLE, self.gap(r)
        with span(m.changed_start[r], m.changed_start[r + 1]) as i:
            x = m.state[m.changed[i]] + m.amount[i]
            m.state[m.changed[i]] = smaller(x, m.cap)
            m.peak[m.finished[0]] = larger(x, m.peak[m.finished[0]])
        with span(m.affected_start[r], m.affected_start[r + 1]) as i:
            self.update(m.affected[i])

    def update(self, r: Value) -> None:
        """Re-evaluate one reaction's rate, and move it in the queue."""
        m, new = self.m, Variable(0.0)
        operands = m.operands.at(m.operands_start[r])

        def leaf(x: Expr) -> Value:
            return (m.state if x.op == "slot" else m.constants)[operands[x.value]]

        def evaluate(shape: Channel) -> None:
            rate, overruled = propensity(shape, leaf)
            new.set(rate + IDLE)
            if overruled is not None:
                m.overruled[r] |= overruled.to_int()

        switch(m.shape[r], [partial(evaluate, shape) for shape in self.tables.shapes])
        old, m.rate[r] = m.rate[r], new
        with when(~is_valid(new), likely=False):
            finish(INVALID)
        now = m.clock[m.group[r] if len(self.groups) > 1 else 0]
        m.due[r] = due = reschedule(m.due[r], old, new, now)
        self.queue.put(m.leaf[r], due, r)
        self.work.set(self.work + 1)

    def log(self, time: Value, r: Value) -> None:
        m = self.m
        row = m.log.at(m.events[0] * (m.slots + 2))
        row[0], row[1] = time, r.to_float()
        with span(0, m.slots) as s:
            row[s + 2] = m.state[s]
