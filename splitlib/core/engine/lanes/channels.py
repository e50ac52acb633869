"""What a step does to the channels: by code for each, or for a larger network, by a loop."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.engine.clocks import FRESH, IDLE, reschedule, waiting
from splitlib.core.engine.driver import Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.integral import Wait, Window
from splitlib.core.engine.lanes.memory import NOBODY, LaneMemory, Lanes, Loops
from splitlib.core.engine.program import Channel, Program
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.engine.tables import tables_of

Running = Callable[[Value | int], Value] | None
"""Tells in which lanes a channel runs. In the others it keeps its place, as if its rate were 0."""


class Next:
    """Finds each group's next firing, as the channels are brought up to date."""

    def __init__(self, m: LaneMemory, v: Lanes, window: Window | None, running: Running) -> None:
        self.run, self.in_use, self.running = m.run, v.path[0] != NOBODY, running
        self.speed, self.window = v.speed, window
        never = tr.opaque(tr.broadcast(tr.known(math.inf), WIDTH))  # or a minimum becomes a choice
        self.due = [Variable(never) for _ in range(m.groups)]
        self.who = [Variable(NOBODY, WIDTH) for _ in range(m.groups)]
        self.loose, self.valid = Variable(False, WIDTH), Variable(True, WIDTH)

    def wait(
        self, r: Any, group: Any, channel: Channel, scope: Scope, old: Wait, now: Value
    ) -> Wait:
        """Return a channel's new rate and when it is due, and keep what else that has to tell."""
        runs = self.running(r) if self.running else self.in_use
        speed = self.speed[r] if self.speed else None
        if self.window and channel.varies:
            its_turn = runs & (self.window.group == tr.known(group).to_float())
            pace = tr.select(its_turn, 1.0 if speed is None else speed, 0.0)
            rate, due = self.run.integrals.follow(scope, channel, r, self.window, pace, old, now)
            new = rate.value
            self.loose.set(self.loose | rate.loose)
        else:
            rate = scope.propensity(channel).at_speed(speed)
            value = tr.select(runs, rate.value, 0.0) if self.running else rate.value
            new = tr.broadcast(value + IDLE, WIDTH)
            due = reschedule(old.due, old.rate, new, now)
        if rate.overruled is not None:
            self.run.overruled[r] |= (rate.overruled & runs).mask()
        return Wait(new, due)

    def offer(self, g: int, r: Value | int, due: Value) -> None:
        self.who[g].set(tr.select(due < self.due[g], r, self.who[g]))
        self.due[g].set(tr.smaller(due, self.due[g]))

    def checked(self) -> "Next":
        tr.finish_if((~self.valid & self.in_use).any(), Status.INVALID)
        return self


class Unrolled:
    """Without a branch. A new gap waits in `draw` for the update.

    Where it can, it adds a masked amount, since without AVX-512 a choice of two values costs more.
    """

    def __init__(self, m: LaneMemory, program: Program) -> None:
        self.m, self.channels, self.drawn = m, program.channels, program.drawn

    def update(
        self, v: Lanes, scope: Scope, window: Window | None, running: Running = None
    ) -> Next:
        """Bring every channel's rate, and the time at which it is due, up to date."""
        fired, fresh, now = v.fired[0], v.draw[0], [v.clock[g] for g in range(self.m.groups)]
        coming = Next(self.m, v, window, running)
        for r, (channel, g) in enumerate(zip(self.channels, self.m.group_of, strict=True)):
            hit = fired == r
            old = Wait(tr.select(hit, FRESH, v.rate[r]), tr.select(hit, fresh, v.due[r]))
            new, due = coming.wait(r, g, channel, scope, old, now[g])
            if not self.m.safe[r]:
                coming.valid.set(coming.valid & is_valid(new))
            v.rate[r], v.due[r] = new, due
            coming.offer(g, r, due)
        return coming.checked()

    def invalidate(self) -> None:
        """Note that any rate may have changed. Here all are updated anyway."""

    def count(self, v: Lanes) -> Value:
        """Count a point of the chosen channel, and return the number of its next gap."""
        fired, index = v.fired[0], tr.broadcast(tr.known(0), WIDTH)
        for r in range(len(self.channels)):
            v.count[r] = count = v.count[r] + (fired == r).to_int()
            index |= tr.select(fired == r, count, 0)
        return index

    def give(self, v: Lanes, gap: Value, reach: Array | None) -> None:
        """Start the chosen channel on its next gap, and add that to any `reach`."""
        v.draw[0] = waiting(gap)
        if reach:
            for r in range(len(self.channels)):
                reach[r] += tr.select(v.fired[0] == r, gap, 0.0)

    def apply(self, v: Lanes, fired: Value) -> None:
        counts: dict[int, Value] = {}
        for r, channel in enumerate(self.channels):
            for slot, by in channel.change:
                before = counts[slot] if slot in counts else v.state[slot]
                counts[slot] = before - tr.select(fired == r, float(-by), 0.0)
        growing = {slot for channel in self.channels for slot, by in channel.change if by > 0}
        growing.update(*self.drawn.values())
        highest = v.highest[0]
        for slot, x in counts.items():
            v.state[slot] = tr.smaller(x, self.m.run.cap) if slot in growing else x
            highest = tr.larger(x, highest) if slot in growing else highest
        v.highest[0] = highest


