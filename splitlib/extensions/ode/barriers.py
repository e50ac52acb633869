"""Notice a step that misses the sharp turn of a law that saturates.

A law such as x / (K + x), or x² / (K² + x²), is flat on both sides of x = 0 if K is small. So a
step can pass over its fall, or its pole, and show no error. Such a *barrier* is at the zero of a
*gap*: a sum, or a signed value, in a divisor or a power. A gap's *pace* is its change in a step, by
the drift at one place.

If a step changes a gap's sign, the pace at its zero must be about that at the step's ends. And a
step that widens a narrow gap must agree with its last pace, since it took a slope from the fall.
"""

import math
import textwrap
from typing import NamedTuple

from splitlib.core.compiler import Memory, Value, Variable, floats, ints, trace as tr
from splitlib.core.engine.job import Job, once
from splitlib.extensions.ode.flow import Flow
from splitlib.extensions.ode.rates import NUDGE, Rates, System, tables_for

_ALIKE = 10.0
"""Two paces may differ by this factor. Shorter steps make those of a true solution agree."""
_FLAT = 0.6
"""A law is flat where a pace differs from the gap's change in the step by under this share."""
_NOTICED = 1e-3
"""Under this share of a gap, or of a pace, another counts for nothing."""
_ROUNDING = 1e-15
"""A value's own zero is found only to this share of its start, though a law may need it exactly."""
_NEAR = 4 * NUDGE
"""If a law is flat again with the values moved by this share, no slope can show its turn."""
_MOVED = 5 * _NEAR
"""A gap that moves by less than this share of its terms may be nothing but their rounding."""
_FURTHER = 1000.0
"""Moved so many times as far, a real gap changes in proportion, but one of rounding does not."""
_BEYOND = 1000.0
"""A step that crosses a zero against the drift may end within the law's fall, from where the next
would escape. So the pace is also taken this many steps further on."""
_WIDENED = 0.9
"""A Hill law of a power up to 10 cannot saturate unless its gap began below this share."""
_ROUNDED, _NARROW = 1e-11, 4e-4
"""Between these shares of its terms, a gap is real, but a step's error does not show its law."""
_STRAYED = 2e-5
"""A gap that ends wider than this share of its terms is past any solver's tolerance."""
_LONGEST = 80
"""A message shows so many characters of a gap."""
_GOLDEN = 0.618
"""It spreads the values' nudges, since equal ones would cancel in a ratio or a difference."""


class Barriers(Memory):
    """The gaps as a kernel reads them, with room for so many `columns` of paths."""

    def __init__(self, job: Job, columns: int) -> None:
        system = once(System, job.model)
        self.formulas = tuple(job.program.flow[len(system.formulas) :])
        self.network = tables_for(job.program, self.formulas).network
        self.gaps = floats(4 * len(self.formulas), columns)  # the first, two nudged, and the last
        self.end, self.drift = floats(system.size, columns), floats(system.size, columns)
        self.too_sharp = ints(columns, fill=-1)  # a gap at whose zero no step could follow a law

    def problem(self, flow: Flow, column: int) -> tuple[str, str]:
        """Return the cause and the advice for a law that is `too_sharp`."""
        gap, flux = list(flow.gaps.items())[self.too_sharp.numbers[column]]
        where = textwrap.shorten(str(flow.original.abbreviated(gap)), _LONGEST, placeholder=" ...")
        advice = ". Write it as a switch, such as k if x > 0 else 0, or make it less sharp"
        return f"{flux.title} turns too sharply where {where} is zero,", advice


class _Gap(NamedTuple):
    """In units of the gap at the step's end: its first value, and the size of its terms."""

    first: Value
    terms: Value
    is_real: Value


class _Paces(NamedTuple):
    """In the same units, so that a positive one leads on across the zero."""

    start: Value
    zero: Value
    near: Value
    end: Value
    beyond: Value


def _differs_at_zero(pace: _Paces) -> Value:
    """An infinite pace is that of a law which is 0 / 0, since the zero is not quite reached."""
    slowest = tr.larger(tr.smaller(pace.start, pace.end), 0.0) / _ALIKE - _NOTICED * pace.end
    differs = (pace.zero < slowest) | (pace.zero > _ALIKE * tr.larger(pace.start, pace.end))
    may_escape = (pace.zero < 0.0) & (pace.beyond > 0.0)
    return ((differs & (pace.end > _NOTICED)) | may_escape) & (abs(pace.zero) < math.inf)


def _is_flat(gap: _Gap, pace: _Paces) -> Value:
    """Whether a law is flat even near its zero. That is no verdict on a gap without terms."""
    moved = 1.0 - gap.first
    is_flat = gap.is_real & (gap.terms > _ALIKE) & (moved > _MOVED * gap.terms)
    for each in pace.start, pace.near, pace.end:
        is_flat &= abs(each - moved) < _FLAT * moved
    return is_flat


