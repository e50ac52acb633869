"""The lane engine: the next reaction method on many paths at once, one in each SIMD lane.

A step re-evaluates every reaction without branching, so it costs in proportion to the network.
Use it for small networks and many paths. A lane whose path ends takes the next path.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from splitlib.engine import jit, noise
from splitlib.engine.clocks import Clocks, reschedule
from splitlib.engine.formulas import is_valid, propensity
from splitlib.engine.job import DONE, INVALID, PAUSED, Block, Job, Tick
from splitlib.engine.program import Program
from splitlib.engine.trace import (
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
from splitlib.network.expression import Expr

NOBODY = -1


def width(program: Program) -> int:
    """The number of lanes. Short steps need several vectors in flight to keep the CPU busy."""
    return 32 if len(program.channels) <= 20 else 8


def run(job: Job, paths: range, tick: Tick) -> Block:
    program, group, lanes = job.program, job.schedule.group, width(job.program)
    per_channel = (len(program.channels), lanes)
    m = job.memory(
        paths,
        budget=2**23 // (lanes * (program.size + 10)) + 1,  # steps between pauses
        steps=np.zeros(1, np.int64),
        started=np.zeros(1, np.int64),
        finished=np.zeros(1, np.int64),
        state=jit.zeros((len(program.slots), lanes)),
        rate=jit.zeros(per_channel),
        mark=jit.zeros(per_channel),
        count=jit.zeros(per_channel, np.int64),
        clock=jit.zeros((2 if group else 1, lanes)),
        highest=jit.zeros(lanes),
        deadline=jit.zeros(lanes),
        fired=jit.zeros(lanes, np.int64),
        path=jit.zeros(lanes, np.int64),
        sampled=jit.zeros(lanes, np.int64),
        born=jit.zeros(lanes, np.int64),
    )
    # Each lane begins as if its path had just ended, so the first step hands out real ones.
    m.state[:], m.mark[:], m.deadline[:] = job.initial[:, None], math.inf, -1
    m.fired[:], m.path[:], m.sampled[:] = NOBODY, NOBODY, len(job.times)

    def where(lane: Any) -> str:
        path = max(m.path[lane], paths.start)
        return job.where(path, m.clock[:, lane].mean(), m.state[:, lane])

    kernel = jit.bind(("lanes", program.key, group, lanes), partial(_write, job, lanes), m)
    while (status := kernel()) == PAUSED:
        busy = m.path != NOBODY
        age = np.where(busy, m.steps[0] - m.born, 0)
        if age.max() > job.max_events + 1:
            raise job.too_many_events(where(age.argmax()))
        tick(m.finished[0] + m.clock.mean(axis=0)[busy].sum() / (job.times[-1] or 1))
    if status == INVALID:
        reaction, lane = np.argwhere(~np.isfinite(m.rate) | (m.rate < 0))[0]
        raise job.invalid_rate(reaction, m.rate[reaction, lane], where(lane))
    return job.block(m)


def _write(job: Job, lanes: int, m: Any) -> None:
    """Trace the kernel. Arrays indexed by channel or slot hold a row of lanes per index."""
    channels, slots = job.program.channels, len(job.program.slots)
    group = job.schedule.group or (0,) * len(channels)
    groups = range(2 if job.schedule.group else 1)
    state, rate, mark, count, clock, fired, highest, deadline, path = (
        array.rows(lanes)
        for array in (
            m.state,
            m.rate,
            m.mark,
            m.count,
            m.clock,
            m.fired,
            m.highest,
            m.deadline,
            m.path,
        )
    )
    clocks = Clocks(m)

    def leaf(x: Expr) -> Value:
        return state[x.value] if x.op == "slot" else m.constants[x.value]

    def fire() -> tuple[list[Value], Value]:
        """Apply each lane's chosen reaction; return who fired, and the gap to its next firing."""
        chosen = fired[0]
        hits = [chosen == r for r in range(len(channels))]
        index = known(0)
        counts: dict[int, Value] = {}
        for r, hit in enumerate(hits):
            count[r] = select(hit, count[r] + 1, count[r])
            index = select(hit, count[r], index)
            for slot, by in channels[r].change:
                before = counts[slot] if slot in counts else state[slot]
                counts[slot] = select(hit, before + float(by), before)
        growing = {slot for channel in channels for slot, by in channel.change if by > 0}
        for slot, x in counts.items():
            state[slot] = smaller(x, m.cap) if slot in growing else x
            if slot in growing:
                highest[0] = larger(x, highest[0])
        return hits, noise.gap(m.seed, path[0], chosen, index)

    def choose(hits: list[Value], gap: Value) -> Value:
        """Bring every channel up to date, choose the next to fire, and return its time."""
        now = [clock[g] for g in groups]
        due = [broadcast(known(math.inf), lanes) for _ in groups]
        who = [known(NOBODY) for _ in groups]
        valid = broadcast(known(True), lanes)
        for r, (channel, hit, g) in enumerate(zip(channels, hits, group, strict=True)):
            new, overruled = propensity(channel, leaf)
            if overruled is not None:
                m.overruled[r] |= overruled.mask()
            valid &= is_valid(new)
            old = select(hit, 0.0, rate[r])
            mark[r], when_due = reschedule(select(hit, gap, mark[r]), old, new, now[g])
            rate[r] = new
            who[g] = select(when_due < due[g], r, who[g])
            due[g] = smaller(when_due, due[g])
        with when((~valid).mask() != 0, likely=False):
            finish(INVALID)
        fired[0], later, time = clocks.advance(now, due, who)
        for g in groups:
            clock[g] = later[g]
        return time

    def sample(lane: Value, time: Value) -> None:
        """Record the lane's state at each output time before its next jump, at `time`."""
        done = Variable(m.sampled[lane])
        with loop(lambda: m.times[done] < time):
            row = m.samples.at(((m.path[lane] - m.first_path) * m.n_times + done) * slots)
            with span(0, slots) as s:
                row[s] = m.state[s * lanes + lane]
            done.set(done + 1)
        m.sampled[lane], m.deadline[lane] = done, m.times[done]

    def refill(lane: Value) -> None:
        """End the lane's path and start the next. If there is none, nothing is ever due."""
        with when(m.path[lane] != NOBODY):
            m.events[m.path[lane] - m.first_path] = m.steps[0] - m.born[lane] - 1
            m.peak[m.path[lane] - m.first_path] = m.highest[lane]
            m.finished[0] += 1
        more, following = m.started[0] < m.n_paths, m.first_path + m.started[0]
        m.started[0] += more.to_int()
        m.path[lane], m.fired[lane] = select(more, following, NOBODY), NOBODY
        m.sampled[lane], m.deadline[lane] = 0, select(more, m.times[0], math.inf)
        m.born[lane], m.highest[lane] = m.steps[0], 0.0
        for g in groups:
            m.clock[g * lanes + lane] = 0.0
        with span(0, slots) as s:
            m.state[s * lanes + lane] = m.initial[s]
        with span(0, len(channels)) as r:
            m.rate[r * lanes + lane], m.count[r * lanes + lane] = 0.0, 0
            m.mark[r * lanes + lane] = select(more, noise.gap(m.seed, following, r, 0), math.inf)

    with span(0, m.budget):
        time = choose(*fire())
        with each_lane(time > deadline[0]) as lane:
            sample(lane, time.lane(lane))
            with when(m.sampled[lane] == m.n_times):
                refill(lane)
                with when(m.finished[0] == m.n_paths):
                    finish(DONE)
        m.steps[0] += 1
    finish(PAUSED)
