"""The queue engine's kernel."""

import math

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Memory, Value, Variable, floats, holding, ints, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.cells import Cells, allocate
from splitlib.core.engine.clocks import Clocks, stands_still
from splitlib.core.engine.driver import Run, Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Channel, Program
from splitlib.core.engine.queue.graph import Graph, GraphMemory
from splitlib.core.engine.queue.records import COUNT, NOTE, Order, Records
from splitlib.core.engine.queue.row import Row, RowMemory
from splitlib.core.engine.tables import tables_of
from splitlib.core.engine.timeline import Timeline, Timing, is_kept

Log = NDArray[np.float64] | None
"""A row (time, channel, *state) for each jump."""


class QueueMemory(Memory):
    def __init__(self, job: Job, paths: range, in_a_row: bool, log: Log) -> None:
        tables = tables_of(job.program)
        terms = (16 + tables.largest) * tables.reach + job.program.drawing // 4
        self.run = Run(job, paths, budget=2**23 // terms)  # in jumps
        self.network, self.records = tables.network, Records(job)
        self.order = RowMemory(job.program, tables) if in_a_row else GraphMemory(job)
        self.timing = Timing(job.program, 1)
        self.state = allocate(job)  # by cell and slot
        self.clock = floats(2 if job.schedule.group else 1)  # of each group
        self.sampled = ints(1, fill=-1)  # how many outputs the path has; -1 before it starts
        self.loose = ints(1)  # not 0 if some rate needs a shorter window
        self.log = None if log is None else holding(log)


class Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause after any jump."""

    def __init__(self, m: QueueMemory, program: Program, group: tuple[int, ...]) -> None:
        self.program, self.m, self.run, self.records = program, m, m.run, m.records
        self.groups = range(2 if group else 1)
        self.clocks = Clocks(m.run.h, m.run.lead)
        self.cells = Cells(program, m.network, m.run, m.state)
        self.order: Order
        if isinstance(m.order, RowMemory):
            self.order = Row(m.order, program, group, self.cells, m.clock, m.loose)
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

    def set_clocks(self, readings: list[Value]) -> None:
        for g, reading in enumerate(readings):
            self.m.clock[g] = reading

    def move_on(self, later: list[Value], r: Value) -> None:
        """Take the clocks to a firing of reaction `r`."""
        with tr.when(stands_still(self.now(), later), likely=False):
            self.run.stalls[r] += 1
        self.set_clocks(later)

    def start_path(self) -> None:
        m, records = self.m, self.records
        m.sampled[0] = 0
        self.set_clocks([self.run.clocks[g] for g in self.groups])
        self.cells.restart()
        self.order.begin()
        with tr.span(0, self.run.cells) as cell, tr.span(0, records.reactions) as r:
            records.record(cell, r)[NOTE] = 0.0
            records.draw(self.run, cell, r, tr.known(0))
            self.order.renew(cell, r, records.take(self.run, cell, r, tr.known(0)))
        self.work.set(self.work + self.run.cells * records.reactions)
        if self.program.timed:
            self.timeline().reset(tr.known(True))
        else:
            self.order.update_all(None)

    def step(self) -> None:
        place, later, time = self.clocks.advance(self.now(), *self.order.next_firings())
        self.sample(time)
        with tr.when(self.m.sampled[0] >= 0, likely=True):
            cell, r = self.order.channel(place)
            self.move_on(later, r)
            self.jump(cell, r, time)
            self.renew(cell, r)
            self.order.update_after(cell, r, None)

    def sample(self, time: Value) -> None:
        """Record the state at each output time before `time`, and end the path after the last."""
        m, run = self.m, self.run
        with tr.when(run.times[m.sampled[0]] < time, likely=False):
            with tr.loop(lambda: run.times[m.sampled[0]] < time):
                self.cells.record(m.sampled)
            with tr.when(m.sampled[0] == run.n_times):
                m.sampled[0] = -1
                run.finished[0] += 1
                tr.finish_if(run.finished[0] == run.n_paths, Status.DONE)

    def jump(self, cell: Value, r: Value, time: Value) -> None:
        for drawing in self.program.drawn:
            with tr.when(r == drawing):
                firing = self.records.record(cell, r)[COUNT].to_int() + 1
                self.timeline().events.add_products(drawing, firing)
        self.order.apply(cell, r)
        self.write_log(self.records.number(cell, r), time)
        self.run.events[self.run.finished[0]] += 1

    def renew(self, cell: Value, r: Value) -> None:
        index = self.records.record(cell, r)[COUNT].to_int() + 1
        self.order.renew(cell, r, self.records.take(self.run, cell, r, index))

    def write_log(self, channel: Value, time: Value) -> None:
        if self.m.log:
            row = self.m.log.at(self.run.events[0] * (self.run.cells * self.run.slots + 2))
            row[0], row[1] = time, channel.to_float()
            self.cells.copy(row.at(2))

    # The rest serves models with events, or with rates that depend on time.

    def timeline(self) -> Timeline:
        run, place, timing = self.run, self.run.finished[0], self.m.timing
        scope, jumps, highest = self.cells.scope(), run.events.at(place), run.peak.at(place)
        events = Events(self.program, run, timing.agenda, scope, run.path, jumps, highest)
        return Timeline(timing, events)

    def timed_step(self) -> None:
        """Go to the next firing or the next alarm."""
        m, timeline = self.m, self.timeline()

        def update_all() -> None:
            m.loose[0] = 0
            with tr.when(~timeline.events.stopped()):
                self.order.update_all(timeline.window())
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
            cell, r = self.order.channel(place)
            self.move_on(later, r)
            timeline.move_to(tr.larger(time, timeline.now))
            self.timed_firing(timeline, cell, r)

        self.sample(tr.select(timeline.events.stopped(), math.inf, tr.smaller(alarm, time)))
        with tr.when(m.sampled[0] >= 0, likely=True):
            tr.either(time < alarm, fire, reach_alarm)

    def timed_firing(self, timeline: Timeline, cell: Value, r: Value) -> None:
        timeline.read_signals()
        with tr.when(self.is_kept(cell, r)):
            self.jump(cell, r, timeline.now)
        self.renew(cell, r)
        # After events, the rates are evaluated only once all have been executed.
        with tr.when(
            ~(timeline.look(tr.known(True)) | self.program.alarms_follow_counts), likely=True
        ):
            self.order.update_after(cell, r, timeline.window())

    def is_kept(self, cell: Value, r: Value) -> Value:
        """Whether a point of a channel is a firing, as it is unless the channel is thinned."""
        run, record, kept = self.run, self.records.record(cell, r), Variable(True)

        def thin(shape: Channel, scope: Scope) -> None:
            if shape.varies:
                mark = noise.uniforms(run.seed, run.path[0], r, record[COUNT].to_int())[1]
                kept.set(is_kept(mark, self.order.rate(cell, r), scope.propensity(shape).value))
                record[NOTE] += (~kept.get()).to_float()

        if self.program.signals:
            self.cells.tables.with_formula(self.m.network, r, self.cells.scope(), thin)
        return kept.get()
