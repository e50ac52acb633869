"""The two kinds of turn in a step: a leap of some channels, and an exact run of the others."""

import math
from functools import reduce
from operator import add, mul

from splitlib.compiler.trace import (
    Value,
    Variable,
    each_lane,
    finish,
    lane_numbers,
    larger,
    loop,
    select,
    smaller,
    when,
)
from splitlib.engine import events, noise
from splitlib.engine.driver import Status
from splitlib.engine.leap.lanes import Vector, each, everywhere
from splitlib.engine.leap.memory import INVOLVED, NOBODY, WIDTH
from splitlib.engine.leap.poisson import poisson

_DRAWS = 2**31
"""Added to a channel's number, this gives noise that no Poisson process uses."""
_FACTORS, _LONG = 4, 72.0


def leap(lanes: Vector, coupled: bool, stage: Value) -> None:
    """Fire each leaping channel a Poisson number of times, with its `amount` for the mean.

    The kernel may pause here, and must come back.
    """
    m, v = lanes.m, lanes.v
    with loop(lambda: m.place[0] < m.leaping[0]):
        r = m.leaping[m.place[0] + 1]
        if coupled:
            _count_points(lanes, r)
        else:
            u, w = noise.uniforms(lanes.run.seed, v.path[0], r + _DRAWS, 2 * v.turns[0] + stage)
            _fire(lanes, r, poisson(v.amount[r], u, w))
        m.place[0] += 1
    m.place[0] = 0
    with lanes.listed(INVOLVED) as s:
        with when((v.state[s] < 0.0).any(), likely=False):
            lanes.run.culprit[0] = v.path[0].lane((v.state[s] < 0.0).mask().lowest_bit())
            finish(Status.OVERDRAWN)


def _fire(lanes: Vector, r: Value, times: Value) -> None:
    lanes.fire(r, times)
    lanes.v.tally[r] += times


def _count_points(lanes: Vector, r: Value) -> None:
    """Advance a channel along its own Poisson process, and fire it at the points that it passes."""
    v, run = lanes.v, lanes.run
    if not lanes.program.signals:
        _pass_blocks(lanes, r)
    advance, left, mark = Variable(v.advance[r]), Variable(v.left[r]), Variable(v.mark[r])
    index, count, fired = Variable(v.count[r]), Variable(v.count[r]), everywhere(0.0)
    with loop(lambda: (left < advance).any() & (lanes.work < run.budget)):
        passed = left < advance
        fires = passed & (mark < v.share[r]) if lanes.program.signals else passed
        fired.set(select(fires, fired + 1.0, fired))
        advance.set(select(passed, advance - left, advance))
        index.set(index + 1)  # in every lane, so that the next draw need not wait for this one
        u, next_mark = noise.uniforms(run.seed, v.path[0], r, index.get())
        left.set(select(passed, noise.exponential(u), left))
        mark.set(select(passed, next_mark, mark))
        count.set(select(passed, index, count))
        lanes.work.set(lanes.work + 1)
    _fire(lanes, r, fired.get())
    v.advance[r], v.left[r], v.mark[r], v.count[r] = advance, left, mark, count
    with when((left < advance).any(), likely=False):
        finish(Status.PAUSED)
    v.left[r] = left - advance


def _pass_blocks(lanes: Vector, r: Value) -> None:
    """Take most of a long leap in blocks of points, whose gaps add up to one logarithm per lane."""
    v, run, block = lanes.v, lanes.run, _FACTORS * WIDTH
    passed = everywhere(0.0)
    with each_lane(v.advance[r] > _LONG) as j:
        lane, going, points = v.lane(j), Variable(True), Variable(0.0)
        with loop(lambda: going & (lane.advance[r] > _LONG) & (lanes.work < run.budget)):
            first = lane_numbers(WIDTH) + lane.count[r] + 1
            factors = (
                noise.uniforms(run.seed, lane.path[0], r, first + i)[0]
                for i in range(0, block, WIDTH)
            )
            length = lane.left[r] + noise.exponential(reduce(mul, factors)).fold(add)
            going.set(length < lane.advance[r])
            with when(going, likely=True):  # the block's last point is then due at once
                lane.advance[r], lane.left[r] = lane.advance[r] - length, 0.0
                lane.count[r] += block
                points.set(points + float(block))
            lanes.work.set(lanes.work + 1)
        passed.set(select(lane_numbers(WIDTH) == j, points, passed))
    _fire(lanes, r, passed.get())


