"""What time does to a path: alarms, at which a rate steps, and windows, for rates that vary.

A rate that varies continuously is simulated by thinning (Lewis and Shedler, Nav. Res. Logist. Q.
26 (1979), 403–413). Its channel runs at an upper bound for a window of time, and a point of its
Poisson process fires if the point's mark, times the bound, is below the rate. Windows are
intervals [jw, (j + 1)w], for w a power of two. One is halved while some channel's bounds are too
far apart, and the next is doubled where it can be. Neither depends on the output times, so nearby
paths, such as an exact and a split one, mostly share their windows.
"""

import math
from dataclasses import dataclass

from splitlib.compiler.memory import Memory, floats
from splitlib.compiler.trace import (
    Array,
    Value,
    Variable,
    broadcast,
    intrinsic,
    known,
    larger,
    select,
    smaller,
    span,
)
from splitlib.engine.formulas import Scope, Window
from splitlib.engine.intervals import Interval
from splitlib.engine.program import Program


@dataclass(frozen=True)
class Alarms(Memory):
    """Each array has a column for each path under way."""

    alarm: Array  # when the path must next wake up
    start: Array  # of the present window, which ends at the alarm
    width: Array  # w

    @classmethod
    def of(cls, columns: int) -> "Alarms":
        return cls(floats(columns, fill=math.inf), floats(columns), floats(columns, fill=1))


class Timeline:
    """Traces the timing of one path, or of a vector of them."""

    def __init__(self, program: Program, m: Alarms, scope: Scope) -> None:
        self.program, self.m, self.scope, self.state = program, m, scope, scope.state
        self.follows_counts = any(map(program.reads_counts, program.alarms))
        """Whether a firing can move an alarm."""

    @property
    def now(self) -> Value:
        return self.state[self.program.time_slot]

    def reset(self) -> None:
        self.m.alarm[0], self.m.start[0], self.m.width[0] = math.inf, 0.0, 1.0

    def move_to(self, time: Value) -> None:
        self.state[self.program.time_slot] = time

    def read_signals(self) -> None:
        """Evaluate the signals at the present time."""
        for formula, slot in self.program.signals.items():
            self.state[slot] = self.scope.value(formula)

    def refresh(self, woke: Value) -> None:
        """Bring the working slots and the alarm up to date. A path that `woke` gets a new window.

        For the other paths of a vector this changes nothing.
        """
        m, now = self.m, self.now
        for formula, slot in self.program.held.items():
            self.state[slot] = self.scope.value(formula)
        alarm = self._next_step()
        if self.program.signals:
            doubled = 2.0 * m.width[0]
            aligned = intrinsic("floor", now / doubled) * doubled == now
            width = select(woke & aligned & (now == m.alarm[0]), doubled, m.width[0])
            start = select(woke, now, m.start[0])
            width = larger(width, _power_of_two_in(start * 2.0**-48))
            alarm = smaller(alarm, (intrinsic("floor", start / width) + 1.0) * width)
            m.start[0], m.width[0] = start, width
            for formula, slot in self.program.signals.items():
                bounds = self.scope.bounds(formula, Interval(start, alarm))
                self.state[slot + 1], self.state[slot + 2] = bounds
            self.read_signals()
        m.alarm[0] = alarm

    def refresh_values(self, changed: Value) -> None:
        """After events in the midst of a leaping step, bring the working slots up to date.

        The window stays as it is until the step is over.
        """
        state, window = self.state, Interval(self.m.start[0], self.m.alarm[0])
        for formula, slot in self.program.held.items():
            state[slot] = select(changed, self.scope.value(formula), state[slot])
        for formula, slot in self.program.signals.items():
            state[slot] = select(changed, self.scope.value(formula), state[slot])
            for i, bound in enumerate(self.scope.bounds(formula, window), slot + 1):
                state[i] = select(changed, bound, state[i])

    def window(self) -> Window | None:
        if not self.program.signals:
            return None
        end = self.m.alarm[0]
        length = end - self.m.start[0]
        return Window(length, length > end * 2.0**-46 + 1e-200)

    def next_alarm(self, loose: Value) -> Value:
        """Return when to wake up: at once, for a shorter window, if this one is `loose`."""
        m = self.m
        if not self.program.signals:
            return m.alarm[0]
        shorter = _power_of_two_in(0.75 * (m.alarm[0] - m.start[0]))
        m.width[0] = select(loose, shorter, m.width[0])
        return select(loose, self.now, m.alarm[0])

    def _next_step(self) -> Value:
        """Find the next instant at which a comparison with time may change.

        ``time >= a`` changes at a, and ``time > a`` at the next double after it.
        """
        now = self.now
        soonest = Variable(broadcast(known(math.inf), now.width))

        def consider(at: Value) -> None:
            at = at + 0.0  # which turns −0 into 0
            after = (at.reinterpret() + 1).reinterpret()
            soonest.set(smaller(select(at > now, at, select(at == now, after, math.inf)), soonest))

        for alarm in self.program.alarms:
            consider(self.scope.value(alarm))
        with span(self.program.fixed_alarms.start, self.program.fixed_alarms.stop) as i:
            consider(self.scope.constants[i])
        return soonest.get()


def _power_of_two_in(x: Value) -> Value:
    """Return the largest power of two that is at most `x`."""
    return (x.reinterpret() & (0x7FF << 52)).reinterpret()
