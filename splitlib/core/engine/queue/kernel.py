"""The queue engine's kernel."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Memory, Value, Variable, floats, holding, ints, trace as tr
from splitlib.core.engine.cells import Cells, allocate
from splitlib.core.engine.clocks import FRESH, clocks_of
from splitlib.core.engine.driver import Run, Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.job import Job, Rows
from splitlib.core.engine.program import Program
from splitlib.core.engine.queue.graph import Graph, GraphMemory
from splitlib.core.engine.queue.records import COUNT, Order, Records
from splitlib.core.engine.queue.row import Row, RowMemory
from splitlib.core.engine.rounding import Firing, Path
from splitlib.core.engine.tables import tables_of
from splitlib.core.engine.timeline import Timeline, Timing
from splitlib.core.schedule import group_count

Log = NDArray[np.float64] | None
"""A row (time, channel, *state) for each jump."""


class QueueMemory(Memory):
    def __init__(self, job: Job, paths: range, rows: Rows, in_a_row: bool, log: Log) -> None:
        tables = tables_of(job.program)
        terms = (16 + tables.largest) * tables.reach + job.program.drawing // 4
        self.run = Run(job, paths, rows, budget=2**23 // terms)  # in jumps
        self.network, self.records = tables.network, Records(job)
        self.order = (
            RowMemory(job.program, tables, job.schedule.groups) if in_a_row else GraphMemory(job)
        )
        self.timing = Timing(job.program, 1)
        self.state = allocate(job)  # by cell and slot
        self.clock = floats(job.schedule.groups)  # of each group
        self.sampled = ints(1, fill=-1)  # how many outputs the path has; -1 before it starts
        self.loose = ints(1)  # not 0 if some rate needs a shorter window
        self.group = ints(len(job.program.channels), fill=job.schedule.group or 0)  # of a reaction
        self.log = None if log is None else holding(log)
        self.logged = ints(1)  # its rows so far


class Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause after any jump."""

    def __init__(self, m: QueueMemory, program: Program, group: tuple[int, ...]) -> None:
        self.program, self.m, self.run, self.records = program, m, m.run, m.records
        self.groups = range(group_count(group))
        self.clocks = clocks_of(len(self.groups), m.run.h, m.run.lead)
        self.cells = Cells(program, m.network, m.run, m.state)
        self.order: Order
        if isinstance(m.order, RowMemory):
            self.order = Row(m.order, program, group, self.cells, m.clock, m.loose, m.group)
        else:
            self.order = Graph(m.order, m.records, self.cells, len(self.groups), m.clock, m.loose)
        self.work = Variable(0)
        with tr.loop(lambda: self.work < m.run.budget):
            self.work.set(self.work + 1)
            with tr.when(m.sampled[0] < 0, likely=False):
                self.start_path()
            if self.program.timed:
                self.timed_step()
            else:
                self.step()
        tr.finish(Status.PAUSED)

    def now(self) -> list[Value]:
        return [self.m.clock[g] for g in self.groups]

    def set_clocks(self, readings: Sequence[Value]) -> None:
        for g, reading in enumerate(readings):
            self.m.clock[g] = reading

    def move_on(self, firing: Firing, place: Value, alarm: Value | float) -> tuple[Value, Value]:
        """Take the clocks to a firing. Return its cell, where its rivals are, and its reaction."""
        m, run, order = self.m, self.run, self.order
        cell, first = order.channel(place)
        winner = Variable(first)
        with tr.when(firing.is_soon(), likely=False):
            output = self.cells.saved().end(run.times[0]) if run.state else run.times[m.sampled[0]]
            path = Path(
                run.finished[0],
                tr.smaller(output, alarm),
                run.events[run.finished[0]],
                m.timing.streak,
                len(self.groups),
                lambda r: (m.group[r], order.due(cell, r), order.rate(cell, r)),
            )
            winner.set(run.rounding.take(path, first, firing.time))
        self.set_clocks(firing.later)
        return cell, winner.get()

    def start_path(self) -> None:
        self.m.sampled[0], self.m.timing.streak[0] = 0, 0
        self.cells.restart()
        self.order.begin()
        self.work.set(self.work + self.run.cells * self.records.reactions)
        if self.program.timed:
            self.timeline().reset(tr.known(True))
        if not self.run.state:
            self.first_gaps()
        else:
            tr.either(self.cells.saved().holds("begun"), self.load, self.first_gaps)
        if not self.program.timed:
            self.order.update_all(None)

    def first_gaps(self) -> None:
        records = self.records
        self.set_clocks([self.run.clocks[g] for g in self.groups])
        with tr.span(0, self.run.cells) as cell, tr.span(0, records.reactions) as r:
            records.draw(self.run, cell, r, tr.known(0))
            self.give_gap(cell, r, tr.known(0))

    def give_gap(self, cell: Value, r: Value, index: Value) -> None:
        due = self.records.take(self.run, cell, r, index)
        self.order.renew(cell, r, due)
        if self.run.state:
            self.cells.saved()["reach"][self.records.number(cell, r)] += due * FRESH

    def load(self) -> None:
        """Go on with a stored path. Its coming gaps are drawn again, as they were."""
        records, saved = self.records, self.cells.saved()
        self.cells.load()
        self.set_clocks(saved.clocks(self.run.clocks, len(self.groups)))
        with tr.span(0, self.run.cells) as cell, tr.span(0, records.reactions) as r:
            channel, now = records.number(cell, r), self.m.clock[self.m.group[r]]
            count = saved["count"][channel].to_int()
            records.draw(self.run, cell, r, count - count % records.batch)
            gap = records.take(self.run, cell, r, count) * FRESH
            rate, due = map(Variable, saved.wait(channel, now))
            with tr.when(saved.is_touched("copied")):
                new_rate, new_due = saved.new_wait(channel, now, gap, self.run.integrals)
                rate.set(new_rate)
                due.set(new_due)
            self.order.restore(cell, r, rate.get(), due.get())
        if self.program.timed:
            timeline = self.timeline()
            timeline.load(saved)
            self.m.loose[0] = 0
            with tr.when((self.m.timing.woke[0] == 0) & ~timeline.events.stopped()):
                self.order.update_all(timeline.window(self.now()))

    def store(self) -> None:
        records, saved = self.records, self.cells.saved()
        with tr.span(0, self.run.cells) as cell, tr.span(0, records.reactions) as r:
            channel, record = records.number(cell, r), records.record(cell, r)
            saved["rate"][channel] = self.order.rate(cell, r)
            saved["due"][channel], saved["count"][channel] = self.order.due(cell, r), record[COUNT]
        if self.program.timed:
            self.timeline().store(saved)
        self.cells.store(self.now())

    def step(self) -> None:
        due, places = self.order.next_firings()
        place, later, time = self.clocks.advance(self.now(), due, places)
        self.sample(time)
        with tr.when(self.m.sampled[0] >= 0, likely=True):
            cell, r = self.move_on(Firing(self.now(), due, later, time), place, math.inf)
            self.jump(cell, r, time)
            self.renew(cell, r)
            self.order.update_after(cell, r, None)

    def sample(self, time: Value) -> None:
        """Record the state at each output time before `time`, and end the path after the last."""
        m, run = self.m, self.run
        if run.state:  # whose one output is the row that it is stored in
            with tr.when(self.cells.saved().end(run.times[0]) < time, likely=False):
                self.store()
                self.end_path()
            return
        with tr.when(run.times[m.sampled[0]] < time, likely=False):
            with tr.loop(lambda: run.times[m.sampled[0]] < time):
                self.cells.record(m.sampled)
            with tr.when(m.sampled[0] == run.n_times):
                self.end_path()

    def end_path(self) -> None:
        self.m.sampled[0] = -1
        self.run.finished[0] += 1
        tr.finish_if(self.run.finished[0] == self.run.n_paths, Status.DONE)

    def jump(self, cell: Value, r: Value, time: Value) -> None:
        for drawing in self.program.drawn:
            with tr.when(r == drawing):
                firing = self.records.record(cell, r)[COUNT].to_int() + 1
                self.timeline().events.add_products(drawing, firing)
        self.order.apply(cell, r)
        self.write_log(self.records.number(cell, r), time)
        self.run.events[self.run.finished[0]] += 1

    def renew(self, cell: Value, r: Value) -> None:
        self.give_gap(cell, r, self.records.record(cell, r)[COUNT].to_int() + 1)

    def write_log(self, channel: Value, time: Value) -> None:
        if self.m.log:
            row = self.m.log.at(self.m.logged[0] * (self.run.cells * self.run.slots + 2))
            self.m.logged[0] += 1
            row[0], row[1] = time, channel.to_float()
            self.cells.copy(row.at(2))

    # The rest serves models with events, or with rates that depend on time.

    def timeline(self) -> Timeline:
        run, place, timing = self.run, self.run.finished[0], self.m.timing
        scope, jumps, highest = self.cells.scope(), run.events.at(place), run.peak.at(place)
        events = Events(self.program, run, timing.agenda, scope, run.path, jumps, highest)
        return Timeline(timing, events, len(self.groups))

    def timed_step(self) -> None:
        """Go to the next firing or the next alarm."""
        m, timeline = self.m, self.timeline()

        def update_all() -> None:
            m.loose[0] = 0
            with tr.when(~timeline.events.stopped()):
                self.order.update_all(timeline.window(self.now()))
            alarms = sum(rows for rows, _ in self.program.alarms)
            self.work.set(self.work + self.records.reactions + alarms)

        timeline.wake(
            update_all, lambda e: self.write_log(self.records.reactions + e, timeline.now)
        )
        due, places = self.order.next_firings()
        place, later, time = self.clocks.advance(self.now(), due, places)
        alarm = timeline.next_alarm(m.loose[0] != 0)

        def reach_alarm() -> None:
            self.set_clocks(self.clocks.at(alarm, self.now(), due))
            timeline.move_to(alarm)
            m.timing.woke[0] = 1

        def fire() -> None:
            cell, r = self.move_on(Firing(self.now(), due, later, time), place, alarm)
            timeline.move_to(tr.larger(time, timeline.now))
            self.timed_firing(timeline, cell, r)

        self.sample(tr.select(timeline.events.stopped(), math.inf, tr.smaller(alarm, time)))
        with tr.when(m.sampled[0] >= 0, likely=True):
            tr.either(time < alarm, fire, reach_alarm)

    def timed_firing(self, timeline: Timeline, cell: Value, r: Value) -> None:
        self.jump(cell, r, timeline.now)
        self.renew(cell, r)
        # After events, the rates are evaluated only once all have been executed.
        with tr.when(
            ~(timeline.look(tr.known(True)) | self.program.alarms_follow_counts), likely=True
        ):
            self.order.update_after(cell, r, timeline.window(self.now()))
