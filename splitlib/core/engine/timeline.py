"""What time does to a path, in every kernel: the wake-up, and the windows of smooth rates.

A path wakes at an *alarm*, where a rate or a trigger steps, and when a firing triggers an event.

A rate that varies smoothly is integrated over a *window* of time, at whose end the path also wakes.
Windows are intervals [jw, (j + 1)w], for w a power of two, cut short at each alarm and each end of
a turn. One is halved while it is *loose*, which is while some channel's polynomial does not fit.
The next is doubled where it can be. Neither depends on the output times.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

from splitlib.core.compiler import Array, Memory, Value, Variable, floats, ints, trace as tr
from splitlib.core.engine.clocks import turn_at
from splitlib.core.engine.events import Agenda, Events, Log
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.integral import Window
from splitlib.core.engine.program import Program
from splitlib.core.engine.series import FIT, Sampler
from splitlib.core.engine.state import Transfer

_ROOMY, _ALWAYS = FIT / 2**12, 16.0
"""A polynomial that errs by more, but fits, would not fit a window of twice the width. One is tried
all the same at multiples of so many widths."""


class Timing(Memory):
    """Each array has a column for each path under way."""

    def __init__(self, program: Program, columns: int) -> None:
        self.alarm = floats(columns, fill=math.inf)  # when the path must next wake up
        self.start, self.end = floats(columns), floats(columns)  # of the present window
        self.group = floats(columns)  # whose turn it lies in
        self.stride = floats(columns, fill=2)  # the window is doubled at multiples of so many w
        self.width = floats(columns, fill=1)  # w
        self.woke = ints(columns)  # not 0 if it is to wake up before it goes on
        self.agenda = Agenda(program, columns)


class Timeline:
    """Traces the timing of one path, or of a vector of them."""

    def __init__(self, m: Timing, events: Events, groups: int = 1) -> None:
        self.m, self.events, self.groups = m, events, groups
        self.program, self.scope, self.state = events.program, events.scope, events.scope.state

    @property
    def now(self) -> Value:
        return self.state[self.program.time_slot]

    def reset(self, in_use: Value) -> None:
        """Prepare for a new path, which begins by waking up."""
        m = self.m
        m.alarm[0], m.start[0], m.width[0], m.woke[0] = math.inf, 0.0, 1.0, in_use.to_int()
        self.events.reset()
        for slot, row in self.program.first_rows.items():
            self.state[slot + 1], self.state[slot + 2] = -math.inf, float(row)

    def transfer(self, move: Transfer) -> None:
        """Load or store a path's alarm, its window and the state of its events."""
        m, events = self.m, len(self.program.events)
        window = m.alarm, m.start, m.end, m.group, m.stride, m.width
        for i in range(self.program.window_size):
            move("window", window[i], first=i)
        move("triggered", m.agenda.triggered, events)
        move("executed", m.agenda.oldest, events)
        move("lots", m.agenda.lots, events)

    def move_to(self, time: Value) -> None:
        self.state[self.program.time_slot] = time

    def read_signals(self) -> None:
        """Evaluate the signals at the present time."""
        self.scope.hold(self.program.signals)

    def look(self, paths: Value) -> Value:
        """After a firing on some `paths`, see if it triggered an event. Return who must wake."""
        woke = self.m.woke[0] != 0
        woke = woke | self.events.newly_triggered(paths & ~woke)
        self.m.woke[0] = woke.to_int()
        return woke

    def wake(self, then: Callable[[], None], log: Log = None) -> None:
        """Execute the events that are due, and set new alarms. Any rate may `then` have changed.

        The kernel may pause here, and must come back.
        """
        woke = self.m.woke[0] != 0
        with tr.when(woke.any() | self.program.alarms_follow_counts, likely=False):
            if self.program.events or self.program.first_rows:
                with tr.each_lane(woke) as j:
                    for slot in self.program.first_rows:
                        self._read_table(self.state.lane(j), slot)
                    if self.program.events:
                        self.events.lane(j).settle(log)
            self._refresh(woke)
            self.m.woke[0] = 0
            then()

    def _read_table(self, state: Array, slot: int) -> None:
        """Take one path to the row that holds now."""
        with tr.loop(lambda: state[slot + 1] <= state[self.program.time_slot]):
            row = self.events.run.rows.at(state[slot + 2].to_int())
            state[slot], state[slot + 1], state[slot + 2] = row[1], row[2], state[slot + 2] + 2.0

    def _refresh(self, woke: Value) -> None:
        """Bring the working slots and the alarm up to date. A path that `woke` gets a new window.

        For the other paths of a vector this changes nothing.
        """
        m = self.m
        self.scope.hold(self.program.held)
        alarm = next_step(self.program, self.scope)
        if self.program.signals:
            self._open_window(woke, alarm)
            alarm = tr.smaller(alarm, m.end[0])
        m.alarm[0] = alarm

    def _open_window(self, lanes: Value, alarm: Value) -> None:
        m, run, now = self.m, self.events.run, self.now
        is_sampled = any(x.varies and not x.scaled_signal for x in self.program.channels)
        with tr.each_lane(lanes) as j:
            own, start, scope = m.lane(j), now.lane(j), self.scope.lane(j)
            run.integrals.close(scope.state, start)
            stride = own.stride[0] * own.width[0]
            doubles = (start == own.alarm[0]) & (tr.floor(start / stride) * stride == start)
            width = tr.select(doubles, 2.0 * own.width[0], own.width[0])
            own.width[0] = width = tr.larger(width, _power_of_two_in(start * 2.0**-48))
            own.group[0], turn_end = turn_at(start, self.groups, run.h, run.lead)
            end = tr.smaller((tr.floor(start / width) + 1.0) * width, alarm.lane(j))
            own.start[0], own.end[0] = start, tr.smaller(end, turn_end)
            sampler, is_snug = Sampler(scope, start, own.end[0]), tr.known(False)
            for formula, slot in self.program.signals.items():
                doubt = sampler.keep(formula, scope.state.at(slot), is_sampled)
                is_snug |= (doubt > _ROOMY) & (doubt <= FIT)
            own.stride[0] = tr.select(is_snug, _ALWAYS, 2.0)

    def window(self, clocks: Sequence[Value], may_shorten: Value | bool = True) -> Window | None:
        """Return the present window, for a path whose groups' clocks have these readings."""
        if not self.program.signals:
            return None
        m, groups = self.m, len(clocks)
        now = reduce(add, clocks) / float(groups)
        return Window(m.start[0], m.end[0], now, m.group[0], groups, may_shorten)

    def next_alarm(self, loose: Value) -> Value:
        """Return when to wake up: at once, for a shorter window, if this one is `loose`."""
        m = self.m
        if not self.program.signals:
            return m.alarm[0]
        shorter = _power_of_two_in(0.75 * (m.end[0] - m.start[0]))
        m.width[0] = tr.select(loose, shorter, m.width[0])
        return tr.select(loose, self.now, m.alarm[0])


def next_step(program: Program, scope: Scope) -> Value:
    """Find the next instant at which a comparison with time may change.

    ``time >= a`` changes at a, and ``time > a`` at the next double after it.
    """
    now = scope.state[program.time_slot]
    soonest = Variable(math.inf, now.width)
    for slot in program.first_rows:
        soonest.set(tr.smaller(scope.state[slot + 1], soonest))
    for rows, alarm in program.alarms:
        with tr.span(0, rows) as row:
            at = scope.value(alarm, row) + 0.0  # which turns −0 into 0
            after = tr.select(at == now, (at.reinterpret() + 1).reinterpret(), math.inf)
            soonest.set(tr.smaller(tr.select(at > now, at, after), soonest))
    return soonest.get()


def _power_of_two_in(x: Value) -> Value:
    """Return the largest power of two that is at most `x`."""
    return (x.reinterpret() & (0x7FF << 52)).reinterpret()
