"""The leap kernel: a vector of paths, each at its own time, goes through the phases of a step.

A path whose exact turn is long does not hold up the others. It stays *busy* while they go through
the other phases, which leave it untouched, and then its turn goes on.
"""

import math

from splitlib.core.compiler import Value, trace as tr
from splitlib.core.engine.driver import Status
from splitlib.core.engine.lanes.memory import NOBODY
from splitlib.core.engine.program import Program
from splitlib.core.engine.rounding import FAST, RACING, TIED, TIMED
from splitlib.core.engine.sizes import WIDTH
from splitlib.extensions.leap import turns
from splitlib.extensions.leap.boundary import ROUNDING, Boundary
from splitlib.extensions.leap.memory import LeapMemory, changed_by_a_step, may_turn_back
from splitlib.extensions.leap.safety import Safety
from splitlib.extensions.leap.turns import Vector, each, everywhere, push

PLAN, FIRST_LEAP, EXACT_TURN, SECOND_LEAP = range(4)
_EARLY = 0.5 - math.sqrt(1 / 12)
"""The two leaps read a rate that varies in time at Gauss's points, this far in from each end."""


class Kernel(Vector):
    """Traces the kernel. All of its state is in memory, so it can pause within a phase."""

    def __init__(self, m: LeapMemory, program: Program, coupled: bool) -> None:
        super().__init__(m, program)
        self.safety, self.boundary = Safety(self), Boundary(self)
        with tr.loop(lambda: self.work < self.run.budget):
            self.work.set(self.work + 4)
            with tr.when(m.phase[0] == PLAN):
                self.plan()
            with tr.when((m.phase[0] == FIRST_LEAP) | (m.phase[0] == SECOND_LEAP)):
                turns.leap(self, coupled, m.phase[0] >> 1)
                with tr.when(m.phase[0] == FIRST_LEAP):
                    self.after_first_leap()
                m.phase[0] = tr.select(m.phase[0] == FIRST_LEAP, EXACT_TURN, PLAN)
            with tr.when(m.phase[0] == EXACT_TURN):
                with tr.when(m.running[0] > 0):
                    turns.run_exactly(self)
                self.after_exact_turn()
        tr.finish(Status.PAUSED)

    def plan(self) -> None:
        """Give each lane that is not busy a step with leaps, or a burst of exact firings."""
        m, p, v = self.m, self.p, self.v
        furthest = self.boundary.cross()
        now, end = p.now[0], p.end[0]
        self.read_signals(now)
        length = self.choose((now < end) & self.free & ~self.in_a_burst)
        whole = (length == 0.0) | (length == end - now)
        self.note_rounding(~whole & (length < now * ROUNDING), length)
        horizon = tr.select(self.in_a_burst, furthest, tr.select(whole, end, now + length))
        self.assign(p.length, length)
        self.assign(p.horizon, horizon)
        self.assign(p.cause, NOBODY)
        self.assign(v.clock, now)
        m.running[0], m.waited[0] = 0, 0
        m.steps[0] += (v.path[0] != NOBODY).count()
        with tr.span(0, len(self.program.channels)) as r:
            push(m.running, r, (v.clock[0] < p.horizon[0]) & (p.level[r] == p.depth[0]))
        if may_turn_back(self.program):
            with tr.when(m.leaping[0] > 0):
                self.copy_state(length > 0.0, back=False)
        self.post(now + _EARLY * length)
        self.read_signals(now + _EARLY * length)
        with each(m.leaping) as r:
            if self.program.signals:
                p.first[r] = self.leaping_rate(r)
            self.set_leap(r, p.first[r], 0.5 * length)
        m.phase[0] = FIRST_LEAP

    def note_rounding(self, lanes: Value, length: Value) -> None:
        """In a step too short for the clock, what leaps is fast, and ties with all the rest."""
        with tr.when(lanes.any(), likely=False):
            now, end, notes = self.p.now[0], self.p.end[0], self.run.rounding.flags
            horizon = now + length
            timed = lanes & (now < horizon) & (horizon < end) & (end - horizon <= 2.0 * length)
            with tr.span(0, len(self.program.channels)) as r:
                notes[r] |= TIED
            with each(self.m.leaping) as r:
                notes[r] |= (timed.any().to_int() * TIMED) | FAST | RACING

    def choose(self, choosing: Value) -> Value:
        """Ask the safety rule, in some lanes. Return the length of each step with leaps, or 0.

        Where it refuses, a burst begins, unless the step is only a sliver that rounding has left.
        """
        p, length = self.p, everywhere(0.0)
        with tr.when(choosing.any()):
            remaining = p.end[0] - p.now[0]
            length.set(self.safety.plan(choosing, remaining))
            refused = choosing & (length == 0.0) & (remaining > p.now[0] * ROUNDING)
            p.turns[0] += (refused | (length > 0.0)).to_int()
            p.leaped_at[0] = tr.select(length > 0.0, self.v.jumps[0], p.leaped_at[0])
            p.burst_end[0] = tr.select(refused, self.safety.burst_end(), p.burst_end[0])
            outermost = (length > 0.0) & (p.depth[0] == 0)
            p.leaps[0] += outermost.to_int()
            p.leap_time[0] += tr.select(outermost, length, 0.0)
        self.list_leaps(length > 0.0)
        return length.get()

    def set_leap(self, r: Value, rate: Value, time: Value) -> None:
        p, time = self.p, tr.select(self.leaps(r), time, 0.0)
        p.advance[r] = p.amount[r] = tr.larger(rate, 0.0) * time

    def leaping_rate(self, r: Value) -> Value:
        return self.rates(r, self.leaps(r))[0]

    def after_first_leap(self) -> None:
        """Note how the leap has changed the rates."""
        p = self.p
        with each(self.m.leaping) as r:
            self.assign(p.change.at(r), self.leaping_rate(r) - p.first[r])
        self.read_signals(p.now[0])

    def after_exact_turn(self) -> None:
        """Prepare the second leap, in the lanes whose turn is over."""
        m, p = self.m, self.p
        start, end, half = p.now[0], p.horizon[0], tr.select(self.free, 0.5 * p.length[0], 0.0)
        cut = end < start + p.length[0] * (1 - 1e-9) - end * ROUNDING  # by an event
        rest = tr.select(cut, (end - start) - half, half)
        self.assign(p.now, end)
        self.list_leaps(half > 0.0)
        with tr.when(m.leaping[0] > 0):
            late = tr.select(half > 0.0, start + (1 - _EARLY) * (half + rest), end)
            self.post(late)
            self.read_signals(late)
            self.repeat_cause(-1.0)  # the state after it has lasted no time
            with each(m.leaping) as r:
                self.set_leap(r, self.leaping_rate(r) + p.change[r], tr.larger(rest, 0.0))
            self.repeat_cause(1.0)
            unsafe = (~self.safety.allows() | (rest < 0.0)) & (half > 0.0)
            with tr.when(unsafe.any(), likely=False):
                with each(m.leaping) as r:
                    p.advance[r] = tr.select(unsafe, 0.0, p.advance[r])
                    p.amount[r] = tr.select(unsafe, 0.0, p.amount[r])
                if may_turn_back(self.program):
                    shorter = tr.select((rest < 0.0) & (end > start), 1.25 * (end - start), half)
                    self.turn_back(unsafe, start, shorter)
                else:
                    self.go_down(unsafe, start + half)
        m.phase[0] = SECOND_LEAP

    def turn_back(self, lanes: Value, start: Value, limit: Value) -> None:
        """Take a step back, to make it again no longer than `limit`."""
        p = self.p
        self.copy_state(lanes, back=True)
        p.now[0] = tr.select(lanes, start, p.now[0])
        p.limit[0] = tr.select(lanes, limit, p.limit[0])

    def go_down(self, lanes: Value, middle: Value) -> None:
        """Let shorter steps, one level down, take the place of the second leap."""
        with tr.each_lane(lanes) as j:
            p = self.p.lane(j)
            p.outer_end[p.depth[0]], p.end[0], p.now[0] = p.end[0], p.now[0], middle.lane(j)
            p.depth[0] += 1

    def repeat_cause(self, times: float) -> None:
        with tr.each_lane(self.p.cause[0] != NOBODY) as j:
            with self.changes(self.p.cause[0].lane(j)) as (slot, by):
                self.v.state.lane(j)[slot] += by * times

    def copy_state(self, lanes: Value, back: bool) -> None:
        """In some lanes, keep all that a step changes, or go `back` to what was kept."""
        kept = self.m.kept.rows(WIDTH, WIDTH)
        for array, rows in changed_by_a_step(self.program, self.v, self.p):
            store, kept = kept.like(array), kept.at(rows)
            source, target = (store, array) if back else (array, store)
            with tr.span(0, rows) as i:
                target[i] = tr.select(lanes, source[i], target[i])
