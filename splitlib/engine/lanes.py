"""The lane engine: the next reaction method on many paths at once, one in each SIMD lane.

A step re-evaluates every reaction without branching, so it costs in proportion to the network.
Use it for small networks and many paths. A lane whose path ends takes the next path.
"""

import math
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from splitlib.compiler import jit
from splitlib.compiler.trace import (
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
from splitlib.engine.formulas import first_invalid, is_valid, propensity
from splitlib.engine.job import DONE, INVALID, PAUSED, Block, Job, Tick
from splitlib.network.expression import Expr

LANES = 32
WIDTH = 16
"""The lanes of one traced vector. LLVM spreads it over as many registers as the CPU needs."""
NOBODY = -1


def run(job: Job, paths: range, tick: Tick) -> Block:
    program, group = job.program, job.schedule.group
    channels = len(program.channels)
    floats = {
        "state": len(program.slots),
        "rate": channels,
        "due": channels,
        "clock": 2 if group else 1,
    }
    floats |= {"draw": 1, "highest": 1, "deadline": 1}
    ints = {"count": channels, "index": 1, "fired": 1, "path": 1, "sampled": 1, "born": 1}
    m = job.memory(
        paths,
        budget=2**23 // (LANES * (program.size + 10)) + 1,  # steps between pauses
        steps=jit.zeros(1, np.int64),
        started=jit.zeros(1, np.int64),
        finished=jit.zeros(1, np.int64),
        **{name: jit.zeros((rows, LANES)) for name, rows in floats.items()},
        **{name: jit.zeros((rows, LANES), np.int64) for name, rows in ints.items()},
    )
    # Each lane begins as if its path had just ended, so the first step hands out real ones.
    m.state[:], m.rate[:], m.due[:], m.deadline[:] = job.initial[:, None], IDLE, math.inf, -1
    m.fired[:], m.path[:], m.sampled[:] = NOBODY, NOBODY, len(job.times)

    def where(lane: Any) -> str:
        path = max(m.path[0, lane], paths.start)
        return job.where(path, m.clock[:, lane].mean(), m.state[:, lane])

    # With a moderate coefficient, a mass-action rate is valid in every state and needs no check.
    safe = tuple(
        c.coefficient is not None and 0 <= job.constants[c.coefficient] < 1e200
        for c in program.channels
    )
    kernel = jit.bind(
        ("lanes", program.key, group, safe), partial(_Kernel, job, safe, [*floats, *ints]), m
    )
    while (status := kernel()) == PAUSED:
        busy = m.path[0] != NOBODY
        age = np.where(busy, m.steps[0] - m.born[0], 0)
        if age.max() > job.max_events + 1:
            raise job.too_many_events(where(age.argmax()))
        tick(m.finished[0] + m.clock.mean(axis=0)[busy].sum() / (job.times[-1] or 1))
    if status == INVALID:
        reaction, lane = first_invalid(m.rate)
        raise job.invalid_rate(reaction, m.rate[reaction, lane], where(lane))
    return job.block(m)


class _Kernel:
    """Traces the kernel. Its arrays have a row for each channel or slot, and a column per lane."""

    def __init__(self, job: Job, safe: tuple[bool, ...], arrays: list[str], m: Any) -> None:
        self.m, self.arrays, self.safe, self.clocks = m, arrays, safe, Clocks(m)
        self.channels, self.slots = job.program.channels, len(job.program.slots)
        self.group = job.schedule.group or (0,) * len(self.channels)
        self.groups = range(2 if job.schedule.group else 1)
        with span(0, m.budget):
            # Short passes over independent vectors let the CPU overlap their long latencies.
            for stage in self.fire, self.draw, self.choose:
                with span(0, LANES // WIDTH) as i:
                    stage(self.columns(i * WIDTH, WIDTH))
            m.steps[0] += 1
        finish(PAUSED)

    def columns(self, first: Value, width: int) -> Any:
        """Return every array's columns for `width` lanes, indexed by row."""
        views = {name: getattr(self.m, name).at(first).rows(width, LANES) for name in self.arrays}
        return SimpleNamespace(first=first, **views)

    def fire(self, v: Any) -> None:
        """Apply each lane's chosen reaction, and draw the uniform number for its next gap."""
        fired, index = v.fired[0], known(0)
        counts: dict[int, Value] = {}
        for r, channel in enumerate(self.channels):
            index = select(fired == r, v.count[r], index)
            for slot, by in channel.change:
                before = counts[slot] if slot in counts else v.state[slot]
                counts[slot] = select(fired == r, before + float(by), before)
        v.index[0] = index + 1
        v.draw[0] = noise.uniforms(self.m.seed, v.path[0], fired, index + 1)[0]
        growing = {slot for channel in self.channels for slot, by in channel.change if by > 0}
        highest = v.highest[0]
        for slot, x in counts.items():
            v.state[slot] = smaller(x, self.m.cap) if slot in growing else x
            highest = larger(x, highest) if slot in growing else highest
        v.highest[0] = highest

    def draw(self, v: Any) -> None:
        v.draw[0] = waiting(noise.exponential(v.draw[0]))

    def choose(self, v: Any) -> None:
        """Bring every channel up to date, choose the next to fire, and take the samples due."""
        m, fired, index, fresh = self.m, v.fired[0], v.index[0], v.draw[0]
        now = [v.clock[g] for g in self.groups]
        first = [broadcast(known(math.inf), WIDTH) for _ in self.groups]
        who = [known(NOBODY) for _ in self.groups]
        valid = broadcast(known(True), WIDTH)

        def leaf(x: Expr) -> Value:
            return v.state[x.value] if x.op == "slot" else m.constants[x.value]

        for r, (channel, g) in enumerate(zip(self.channels, self.group, strict=True)):
            rate, overruled = propensity(channel, leaf)
            if overruled is not None:
                m.overruled[r] |= overruled.mask()
            if not self.safe[r]:
                valid &= is_valid(rate + IDLE)
            hit, new = fired == r, rate + IDLE
            due = reschedule(
                select(hit, fresh, v.due[r]), select(hit, FRESH, v.rate[r]), new, now[g]
            )
            v.rate[r], v.due[r], v.count[r] = new, due, select(hit, index, v.count[r])
            who[g], first[g] = select(due < first[g], r, who[g]), smaller(due, first[g])
        with when((~valid).mask() != 0, likely=False):
            finish(INVALID)
        v.fired[0], later, time = self.clocks.advance(now, first, who)
        for g in self.groups:
            v.clock[g] = later[g]
        with each_lane(time > v.deadline[0]) as j:
            self.sample(self.columns(v.first + j, 1), time.lane(j))

    def sample(self, lane: Any, time: Value) -> None:
        """Record one lane's state at each output time before its next jump, at `time`."""
        m, done = self.m, Variable(lane.sampled[0])
        with loop(lambda: m.times[done] < time):
            row = m.samples.at(((lane.path[0] - m.first_path) * m.n_times + done) * self.slots)
            with span(0, self.slots) as s:
                row[s] = lane.state[s]
            done.set(done + 1)
        lane.sampled[0], lane.deadline[0] = done, m.times[done]
        with when(done == m.n_times):
            with when(lane.path[0] != NOBODY):
                m.events[lane.path[0] - m.first_path] = m.steps[0] - lane.born[0] - 1
                m.peak[lane.path[0] - m.first_path] = lane.highest[0]
                m.finished[0] += 1
                with when(m.finished[0] == m.n_paths):
                    finish(DONE)
            self.refill(lane)

    def refill(self, lane: Any) -> None:
        """Start the next path in this lane. If there is none, nothing is ever due in it."""
        m = self.m
        more, path = m.started[0] < m.n_paths, m.first_path + m.started[0]
        m.started[0] += more.to_int()
        lane.path[0], lane.fired[0] = select(more, path, NOBODY), NOBODY
        lane.sampled[0], lane.deadline[0] = 0, select(more, m.times[0], math.inf)
        lane.born[0], lane.highest[0] = m.steps[0], 0.0
        for g in self.groups:
            lane.clock[g] = 0.0
        with span(0, self.slots) as s:
            lane.state[s] = m.initial[s]
        with span(0, len(self.channels)) as r:
            lane.rate[r], lane.count[r] = FRESH, 0
            lane.due[r] = select(more, waiting(noise.gap(m.seed, path, r, 0)), math.inf)
