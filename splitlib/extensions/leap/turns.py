"""The two kinds of turn in a step: a leap of some channels, and an exact run of the others."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from operator import add, mul

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.clocks import FRESH, IDLE, reschedule, waiting
from splitlib.core.engine.counts import poisson
from splitlib.core.engine.distributions import normal
from splitlib.core.engine.driver import Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.integral import Window
from splitlib.core.engine.lanes.channels import Running
from splitlib.core.engine.lanes.kernel import Steps
from splitlib.core.engine.lanes.memory import NOBODY
from splitlib.core.engine.program import Channel, Program
from splitlib.core.engine.rounding import Firing
from splitlib.core.engine.series import is_divisible
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.engine.tables import tables_of
from splitlib.core.engine.timeline import next_step
from splitlib.extensions.leap.memory import DEPTH, INVOLVED, NAMED, LeapMemory


def everywhere(value: float) -> Variable:
    return Variable(value, WIDTH)


def push(listed: Array, r: Value, condition: Value) -> None:
    """Add to a list that is led by its length, if `condition` holds in some lane."""
    listed[listed[0] + 1] = r
    listed[0] += condition.any().to_int()


@contextmanager
def each(listed: Array) -> Iterator[Value]:
    with tr.span(0, listed[0]) as i:
        yield listed[i + 1]


class Vector:
    """Traces operations on all lanes. `v` is their exact memory, and `p` their plans."""

    def __init__(self, m: LeapMemory, program: Program) -> None:
        self.program, self.tables, self.m = program, tables_of(program), m
        self.run, self.steps = m.exact.run, Steps(m.exact, program)
        self.v, self.p = m.exact.lanes.columns(0, WIDTH, WIDTH), m.plans.columns(0, WIDTH, WIDTH)
        self.scope, self.timeline = self.steps.scope(self.v), self.steps.timeline(self.v)
        self.work = Variable(0)

    def listed(self, row: int) -> AbstractContextManager[Value]:
        return self.m.group.lists.each(tr.known(row))

    @property
    def free(self) -> Value:
        """The lanes that are not within an exact turn."""
        return self.p.busy[0] == 0

    @property
    def in_a_burst(self) -> Value:
        return self.v.jumps[0] < self.p.burst_end[0]

    def assign(self, array: Array, value: Value | int) -> None:
        """Set the first row of an array, in the lanes that are free."""
        array[0] = tr.select(self.free, value, array[0])

    def wanting_a_path(self) -> Value:
        """Return the empty lanes that may start a new path now.

        Paths that leap start together, so that they pass through like states together. This
        affects only the speed, so it need not know of a leap before a path's first exact firing.
        """
        empty, exact = self.v.path[0] == NOBODY, self.m.exact
        has_leaped = (self.p.leaped_at[0] > 0) | (self.p.length[0] > 0.0)
        return empty & ~(has_leaped & ~empty).any() & (exact.started[0] < self.run.n_paths)

    def leaps(self, r: Value) -> Value:
        """Whether a channel leaps in the present step of a free lane."""
        return self.p.level[r] > tr.select(self.free, self.p.depth[0], DEPTH)

    def list_leaps(self, leaping: Value) -> None:
        """List the channels that leap. In free lanes that are not `leaping`, all run exactly."""
        p = self.p
        deepest = tr.select(self.free & ~leaping, p.depth[0], DEPTH)
        self.m.leaping[0] = 0
        with self.listed(NAMED) as r:
            p.level[r] = tr.smaller(p.level[r], deepest)
            push(self.m.leaping, r, self.leaps(r))

    @contextmanager
    def changes(self, r: Value) -> Iterator[tuple[Value, Value]]:
        """Repeat the `with` block for each slot that channel `r` changes, and its amount."""
        slots, amounts = self.m.network.changed.row(r), self.m.network.amounts.row(r)
        with tr.span(0, self.m.network.lengths[r]) as i:
            yield slots[i], amounts[i].reinterpret()

    def propensity(self, r: Value) -> Value:
        """Return a channel's propensity, without a check."""
        return self.evaluate(r, self.scope, lambda shape, own: own.propensity(shape).value)

    def evaluate(self, r: Value, scope: Scope, find: Callable[[Channel, Scope], Value]) -> Value:
        """Return ``find(shape, scope)`` for the formula of channel `r`, on its operands."""
        found = everywhere(0.0)
        self.tables.with_formula(self.m.network, r, scope, lambda *args: found.set(find(*args)))
        return found.get()

    def rates(
        self, r: Value, lanes: Value, may_shorten: Value | bool = False
    ) -> tuple[Value, Value, Value]:
        """Return a channel's propensity and its bound, which are 0 outside the `lanes`.

        Third comes where the window is loose, for the lanes that `may_shorten` it.
        """
        point, bound, loose = everywhere(0.0), everywhere(0.0), everywhere(False)
        window = self.timeline.window([self.timeline.now]) if self.program.signals else None

        def evaluate(shape: Channel, scope: Scope) -> None:
            rate = scope.propensity(shape)
            bound.set(tr.select(lanes, rate.value + 0.0, 0.0))  # the sum turns −0 into 0
            point.set(bound)
            if window and shape.varies:
                highest, is_loose = _bound(scope, shape, window, rate.value)
                integrates = lanes & may_shorten & (self.p.level[r] == 0)  # it did not just leap
                is_loose |= self.run.integrals.is_loose(scope, shape, r, window, integrates)
                loose.set(is_loose & lanes & may_shorten)
                point.set(tr.larger(bound, 0.0))
                bound.set(tr.select(lanes & ~loose, highest, 0.0))
            if rate.overruled is not None:
                self.run.overruled[r] |= (rate.overruled & lanes).mask()

        self.tables.with_formula(self.m.network, r, self.scope, evaluate)
        with tr.when((~is_valid(bound)).any(), likely=False):
            self.v.rate[r] = bound
            tr.finish(Status.INVALID)
        return point.get(), bound.get(), loose.get()

    def fire(self, r: Value, times: Value) -> None:
        """Change the counts by a leap of a channel, which keeps far from the cap."""
        v = self.v
        with self.changes(r) as (slot, amount):
            x = v.state[slot] + amount * times
            v.state[slot], v.highest[0] = tr.smaller(x, self.run.cap), tr.larger(x, v.highest[0])
        self.p.tally[r] += times
        if v.totals:
            v.totals.extra[r] += times

    def post(self, time: Value) -> None:
        """Between turns, give the ledger the weights of a time within the coming turn."""
        if self.run.ledger and self.v.totals:
            between_turns = self.free & (self.v.path[0] != NOBODY)
            with tr.each_lane(between_turns & (time >= self.v.totals.knot[0])) as j:
                self.steps.post(self.v.lane(j), time.lane(j))

    def read_signals(self, time: Value) -> None:
        """Evaluate the rates, from here on, at a time within the step."""
        if self.program.timed:
            self.timeline.move_to(tr.select(self.free, time, self.timeline.now))
            self.timeline.read_signals()


