"""Find where a watch first changes its side within a solver's step. Both solvers use this.

The step is given as a polynomial in its *share* θ, from 0 to 1, and is searched window by window.
A window is halved if some side may change in it, as judged in two ways. The parabola through three
of a watch's values shows where it turns. Interval arithmetic shows a pulse between those three.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from splitlib.core.compiler import Array, Memory, Value, Variable, floats, holding, trace as tr
from splitlib.core.engine.elementary import OPERATIONS
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Channel
from splitlib.core.network import Expr, apply
from splitlib.core.network.expression import ROUNDINGS
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.rates import Rates, tables_for
from splitlib.extensions.ode.watches import CROSSED, MARGIN, RAMP, SIDE, SLOTS, Role

_BY_INTERVALS, _BY_PARABOLAS = 128, 512
"""Each way of judging is heeded for so many windows of a step. Closing in on a real crossing takes
fewer, but loose bounds, or values that differ only by rounding, could ask for any number."""
_LAST_BITS = 36
"""So many halvings take what the search leaves of a step below a value's rounding."""
_NEAR = 1e-7
"""A watch is at its threshold if moving each value by this share would change its side."""
_MARGIN = 1e-14 / _NEAR
"""This share of what is near is some tens of roundings."""
_RAMP = 50.0
"""A ramp is so many times wider than what is near. A narrower one would escape the slopes."""
_OVERSHOOT = 100.0
"""At a crossing a value may move so many times faster than it does over the whole step."""
_EDGE = 1e-4
"""A ramp begins at a crossing, which may lie outside it by this share of its width."""


class Watchlist(Memory):
    """A flow's watches as a kernel reads them, with room to search so many `columns` of paths."""

    def __init__(self, job: Job, degree: int, columns: int) -> None:
        """The solver gives its step as a polynomial of some `degree`."""
        watches = flow_of(job.model).watches
        self.network = tables_for(job.program, tuple(job.program.watched)).network
        self.count, self.first_slot = len(watches.numbers), job.slots[watches.slots[0]]
        self.role = holding(np.array([x.role.value for x in watches.numbers], np.int64))
        self.degree, self.windows = degree, Windows(job, degree, columns)


class Windows(Memory):
    """Each array has a column for each path under way."""

    def __init__(self, job: Job, degree: int, columns: int) -> None:
        size = len(flow_of(job.model).unknowns) + 1  # with the time
        self.curve = floats(size, degree + 1, columns)
        """For each value: its start x₀ and its end x₁, then the coefficients of q, highest first,
        in x₀ + θ (x₁ − x₀) + θ (θ − 1) q(2θ − 1)."""
        self.low, self.high = (floats(job.program.width + 1, columns) for _ in range(2))  # by slot
        self.dip = floats(size, columns)  # down to this, a dip below zero is only the curve's
        self.gaps = floats(len(job.program.watched), 3, columns)  # at a window's ends and middle


