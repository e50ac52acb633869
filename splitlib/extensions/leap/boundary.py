"""What happens between two steps: events, samples, and the end of one path and start of another."""

import math

from splitlib.core.compiler import Value, trace as tr
from splitlib.core.engine.lanes.memory import NOBODY
from splitlib.core.engine.state import Transfer
from splitlib.extensions.leap.memory import VARYING, Plans
from splitlib.extensions.leap.turns import Vector, everywhere

ROUNDING = 1e-14
"""Times that differ by this share of themselves are taken to be one."""


class Boundary:
    def __init__(self, lanes: Vector) -> None:
        self.lanes, self.m, self.v, self.p = lanes, lanes.m, lanes.v, lanes.p
        self.run, self.program, self.steps = lanes.run, lanes.program, lanes.steps

    def cross(self) -> Value:
        """Find the `end` of each free lane's next step. Return how far a burst may go instead."""
        v, p = self.v, self.p
        self._come_up()
        self._refill()
        outermost, now = self.lanes.free & (p.depth[0] == 0), p.now[0]
        if self.program.timed:
            self._wake(outermost & (v.path[0] != NOBODY))
        past = (now.reinterpret() + 1).reinterpret()  # the next double
        past = tr.select(self.lanes.timeline.events.stopped(), math.inf, past)
        with tr.each_lane(outermost & (past > v.deadline[0]) & (v.path[0] != NOBODY)) as j:
            with tr.when(self.steps.sample(v.lane(j), past.lane(j))):
                self._end(j)
        going = outermost & (v.path[0] != NOBODY)
        furthest = self.run.times[self.run.n_times - 1]
        if self.program.timed:
            furthest = tr.smaller(self._next_alarm(going), furthest)
        end = tr.select(going, tr.smaller(self._end_of_step(), furthest), now)
        end = tr.select(outermost, end, p.end[0])
        p.stretch[0] = tr.select(end != p.end[0], end - now, p.stretch[0])
        p.end[0], p.limit[0] = end, math.inf
        return tr.select(going, furthest, end)

    def _come_up(self) -> None:
        """Leave each level of shorter steps that is done."""
        with tr.each_lane(self.lanes.free & (self.p.depth[0] > 0)) as j:
            p = self.p.lane(j)
            with tr.loop(lambda: (p.depth[0] > 0) & (p.now[0] >= p.end[0])):
                p.depth[0] -= 1
                p.end[0], p.burst_end[0] = p.outer_end[p.depth[0]], 0

    def _wake(self, paths: Value) -> None:
        timing, timeline, now = self.v.timing, self.lanes.timeline, self.p.now[0]
        timeline.move_to(tr.select(paths, now, timeline.now))
        timing.woke[0] = (paths & ((now >= timing.alarm[0]) | (timing.woke[0] != 0))).to_int()
        woke = timeline.look(paths)
        self.p.burst_end[0] = tr.select(woke, 0, self.p.burst_end[0])  # any rate may change
        timeline.wake(lambda: None)

    def _end_of_step(self) -> Value:
        p, deadline, now = self.p, self.v.deadline[0], self.p.now[0]
        # An output time is a whole step but for rounding, and takes its place.
        coming = self._whole_steps(now) + 1.0
        at_an_output = self._whole_steps(deadline) <= coming
        end = tr.select(at_an_output, deadline, self.run.start + coming * self.run.h)
        # A step that was taken back is limited, but by no less than the clock can tell apart.
        return tr.smaller(now + tr.larger(p.limit[0], now * ROUNDING), end)

    def _whole_steps(self, time: Value) -> Value:
        """Count those up to a time, which may fall short of the last by a rounding error."""
        return tr.floor((time * (1 + ROUNDING) - self.run.start) / self.run.h * (1 + 2e-9))

    def _next_alarm(self, going: Value) -> Value:
        """Return each lane's alarm, which is now if its window must first be shortened."""
        lanes, loose = self.lanes, everywhere(False)
        if self.program.signals:
            lanes.read_signals(self.p.now[0])
            with lanes.listed(VARYING) as r:
                loose.set(loose | lanes.rates(r, going, True)[2])
            self.v.timing.woke[0] = loose.to_int()
        return lanes.timeline.next_alarm(loose.get())

    def _end(self, j: Value) -> None:
        m, lane, plan = self.m, self.v.lane(j), self.p.lane(j)
        self.steps.post(lane, 2.0 * plan.now[0])  # which is past the last knot
        with tr.span(0, len(self.program.channels)) as r:
            m.leaped[lane.place[0]] += plan.tally[r]
            m.firings[2 * r] += lane.count[r].to_float()
            m.firings[2 * r + 1] += plan.tally[r]
        if self.run.state:
            _transfer(plan, self.steps.saved(lane).write)
        self.steps.end(lane, [plan.now[0]])

    def _refill(self) -> None:
        with tr.each_lane(self.lanes.wanting_a_path()) as j:
            lane, plan = self.v.lane(j), self.p.lane(j)
            self.steps.take_next_path(lane)
            plan.now[0] = plan.end[0] = self.run.start
            with tr.span(0, len(self.program.channels)) as r:
                plan.level[r], plan.tally[r] = 0, 0.0
            plan.burst_end[0] = plan.turns[0] = plan.leaped_at[0] = 0
            if self.run.state:
                with tr.when(self.steps.goes_on(lane)):
                    saved = self.steps.saved(lane)
                    _transfer(plan, saved.read)
                    plan.now[0] = plan.end[0] = lane.clock[0]
                    plan.burst_end[0] = tr.select(saved.holds("changed"), 0, plan.burst_end[0])


def _transfer(plan: Plans, move: Transfer) -> None:
    """Load or store the counters that a live path keeps from one run to the next."""
    for i, counter in enumerate([plan.burst_end, plan.turns, plan.leaped_at]):
        move("steps", counter, first=i)