class Looped:
    """The same for one vector of lanes, by way of the tables, with updates only where needed."""

    def __init__(self, m: LaneMemory, program: Program, loops: Loops) -> None:
        self.m, self.loops, self.tables, words = m, loops, tables_of(program), loops.words
        self.stale, self.affected = loops.stale.rows(words, 1), loops.affected.rows(words, words)

    def update(
        self, v: Lanes, scope: Scope, window: Window | None, running: Running = None
    ) -> Next:
        coming = Next(self.m, v, window, running)

        def update(r: Value, shape: Channel, own: Scope) -> None:
            g, old = self.m.group[r] if self.m.groups > 1 else 0, Wait(v.rate[r], v.due[r])
            v.rate[r], v.due[r] = coming.wait(r, g, shape, own, old, v.clock[g])

        with tr.span(0, self.loops.words) as word, tr.each_bit(self.loops.stale[word]) as bit:
            r = (word << 6) + bit
            self.tables.with_formula(self.loops.network, r, scope, partial(update, r))
            coming.valid.set(coming.valid & is_valid(v.rate[r]))
        self.stale[0] = 0
        for g in range(self.m.groups):
            self.search(v, g, coming)
        return coming.checked()

    def search(self, v: Lanes, g: int, coming: Next) -> None:
        """Offer a group's channels two at a time, since each offer must wait for the last."""
        members = self.loops.members.row(tr.known(g))
        count = members[-1]
        with tr.span(0, (count + 1) >> 1) as i:
            a, b = members[2 * i], members[tr.smaller(2 * i + 1, count - 1)]
            coming.offer(g, tr.select(v.due[b] < v.due[a], b, a), tr.smaller(v.due[b], v.due[a]))

    def invalidate(self) -> None:
        self.stale[0] = self.loops.everything.rows(self.loops.words, 1)[0]

    def count(self, v: Lanes) -> Value:
        with tr.each_lane(v.fired[0] != NOBODY) as j:
            lane = v.lane(j)
            lane.index[0] = lane.count[lane.fired[0]] = lane.count[lane.fired[0]] + 1
            self.stale[0] |= self.affected[lane.fired[0]]
        return v.index[0]

    def give(self, v: Lanes, gap: Value, reach: Array | None) -> None:
        v.draw[0] = waiting(gap)
        with tr.each_lane(v.fired[0] != NOBODY) as j:
            lane, r = v.lane(j), v.fired.lane(j)[0]
            lane.due[r], lane.rate[r] = lane.draw[0], FRESH
            if reach:
                reach.lane(j)[r] += lane.draw[0] * FRESH

    def apply(self, v: Lanes, fired: Value) -> None:
        with tr.each_lane(fired != NOBODY) as j:
            lane = v.lane(j)
            for slot, amount in self.tables.changes(self.loops.network, lane.fired[0]):
                x = lane.state[slot] + amount
                lane.state[slot] = tr.smaller(x, self.m.run.cap)
                lane.highest[0] = tr.larger(x, lane.highest[0])
