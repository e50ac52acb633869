"""Notice a step that has passed a place which the solution cannot pass.

A law such as x / (K + x), or x² / (K² + x²), is flat on both sides of x = 0 if K is small. So a
step can pass over its fall, or its pole, and show no error. Such a place is the zero of a *gap*,
which is a linear part of a divisor or of a power. If a step changes a gap's sign, the drift must
take the gap through zero at about the *pace*, or change per step, that it has at the step's ends.
"""

from splitlib.core.compiler import Memory, Value, Variable, floats, ints, trace as tr
from splitlib.core.engine.job import Job, once
from splitlib.extensions.ode.flow import Flow, flow_of
from splitlib.extensions.ode.rates import NUDGE, Rates, System, tables_for

_ALIKE = 10.0
"""The paces may differ by this factor. Shorter steps make those of a true passage agree."""
_FLAT = 2.0
"""A law is flat where a pace is within this factor of those at the step's ends."""
_NOTICED = 1e-3
"""Under this share of the gap, or of another pace, a pace may be only rounding."""
_ROUNDING = 1e-15
"""A value under this share of its start is zero. Any other is moved by it, off the very pole."""
_ASIDE, _NEAR = 1 + _ROUNDING, 1 + 4 * NUDGE
"""If a law is flat again with the values moved so far from its zero, no slope can show its turn."""


class Barriers(Memory):
    """The gaps as a kernel reads them, with room for so many `columns` of paths."""

    def __init__(self, job: Job, columns: int) -> None:
        size = once(System, job.model).size
        self.formulas = tuple(job.program.flow[flow_of(job.model).gaps])
        self.network = tables_for(job.program, self.formulas).network
        self.gaps = floats(2 * len(self.formulas), columns)  # at the step's two ends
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
        with tr.span(0, 2) as k:
            self._move_to(k.to_float())
            with tr.span(0, count) as j:
                self.gaps[2 * j + k] = self._gap(j)
        with tr.span(0, count) as j:
            first, last = self.gaps[2 * j], self.gaps[2 * j + 1]
            passed = lanes & (first / last < 0.0)
            with tr.when(passed.any()):
                start, zero, near, end = (x / last for x in self._paces(j, first / (first - last)))
                slowest = tr.larger(tr.smaller(start, end), 0.0) / _ALIKE - _NOTICED * end
                differs = (zero < slowest) | (zero > _ALIKE * tr.larger(start, end))
                is_barred = passed & (end > _NOTICED) & differs
                is_sharp = is_barred & (near > end / _FLAT) & (near < _FLAT * start)
                self.too_sharp[0] = tr.select(is_sharp, j, self.too_sharp[0])
                found.set(found | is_barred)
        return found.get()

    def _paces(self, j: Value, zero: Value) -> list[Value]:
        """Return a gap's pace at the step's start, at its `zero`, near that, and at the end."""
        system, paces = self.system, [Variable(0.0, self.width) for _ in range(4)]
        with tr.span(0, len(paces)) as k:
            share = tr.select(k == 0, 0.0, tr.select(k == 3, 1.0, zero))
            self._move_to(share, tr.select(k == 1, _ASIDE, tr.select(k == 2, _NEAR, 1.0)))
            self.rates.moving_fluxes()
            before = self._gap(j)
            with tr.span(0, system.size) as i:
                self.drift[i] = 0.0
            system.drift.add(self.drift, self.rates.v.flux)
            with tr.span(0, system.size) as i:
                self.state[system.slot[i]] += self.length * self.drift[i]
            change = self._gap(j) - before
            for n, pace in enumerate(paces):
                pace.set(tr.select(k == n, change, pace))
        self._move_to(tr.known(1.0))
        return [pace.get() for pace in paces]

    def _move_to(self, share: Value, scale: Value | float = 1.0) -> None:
        with tr.span(0, self.system.size) as i:
            start, end = self.rates.v.start[i], self.end[i]
            value = tr.select(share == 1.0, end, start + share * (end - start))
            is_zero = (abs(value) < _ROUNDING * abs(start)) & (scale != 1.0)
            self.state[self.system.slot[i]] = tr.select(is_zero, 0.0, value * scale)

    def _gap(self, j: Value) -> Value:
        return self.rates.value(self.barriers.formulas, self.barriers.network, j)
