"""How `Hybrid` follows a value that can multiply down into a trough, and out again.

Below `DEEPEST` it is *lost*: the steps no longer keep pace with it. It could then be anything up to
that size. This *doubt* grows or dies away by the linearised flow, and must stay small.
"""

from typing import NamedTuple

from splitlib.core.compiler import Array, Memory, Value, Variable, floats, ints, trace as tr
from splitlib.core.engine.sizes import WIDTH
from splitlib.extensions.ode.growth import DEEPEST, SMALL
from splitlib.extensions.ode.rates import Rates
from splitlib.extensions.ode.sparse import Factors

SMALLEST = 1e-280
"""Below this a value is zero. One that can multiply stays here, or it would be taken for absent."""
_SPOILT = 1e-2
"""A value has returned from where it was lost if its doubt is this share of it, and is `SMALL`."""
_BRIEF = 1e-4
"""A value that rises as a high power, or by a rate's rounding, has a relative error that no step is
short enough to mend. That is harmless in a step of this share of h."""
_SUDDEN, _FALLEN = 1e-12, 0.99
"""A lost value that falls so far in this share of h runs out in a finite time, as under a root."""
_ROUNDING = 1e-15
"""A drift that cancels is known only to this share of its terms."""


class Step(NamedTuple):
    length: Value
    h: Value
    """That of the split, of which this is a part."""


class Doubts(Memory):
    """Each array has a column for each lane. All are as the present step would leave them."""

    def __init__(self, size: int) -> None:
        self.doubt = floats(size, WIDTH)
        self.rounding = floats(size, WIDTH)  # what that of each drift adds in the step
        self.returned = ints(WIDTH, fill=-1)  # an unknown that has grown back from being lost


class Troughs:
    """Traces its part of a step. The paths keep their doubts in `kept`."""

    def __init__(self, rates: Rates, v: Doubts, multiplies: Array, kept: Array, step: Step) -> None:
        self.system, self.values, self.v = rates.system, rates.v, v
        self.multiplies, self.kept, self.step = multiplies, kept, step

    def hold_the_absent(self) -> None:
        """What is absent stays so, and the steps need not follow how fast it could multiply."""
        system, start, slope = self.system, self.values.start, self.values.slope
        with tr.span(0, system.first_slope[system.moving_fluxes]) as n:
            k = system.varied[n]
            is_absent = (start[k] == 0.0) & (self.multiplies[k] != 0)
            damps = (system.is_count[k] == 0) & (slope[n] < 0.0)  # as in a controller at rest
            slope[n] = tr.select(is_absent & ~damps, 0.0, slope[n])

    def find_rounding(self) -> None:
        size, jacobian, rounding = self.system.size, self.system.jacobian, self.v.rounding
        with tr.span(0, size) as i:
            rounding[i] = 0.0
        with tr.span(0, jacobian.count[0]) as n:
            cell = jacobian.target[n]
            term = jacobian.term(n, self.values.slope) * self.values.start[cell % size]
            rounding[cell // size] += abs(term) * (_ROUNDING * self.step.length)

    def carry_doubts(self, factors: Factors, matrix: Array) -> None:
        """Use the trapezoidal rule, whose `matrix`, 2 / length − J, is also that of the step."""
        doubt, is_any = self.v.doubt, Variable(False, WIDTH)
        self.v.returned[0] = -1
        with tr.span(0, self.system.size) as i:
            doubt[i] = self.kept[i] = tr.select(self.values.start[i] == 0.0, 0.0, self.kept[i])
            is_any.set(is_any | (doubt[i] != 0.0))
        with tr.when(is_any.any()):
            factors.solve(matrix, doubt)
            with tr.span(0, self.system.size) as i:
                doubt[i] = 4.0 / self.step.length * doubt[i] - self.kept[i]

    def least(self, i: Value, old: Value, new: Value, tolerance: float) -> Value:
        """Return the size below which an unknown's error is taken absolutely."""
        usual, step = self.values.least[i], self.step
        is_excused = (step.length <= _BRIEF * step.h) & (abs(new) > abs(old))
        deepest = tr.smaller(self.v.rounding[i] * (1 / tolerance), usual) + DEEPEST
        return tr.select((self.multiplies[i] != 0) & ~is_excused, deepest, usual)

    def conclude(self, i: Value, old: Value, new: Value, tolerance: float) -> Value:
        """Bring an unknown's doubt up to date. Return its new value, which does not underflow.

        One that is still arriving has none, unless the run began with it lost, as by `resume=`.
        Its return must then be seen at once, since the next such run would know nothing of it.
        The tip of a front is no such return: it is fed from behind, and far outgrows its doubt.
        """
        v, multiplies = self.v, self.multiplies[i] != 0
        is_lost = multiplies & (old != 0.0) & (tr.larger(abs(old), abs(new)) <= DEEPEST)
        began_lost = self.values.least[i] <= DEEPEST
        in_doubt = is_lost & ((abs(new) < abs(old)) | began_lost)
        keeps_pace = 2.0 * (v.doubt[i] - self.kept[i]) * abs(old) > abs(new - old) * self.kept[i]
        doubt = tr.select(in_doubt & (abs(v.doubt[i]) < DEEPEST), DEEPEST, v.doubt[i])
        v.doubt[i] = tr.select(multiplies & (abs(doubt) > tolerance * abs(new)), doubt, 0.0)
        emerges = began_lost & ~is_lost & keeps_pace
        harmless = _SPOILT * abs(new) + tr.select(emerges, DEEPEST, SMALL)
        v.returned[0] = tr.select(abs(v.doubt[i]) > harmless, i, v.returned[0])
        floored = tr.larger(new, SMALLEST)
        runs_out = (self.step.length < _SUDDEN * self.step.h) & (floored < _FALLEN * old)
        return tr.select(is_lost & (old > 0.0), tr.select(runs_out, 0.0, floored), new)

    def keep(self, lanes: Value) -> None:
        with tr.span(0, self.system.size) as i:
            self.kept[i] = tr.select(lanes, self.v.doubt[i], self.kept[i])
