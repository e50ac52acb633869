"""The lane kernel for a model with events, or with rates that depend on time.

An alarm takes up a step, in which the lane fires nothing. Events are executed one lane at a time.
"""

import math
from collections.abc import Callable

from splitlib.compiler.trace import Value, Variable, each_lane, larger, select, smaller, when
from splitlib.engine import events
from splitlib.engine.lanes.kernel import Kernel
from splitlib.engine.lanes.memory import NOBODY, Lanes, Timing
from splitlib.engine.timeline import Timeline


def _timing(v: Lanes) -> Timing:
    assert v.timing is not None
    return v.timing


class TimedKernel(Kernel):
    def stages(self) -> list[Callable[[Lanes], None]]:
        return [self.settle, *super().stages()]  # first, since the kernel may pause inside it

    def timeline(self, v: Lanes) -> Timeline:
        return Timeline(self.program, _timing(v).alarms, self.scope(v))

    def settle(self, v: Lanes) -> None:
        """Execute the events that are due, and set new alarms."""
        timing, timeline = _timing(v), self.timeline(v)
        in_use = v.path[0] != NOBODY
        triggered = events.newly_triggered(self.program, timing.agenda, self.scope(v), in_use)
        woke = (timing.woke[0] != 0) | triggered
        with when(woke.any() | timeline.follows_counts):
            if self.program.events:
                timing.woke[0] = woke.to_int()
                with each_lane(woke) as j:
                    self.execute(v.lane(j))
            timeline.refresh(woke)
            self.channels.invalidate()
            timing.woke[0] = 0

    def execute(self, lane: Lanes) -> None:
        timing, scope = _timing(lane), self.scope(lane)
        events.Events(
            self.program, self.run, timing.agenda, scope, lane.path[0], timing.jumps, lane.highest
        ).settle()

    def choose(self, v: Lanes) -> None:
        timeline, in_use = self.timeline(v), v.path[0] != NOBODY
        now = [v.clock[g] for g in self.groups]
        coming = self.channels.update(v, timeline.scope, timeline.window())
        who, later, time = self.clocks.advance(now, coming.due, coming.who)
        alarm = select(in_use, timeline.next_alarm(coming.loose), math.inf)
        wakes = in_use & ~(time < alarm)
        clocks = [Variable(clock) for clock in later]
        with when(wakes.any() | (len(clocks) == 1)):  # one clock costs less than a branch
            for clock, stopped in zip(clocks, self.clocks.at(alarm, now, coming.due), strict=True):
                clock.set(select(wakes, stopped, clock))
        time = smaller(alarm, time)
        v.fired[0], _timing(v).woke[0] = select(wakes, NOBODY, who), wakes.to_int()
        timeline.move_to(select(in_use, larger(time, timeline.now), 0.0))
        self.move_on(v, [clock.get() for clock in clocks], time)

    def fire(self, v: Lanes) -> None:
        timing, chosen, fired, next_mark = _timing(v), v.fired[0], v.fired[0], self.renew(v)
        self.timeline(v).read_signals()
        for r, channel in enumerate(self.program.channels):
            if channel.varies:
                kept = timing.mark[r] * v.rate[r] < self.scope(v).propensity(channel).value
                fired = select((chosen == r) & ~kept, NOBODY, fired)
                timing.mark[r] = select(chosen == r, next_mark, timing.mark[r])
        self.channels.apply(v, fired)
        timing.jumps[0] = select(fired == NOBODY, timing.jumps[0], timing.jumps[0] + 1)

    def jumps(self, lane: Lanes) -> Value:
        return _timing(lane).jumps[0]

    def refill(self, lane: Lanes) -> None:
        super().refill(lane)
        timing = _timing(lane)
        timing.jumps[0], timing.woke[0] = 0, (lane.path[0] != NOBODY).to_int()
        self.timeline(lane).reset()
        events.reset(self.program, timing.agenda)