def _bound(scope: Scope, channel: Channel, window: Window, now: Value) -> tuple[Value, Value]:
    """Return a smooth rate's upper bound, unless it is invalid `now`, and if that is too loose."""
    (low, high, _), length = scope.bounds(channel.rate), window.end - window.start
    if channel.blocked is not None:
        blocked = scope.value(channel.blocked) != 0.0
        low, high = tr.select(blocked, 0.0, low), tr.select(blocked, 0.0, high)
    is_tight = (high * (1 - _SPARE_SHARE) - low) * length <= _SPARE_FIRINGS
    # A rate that only touches zero may be below it by a rounding error.
    is_invalid = (now < -1e-9 * tr.larger(-low, high)) | ~(abs(now) < math.inf)
    is_loose = ~is_tight & is_divisible(window.start, window.end)
    return tr.select(is_invalid, now, tr.larger(high, 0.0)), is_loose


_SPARE_FIRINGS, _SPARE_SHARE = 4.0, 0.25
"""A window's bounds on a channel's number of firings may differ by this many, plus this share."""
_DRAWS = 2**31
"""Added to a channel's number, this gives noise that no Poisson process uses."""
_FACTORS, _LONG = 4, 72.0
_NO_LEVEL = -1


def leap(lanes: Vector, coupled: bool, stage: Value) -> None:
    """Fire each leaping channel a Poisson number of times, with its `amount` for the mean.

    The kernel may pause here, and must come back.
    """
    m, v, p = lanes.m, lanes.v, lanes.p
    with tr.loop(lambda: m.place[0] < m.leaping[0]):
        r = m.leaping[m.place[0] + 1]
        if coupled:
            _count_points(lanes, r)
        else:
            u, w = noise.uniforms(lanes.run.seed, v.path[0], r + _DRAWS, 2 * p.turns[0] + stage)
            lanes.fire(r, poisson(p.amount[r], u, lambda u: normal(u, w)))
        if v.totals:
            v.totals.reach[r] += p.amount[r]
        m.place[0] += 1
    m.place[0] = 0
    with lanes.listed(INVOLVED) as s:
        with tr.when((v.state[s] < 0.0).any(), likely=False):
            lanes.run.culprit[0] = v.path[0].lane((v.state[s] < 0.0).mask().lowest_bit())
            tr.finish(Status.OVERDRAWN)


