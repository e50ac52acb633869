"""Notice a step that misses the sharp turn of a law that saturates.

A law such as x / (K + x), or x² / (K² + x²), is flat on both sides of x = 0 if K is small. So a
step can pass over its fall, or its pole, and show no error. Such a *barrier* is at the zero of a
*gap*: a sum, or a signed value, in a divisor or a power. A gap's *pace* is its change in a step, by
the drift at one place.

If a step changes a gap's sign, the pace at its zero must be about that at the step's ends. And a
step that widens a narrow gap must agree with its last pace, since it took a slope from the fall.
"""

import math

from splitlib.core.compiler import Memory, Value, Variable, floats, ints, trace as tr
from splitlib.core.engine.job import Job, once
from splitlib.extensions.ode.flow import Flow, flow_of
from splitlib.extensions.ode.rates import NUDGE, Rates, System, tables_for

_ALIKE = 10.0
"""Two paces may differ by this factor. Shorter steps make those of a true solution agree."""
_FLAT = 2.0
"""A law is flat where a pace is within this factor of those at the step's ends."""
_NOTICED = 1e-3
"""Under this share of the gap, or of another pace, a pace may be only rounding."""
_ROUNDING = 1e-15
"""Within a step, a value under this share of its start is zero."""
_NEAR = 4 * NUDGE
"""If a law is flat again with the values moved by this share, no slope can show its turn."""
_WIDER = 1.1
"""A Hill law of a power up to 10 cannot saturate before its gap has widened by this factor."""
_ROUNDED, _NARROW = 1e-11, 4e-4
"""Between these shares of its terms, a gap is real, but a step's error does not show its law."""
_STRAYED = 2e-5
"""A gap that ends wider than this share of its terms is past any solver's tolerance."""
_GOLDEN = 0.618
"""It spreads the values' nudges, since equal ones would cancel in a ratio or a difference."""


class Barriers(Memory):
    """The gaps as a kernel reads them, with room for so many `columns` of paths."""

    def __init__(self, job: Job, columns: int) -> None:
        size = once(System, job.model).size
        self.formulas = tuple(job.program.flow[flow_of(job.model).gaps])
        self.network = tables_for(job.program, self.formulas).network
        self.gaps = floats(3 * len(self.formulas), columns)  # at the start, near the end, and there
        self.end, self.drift = floats(size, columns), floats(size, columns)
        self.too_sharp = ints(columns, fill=-1)  # a gap at whose zero no step could follow a law

    def problem(self, flow: Flow, column: int) -> tuple[str, str]:
        """Return the cause and the advice for a law that is `too_sharp`."""
        advice = ". Write it as a switch, such as k if x > 0 else 0, or make it less sharp"
        return flow.fluxes[flow.gaps][self.too_sharp.numbers[column]].fault, advice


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
        with tr.span(0, 3) as k:
            self._move_to(tr.select(k == 0, 0.0, 1.0), is_nudged=k == 1)
            with tr.span(0, count) as j:
                self.gaps[3 * j + k] = self._gap(j)
        with tr.span(0, count) as j:
            first, nudged, last = (self.gaps[3 * j + k] for k in range(3))
            terms = abs(nudged - last) / _NEAR  # about the size of those in the gap
            is_narrow = (abs(first) > _ROUNDED * terms) & (abs(first) < _NARROW * terms)
            passed, widened = (
                lanes & (first / last < 0.0),
                lanes & is_narrow & (last / first > _WIDER),
            )
            with tr.when((passed | widened).any()):
                share = self._zero(j, passed)
                passed &= self._gap(j) / first <= 1.0  # or it has changed its sign at infinity
                start, zero, near, end = (x / last for x in self._paces(j, share))

                slowest = tr.larger(tr.smaller(start, end), 0.0) / _ALIKE - _NOTICED * end
                differs = (zero < slowest) | (zero > _ALIKE * tr.larger(start, end))
                is_barred = passed & (end > _NOTICED) & differs & (abs(zero) < math.inf)
                is_flat = (near > end / _FLAT) & (near < _FLAT * start)
                is_sharp = is_barred & is_flat & (terms > _ALIKE * abs(last))
                self.too_sharp[0] = tr.select(is_sharp, j, self.too_sharp[0])

                lags = end > _ALIKE * (1.0 - first / last)
                strays = (end < 0.0) & (abs(last) > _STRAYED * terms)
                found.set(found | is_barred | (widened & (lags | strays)))
        return found.get()

    def _zero(self, j: Value, lanes: Value) -> Value:
        """Move to the last share of the step at which a gap has its first sign, and return it."""
        share, stride = Variable(0.0, self.width), Variable(0.5)
        with tr.loop(lambda: (lanes & (share + stride > share)).any()):
            self._move_to(share + stride)
            share.set(tr.select(self._gap(j) / self.gaps[3 * j] > 0.0, share + stride, share))
            stride.set(0.5 * stride)
        self._move_to(share)
        return share.get()

    def _paces(self, j: Value, zero: Value) -> list[Value]:
        """Return a gap's pace at the step's start, at its `zero`, near that, and at the end."""
        system, paces = self.system, [Variable(0.0, self.width) for _ in range(4)]
        with tr.span(0, len(paces)) as k:
            self._move_to(tr.select(k == 0, 0.0, tr.select(k == 3, 1.0, zero)), is_nudged=k == 2)
            self.rates.moving_fluxes()
            before = self._gap(j)
            with tr.span(0, system.size) as i:
                self.drift[i] = 0.0
            system.drift.add(self.drift, self.rates.v.flux)
            if system.clock is not None:
                self.drift[system.clock] = 1.0
            with tr.span(0, system.size) as i:
                self.state[system.slot[i]] += self.length * self.drift[i]
            change = self._gap(j) - before
            for n, pace in enumerate(paces):
                pace.set(tr.select(k == n, change, pace))
        self._move_to(tr.known(1.0))
        return [pace.get() for pace in paces]

    def _move_to(self, share: Value, is_nudged: Value | bool = False) -> None:
        with tr.span(0, self.system.size) as i:
            start, end, turns = self.rates.v.start[i], self.end[i], _GOLDEN * i.to_float() + 0.5
            value = start + share * (end - start)
            value = tr.select(abs(value) < _ROUNDING * abs(start), 0.0, value)
            nudge = tr.select(tr.known(is_nudged), _NEAR * (0.5 + turns - tr.floor(turns)), 0.0)
            self.state[self.system.slot[i]] = tr.select(share == 1.0, end, value) * (1.0 + nudge)

    def _gap(self, j: Value) -> Value:
        return self.rates.value(self.barriers.formulas, self.barriers.network, j)
