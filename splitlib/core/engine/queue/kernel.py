"""The queue engine's kernel."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Value, Variable, holding, ints, trace as tr
from splitlib.core.engine.cells import CellMemory, Cells
from splitlib.core.engine.clocks import FRESH, clocks_of
from splitlib.core.engine.driver import Run, Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.job import Job, Rows
from splitlib.core.engine.program import Program
from splitlib.core.engine.queue.graph import Graph
from splitlib.core.engine.queue.records import COUNT, Records
from splitlib.core.engine.queue.row import Row, RowMemory
from splitlib.core.engine.queue.tournament import Trees
from splitlib.core.engine.rounding import Firing, Path
from splitlib.core.engine.state import Transfer
from splitlib.core.engine.tables import tables_of
from splitlib.core.engine.timeline import Timeline, Timing

Log = NDArray[np.float64] | None
"""A row (time, channel, *state) for each jump."""


class QueueMemory(CellMemory):
    def __init__(self, job: Job, paths: range, rows: Rows, in_a_row: bool, log: Log) -> None:
        tables = tables_of(job.program)
        terms = (16 + tables.largest) * tables.reach + job.program.drawing // 4
        super().__init__(job, Run(job, paths, rows, budget=2**23 // terms))  # in jumps
        self.records, self.streak = Records(job), ints(2)  # which `rounding` keeps
        self.timing = Timing(job.program, 1) if job.program.timed or job.program.drawn else None
        self.order: RowMemory | Trees
        if in_a_row:
            self.order = RowMemory(job.program, tables, job.schedule.groups)
        else:
            self.order = Trees(self.records.group.numbers, job.schedule.groups, job.model.cells)
        self.log = None if log is None else holding(log)
        self.logged = ints(1)  # its rows so far


class Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause after any jump."""

    def __init__(self, m: QueueMemory, program: Program) -> None:
        self.program, self.m, self.run, self.records = program, m, m.run, m.records
        self.groups, self.cells = range(m.records.groups), Cells(m, program)
        self.clocks = clocks_of(len(self.groups), m.run.h, m.run.lead)
        self.order: Row | Graph
        if isinstance(m.order, RowMemory):
            self.order = Row(m.order, m.records, self.cells)
        else:
            self.order = Graph(m.order, m.records, self.cells)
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
        return [self.records.clock[g] for g in self.groups]

    def set_clocks(self, readings: Sequence[Value]) -> None:
        for g, reading in enumerate(readings):
            self.records.clock[g] = reading

    def next_firing(self) -> tuple[Firing, Value]:
        """Return the next firing, and its channel's place in the order."""
        now, due = self.now(), [self.m.order.earliest[g] for g in self.groups]
        places = [self.m.order.first[g] for g in self.groups]
        place, later, time = self.clocks.advance(now, due, places)
        return Firing(now, due, later, time), place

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
                m.streak,
                len(self.groups),
                lambda r: (m.records.group[r], *order.wait(cell, r)),
            )
            winner.set(run.rounding.take(path, first, firing.time))
        self.set_clocks(firing.later)
        return cell, winner.get()

    def start_path(self) -> None:
        self.m.streak[0] = 0
        self.cells.start_path()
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
        run, records, saved = self.run, self.records, self.cells.saved()
        saved.resume(run.seed, [run.clocks[g] for g in self.groups], records.group, run.integrals)
        self._transfer(saved.read)
        with tr.span(0, run.cells) as cell, tr.span(0, records.reactions) as r:
            channel = records.number(cell, r)
            count = saved["count"][channel].to_int()
            records.draw(run, cell, r, count - count % records.batch)
            records.take(run, cell, r, count)
            self.order.restore(cell, r, saved["rate"][channel], saved["due"][channel])
        if self.program.timed:
            changed = saved.is_touched("changed")
            self.timeline().m.woke[0] = changed.to_int()
            with tr.when(~changed):
                self.update_all()

    def store(self) -> None:
        records, saved = self.records, self.cells.saved()
        with tr.span(0, self.run.cells) as cell, tr.span(0, records.reactions) as r:
            channel = records.number(cell, r)
            saved["rate"][channel], saved["due"][channel] = self.order.wait(cell, r)
            saved["count"][channel] = records.record(cell, r)[COUNT]
        self._transfer(saved.write)
        saved.close(self.run.times[0])

    def _transfer(self, move: Transfer) -> None:
        self.cells.transfer(move)
        move("clock", self.records.clock, len(self.groups))
        if self.program.timed:
            self.timeline().transfer(move)

    def step(self) -> None:
        firing, place = self.next_firing()
        self.sample(firing.time)
        with tr.when(self.m.sampled[0] >= 0, likely=True):
            cell, r = self.move_on(firing, place, math.inf)
            self.fire(cell, r, firing.time)
            self.order.update_after(cell, r, None)

    def sample(self, time: Value) -> None:
        """Record the state at each output time before `time`, and end the path after the last."""
        m, run = self.m, self.run
        if run.state:  # whose one output is the row that it is stored in
            with tr.when(self.cells.saved().end(run.times[0]) < time, likely=False):
                self.store()
                self.cells.end_path()
            return
        with tr.when(run.times[m.sampled[0]] < time, likely=False):
            with tr.loop(lambda: run.times[m.sampled[0]] < time):
                self.cells.record()
            with tr.when(m.sampled[0] == run.n_times):
                self.cells.end_path()

    def fire(self, cell: Value, r: Value, time: Value) -> None:
        for drawing in self.program.drawn:
            with tr.when(r == drawing):
                firing = self.records.record(cell, r)[COUNT].to_int() + 1
                self.timeline().events.add_products(drawing, firing)
        self.order.apply(cell, r)
        self.write_log(self.records.number(cell, r), time)
        self.run.events[self.run.finished[0]] += 1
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
        assert timing
        scope, jumps, highest = self.cells.scope(), run.events.at(place), run.peak.at(place)
        events = Events(self.program, run, timing.agenda, scope, run.path, jumps, highest)
        return Timeline(timing, events, len(self.groups))

    def update_all(self) -> None:
        timeline = self.timeline()
        self.records.loose[0] = 0
        with tr.when(~timeline.events.stopped()):
            self.order.update_all(timeline.window(self.now()))
        alarms = sum(rows for rows, _ in self.program.alarms)
        self.work.set(self.work + self.records.reactions + alarms)

    def timed_step(self) -> None:
        """Go to the next firing or the next alarm."""
        m, timeline = self.m, self.timeline()
        timeline.wake(
            self.update_all, lambda e: self.write_log(self.records.reactions + e, timeline.now)
        )
        firing, place = self.next_firing()
        time, alarm = firing.time, timeline.next_alarm(self.records.loose[0] != 0)

        def reach_alarm() -> None:
            self.set_clocks(self.clocks.at(alarm, firing.now, firing.due))
            timeline.move_to(alarm)
            timeline.m.woke[0] = 1

        def fire() -> None:
            cell, r = self.move_on(firing, place, alarm)
            timeline.move_to(tr.larger(time, timeline.now))
            self.fire(cell, r, timeline.now)
            # After events, the rates are evaluated only once all have been executed.
            wakes = timeline.look(tr.known(True)) | self.program.alarms_follow_counts
            with tr.when(~wakes, likely=True):
                self.order.update_after(cell, r, timeline.window(self.now()))

        self.sample(tr.select(timeline.events.stopped(), math.inf, tr.smaller(alarm, time)))
        with tr.when(m.sampled[0] >= 0, likely=True):
            tr.either(time < alarm, fire, reach_alarm)