class Crossings:
    """Traces the search, to a `precision` in θ, for a solver with some relative `tolerance`."""

    def __init__(
        self, rates: Rates, watchlist: Watchlist, precision: float, tolerance: float
    ) -> None:
        self.program, self.system, self.scope = rates.program, rates.system, rates.scope
        self.state, self.least, self.list = rates.v.state, rates.v.least, watchlist
        self.degree, self.precision, self.tolerance = watchlist.degree, precision, tolerance
        self.v = watchlist.windows.columns(0, self.state.width, self.state.width)
        self.box = _Box(self.scope, self.v)

    def begin(self) -> None:
        """Take each side afresh, since jumps or events may have changed what it reads."""

        def read(j: Value, test: Expr, scope: Scope) -> None:
            self._own(SIDE, j)[0] = _side(test, scope.value(_gap(test)))
            with tr.when(self.list.role[j] == Role.EQUALITY.value):
                self._own(CROSSED, j)[0] = 0.0

        self._each(self.scope, read)

    def search(self, lanes: Value) -> tuple[Value, Value]:
        """Take the slots to the first crossing. Return its share, and whether there is one."""
        with tr.span(0, self.program.width + 1) as s:
            self.v.low[s] = self.v.high[s] = self.state[s]
        with tr.span(0, self.system.size) as i:
            curve = self.v.curve.at(i * (self.degree + 1))
            error = self.tolerance * (curve[0] + curve[1] + self.least[i])
            dip = tr.select((curve[0] >= 0.0) & (curve[1] >= 0.0), -error, 0.0)
            self.v.dip[i] = tr.select(self.system.is_count[i] != 0, -math.inf, dip)
        longest = 2 / self.degree  # a parabola must be able to follow the polynomial
        start, end, width = (Variable(x, self.state.width) for x in (0.0, 1.0, longest))
        found, tries = Variable(False, self.state.width), Variable(0)
        with tr.loop(lambda: (lanes & (start < end)).any()):
            going, stop = lanes & (start < end), tr.smaller(start + width, end)
            changed, suspect = self._judge(start.get(), stop, tries.get())
            end.set(tr.select(going & changed, stop, end))
            found.set(found | (going & changed))
            passed = going & (~suspect | (stop - start <= self.precision))
            start.set(tr.select(passed, stop, start))
            ahead = tr.select(found, 0.5 * (end - start), tr.smaller(2.0 * width, longest))
            half = tr.select(passed, ahead, 0.5 * (stop - start))
            width.set(tr.larger(half, 0.5 * self.precision))
            tries.set(tries + 1)
        self._move_to(end.get())
        with tr.when(found.any()):
            self._close_in(tr.select(found, tr.larger(end - self.precision, 0.0), end))
        return end.get(), found.get()

    def _close_in(self, before: Value) -> None:
        """Halve the gap between the slots and their values `before` a crossing, to the last bit.

        A value that stops at a threshold then lies on it, and passes no other test of it.
        """
        v, changed = self.v, Variable(False, self.state.width)
        slots, unknowns = self.system.slot, self.system.size - (self.system.clock is not None)

        def read(j: Value, test: Expr, scope: Scope) -> None:
            changed.set(changed | self._differs(j, test, scope.value(_gap(test))))

        with tr.span(0, unknowns) as i:
            v.low[slots[i]], v.high[slots[i]] = self._value(i, before), self.state[slots[i]]
        with tr.span(0, _LAST_BITS):
            with tr.span(0, unknowns) as i:
                self.state[slots[i]] = 0.5 * (v.low[slots[i]] + v.high[slots[i]])
            changed.set(False)
            self._each(self.scope, read)
            with tr.span(0, unknowns) as i:
                x, low, high = (each.at(slots[i]) for each in (self.state, v.low, v.high))
                low[0] = tr.select(changed, low[0], x[0])
                x[0] = high[0] = tr.select(changed, x[0], high[0])

    def cross(self, lanes: Value, share: Value) -> Value:
        """After a `search`, turn the sides in some `lanes`. Return where a jump or event reads one.

        A rate's watch that crosses back, without having left its threshold, rests on a ramp.
        If an event turns an equality's sides back before they have parted, that is no crossing.
        """
        v, cuts = self.v, Variable(False, self.state.width)
        with tr.span(0, self.system.size) as i:
            slot, x = self.system.slot[i], self._value(i, 0.5 * share)
            blur = tr.select(slot == self.program.flow_time, 0.0, _NEAR * (abs(x) + self.least[i]))
            v.low[slot], v.high[slot] = x - blur, x + blur
        self._end_at_zero(lanes)

        def update(j: Value, test: Expr, box: Scope) -> None:
            side, crossed, ramp, margin = (self._own(kind, j) for kind in SLOTS)
            gap, role = self.scope.through(box.operands).value(_gap(test)), self.list.role[j]
            turned = lanes & self._differs(j, test, gap)
            cuts.set(cuts | (turned & (role >= Role.JUMP.value)))
            low, high, _ = box.range(_gap(test))
            is_bounded = high - low < math.inf
            near = (low < 0.0) & (high > 0.0) & is_bounded & (ramp[0] == 0.0)
            back = near & (crossed[0] != 0.0) & (role < Role.TRIGGER.value)
            if test.op not in ROUNDINGS:
                ramp[0] = tr.select(turned, tr.select(back, _RAMP * (high - low), 0.0), ramp[0])
            side[0] = tr.select(turned | (lanes & (ramp[0] != 0.0)), _side(test, gap), side[0])
            is_equality, midway = role == Role.EQUALITY.value, 0.5 * abs(low + high)
            returned = (margin[0] > 0.0) & (midway <= tr.larger(margin[0], abs(gap)))
            is_crossing = tr.select(is_equality, turned & ~returned, turned | back)
            crossed[0] = tr.select(lanes, is_crossing.to_float(), crossed[0])
            margin[0] = tr.select(lanes & ~(is_equality & (midway < margin[0])), 0.0, margin[0])
            past = tr.larger(tr.select(is_equality, 2.0 * abs(gap), 0.0), _MARGIN * (high - low))
            margin[0] = tr.select(turned & is_bounded, tr.larger(past, margin[0]), margin[0])

        self._each(self.box, update)
        return cuts.get()

    def _end_at_zero(self, lanes: Value) -> None:
        """A value that has run out stays at zero, where its overshoot could be amplified."""
        with tr.span(0, self.system.size) as i:
            curve, x = self.v.curve.at(i * (self.degree + 1)), self.state.at(self.system.slot[i])
            overshoot = _OVERSHOOT * self.precision * (curve[0] - curve[1])
            has_run_out = lanes & (curve[0] > 0.0) & (x[0] < 0.0) & (-x[0] < overshoot)
            x[0] = tr.select(has_run_out, 0.0, x[0])

    def _judge(self, start: Value, stop: Value, tries: Value) -> tuple[Value, Value]:
        """Return whether some side has changed by the end of a window, and whether it may have."""
        v = self.v
        with tr.span(0, self.system.size) as i:
            slot = self.system.slot[i]
            a, middle, b = (self._value(i, x) for x in (start, 0.5 * (start + stop), stop))
            v.low[slot], v.high[slot] = _hull(a, middle, b)

        def read(j: Value, test: Expr, scope: Scope) -> None:
            v.gaps[3 * j + k] = scope.value(_gap(test))

        with tr.span(0, 3) as k:
            self._move_to(tr.select(k == 2, stop, start + 0.5 * k.to_float() * (stop - start)))
            self._each(self.scope, read)
        changed, suspect = (Variable(False, self.state.width) for _ in range(2))

        def judge(j: Value, test: Expr, box: Scope) -> None:
            def differs(first: Value, last: Value) -> Value:
                return self._differs(j, test, first) | self._differs(j, test, last)

            a, middle, b = (v.gaps[3 * j + k] for k in range(3))
            turns = differs(*_hull(a, middle, b)) & (tries < _BY_PARABOLAS)
            pulses = differs(*box.range(_gap(test))[:2]) & (tries < _BY_INTERVALS)
            changed.set(changed | self._differs(j, test, b))
            suspect.set(suspect | differs(middle, b) | turns | pulses)

        self._each(self.box, judge)
        return changed.get(), suspect.get()

    def _differs(self, j: Value, test: Expr, gap: Value) -> Value:
        """Whether a watch would have left its side, or its ramp. Only a switch's is one-sided."""
        ramp, is_switch = self._own(RAMP, j)[0], self.list.role[j] == Role.SWITCH.value
        inward = (gap if test.op == "le" else -gap) / ramp
        is_off = (inward > 1.0 + _EDGE) | (inward < tr.select(is_switch, -_EDGE, -1.0))
        side, margin = self._own(SIDE, j)[0], self._own(MARGIN, j)[0]
        has_left = (_side(test, gap - margin) != side) & (_side(test, gap + margin) != side)
        return tr.select(ramp == 0.0, has_left, is_off)

    def _value(self, i: Value, share: Value) -> Value:
        curve = self.v.curve.at(i * (self.degree + 1))
        bend = curve[2]
        for k in range(3, self.degree + 1):
            bend = bend * (2.0 * share - 1.0) + curve[k]
        value = curve[0] + share * (curve[1] - curve[0] + (share - 1.0) * bend)
        lower_end = tr.larger(tr.smaller(curve[0], curve[1]), 0.0)
        value = tr.select((value < 0.0) & (value > self.v.dip[i]), lower_end, value)
        return tr.select(share == 1.0, curve[1], value)

    def _move_to(self, share: Value) -> None:
        with tr.span(0, self.system.size) as i:
            self.state[self.system.slot[i]] = self._value(i, share)

    def _each(self, scope: Scope, use: Callable[[Value, Expr, Scope], None]) -> None:
        """Trace ``use(j, test, scope)`` for each watch. Those of one shape share their code."""

        def with_shape(j: Value, shape: Channel, own: Scope) -> None:
            use(j, shape.rate, own)

        tables = tables_for(self.program, tuple(self.program.watched))
        with tr.span(0, self.list.count) as j:
            tables.with_formula(self.list.network, j, scope, partial(with_shape, j))

    def _own(self, kind: str, j: Value) -> Array:
        return self.state.at(self.list.first_slot + len(SLOTS) * j + SLOTS.index(kind))