def run_exactly(lanes: Vector) -> None:
    """Run the exact channels by the next reaction method, until each lane's `horizon`.

    The kernel may pause here, and must come back.
    """
    v = lanes.v
    if lanes.program.timed:
        _settle(lanes)
    with loop(lambda: (v.clock[0] < v.horizon[0]).any()):
        lanes.work.set(lanes.work + 1)
        with when(lanes.work > lanes.run.budget, likely=False):
            finish(Status.PAUSED)
        who = _next_firing(lanes)
        with when((who != NOBODY).any()):
            _jump(lanes, who)
            v.burst[0] = select(who != NOBODY, v.burst[0] - 1.0, v.burst[0])
            v.horizon[0] = select(v.burst[0] == 0.0, v.clock[0], v.horizon[0])
            if lanes.program.timed:
                _look_at_triggers(lanes, who != NOBODY)


def _next_firing(lanes: Vector) -> Value:
    """Move each lane's clock to its next firing or its horizon, and return the channel."""
    m, v = lanes.m, lanes.v
    going = v.clock[0] < v.horizon[0]
    may_stop = (v.burst[0] < math.inf) & (m.depth[0] == 0)  # to have the window shortened
    wait, who, loose = Variable(v.horizon[0] - v.clock[0]), everywhere(NOBODY), everywhere(False)
    with each(m.exact) as r:
        _, v.rate[r], too_wide = lanes.rates(r, going & (v.level[r] == m.depth[0]), may_stop)
        loose.set(loose | too_wide)
        own = v.left[r] / v.rate[r]
        who.set(select(own < wait, r, who))
        wait.set(smaller(own, wait))
    if lanes.program.signals:  # the window is mended when the next step is planned
        v.horizon[0] = select(loose, v.clock[0], v.horizon[0])
        who.set(select(loose, NOBODY, who))
        wait.set(select(loose, 0.0, wait))
    with each(m.exact) as r:
        v.left[r] = larger(v.left[r] - v.rate[r] * wait, 1e-300)
    v.clock[0] = select(who == NOBODY, v.horizon[0], smaller(v.clock[0] + wait, v.horizon[0]))
    return who.get()


def _jump(lanes: Vector, who: Value) -> None:
    m, v, index, fired = lanes.m, lanes.v, everywhere(0), Variable(who)
    lanes.read_signals(v.clock[0])
    with each(m.exact) as r:
        index.set(select(who == r, v.count[r] + 1, index))
        if lanes.program.signals:
            rejected = (who == r) & (v.mark[r] * v.rate[r] >= lanes.propensity(r))
            fired.set(select(rejected, NOBODY, fired))
    u, mark = noise.uniforms(lanes.run.seed, v.path[0], who, index.get())
    gap = noise.exponential(u)
    with each(m.exact) as r:
        lanes.fire(r, select(fired == r, 1.0, 0.0))
        v.left[r], v.count[r] = (
            select(who == r, gap, v.left[r]),
            select(who == r, index, v.count[r]),
        )
        if lanes.program.signals:
            v.mark[r] = select(who == r, mark, v.mark[r])
    v.jumps[0] += (fired != NOBODY).to_int()


def _look_at_triggers(lanes: Vector, moved: Value) -> None:
    v, timeline = lanes.v, lanes.timeline
    timeline.move_to(select(moved, larger(v.clock[0], timeline.now), timeline.now))
    triggered = events.newly_triggered(lanes.program, v.agenda, lanes.scope, moved)
    v.unsettled[0] = triggered.to_int()
    # With nothing leaping, the turn can end here, and the next plan sees any new alarm in time.
    ends = (triggered | (moved & timeline.follows_counts)) & (v.burst[0] < math.inf)
    v.horizon[0] = select(ends, v.clock[0], v.horizon[0])
    _settle(lanes)


def _settle(lanes: Vector) -> None:
    v, unsettled = lanes.v, lanes.v.unsettled[0] != 0
    with when(unsettled.any(), likely=False):
        lanes.settle(unsettled)
        lanes.timeline.refresh_values(unsettled)
        v.woke[0] |= v.unsettled[0]
        v.unsettled[0] = 0
