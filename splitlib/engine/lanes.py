"""The lane engine: the next reaction method on many paths at once, one in each SIMD lane.

A step re-evaluates every reaction without branching, so it costs in proportion to the network.
Use it for small networks and many paths. A lane whose path ends takes the next path.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from splitlib.compiler import jit
from splitlib.compiler.memory import Memory, floats, ints
from splitlib.compiler.trace import (
    Array,
    Value,
    Variable,
    broadcast,
    each_lane,
    finish,
    known,
    larger,
    loop,
    select,
    smaller,
    span,
    when,
)
from splitlib.engine import noise
from splitlib.engine.clocks import FRESH, IDLE, Clocks, reschedule, waiting
from splitlib.engine.driver import Run, Status, drive
from splitlib.engine.failures import Position
from splitlib.engine.formulas import is_valid, propensity
from splitlib.engine.job import Block, Job, Tick
from splitlib.network.expression import Expr

LANES = 32
WIDTH = 16
"""The lanes of one traced vector. LLVM spreads it over as many registers as the CPU needs."""
NOBODY = -1


@dataclass(frozen=True)
class Lanes(Memory):
    """The paths under way. Each array has a column for each lane."""

    state: Array  # a row for each slot
    rate: Array  # a row for each channel
    due: Array  # when each channel fires next, on its group's clock
    count: Array  # how often each channel has fired
    clock: Array  # a row for each group
    fired: Array  # the channel that fires in this step, or NOBODY
    index: Array  # the number of its next gap
    draw: Array  # that gap, and at first the uniform number for it
    highest: Array  # the highest count so far
    path: Array  # or NOBODY
    born: Array  # the step at which the path began
    sampled: Array  # how many outputs it has
    deadline: Array  # its next output time


@dataclass(frozen=True)
class LaneMemory(Memory):
    run: Run
    lanes: Lanes
    steps: Array  # how many the kernel has taken
    started: Array  # how many paths have been handed out


def run(job: Job, paths: range, tick: Tick) -> Block:
    program, group = job.program, job.schedule.group
    channels = len(program.channels)
    # Each lane begins as if its path had just ended, so the first step hands out real ones.
    v = Lanes(
        state=floats(len(program.slots), LANES, fill=job.initial[:, None]),
        rate=floats(channels, LANES, fill=IDLE),
        due=floats(channels, LANES, fill=math.inf),
        count=ints(channels, LANES),
        clock=floats(2 if group else 1, LANES),
        fired=ints(LANES, fill=NOBODY),
        index=ints(LANES),
        draw=floats(LANES),
        highest=floats(LANES),
        path=ints(LANES, fill=NOBODY),
        born=ints(LANES),
        sampled=ints(LANES, fill=len(job.times)),
        deadline=floats(LANES, fill=-1),
    )
    steps_between_pauses = 2**23 // (LANES * (program.size + 10))
    m = LaneMemory(Run.of(job, paths, steps_between_pauses), v, steps=ints(1), started=ints(1))

    def survey() -> list[Position]:
        numbers, time = v.path.numbers, v.clock.numbers.mean(axis=0)
        age = m.steps.numbers[0] - v.born.numbers - 1
        return [
            Position(
                max(numbers[i], paths.start),
                time[i],
                age[i],
                v.state.numbers[:, i],
                v.rate.numbers[:, i],
            )
            for i in np.flatnonzero((numbers != NOBODY) | (m.steps.numbers[0] == 0))
        ]

    # With a moderate coefficient, a mass-action rate is valid in every state and needs no check.
    safe = tuple(
        c.coefficient is not None and 0 <= job.constants[c.coefficient] < 1e200
        for c in program.channels
    )
    kernel = jit.bind(("lanes", program.key, group, safe), partial(_Kernel, job, safe), m)
    return drive(job, paths, m.run, kernel, survey, tick)


class _Kernel:
    def __init__(self, job: Job, safe: tuple[bool, ...], m: LaneMemory) -> None:
        self.m, self.run, self.safe = m, m.run, safe
        self.clocks = Clocks(m.run.h, m.run.lead)
        self.channels, self.slots = job.program.channels, len(job.program.slots)
        self.group = job.schedule.group or (0,) * len(self.channels)
        self.groups = range(2 if job.schedule.group else 1)
        with span(0, m.run.budget):
            # Short passes over independent vectors let the CPU overlap their long latencies.
            for stage in self.fire, self.draw, self.choose:
                with span(0, LANES // WIDTH) as i:
                    stage(m.lanes.columns(i * WIDTH, WIDTH, LANES))
            m.steps[0] += 1
        finish(Status.PAUSED)

    def fire(self, v: Lanes) -> None:
        """Apply each lane's chosen reaction, and draw the uniform number for its next gap."""
        fired, index = v.fired[0], known(0)
        counts: dict[int, Value] = {}
        for r, channel in enumerate(self.channels):
            index = select(fired == r, v.count[r], index)
            for slot, by in channel.change:
                before = counts[slot] if slot in counts else v.state[slot]
                counts[slot] = select(fired == r, before + float(by), before)
        v.index[0] = index + 1
        v.draw[0] = noise.uniforms(self.run.seed, v.path[0], fired, index + 1)[0]
        growing = {slot for channel in self.channels for slot, by in channel.change if by > 0}
        highest = v.highest[0]
        for slot, x in counts.items():
            v.state[slot] = smaller(x, self.run.cap) if slot in growing else x
            highest = larger(x, highest) if slot in growing else highest
        v.highest[0] = highest

    def draw(self, v: Lanes) -> None:
        v.draw[0] = waiting(noise.exponential(v.draw[0]))

    def choose(self, v: Lanes) -> None:
        """Bring every channel up to date, choose the next to fire, and take the samples due."""
        run, fired, index, fresh = self.run, v.fired[0], v.index[0], v.draw[0]
        now = [v.clock[g] for g in self.groups]
        first = [broadcast(known(math.inf), WIDTH) for _ in self.groups]
        who = [known(NOBODY) for _ in self.groups]
        valid = broadcast(known(True), WIDTH)

        def leaf(x: Expr) -> Value:
            return v.state[x.value] if x.op == "slot" else run.constants[x.value]

        for r, (channel, g) in enumerate(zip(self.channels, self.group, strict=True)):
            rate, overruled = propensity(channel, leaf)
            if overruled is not None:
                run.overruled[r] |= overruled.mask()
            if not self.safe[r]:
                valid &= is_valid(rate + IDLE)
            hit, new = fired == r, rate + IDLE
            due = reschedule(
                select(hit, fresh, v.due[r]), select(hit, FRESH, v.rate[r]), new, now[g]
            )
            v.rate[r], v.due[r], v.count[r] = new, due, select(hit, index, v.count[r])
            who[g], first[g] = select(due < first[g], r, who[g]), smaller(due, first[g])
        with when((~valid).mask() != 0, likely=False):
            finish(Status.INVALID)
        v.fired[0], later, time = self.clocks.advance(now, first, who)
        for g in self.groups:
            v.clock[g] = later[g]
        with each_lane(time > v.deadline[0]) as j:
            self.sample(v.map(lambda array: array.lane(j)), time.lane(j))

    def sample(self, lane: Lanes, time: Value) -> None:
        """Record one lane's state at each output time before its next jump, at `time`."""
        m, run, done = self.m, self.run, Variable(lane.sampled[0])
        with loop(lambda: run.times[done] < time):
            row = run.samples.at(
                ((lane.path[0] - run.first_path) * run.n_times + done) * self.slots
            )
            with span(0, self.slots) as s:
                row[s] = lane.state[s]
            done.set(done + 1)
        lane.sampled[0], lane.deadline[0] = done, run.times[done]
        with when(done == run.n_times):
            with when(lane.path[0] != NOBODY):
                run.events[lane.path[0] - run.first_path] = m.steps[0] - lane.born[0] - 1
                run.peak[lane.path[0] - run.first_path] = lane.highest[0]
                run.finished[0] += 1
                with when(run.finished[0] == run.n_paths):
                    finish(Status.DONE)
            self.refill(lane)

    def refill(self, lane: Lanes) -> None:
        """Start the next path in this lane. If there is none, nothing is ever due in it."""
        m, run = self.m, self.run
        more, path = m.started[0] < run.n_paths, run.first_path + m.started[0]
        m.started[0] += more.to_int()
        lane.path[0], lane.fired[0] = select(more, path, NOBODY), NOBODY
        lane.sampled[0], lane.deadline[0] = 0, select(more, run.times[0], math.inf)
        lane.born[0], lane.highest[0] = m.steps[0], 0.0
        for g in self.groups:
            lane.clock[g] = 0.0
        with span(0, self.slots) as s:
            lane.state[s] = run.initial[s]
        with span(0, len(self.channels)) as r:
            lane.rate[r], lane.count[r] = FRESH, 0
            lane.due[r] = select(more, waiting(noise.gap(run.seed, path, r, 0)), math.inf)
