"""The leap kernel: a vector of paths, each at its own time, goes through the phases of a step."""

import math

from splitlib.compiler.trace import (
    Value,
    each_lane,
    either,
    finish,
    intrinsic,
    known,
    lane_numbers,
    larger,
    loop,
    select,
    smaller,
    span,
    when,
)
from splitlib.engine import events, noise
from splitlib.engine.driver import Status
from splitlib.engine.job import Job
from splitlib.engine.leap import turns
from splitlib.engine.leap.lanes import Vector, each, everywhere, push
from splitlib.engine.leap.memory import NOBODY, VARYING, WIDTH, LeapMemory, Paths
from splitlib.engine.leap.safety import Safety

PLAN, FIRST_LEAP, EXACT_TURN, SECOND_LEAP = range(4)
BURST = 16.0
"""Where nothing may leap, all channels run exactly for this many firings before the next plan."""
_ROUNDING = 1e-14
_EARLY = 0.5 - math.sqrt(1 / 12)
"""The two leaps read a rate that varies in time at Gauss's points, this far in from each end."""


class Kernel:
    """Traces the kernel. All of its state is in memory, so it can pause within a phase."""

    def __init__(self, job: Job, coupled: bool, m: LeapMemory) -> None:
        self.lanes = lanes = Vector(job, m)
        self.program, self.m, self.v, self.run = job.program, m, lanes.v, m.run
        self.safety = Safety(lanes)
        with loop(lambda: lanes.work < m.run.budget):
            lanes.work.set(lanes.work + 4)
            with when(m.phase[0] == PLAN):
                self.plan()
            with when((m.phase[0] == FIRST_LEAP) | (m.phase[0] == SECOND_LEAP)):
                turns.leap(lanes, coupled, m.phase[0] >> 1)
                either(m.phase[0] == FIRST_LEAP, self.after_first_leap, self.after_second_leap)
            with when(m.phase[0] == EXACT_TURN):
                turns.run_exactly(lanes)
                self.after_exact_turn()
        finish(Status.PAUSED)

    def plan(self) -> None:
        m, v = self.m, self.v
        with loop(lambda: (m.depth[0] > 0) & ~(v.now[m.depth[0]] < v.end[m.depth[0]]).any()):
            m.depth[0] -= 1
        depth = m.depth[0]
        with when(depth == 0):
            with when(~(v.path[0] != NOBODY).any()):
                self.refill()
            self.between_steps()
        now, end = v.now[depth], v.end[depth]
        self.lanes.read_signals(now)
        v.turns[0] += (now < end).to_int()
        v.length[0] = length = self.safety.plan(now < end, end - now)
        whole = (length == 0.0) | (length == end - now)
        v.clock[0], v.horizon[0] = now, select(whole, end, now + length)
        v.burst[0] = select(length == 0.0, BURST, math.inf)
        m.exact[0] = 0
        with span(0, len(self.program.channels)) as r:
            push(m.exact, r, (now < end) & (v.level[r] == depth))
        self.lanes.read_signals(now + _EARLY * length)
        with each(m.leaping) as r:
            if self.program.signals:
                v.first[r], v.first_bound[r] = self.leaping_rates(r)
            self.set_leap(r, v.first[r], v.first_bound[r])
        m.phase[0] = FIRST_LEAP

    def set_leap(self, r: Value, rate: Value, bound: Value) -> None:
        """Prepare a leap of half the step."""
        v, half = self.v, select(self.lanes.leaps(r), 0.5 * self.v.length[0], 0.0)
        v.advance[r] = v.amount[r] = larger(rate, 0.0) * half
        if self.program.signals:
            v.advance[r] = larger(bound * half, v.amount[r])
            v.share[r] = v.amount[r] / v.advance[r]

    def leaping_rates(self, r: Value) -> tuple[Value, Value]:
        return self.lanes.rates(r, self.lanes.leaps(r))[:2]

    def after_first_leap(self) -> None:
        """Note how the leap has changed the rates."""
        lanes, v, now = self.lanes, self.v, self.v.now[self.m.depth[0]]
        with each(self.m.leaping) as r:
            rate, bound = self.leaping_rates(r)
            v.first[r], v.first_bound[r] = rate - v.first[r], bound - v.first_bound[r]
        lanes.read_signals(now)
        self.m.phase[0] = EXACT_TURN

    def after_exact_turn(self) -> None:
        """Prepare the second leap. Where that is not safe, shorter steps will take its place."""
        lanes, m, v, depth = self.lanes, self.m, self.v, self.m.depth[0]
        middle, late = (v.now[depth] + share * v.length[0] for share in (0.5, 1 - _EARLY))
        v.now[depth] = v.now[depth + 1] = v.end[depth + 1] = v.horizon[0]
        with when(m.leaping[0] > 0):
            lanes.read_signals(late)
            with each(m.leaping) as r:
                rate, bound = self.leaping_rates(r)
                self.set_leap(r, rate + v.first[r], bound + v.first_bound[r])
            unsafe = ~self.safety.allows() & (v.length[0] > 0.0)
            with when(unsafe.any(), likely=False):
                v.now[depth + 1] = select(unsafe, middle, v.horizon[0])
                with each(m.leaping) as r:
                    v.advance[r] = select(unsafe, 0.0, v.advance[r])
                    v.amount[r] = select(unsafe, 0.0, v.amount[r])
        m.phase[0] = SECOND_LEAP

    def after_second_leap(self) -> None:
        self.m.depth[0] += 1  # the next plan comes back up, if no lane has work down there
        self.m.phase[0] = PLAN

    def between_steps(self) -> None:
        """Execute events, take the samples that are due, and find where each lane's step ends."""
        v, h, now = self.v, self.run.h, self.v.now[0]
        if self.program.timed:
            self.wake(v.path[0] != NOBODY)
        arrived = now >= (v.step[0] + 1).to_float() * h * (1 - _ROUNDING)
        v.step[0] += arrived.to_int()
        with each_lane((v.step[0] == v.deadline[0]) & (v.path[0] != NOBODY)) as j:
            self.sample(v.lane(j))
        end, going = (v.step[0] + 1).to_float() * h, v.path[0] != NOBODY
        if self.program.timed:
            alarm = self.next_alarm(going)
            end = select(
                intrinsic("fabs", alarm - end) <= _ROUNDING * end, alarm, smaller(alarm, end)
            )
        v.end[0] = select(going, end, now)

    def wake(self, in_use: Value) -> None:
        lanes, v, timeline = self.lanes, self.v, self.lanes.timeline
        timeline.move_to(v.now[0])
        triggered = events.newly_triggered(self.program, v.agenda, lanes.scope, in_use)
        woke = in_use & (triggered | (v.woke[0] != 0) | (v.now[0] >= v.alarms.alarm[0]))
        with when(woke.any() | timeline.follows_counts):
            v.woke[0] = woke.to_int()
            lanes.settle(woke)
            timeline.refresh(woke)
            v.woke[0] = 0

    def next_alarm(self, going: Value) -> Value:
        """Return each lane's alarm, which is now if its window must first be shortened."""
        loose = everywhere(False)
        if self.program.signals:
            self.lanes.read_signals(self.v.now[0])
            with self.lanes.listed(VARYING) as r:
                loose.set(loose | self.lanes.rates(r, going, True)[2])
            self.v.woke[0] = loose.to_int()
        return self.lanes.timeline.next_alarm(loose.get())

    def sample(self, lane: Paths) -> None:
        m, run, slots = self.m, self.run, len(self.program.slots)
        place = lane.path[0] - run.first_path
        with loop(lambda: m.output_step[lane.sampled[0]] == lane.step[0]):
            row = run.samples.at((place * run.n_times + lane.sampled[0]) * slots)
            with span(0, slots) as s:
                row[s] = lane.state[s]
            lane.sampled[0] += 1
        lane.deadline[0] = m.output_step[lane.sampled[0]]
        with when(lane.sampled[0] == run.n_times):
            run.events[place], run.peak[place] = lane.jumps[0], lane.highest[0]
            m.turns[place], lane.path[0] = lane.turns[0], NOBODY
            with span(0, len(self.program.channels)) as r:
                m.leaped[place] += lane.tally[r]
                m.firings[2 * r] += lane.count[r].to_float()
                m.firings[2 * r + 1] += lane.tally[r]
            run.finished[0] += 1
            with when(run.finished[0] == run.n_paths):
                finish(Status.DONE)

    def refill(self) -> None:
        """Start new paths in all lanes at once, so that they pass through like states together."""
        m, v, run = self.m, self.v, self.run
        places = lane_numbers(WIDTH) + m.started[0]
        m.started[0] += WIDTH
        v.path[0] = select(places < run.n_paths, run.first_path + places, NOBODY)
        v.step[0] = v.sampled[0] = v.jumps[0] = v.turns[0] = 0
        v.now[0] = v.highest[0] = 0.0
        v.deadline[0], v.woke[0] = m.output_step[0], 1
        with span(0, WIDTH) as j:
            lane, place = v.lane(j), smaller(places.lane(j), run.n_paths - 1)
            with span(0, len(self.program.slots)) as s:
                lane.state[s] = run.initial_of(place)[s]
            if lane.constants:
                with span(0, run.constants_stride) as i:
                    lane.constants[i] = run.constants_of(place)[i]
        with span(0, len(self.program.channels)) as r:
            u, v.mark[r] = noise.uniforms(run.seed, v.path[0], r, known(0))
            v.left[r], v.count[r], v.level[r] = noise.exponential(u), 0, 0
            v.tally[r] = 0.0
        if self.program.timed:
            self.lanes.timeline.reset()
            events.reset(self.program, v.agenda)