def _ends_astray(gap: _Gap, pace: _Paces) -> Value:
    """Whether a gap lags behind its pace, or has opened where the drift would close it."""
    lags = pace.end > _ALIKE * (1.0 - gap.first)
    return lags | ((pace.end < 0.0) & (_STRAYED * gap.terms < 1.0))


class Passage:
    """Traces the check of a step of some `length`, from `Values.start` to the slots."""

    def __init__(self, rates: Rates, barriers: Barriers, length: Value) -> None:
        self.rates, self.barriers, self.length = rates, barriers, length
        self.system, self.state, self.width = rates.system, rates.v.state, rates.v.state.width
        own = barriers.gaps, barriers.end, barriers.drift, barriers.too_sharp
        self.gaps, self.end, self.drift, self.too_sharp = (
            x.rows(self.width, self.width) for x in own
        )

    def is_barred(self, lanes: Value) -> Value:
        """Whether the step must be shorter. This leaves the slots as they were."""
        count, found = len(self.barriers.formulas), Variable(False, self.width)
        with tr.span(0, self.system.size) as i:
            self.end[i] = self.state[self.system.slot[i]]
        with tr.span(0, 4) as k:
            nudges = tr.select(k == 1, 1.0, tr.select(k == 2, _FURTHER, 0.0))
            self._move_to(tr.select(k == 0, 0.0, 1.0), nudges)
            with tr.span(0, count) as j:
                self.gaps[4 * j + k] = self._gap(j)
        with tr.span(0, count) as j:
            first, near, far, last = (self.gaps[4 * j + k] for k in range(4))
            is_real = abs(far - last) > _FURTHER / 3 * abs(near - last)
            gap = _Gap(first / last, abs((near - last) / last) / _NEAR, is_real)
            is_narrow = (gap.first > _ROUNDED * gap.terms) & (gap.first < _NARROW * gap.terms)
            passed, widened = lanes & (gap.first <= 0.0), lanes & is_narrow & (gap.first < _WIDENED)
            with tr.when((passed | widened).any()):
                before, after = self._zero(j, passed & (first != 0.0))
                self._move_to(before)
                passed &= abs(self._gap(j)) <= _NOTICED * abs(first)  # or it jumps past its zero
                at_zero = self._pace(j, after)  # which is no number at a pole
                at_zero = tr.select(abs(at_zero) < math.inf, at_zero, self._pace(j, before))
                near_zero = self._pace(j, before, nudges=1.0)
                start, end, beyond = (self._pace(j, x) for x in (0.0, 1.0, _BEYOND))
                paces = _Paces(start, at_zero, near_zero, end, beyond)
                self._move_to(tr.known(1.0))
                is_barred = passed & _differs_at_zero(paces)
                is_sharp = is_barred & _is_flat(gap, paces)
                self.too_sharp[0] = tr.select(is_sharp, j, self.too_sharp[0])
                found.set(found | is_barred | (widened & _ends_astray(gap, paces)))
        return found.get()

    def _zero(self, j: Value, lanes: Value) -> tuple[Value, Value]:
        """Return the shares of the step just before a gap loses its sign, and just after."""
        before, after = Variable(0.0, self.width), Variable(lanes.to_float())
        middle = Variable(0.5 * after)
        with tr.loop(lambda: ((before < middle) & (middle < after)).any()):
            self._move_to(middle.get())
            keeps_its_sign = self._gap(j) / self.gaps[4 * j] > 0.0
            before.set(tr.select(keeps_its_sign, middle, before))
            after.set(tr.select(keeps_its_sign, after, middle))
            middle.set(0.5 * (before + after))
        return before.get(), after.get()

    def _pace(self, j: Value, share: Value | float, nudges: float = 0.0) -> Value:
        system = self.system
        self._move_to(tr.known(share), nudges, least=_ROUNDING)
        self.rates.moving_fluxes()
        with tr.span(0, system.size) as i:
            self.drift[i] = 0.0
        system.drift.add(self.drift, self.rates.v.flux)
        if system.clock is not None:
            self.drift[system.clock] = 1.0
        gap = self._gap(j)
        with tr.span(0, system.size) as i:
            self.state[system.slot[i]] += self.length * self.drift[i]
        return (self._gap(j) - gap) / self.gaps[4 * j + 3]

    def _move_to(self, share: Value, nudges: Value | float = 0.0, least: float = 0.0) -> None:
        """A value that is under the `least` share of its start is zero."""
        with tr.span(0, self.system.size) as i:
            start, end, turns = self.rates.v.start[i], self.end[i], _GOLDEN * i.to_float() + 0.5
            value = start + share * (end - start)
            value = tr.select(abs(value) < least * abs(start), 0.0, value)
            nudge = nudges * _NEAR * (0.5 + turns - tr.floor(turns))
            if self.system.clock is not None:  # whose size says nothing of its scale
                nudge = tr.select(i == self.system.clock, 0.0, nudge)
            self.state[self.system.slot[i]] = tr.select(share == 1.0, end, value) * (1.0 + nudge)

    def _gap(self, j: Value) -> Value:
        return self.rates.value("gap", self.barriers.formulas, self.barriers.network, j)
