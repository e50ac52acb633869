"""The queue engine's kernel."""

from collections.abc import Callable
from typing import Any

from splitlib.compiler.trace import (
    Array,
    Value,
    Variable,
    either,
    finish,
    known,
    lane_numbers,
    larger,
    loop,
    select,
    smaller,
    span,
    when,
)
from splitlib.engine import noise
from splitlib.engine.clocks import FRESH, IDLE, Clocks, reschedule, waiting
from splitlib.engine.draws import column
from splitlib.engine.formulas import is_valid
from splitlib.engine.job import DONE, INVALID, PAUSED
from splitlib.engine.program import Program
from splitlib.engine.queue import events, lookahead, tournament
from splitlib.engine.tables import Tables

RATE, COUNT, TARGET, GAPS = range(4)
"""A channel's record: its rate, its firings so far, where its next hop lands, and coming gaps."""

SETTLED, EVERY_RATE = -1, -2
"""In a timed model, what awaits an update once the events are done, if not one reaction's rates."""


def batch_size(spatial: object) -> int:
    """How many gaps a channel draws at once. A vector of them is cheap, but crowds the cache."""
    return 1 if spatial else 8


class Kernel:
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
        self.queue.replay()
        finish(PAUSED)

    def now(self) -> list[Value]:
        return [self.m.clock[g] for g in self.groups]

    def set_clocks(self, readings: list[Value]) -> None:
        for g, reading in enumerate(readings):
            self.m.clock[g] = reading

    def path(self) -> Value:
        return self.m.first_path + self.m.finished[0]

    def record(self, cell: Value, r: Value) -> Array:
        return self.m.channels.at((cell * self.m.reactions + r) * (GAPS + batch_size(self.spatial)))

    def draw(self, cell: Value, r: Value, index: Value) -> None:
        """Draw a channel's gaps from number `index` on, and the mark that comes with that gap.

        This is done a firing before they are needed, so the CPU can overlap it with other work.
        """
        m, record, batch = self.m, self.record(cell, r), batch_size(self.spatial)
        u, mark = noise.uniforms(
            m.seed, self.path(), cell * m.reactions + r, lane_numbers(batch) + index
        )
        record.at(GAPS).rows(batch, batch)[0] = waiting(noise.exponential(u))
        if self.spatial:
            with when((r >= m.local) & (m.row_start[cell] < m.row_start[cell + 1])):
                record[TARGET] = column(m, cell, mark).to_float()

    def renew(self, cell: Value, r: Value, index: Value) -> None:
        """Start a channel on gap number `index`. It then needs an update."""
        record, batch = self.record(cell, r), batch_size(self.spatial)
        self.queue.put(self.queue.leaf(cell, r), record[GAPS + index % batch])
        record[RATE], record[COUNT] = FRESH, index.to_float()
        with when((index + 1) % batch == 0):
            self.draw(cell, r, index + 1)

    def start_path(self) -> None:
        m = self.m
        m.sampled[0] = 0
        self.set_clocks([known(0.0) for _ in self.groups])
        self.tables.restart(m)
        with span(0, m.cells) as cell, span(0, m.reactions) as r:
            self.draw(cell, r, known(0))
            self.renew(cell, r, known(0))
        if self.program.timed:
            self.events.reset()
            m.stale[0] = EVERY_RATE
        else:
            self.update_all()

    def next_firing(self) -> tuple[list[Value], Value, Callable[[], tuple[Value, Value]]]:
        """Return the clocks and the time at the next firing, and a function to find its channel."""
        self.queue.replay()
        due = self.queue.soonest()
        group, later, time = self.clocks.advance(self.now(), due, [known(g) for g in self.groups])

        def find() -> tuple[Value, Value]:
            cell, r = self.queue.winner(group, select(group == 0, due[0], due[-1]))
            return cell if self.spatial else known(0), r

        return later, time, find

    def step(self) -> None:
        later, time, find = self.next_firing()
        self.sample(time)
        with when(self.m.sampled[0] >= 0, likely=True):
            cell, r = find()
            self.set_clocks(later)
            self.fire(cell, r, time)
            self.update_affected(cell, r)
            if self.spatial:
                self.queue.replay()
                leaf, size = self.queue.leaf(cell, r), GAPS + batch_size(True)
                lookahead.trace(self.m, self.queue, leaf, self.record, TARGET, size)

    def timed_step(self) -> None:
        """Go to the next firing or the next alarm, and leave the updates to `settle`."""
        m, (later, time, find) = self.m, self.next_firing()
        alarm, time_slot = m.alarm[0], self.program.time_slot

        def wake() -> None:
            self.set_clocks(self.clocks.at(alarm, self.now(), self.queue.soonest()))
            m.state[time_slot], m.stale[0] = alarm, EVERY_RATE

        def fire() -> None:
            cell, r = find()
            self.set_clocks(later)
            m.state[time_slot], m.stale[0] = larger(time, m.state[time_slot]), r
            self.fire(cell, r, m.state[time_slot])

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
            either(
                m.stale[0] >= 0, lambda: self.update_affected(known(0), m.stale[0]), self.update_all
            )
            with when((m.stale[0] < 0) | self.events.alarms_read_counts):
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

    def fire(self, cell: Value, r: Value, time: Value) -> None:
        m, record = self.m, self.record(cell, r)
        self.tables.apply(m, self.tables.cell(m, cell), r)
        if self.spatial:
            with when(r >= m.local):
                self.destination.set(record[TARGET].to_int())
                arrival = self.tables.cell(m, self.destination)
                self.tables.add(m, arrival, m.changed[m.changed_start[r]], 1.0)
                m.hops[m.finished[0]] += 1
        self.renew(cell, r, record[COUNT].to_int() + 1)
        self.count_jump(cell * m.reactions + r, time)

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

    def update_affected(self, cell: Value, r: Value) -> None:
        m = self.m
        with span(m.affected_start[r], m.affected_start[r + 1]) as i:
            self.update(cell, m.affected[i])
        if self.spatial:
            with when(r >= m.local):
                with span(m.arrivals_start[r - m.local], m.arrivals_start[r - m.local + 1]) as i:
                    self.update(self.destination.get(), m.arrivals[i])

    def update(self, cell: Value, r: Value) -> None:
        """Re-evaluate the rate of one reaction in one cell, and move it in the queue."""
        m, record = self.m, self.record(cell, r)
        old, new = record[RATE], self.tables.rate(m, self.tables.cell(m, cell), r) + IDLE
        with when(new != old, likely=True):
            record[RATE] = new
            with when(~is_valid(new), likely=False):
                finish(INVALID)
            now, leaf = m.clock[m.group[r] if len(self.groups) > 1 else 0], self.queue.leaf(cell, r)
            self.queue.put(leaf, reschedule(self.queue.due(leaf), old, new, now))
        self.work.set(self.work + 1)
