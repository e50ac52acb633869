"""The queue engine: the next reaction method of Gibson and Bruck, one path at a time.

A firing updates only the reactions that read a changed count, each in logarithmic time. Use it
for large networks, for a few paths, for models with events or space, and to log every jump.

In a spatial model, reaction r in cell k is channel k × reactions + r. A species' exits from a cell
are one channel, and the destination is a mark drawn with the firing.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.engine import events, jit, noise, tournament
from splitlib.engine.clocks import IDLE, Clocks, reschedule, waiting
from splitlib.engine.draws import column
from splitlib.engine.formulas import is_valid
from splitlib.engine.job import BAD_ASSIGNMENT, DONE, INVALID, PAUSED, Block, Job, Tick
from splitlib.engine.program import Program
from splitlib.engine.tables import Tables
from splitlib.engine.trace import (
    Value,
    Variable,
    either,
    finish,
    known,
    larger,
    loop,
    smaller,
    span,
    when,
)

Log = NDArray[np.float64] | None

SETTLED, EVERY_RATE = -1, -2
"""In a timed model, what awaits an update once the events are done, if not one reaction's rates."""


def run(job: Job, paths: range, tick: Tick, log: Log = None) -> Block:
    """Run the paths. Each jump adds a row (time, channel, *state) to `log`, if there is one."""
    return job.block(_run(job, paths, tick, log))


def firings(job: Job, path: int) -> NDArray[np.int64]:
    """Return how often each reaction fires on one path."""
    return _run(job, range(path, path + 1), lambda done: None, None).count.sum(axis=0)


def _run(job: Job, paths: range, tick: Tick, log: Log) -> SimpleNamespace:
    program = job.program
    tables, reactions, space = Tables.of(job.model), len(program.channels), job.model.space
    cells = len(space) if space else 1
    if space and "neighbours" not in job.model.compiled:
        from splitlib.engine.transitions import cumulative_rows  # scipy is slow to import

        job.model.compiled["neighbours"] = cumulative_rows(space.rates)
    groups = 2 if job.schedule.group else 1
    group = np.array(job.schedule.group or (0,) * reactions, np.int64)
    m = job.memory(
        paths,
        **tables.arrays,
        **tournament.allocate(group, groups, cells),
        **events.allocate(program),
        **job.model.compiled.get("neighbours", {}),
        reactions=reactions,
        local=program.local_channels,
        budget=2**23 // (16 + tables.largest) + 1,  # updates between pauses
        group=group,
        state=tables.state(job.initial),
        rate=np.zeros((cells, reactions)),
        due=np.zeros((cells, reactions)),
        count=np.zeros((cells, reactions), np.int64),
        clock=np.zeros(groups),
        finished=np.zeros(1, np.int64),
        sampled=np.full(1, -1),  # how many outputs the path has; -1 before it starts
        stale=np.full(1, SETTLED),
        log=np.empty(0) if log is None else log,
    )

    def where(cell: Any = None) -> str:
        cell = m.rate.sum(axis=1).argmax() if cell is None else cell
        return job.where(paths[m.finished[0]], m.clock.mean(), m.state[cell], cell)

    write = partial(_Kernel, program, tables, groups, log is not None)
    kernel = jit.bind(("queue", tables.key, groups, log is None, space is None), write, m)
    while (status := kernel()) == PAUSED:
        if (m.events - m.hops)[m.finished[0]] > job.max_events:
            raise job.too_many_events(where())
        tick(m.finished[0] + (m.sampled[0] >= 0) * m.clock.mean() / (job.times[-1] or 1))
    if status == INVALID:
        cell, reaction = np.argwhere(~np.isfinite(m.rate) | (m.rate < 0))[0]
        raise job.invalid_rate(reaction, m.rate[cell, reaction], where(cell))
    if status == BAD_ASSIGNMENT:
        event, slot = m.culprit
        raise job.bad_assignment(event, slot, m.values[event * m.slots + slot], where())
    return m


