"""The leap kernel: a vector of paths, each at its own time, goes through the phases of a step."""

import math

from splitlib.core.compiler import Value, trace as tr
from splitlib.core.engine.driver import Status
from splitlib.core.engine.lanes.memory import NOBODY
from splitlib.core.engine.program import Program
from splitlib.core.engine.sizes import WIDTH
from splitlib.extensions.leap import turns
from splitlib.extensions.leap.memory import VARYING, LeapMemory, changed_by_a_step, may_turn_back
from splitlib.extensions.leap.safety import Safety
from splitlib.extensions.leap.turns import Vector, each, everywhere, push

PLAN, FIRST_LEAP, EXACT_TURN, SECOND_LEAP = range(4)
ROUNDING = 1e-14
"""Times that differ by this share of themselves are taken to be one."""
_EARLY = 0.5 - math.sqrt(1 / 12)
"""The two leaps read a rate that varies in time at Gauss's points, this far in from each end."""


class Kernel(Vector):
    """Traces the kernel. All of its state is in memory, so it can pause within a phase."""

    def __init__(
        self, m: LeapMemory, program: Program, safe: tuple[bool, ...], coupled: bool
    ) -> None:
        super().__init__(m, program, safe)
        self.safety = Safety(self)
        with tr.loop(lambda: self.work < self.run.budget):
            self.work.set(self.work + 4)
            with tr.when(m.phase[0] == PLAN):
                self.plan()
            with tr.when((m.phase[0] == FIRST_LEAP) | (m.phase[0] == SECOND_LEAP)):
                turns.leap(self, coupled, m.phase[0] >> 1)
                tr.either(m.phase[0] == FIRST_LEAP, self.after_first_leap, self.after_second_leap)
            with tr.when(m.phase[0] == EXACT_TURN):
                with tr.when(m.running[0] > 0):
                    turns.run_exactly(self)
                self.after_exact_turn()
        tr.finish(Status.PAUSED)

    def plan(self) -> None:
        m, p = self.m, self.p
        with tr.loop(lambda: (m.depth[0] > 0) & ~(p.now[m.depth[0]] < p.end[m.depth[0]]).any()):
            m.depth[0] -= 1
        depth = m.depth[0]
        with tr.when(depth == 0):
            with tr.when(~(self.v.path[0] != NOBODY).any()):
                self.refill()
            self.between_steps()
        now, end = p.now[depth], p.end[depth]
        self.read_signals(now)
        p.turns[0] += (now < end).to_int()
        p.steps[0] += (self.v.path[0] != NOBODY).to_int()
        p.length[0] = length = self.safety.plan(now < end, end - now)
        leaping = (length > 0.0) & (depth == 0)
        p.leaps[0] += leaping.to_int()
        p.leap_time[0] += tr.select(leaping, length, 0.0)
        whole = (length == 0.0) | (length == end - now)
        self.v.clock[0], p.horizon[0] = now, tr.select(whole, end, now + length)
        with tr.when((~whole & (length < now * ROUNDING)).any(), likely=False):
            self.run.stalls[m.leaping[1]] += 1
        p.burst[0] = self.safety.burst(length > 0.0)
        m.running[0], p.cause[0] = 0, NOBODY
        with tr.span(0, len(self.program.channels)) as r:
            push(m.running, r, (now < end) & (p.level[r] == depth))
        if may_turn_back(self.program):
            self.copy_state(back=None)
        self.post(now + _EARLY * length)
        self.read_signals(now + _EARLY * length)
        with each(m.leaping) as r:
            if self.program.signals:
                p.first[r], p.first_bound[r] = self.leaping_rates(r)
            self.set_leap(r, p.first[r], p.first_bound[r], 0.5 * length)
        m.phase[0] = FIRST_LEAP

    def set_leap(self, r: Value, rate: Value, bound: Value, time: Value) -> None:
        p, time = self.p, tr.select(self.leaps(r), time, 0.0)
        p.advance[r] = p.amount[r] = tr.larger(rate, 0.0) * time
        if self.program.signals:
            p.advance[r] = p.bound[r] = tr.larger(bound * time, p.amount[r])

    def leaping_rates(self, r: Value) -> tuple[Value, Value]:
        return self.rates(r, self.leaps(r))[:2]

    def after_first_leap(self) -> None:
        """Note how the leap has changed the rates."""
        p = self.p
        with each(self.m.leaping) as r:
            rate, bound = self.leaping_rates(r)
            p.change[r], p.bound_change[r] = rate - p.first[r], bound - p.first_bound[r]
        self.read_signals(p.now[self.m.depth[0]])
        self.m.phase[0] = EXACT_TURN

    def after_exact_turn(self) -> None:
        """Prepare the second leap. Where that is not safe, shorter steps will take its place."""
        m, p, depth = self.m, self.p, self.m.depth[0]
        start, end, half = p.now[depth], p.horizon[0], 0.5 * p.length[0]
        cut = end < start + p.length[0] * (1 - 1e-9) - end * ROUNDING  # by an event
        rest = tr.select(cut, (end - start) - half, half)
        p.now[depth] = p.now[depth + 1] = p.end[depth + 1] = end
        with tr.when(m.leaping[0] > 0):
            self.post(start + (1 - _EARLY) * (half + rest))
            self.read_signals(start + (1 - _EARLY) * (half + rest))
            self.repeat_cause(-1.0)  # the state after it has lasted no time
            with each(m.leaping) as r:
                rate, bound = self.leaping_rates(r)
                rate, bound = rate + p.change[r], bound + p.bound_change[r]
                self.set_leap(r, rate, bound, tr.larger(rest, 0.0))
            self.repeat_cause(1.0)
            unsafe = (~self.safety.allows() | (rest < 0.0)) & (half > 0.0)
            with tr.when(unsafe.any(), likely=False):
                with each(m.leaping) as r:
                    p.advance[r] = tr.select(unsafe, 0.0, p.advance[r])
                    p.amount[r] = tr.select(unsafe, 0.0, p.amount[r])
                if may_turn_back(self.program):
                    self.copy_state(back=unsafe)
                    shorter = tr.select((rest < 0.0) & (end > start), 1.25 * (end - start), half)
                    p.now[0], p.limit[0] = (
                        tr.select(unsafe, start, end),
                        tr.select(unsafe, shorter, math.inf),
                    )
                else:
                    p.now[depth + 1] = tr.select(unsafe, start + half, end)
        m.phase[0] = SECOND_LEAP

    def repeat_cause(self, times: float) -> None:
        with tr.each_lane(self.p.cause[0] != NOBODY) as j:
            state = self.v.state.lane(j)

            def add(slot: Value, by: Value) -> None:
                state[slot] += by * times

            self.changes(self.p.cause[0].lane(j), add)

    def after_second_leap(self) -> None:
        self.m.depth[0] += 1  # the next plan comes back up, if no lane has work down there
        self.m.phase[0] = PLAN

    def copy_state(self, back: Value | None) -> None:
        """Keep all that a step changes, or in some lanes, go `back` to what was kept."""
        kept = self.m.kept.rows(WIDTH, WIDTH)
        for array, rows in changed_by_a_step(self.program, self.v, self.p):
            store, kept = kept.like(array), kept.at(rows)
            with tr.span(0, rows) as i:
                if back is None:
                    store[i] = array[i]
                else:
                    array[i] = tr.select(back, store[i], array[i])

    def between_steps(self) -> None:
        """Execute events, take the samples that are due, and find where each lane's step ends."""
        v, p, now = self.v, self.p, self.p.now[0]
        if self.program.timed:
            in_use = v.path[0] != NOBODY
            self.timeline.move_to(now)
            v.timing.woke[0] = (
                in_use & ((now >= v.timing.alarm[0]) | (v.timing.woke[0] != 0))
            ).to_int()
            self.timeline.look(in_use)
            self.timeline.wake(lambda: None)
        p.step[0] = self.whole_steps(now).to_int()
        past = (now.reinterpret() + 1).reinterpret()  # the next double
        past = tr.select(self.timeline.events.stopped(), math.inf, past)
        with tr.each_lane((past > v.deadline[0]) & (v.path[0] != NOBODY)) as j:
            with tr.when(self.steps.sample(v.lane(j), past.lane(j))):
                self.end(j)
        # An output time is a whole step but for rounding, and takes its place.
        coming, going = (p.step[0] + 1).to_float(), v.path[0] != NOBODY
        at_an_output = self.whole_steps(v.deadline[0]) <= coming
        end = tr.select(at_an_output, v.deadline[0], self.run.start + coming * self.run.h)
        if self.program.timed:
            end = tr.smaller(self.next_alarm(going), end)
        # A step that was taken back is limited, but by no less than the clock can tell apart.
        limited = now + tr.larger(p.limit[0], now * ROUNDING)
        end = tr.select(going, tr.smaller(limited, end), now)
        p.stretch[0] = tr.select(end != p.end[0], end - now, p.stretch[0])
        p.end[0], p.limit[0] = end, math.inf

    def whole_steps(self, time: Value) -> Value:
        """Count those up to a time, which may fall short of the last by a rounding error."""
        return tr.floor((time * (1 + ROUNDING) - self.run.start) / self.run.h * (1 + 2e-9))

    def next_alarm(self, going: Value) -> Value:
        """Return each lane's alarm, which is now if its window must first be shortened."""
        loose = everywhere(False)
        if self.program.signals:
            self.read_signals(self.p.now[0])
            with self.listed(VARYING) as r:
                loose.set(loose | self.rates(r, going, True)[2])
            self.v.timing.woke[0] = loose.to_int()
        return self.timeline.next_alarm(loose.get())

    def end(self, j: Value) -> None:
        m, lane, plan = self.m, self.v.lane(j), self.p.lane(j)
        self.steps.post(lane, 2.0 * plan.now[0])  # which is past the last knot
        with tr.span(0, len(self.program.channels)) as r:
            m.leaped[lane.place[0]] += plan.tally[r]
            m.firings[2 * r] += lane.count[r].to_float()
            m.firings[2 * r + 1] += plan.tally[r]
        if lane.live:
            for i, counter in enumerate([plan.step, plan.turns, plan.leaped_at]):
                self.steps.saved(lane)["steps"][i] = counter[0].to_float()
        self.steps.end(lane, [plan.now[0]])

    def refill(self) -> None:
        """Start new paths in all lanes at once, so that they pass through like states together."""
        p = self.p
        with tr.span(0, WIDTH) as j:
            self.steps.start(self.v.lane(j))
        self.steps.first_gaps(self.v)
        p.step[0], p.turns[0], p.now[0], p.limit[0] = 0, 0, self.run.start, math.inf
        p.leaped_at[0], p.end[0] = 0, self.run.start
        with tr.span(0, len(self.program.channels)) as r:
            p.level[r], p.tally[r] = 0, 0.0
        if self.v.live:
            with tr.span(0, WIDTH) as j, tr.when(self.steps.goes_on(self.v.lane(j))):
                self.load(j)

    def load(self, j: Value) -> None:
        lane, plan = self.v.lane(j), self.p.lane(j)
        self.steps.load(lane)
        plan.now[0] = plan.end[0] = lane.clock[0]
        for i, counter in enumerate([plan.step, plan.turns, plan.leaped_at]):
            counter[0] = self.steps.saved(lane)["steps"][i].to_int()
