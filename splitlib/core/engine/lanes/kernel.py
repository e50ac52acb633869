"""The lane engine's kernel: in each step, every path fires one channel or reaches an alarm."""

import math

from splitlib.core.compiler import trace as tr
from splitlib.core.compiler.trace import Value, Variable
from splitlib.core.engine.clocks import Clocks
from splitlib.core.engine.driver import Status
from splitlib.core.engine.job import Job
from splitlib.core.engine.lanes.memory import NOBODY, WIDTH, LaneMemory, Lanes
from splitlib.core.engine.lanes.steps import Steps


class Kernel(Steps):
    """Traces the kernel. The rates of the channels that are `safe` need no check."""

    def __init__(self, job: Job, safe: tuple[bool, ...], m: LaneMemory) -> None:
        super().__init__(job, m, job.schedule.group, safe)
        self.clocks = Clocks(m.run.h, m.run.lead)
        # Waking up comes first, since the kernel may pause inside it.
        first = [self.wake, self.choose_or_wait] if self.program.timed else [self.choose]
        with tr.span(0, m.run.budget):
            # Short passes over independent vectors let the CPU overlap their long latencies.
            for stage in *first, self.fire, self.draw:
                with tr.span(0, m.n_lanes // WIDTH) as i:
                    stage(m.lanes.columns(i * WIDTH, WIDTH, m.n_lanes))
        tr.finish(Status.PAUSED)

    def choose(self, v: Lanes) -> None:
        """Choose the next channel to fire, and take the samples that are due before then."""
        now = [v.clock[g] for g in self.groups]
        coming = self.channels.update(v, self.scope(v), None)
        v.fired[0], later, time = self.clocks.advance(now, coming.due, coming.who)
        self.move_on(v, later, time)

    def move_on(self, v: Lanes, clocks: list[Value], time: Value) -> None:
        for g in self.groups:
            v.clock[g] = clocks[g]
        if totals := v.totals:
            with tr.each_lane(time > totals.knot[0]) as j:
                knot = totals.knot.lane(j)
                with tr.loop(lambda: knot[0] < time.lane(j)):
                    self.post(v.lane(j), knot[0])
        self.take_samples(v, time)

    def take_samples(self, v: Lanes, time: Value) -> None:
        with tr.each_lane(time > v.deadline[0]) as j:
            lane = v.lane(j)
            with tr.when(self.sample(lane, time.lane(j))):
                self.end(lane)
                self.start(lane)

    # The rest serves models with events, or with rates that depend on time.

    def wake(self, v: Lanes) -> None:
        """A path that stops gives its lane to the next, which must wake up in its turn."""
        timeline, again = self.timeline(v), Variable(True)
        timeline.look(v.path[0] != NOBODY)
        with tr.loop(again.get):
            timeline.wake(self.channels.invalidate)
            stopped = timeline.events.stopped() & (v.path[0] != NOBODY)
            again.set(stopped.any())
            if self.program.stop_slot is not None:
                self.take_samples(v, tr.select(stopped, math.inf, -math.inf))

    def choose_or_wait(self, v: Lanes) -> None:
        """Like `choose`, but a path whose alarm comes first goes there, and fires nothing."""
        timeline, in_use = self.timeline(v), v.path[0] != NOBODY
        now = [v.clock[g] for g in self.groups]
        coming = self.channels.update(v, timeline.scope, timeline.window())
        who, later, time = self.clocks.advance(now, coming.due, coming.who)
        alarm = tr.select(in_use, timeline.next_alarm(coming.loose), math.inf)
        wakes = in_use & ~(time < alarm)
        clocks = [Variable(clock) for clock in later]
        with tr.when(wakes.any() | (len(clocks) == 1)):  # one clock costs less than a branch
            for clock, stopped in zip(clocks, self.clocks.at(alarm, now, coming.due), strict=True):
                clock.set(tr.select(wakes, stopped, clock))
        time = tr.smaller(alarm, time)
        v.fired[0], v.timing.woke[0] = tr.select(wakes, NOBODY, who), wakes.to_int()
        timeline.move_to(tr.select(in_use, tr.larger(time, timeline.now), 0.0))
        self.move_on(v, [clock.get() for clock in clocks], time)