class _Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause after any jump."""

    def __init__(
        self, program: Program, tables: Tables, groups: int, logging: bool, m: Any
    ) -> None:
        self.program, self.tables, self.logging, self.m = program, tables, logging, m
        self.groups, self.clocks = range(groups), Clocks(m)
        self.queue, self.events = tournament.Tournament(m, groups), events.Events(program, m)
        self.spatial, self.destination, self.work = hasattr(m, "target"), Variable(0), Variable(0)
        with loop(lambda: self.work < m.budget):
            with when(m.sampled[0] < 0, likely=False):
                self.start_path()
            if program.timed:
                self.work.set(self.work + 1)
                either(m.stale[0] == SETTLED, self.timed_step, self.settle)
            else:
                self.step()
        finish(PAUSED)

    def now(self) -> list[Value]:
        return [self.m.clock[g] for g in self.groups]

    def set_clocks(self, readings: list[Value]) -> None:
        for g, reading in enumerate(readings):
            self.m.clock[g] = reading

    def path(self) -> Value:
        return self.m.first_path + self.m.finished[0]

    def unpack(self, who: Value) -> tuple[Value, Value]:
        """Return the cell and the reaction of an entry in the queue."""
        return (who >> 32, who & (2**32 - 1)) if self.spatial else (known(0), who)

    def draw(self, channel: Value) -> Value:
        """Give a channel its next gap. Return the mark of the firing at which that gap begins."""
        m = self.m
        u, mark = noise.uniforms(m.seed, self.path(), channel, m.count[channel])
        m.rate[channel], m.due[channel] = IDLE, waiting(noise.exponential(u))
        return mark

    def start_path(self) -> None:
        m = self.m
        m.sampled[0] = 0
        for g in self.groups:
            m.clock[g] = 0.0
        self.tables.restart(m)
        with span(0, m.cells * m.reactions) as channel:
            m.count[channel] = 0
            self.draw(channel)
        if self.program.timed:
            self.events.reset()
            m.stale[0] = EVERY_RATE
        else:
            self.update_all()

    def step(self) -> None:
        who, later, time = self.clocks.advance(self.now(), *self.queue.winners())
        self.sample(time)
        with when(self.m.sampled[0] >= 0, likely=True):
            self.set_clocks(later)
            self.fire(who, time)
            self.update_affected(who)

    def timed_step(self) -> None:
        """Go to the next firing or the next alarm, and leave the updates to `settle`."""
        m, (due, who) = self.m, self.queue.winners()
        winner, later, time = self.clocks.advance(self.now(), due, who)
        alarm, time_slot = m.alarm[0], self.program.time_slot

        def wake() -> None:
            self.set_clocks(self.clocks.at(alarm, self.now(), due))
            m.state[time_slot], m.stale[0] = alarm, EVERY_RATE

        def fire() -> None:
            self.set_clocks(later)
            m.state[time_slot], m.stale[0] = larger(time, m.state[time_slot]), winner
            self.fire(winner, m.state[time_slot])

        self.sample(smaller(alarm, time))
        with when(m.sampled[0] >= 0, likely=True):
            either(time < alarm, fire, wake)

    def settle(self) -> None:
        """Execute one pending event. Only when none is left are the rates evaluated."""
        m, event = self.m, self.events.next_event(self.path())

        def execute() -> None:
            self.events.execute(event)
            self.count_jump(m.reactions + event, m.state[self.program.time_slot])
            m.stale[0] = EVERY_RATE

        def resume() -> None:
            either(m.stale[0] >= 0, lambda: self.update_affected(m.stale[0]), self.update_all)
            self.events.set_alarm()
            m.stale[0] = SETTLED

        either(event < 0, resume, execute)

    def sample(self, time: Value) -> None:
        """Record the state at each output time before `time`, and end the path after the last."""
        m = self.m
        with when(m.times[m.sampled[0]] < time, likely=False):
            with loop(lambda: m.times[m.sampled[0]] < time):
                self.tables.record(m)
            with when(m.sampled[0] == m.n_times):
                m.sampled[0] = -1
                m.finished[0] += 1
                with when(m.finished[0] == m.n_paths):
                    finish(DONE)

    def fire(self, who: Value, time: Value) -> None:
        m, (cell, r) = self.m, self.unpack(who)
        channel = cell * m.reactions + r
        m.count[channel] += 1
        mark = self.draw(channel)
        self.tables.apply(m, self.tables.cell(m, cell), r)
        if self.spatial:
            with when(r >= m.local):
                self.destination.set(column(m, cell, mark))
                arrival = self.tables.cell(m, self.destination)
                self.tables.add(m, arrival, m.changed[m.changed_start[r]], 1.0)
                m.hops[m.finished[0]] += 1
        self.count_jump(channel, time)

    def count_jump(self, channel: Value, time: Value) -> None:
        m = self.m
        if self.logging:
            row = m.log.at(m.events[0] * (m.cells * m.slots + 2))
            row[0], row[1] = time, channel.to_float()
            self.tables.copy(m, row.at(2))
        m.events[m.finished[0]] += 1

    def update_all(self) -> None:
        with span(0, self.m.cells if self.spatial else 1) as cell, span(0, self.m.reactions) as r:
            self.update(cell, r)

    def update_affected(self, who: Value) -> None:
        m, (cell, r) = self.m, self.unpack(who)
        with span(m.affected_start[r], m.affected_start[r + 1]) as i:
            self.update(cell, m.affected[i])
        if self.spatial:
            with when(r >= m.local):
                with span(m.arrivals_start[r - m.local], m.arrivals_start[r - m.local + 1]) as i:
                    self.update(self.destination.get(), m.arrivals[i])

    def update(self, cell: Value, r: Value) -> None:
        """Re-evaluate the rate of one reaction in one cell, and move it in the queue."""
        m, channel = self.m, cell * self.m.reactions + r
        old, new = m.rate[channel], self.tables.rate(m, self.tables.cell(m, cell), r) + IDLE
        m.rate[channel] = new
        with when(~is_valid(new), likely=False):
            finish(INVALID)
        now = m.clock[m.group[r] if len(self.groups) > 1 else 0]
        m.due[channel] = due = reschedule(m.due[channel], old, new, now)
        self.queue.put(m.leaf[r] + cell * m.leaf_stride[r], due, (cell << 32) | r)
        self.work.set(self.work + 1)
