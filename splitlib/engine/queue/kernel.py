"""The queue engine's kernel."""

from collections.abc import Callable
from dataclasses import dataclass

from splitlib.compiler.memory import Memory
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
from splitlib.engine.draws import Choices
from splitlib.engine.driver import Run, Status
from splitlib.engine.formulas import is_valid
from splitlib.engine.program import Program
from splitlib.engine.queue import events, lookahead, tournament
from splitlib.engine.tables import Cells, Network, Tables

RATE, COUNT, TARGET, GAPS = range(4)
"""A channel's record: its rate, its firings so far, where its next hop lands, and coming gaps."""

SETTLED, EVERY_RATE = -1, -2
"""In a timed model, what awaits an update once the events are done, if not one reaction's rates."""


def batch_size(spatial: object) -> int:
    """How many gaps a channel draws at once. A vector of them is cheap, but crowds the cache."""
    return 1 if spatial else 8


@dataclass(frozen=True)
class QueueMemory(Memory):
    run: Run
    network: Network
    trees: tournament.Trees
    agenda: events.Agenda
    neighbours: Choices | None  # where a molecule can hop from each cell
    leads: Array  # for `lookahead`
    reactions: Value  # in each cell, with the hops
    local: Value  # the same without the hops
    group: Array  # of each reaction
    state: Array
    channels: Array  # a record for each reaction in each cell
    clock: Array  # of each group
    sampled: Array  # how many outputs the path has; -1 before it starts
    stale: Array  # a reaction that has fired, SETTLED or EVERY_RATE
    log: Array | None  # a row (time, channel, *state) for each jump


class Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause after any jump."""

    def __init__(self, program: Program, tables: Tables, groups: int, m: QueueMemory) -> None:
        self.program, self.m, self.spatial = program, m, m.neighbours is not None
        self.groups, self.clocks = range(groups), Clocks(m.run.h, m.run.lead)
        self.cells = Cells(tables, m.network, m.run, m.state)
        self.queue = tournament.Tournament(m.trees, groups)
        self.events = events.Events(program, m.agenda, m.run, m.state)
        self.destination, self.work = Variable(0), Variable(0)
        with loop(lambda: self.work < m.run.budget):
            with when(m.sampled[0] < 0, likely=False):
                self.start_path()
            if program.timed:
                self.work.set(self.work + 1)
                either(m.stale[0] == SETTLED, self.timed_step, self.settle)
            else:
                self.step()
        self.queue.replay()
        finish(Status.PAUSED)

    def now(self) -> list[Value]:
        return [self.m.clock[g] for g in self.groups]

    def set_clocks(self, readings: list[Value]) -> None:
        for g, reading in enumerate(readings):
            self.m.clock[g] = reading

    def path(self) -> Value:
        return self.m.run.first_path + self.m.run.finished[0]

    def record(self, cell: Value, r: Value) -> Array:
        return self.m.channels.at((cell * self.m.reactions + r) * (GAPS + batch_size(self.spatial)))

    def draw(self, cell: Value, r: Value, index: Value) -> None:
        """Draw a channel's gaps from number `index` on, and the mark that comes with that gap.

        This is done a firing before they are needed, so the CPU can overlap it with other work.
        """
        m, record, batch = self.m, self.record(cell, r), batch_size(self.spatial)
        u, mark = noise.uniforms(
            m.run.seed, self.path(), cell * m.reactions + r, lane_numbers(batch) + index
        )
        record.at(GAPS).rows(batch, batch)[0] = waiting(noise.exponential(u))
        if m.neighbours:
            with when((r >= m.local) & (m.neighbours.width(cell) > 0)):
                record[TARGET] = m.neighbours.column(cell, mark).to_float()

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
        self.cells.restart()
        with span(0, m.run.cells) as cell, span(0, m.reactions) as r:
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
            if self.m.neighbours:
                self.queue.replay()
                leaf, size = self.queue.leaf(cell, r), GAPS + batch_size(True)
                lookahead.trace(
                    self.m,
                    self.m.neighbours,
                    self.cells,
                    self.queue,
                    leaf,
                    self.record,
                    TARGET,
                    size,
                )

    def timed_step(self) -> None:
        """Go to the next firing or the next alarm, and leave the updates to `settle`."""
        m, (later, time, find) = self.m, self.next_firing()
        alarm, time_slot = m.agenda.alarm[0], self.program.time_slot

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
        with when(m.run.times[m.sampled[0]] < time, likely=False):
            with loop(lambda: m.run.times[m.sampled[0]] < time):
                self.cells.record(m.sampled)
            with when(m.sampled[0] == m.run.n_times):
                m.sampled[0] = -1
                m.run.finished[0] += 1
                with when(m.run.finished[0] == m.run.n_paths):
                    finish(Status.DONE)

    def fire(self, cell: Value, r: Value, time: Value) -> None:
        m, record = self.m, self.record(cell, r)
        self.cells.apply(self.cells[cell], r)
        if self.spatial:
            with when(r >= m.local):
                self.destination.set(record[TARGET].to_int())
                arrival = self.cells[self.destination]
                self.cells.add(arrival, m.network.changed.items[m.network.changed.start[r]], 1.0)
                m.run.hops[m.run.finished[0]] += 1
        self.renew(cell, r, record[COUNT].to_int() + 1)
        self.count_jump(cell * m.reactions + r, time)

    def count_jump(self, channel: Value, time: Value) -> None:
        m = self.m
        if m.log:
            row = m.log.at(m.run.events[0] * (m.run.cells * m.run.slots + 2))
            row[0], row[1] = time, channel.to_float()
            self.cells.copy(row.at(2))
        m.run.events[m.run.finished[0]] += 1

    def update_all(self) -> None:
        with (
            span(0, self.m.run.cells if self.spatial else 1) as cell,
            span(0, self.m.reactions) as r,
        ):
            self.update(cell, r)

    def update_affected(self, cell: Value, r: Value) -> None:
        m = self.m
        with m.network.affected.each(r) as other:
            self.update(cell, other)
        if self.spatial:
            with when(r >= m.local):
                with m.network.arrivals.each(r - m.local) as other:
                    self.update(self.destination.get(), other)

    def update(self, cell: Value, r: Value) -> None:
        """Re-evaluate the rate of one reaction in one cell, and move it in the queue."""
        m, record = self.m, self.record(cell, r)
        old, new = record[RATE], self.cells.rate(self.cells[cell], r) + IDLE
        with when(new != old, likely=True):
            record[RATE] = new
            with when(~is_valid(new), likely=False):
                finish(Status.INVALID)
            now, leaf = m.clock[m.group[r] if len(self.groups) > 1 else 0], self.queue.leaf(cell, r)
            self.queue.put(leaf, reschedule(self.queue.due(leaf), old, new, now))
        self.work.set(self.work + 1)