def _count_points(lanes: Vector, r: Value) -> None:
    """Advance a channel along its own Poisson process, and fire it at the points that it passes."""
    v, p, run = lanes.v, lanes.p, lanes.run
    # Between turns every rate is next to zero, so the time until it is due is all operational.
    p.to_next[0] = before = tr.select(lanes.leaps(r), v.due[r] * v.rate[r], 1.0)
    points = v.count[r]
    _pass_blocks(lanes, r)
    advance, left = Variable(p.advance[r]), Variable(p.to_next[0])
    index, count, fired = Variable(v.count[r]), Variable(v.count[r]), everywhere(0.0)
    with tr.loop(lambda: (left < advance).any() & (lanes.work < run.budget)):
        passed = left < advance
        fired.set(tr.select(passed, fired + 1.0, fired))
        advance.set(tr.select(passed, advance - left, advance))
        index.set(index + 1)  # in every lane, so that the next draw need not wait for this one
        left.set(tr.select(passed, noise.gap(run.seed, v.path[0], r, index.get()), left))
        count.set(tr.select(passed, index, count))
        lanes.work.set(lanes.work + 1)
    lanes.fire(r, fired.get())
    done = ~(left < advance).any()
    p.advance[r], v.count[r] = advance, count
    after = tr.select(done, left - advance, left)
    v.due[r] = tr.select(lanes.leaps(r), waiting(after), v.due[r])
    v.rate[r] = tr.select(lanes.leaps(r), FRESH, v.rate[r])
    if v.totals:
        v.totals.reach[r] += after - before
        v.totals.extra[r] -= (v.count[r] - points).to_float()
    tr.finish_if(~done, Status.PAUSED)


def _pass_blocks(lanes: Vector, r: Value) -> None:
    """Take most of a long leap in blocks of points, whose gaps add up to one logarithm per lane."""
    run, block, passed = lanes.run, _FACTORS * WIDTH, everywhere(0.0)
    with tr.each_lane(lanes.p.advance[r] > _LONG) as j:
        lane, advance = lanes.v.lane(j), lanes.p.advance.lane(j)
        to_next = lanes.p.to_next.lane(j)
        going, points = Variable(True), Variable(0.0)
        with tr.loop(lambda: going & (advance[r] > _LONG) & (lanes.work < run.budget)):
            first = tr.lane_numbers(WIDTH) + lane.count[r] + 1
            factors = (
                noise.uniforms(run.seed, lane.path[0], r, first + i)[0]
                for i in range(0, block, WIDTH)
            )
            length = to_next[0] + noise.exponential(reduce(mul, factors)).fold(add)
            going.set(length < advance[r])
            with tr.when(going, likely=True):  # the block's last point is then due at once
                advance[r], to_next[0] = advance[r] - length, 0.0
                lane.count[r] += block
                points.set(points + float(block))
            lanes.work.set(lanes.work + 1)
        passed.set(tr.select(tr.lane_numbers(WIDTH) == j, points, passed))
    lanes.fire(r, passed.get())