class _Box(Scope):
    """Each slot is an interval."""

    def __init__(self, scope: Scope, v: Windows) -> None:
        super().__init__(scope.state, scope.constants)
        self.v = v

    def slot(self, index: Any) -> Interval:
        return Interval(self.v.low[index], self.v.high[index])

    def look_up(self, rows: Expr, condition: Expr, value: Expr) -> Value:
        """A table's conditions have watches of their own."""
        points = Scope(self.state, self.constants).through(self.operands)
        return points.look_up(rows, condition, value)


def _gap(test: Expr) -> Expr:
    """Return what a test rounds, or what it compares with zero."""
    first, last = test.args[0], test.args[-1]
    return first if test.op in ROUNDINGS else apply("add", first, apply("neg", last))


def _side(test: Expr, gap: Value) -> Value:
    """A side is never NaN, which would differ even from itself."""
    if test.op in ROUNDINGS:
        return tr.select(gap == gap, OPERATIONS[test.op](gap), 0.0)
    return OPERATIONS[test.op](gap, 0.0)


def _hull(start: Value, middle: Value, end: Value) -> tuple[Value, Value]:
    """Bound the parabola through three values by its control points, which leaves some room."""
    control = middle + (middle - 0.5 * (start + end))
    return tr.smaller(tr.smaller(start, end), control), tr.larger(tr.larger(start, end), control)
