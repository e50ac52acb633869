"""The lane engine's kernel. `timed.py` extends it to events, and to rates that depend on time."""

import math
from collections.abc import Callable

from splitlib.compiler.trace import (
    Value,
    Variable,
    each_lane,
    finish,
    loop,
    select,
    smaller,
    span,
    when,
)
from splitlib.engine import noise
from splitlib.engine.clocks import FRESH, Clocks, waiting
from splitlib.engine.driver import Status
from splitlib.engine.formulas import Scope
from splitlib.engine.job import Job
from splitlib.engine.lanes.channels import Looped, Unrolled
from splitlib.engine.lanes.memory import NEVER, NOBODY, WIDTH, LaneMemory, Lanes


class Kernel:
    """Traces the kernel. The rates of the channels that are `safe` need no check."""

    def __init__(self, job: Job, safe: tuple[bool, ...], m: LaneMemory) -> None:
        self.m, self.run, self.program = m, m.run, job.program
        self.clocks = Clocks(m.run.h, m.run.lead)
        self.channels = Looped(job, m.run, m.loops) if m.loops else Unrolled(job, m.run, safe)
        self.groups = range(2 if job.schedule.group else 1)
        with span(0, m.run.budget):
            # Short passes over independent vectors let the CPU overlap their long latencies.
            for stage in self.stages():
                with span(0, m.n_lanes // WIDTH) as i:
                    stage(m.lanes.columns(i * WIDTH, WIDTH, m.n_lanes))
            m.steps[0] += 1
        finish(Status.PAUSED)

    def stages(self) -> list[Callable[[Lanes], None]]:
        return [self.choose, self.fire, self.draw]

    def scope(self, v: Lanes) -> Scope:
        return Scope(v.state, v.constants or self.run.constants)

    def choose(self, v: Lanes) -> None:
        """Choose the next channel to fire, and take the samples that are due before then."""
        now, coming = (
            [v.clock[g] for g in self.groups],
            self.channels.update(v, self.scope(v), None),
        )
        v.fired[0], later, time = self.clocks.advance(now, coming.due, coming.who)
        self.move_on(v, later, time)

    def move_on(self, v: Lanes, clocks: list[Value], time: Value) -> None:
        for g in self.groups:
            v.clock[g] = clocks[g]
        with each_lane(time > v.deadline[0]) as j:
            self.sample(v.lane(j), time.lane(j))

    def fire(self, v: Lanes) -> None:
        self.renew(v)
        self.channels.apply(v, v.fired[0])

    def renew(self, v: Lanes) -> Value:
        """Draw the uniform number for the chosen channel's next gap, and return its mark."""
        self.channels.count(v)
        v.draw[0], mark = noise.uniforms(self.run.seed, v.path[0], v.fired[0], v.index[0])
        return mark

    def draw(self, v: Lanes) -> None:
        self.channels.give(v, waiting(noise.exponential(v.draw[0])))

    def sample(self, lane: Lanes, time: Value) -> None:
        """Record one lane's state at each output time before its next jump, at `time`."""
        run, slots, done = self.run, len(self.program.slots), Variable(lane.sampled[0])
        place = lane.path[0] - run.first_path
        with loop(lambda: run.times[done] < time):
            row = run.samples.at((place * run.n_times + done) * slots)
            with span(0, slots) as s:
                row[s] = lane.state[s]
            done.set(done + 1)
        lane.sampled[0], lane.deadline[0] = done, run.times[done]
        with when(done == run.n_times):
            with when(lane.path[0] != NOBODY):
                run.events[place], run.peak[place] = self.jumps(lane), lane.highest[0]
                run.finished[0] += 1
                with when(run.finished[0] == run.n_paths):
                    finish(Status.DONE)
            self.refill(lane)

    def jumps(self, lane: Lanes) -> Value:
        return self.m.steps[0] - lane.born[0] - 1

    def refill(self, lane: Lanes) -> None:
        """Start the next path in this lane. If there is none, nothing is ever due in it."""
        m, run = self.m, self.run
        more, place = m.started[0] < run.n_paths, smaller(m.started[0], run.n_paths - 1)
        path = run.first_path + place
        m.started[0] += more.to_int()
        lane.path[0], lane.fired[0] = select(more, path, NOBODY), NOBODY
        lane.sampled[0], lane.deadline[0] = 0, select(more, run.times[0], math.inf)
        self.channels.invalidate()
        lane.born[0], lane.highest[0] = m.steps[0], 0.0
        for g in self.groups:
            lane.clock[g] = 0.0
        with span(0, len(self.program.slots)) as s:
            lane.state[s] = run.initial_of(place)[s]
        if lane.constants:
            with span(0, run.constants_stride) as i:
                lane.constants[i] = run.constants_of(place)[i]
        with span(0, len(self.program.channels)) as r:
            u, mark = noise.uniforms(run.seed, path, r, 0)
            lane.rate[r], lane.count[r] = FRESH, 0
            lane.due[r] = select(more, waiting(noise.exponential(u)), NEVER)
            if lane.timing:
                lane.timing.mark[r] = mark