def run_exactly(lanes: Vector) -> None:
    """Run the channels that do not leap, as the lane engine does, until each lane's `horizon`.

    Once the lanes that are done have waited long enough, the others are left `busy`.
    The kernel may pause here, and must come back.
    """
    m, v, p, steps = lanes.m, lanes.v, lanes.p, lanes.steps
    in_use, all_exact = v.path[0] != NOBODY, p.length[0] == 0.0
    could_work = in_use | lanes.wanting_a_path()
    steps.channels.invalidate()
    going = Variable(True)
    with tr.loop(going.get):
        lanes.work.set(lanes.work + 1)
        tr.finish_if(lanes.work > lanes.run.budget, Status.PAUSED)
        # Where nothing leaps, the turn ends at a loose window, which the next plan shortens.
        now = v.clock[0]
        window = lanes.timeline.window([now], all_exact & (p.depth[0] == 0))
        coming = steps.channels.update(v, lanes.scope, window, _running(lanes))
        horizon = tr.select(coming.loose, now, p.horizon[0])
        busy = (now < horizon) & (coming.due[0] < horizon)
        fires = busy & (m.waited[0] < m.patience)
        v.fired[0] = tr.select(fires, coming.who[0], NOBODY)
        due = tr.select(fires, coming.due[0], math.inf)
        steps.note_rounding(v, Firing([now], [due], [due], due), horizon)
        v.clock[0] = now = tr.select(fires, coming.due[0], tr.select(busy, now, horizon))
        p.horizon[0] = horizon
        _record(lanes, all_exact)
        going.set(fires.any())
        with tr.when(going):
            m.rounds[0] += in_use.count()
            m.waited[0] += (could_work & ~busy).count()
            if lanes.program.timed:
                lanes.timeline.move_to(tr.select(fires, now, lanes.timeline.now))
            steps.fire(v)
            steps.draw(v)
            p.horizon[0] = tr.select(all_exact & ~lanes.in_a_burst, now, horizon)
            _end_where_the_future_changes(lanes, fires)
    p.busy[0] = (v.clock[0] < p.horizon[0]).to_int()
    with each(m.running) as r:
        idle = tr.select(lanes.free, IDLE, v.rate[r])
        due = reschedule(v.due[r], v.rate[r], idle, v.clock[0])
        if lanes.program.signals:
            left = tr.larger(steps.left(v, v.clock[0], r), 2.0**-200)
            due = tr.select(idle != v.rate[r], left * (1 / IDLE), due)
        v.due[r], v.rate[r] = due, idle


def _running(lanes: Vector) -> Running:
    """A channel runs at its own level, in a turn that is not over."""
    level = tr.select(lanes.v.clock[0] < lanes.p.horizon[0], lanes.p.depth[0], _NO_LEVEL)
    return lambda r: lanes.p.level[r] == level


def _record(lanes: Vector, all_exact: Value) -> None:
    """A burst goes on past the ends of steps, so it takes its own samples, and posts its ledger."""
    v = lanes.v
    time = tr.select(all_exact & (lanes.p.depth[0] == 0), v.clock[0], -math.inf)
    lanes.steps.pass_knots(v, time)
    with tr.each_lane(time > v.deadline[0]) as j:
        lanes.steps.sample(v.lane(j), time.lane(j))


def _end_where_the_future_changes(lanes: Vector, fired: Value) -> None:
    p, timeline = lanes.p, lanes.timeline
    if lanes.program.events:
        ends = fired & timeline.look(fired)
        p.horizon[0] = tr.select(ends, lanes.v.clock[0], p.horizon[0])
        p.cause[0] = tr.select(ends, lanes.v.fired[0], p.cause[0])
    if lanes.program.alarms_follow_counts:
        moved = tr.select(fired, next_step(timeline.program, timeline.scope), math.inf)
        p.horizon[0] = tr.smaller(moved, p.horizon[0])
        timeline.m.alarm[0] = tr.smaller(moved, timeline.m.alarm[0])
