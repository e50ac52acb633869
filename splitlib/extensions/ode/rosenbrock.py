"""A stiff-safe step for a vector of paths, each with a length of its own.

The method is Rodas3, of Sandu and others, Atmos. Environ. 31 (1997), 3459–3472. It is a Rosenbrock
method of order 3 with an embedded one of order 2, and both damp fast modes completely.
"""

from collections.abc import Callable

import numpy as np

from splitlib.core.compiler import (
    Array,
    Memory,
    Value,
    Variable,
    floats,
    holding,
    ints,
    trace as tr,
)
from splitlib.core.engine.job import once
from splitlib.core.engine.lowering import Lowering
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.network import Model
from splitlib.core.network.forms import reachable
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.rates import Rates, System, marks
from splitlib.extensions.ode.sparse import Factors
from splitlib.extensions.ode.troughs import SMALLEST, Doubts, Step, Troughs

TOLERANCE = 1e-5
"""On a step's error, as a share of each value."""
_GAMMA, _STAGES = 0.5, 4
_POINTS = [[0, 0, 0], [0, 0, 0], [2, 0, 0], [2, 0, 1]]
"""Where each stage reads the fluxes. The result is the last point plus the last stage."""
_CARRIED = [[0, 0, 0], [4, 0, 0], [1, -1, 0], [1, -1, -8 / 3]]
_LEAST_PIVOT = 0.25 / _GAMMA
"""Below this over the step, a mode grows so fast that the step would near its pole, or damp it."""
_ROUNDED_TO_ZERO = 1e-13
"""A count that ends below zero by this share of where it began, or of one, is zero."""
REFUSED = 8.0
"""The error that a step is given if it must be taken again, which about halves it."""
_SNAPPED = 10.0
"""Any other value has only decayed to zero if it ends below that by under so many tolerances, and
by less than it began above."""
_STIFF = 1e3
"""A small value that rises, and relaxes over so many times in a step, is followed more closely. An
error in it is a far larger one in what passes through it, as where its law is about to saturate."""
_FROM_ITS_CHANGE, _OF_ITS_SIZE = 30.0, 1e-3
"""The origin of a value that a watch rests on may be arbitrary, as that of a year is. Its error
is measured by so many times its change in the step, but by no less than this share of its size."""


class Scheme(Memory):
    """All that a step needs to know of a model."""

    def __init__(self, model: Model) -> None:
        flow, system = flow_of(model), once(System, model)
        cells = system.jacobian.target.numbers.tolist()
        self.system, self.factors = system, Factors(system.size, cells)
        self.entries = len(self.factors.row.numbers)
        self.place = holding(self.factors.places(cells))  # of each term of the Jacobian
        self.points, self.carried = (holding(np.array(x, float)) for x in (_POINTS, _CARRIED))
        self.multiplies = marks(flow, flow.growing) if flow.growing else None
        self.first_doubt = once(Lowering, model).slots[flow.doubts[0]] if flow.doubts else 0
        watched = reachable({key for x in flow.watched for key in x.names()}, flow.read_by)
        self.is_watched = marks(flow, watched) if watched else None
        """The unknowns that a watch reads, and those whose flow can affect them."""


class Stages(Memory):
    """Each array has a column for each lane."""

    def __init__(self, scheme: Scheme) -> None:
        self.stage = floats(_STAGES * scheme.system.size, WIDTH)
        self.matrix = floats(scheme.entries, WIDTH)
        self.left, self.length = floats(WIDTH), floats(WIDTH)  # of the flow, and of the next step
        self.worst = ints(WIDTH)  # the unknown with the largest error
        self.doubts = Doubts(scheme.system.size)


class Rosenbrock:
    """Traces an attempt at a step, in each lane that has time `left`."""

    def __init__(self, scheme: Scheme, s: Stages, rates: Rates, step: Step) -> None:
        self.scheme, self.s, self.rates, self.system = scheme, s, rates, scheme.system
        self.state, self.start, self.step = rates.v.state, rates.v.start, step
        self.slot, self.size = scheme.system.slot, scheme.system.size
        multiplies, kept = scheme.multiplies, self.state.at(scheme.first_doubt)
        self.troughs = multiplies and Troughs(rates, s.doubts, multiplies, kept, step)

    def linearise(self) -> None:
        with tr.span(0, self.size) as i:
            self.start[i] = self.state[self.slot[i]]
        self.rates.fluxes_and_slopes(tr.known(True))
        if self.troughs:
            self.troughs.hold_the_absent()
            self.troughs.find_rounding()

    def attempt(self) -> Value:
        """After `linearise`, put a step in the slots. Return its error over the tolerance."""
        s, scheme, jacobian = self.s, self.scheme, self.system.jacobian
        pace = 1.0 / self.step.length
        with tr.span(0, scheme.entries) as n:
            s.matrix[n] = tr.select(n < self.size, pace * (1 / _GAMMA), 0.0)
        with tr.span(0, jacobian.count[0]) as n:
            s.matrix[scheme.place[n]] -= jacobian.term(n, self.rates.v.slope)
        outgrown = self._any_diagonal(lambda x: x < _LEAST_PIVOT * pace)
        scheme.factors.factorise(s.matrix)
        outgrown |= self._any_diagonal(lambda inverse: 1.0 / inverse < _LEAST_PIVOT * pace)
        with tr.span(0, _STAGES * self.size) as i:
            s.stage[i] = 0.0
        with tr.span(0, _STAGES) as number:
            self._stage(number, pace)
        if self.troughs:
            self.troughs.carry_doubts(scheme.factors, s.matrix)
        error = self._conclude()
        return tr.select(outgrown, tr.larger(error, REFUSED), error)

    def parabola(self, curve: Array) -> tuple[Value, Value]:
        """Write the step as `Windows.curve`. Return its error in what is watched, and in all.

        The third stage measures that error. It is large where a step has damped a fast mode.
        """
        s, size, is_watched = self.s, self.size, self.scheme.is_watched
        assert is_watched
        watched, every = (Variable(0.0, WIDTH) for _ in range(2))
        with tr.span(0, size) as i:
            old, new = self.start[i], self.state[self.slot[i]]
            curve[3 * i], curve[3 * i + 1] = old, new
            curve[3 * i + 2] = s.stage[size + i] - 3.0 * s.stage[i]
            error = 0.25 * abs(s.stage[2 * size + i]) / self._allowed(i, old, new)
            every.set(tr.larger(error, every))
            watched.set(tr.select(is_watched[i] != 0, tr.larger(error, watched), watched))
        return watched.get(), every.get()

    def settle(self, taken: Value, length: Value, error: Value) -> None:
        """Undo the step where it is not `taken`, and choose the length of the next."""
        s = self.s
        with tr.span(0, self.size) as i:
            self.state[self.slot[i]] = tr.select(taken, self.state[self.slot[i]], self.start[i])
        if self.troughs:
            self.troughs.keep(taken)
        root = tr.sqrt(tr.sqrt(error))  # the error goes as the cube, and 3/8 is near a third
        s.length[0] = length * tr.smaller(tr.larger(0.9 / (root * tr.sqrt(root)), 0.1), 6.0)

    def _any_diagonal(self, test: Callable[[Value], Value]) -> Value:
        found = Variable(False, WIDTH)
        with tr.span(0, self.size) as i:
            found.set(found | test(self.s.matrix[i]))
        return found.get()

    def _stage(self, number: Value, pace: Value) -> None:
        s, scheme, own = self.s, self.scheme, self.s.stage.at(number * self.size)

        def combined(weights: tr.Array, i: Value) -> Value:
            terms = [weights[3 * number + j] * s.stage[j * self.size + i] for j in range(3)]
            return terms[0] + terms[1] + terms[2]

        with tr.when(number > 1):
            with tr.span(0, self.size) as i:
                self.state[self.slot[i]] = self.start[i] + combined(scheme.points, i)
            self.rates.moving_fluxes()
        with tr.span(0, self.size) as i:
            own[i] = combined(scheme.carried, i) * pace
        self.system.drift.add(own, self.rates.v.flux)
        if self.system.clock is not None:
            own[self.system.clock] += 1.0
        scheme.factors.solve(s.matrix, own)

    def _conclude(self) -> Value:
        """Put the result in the slots, and return its largest error as a share of the tolerance."""
        s, largest = self.s, Variable(0.0, WIDTH)
        with tr.span(0, self.size) as i:
            old, last = self.start[i], s.stage[(_STAGES - 1) * self.size + i]
            new, is_count = self.state[self.slot[i]] + last, self.system.is_count[i] != 0
            allowed = self._allowed(i, old, new)
            overshoot = tr.smaller(_SNAPPED * allowed, old)
            slack = tr.select(is_count, _ROUNDED_TO_ZERO * (old + 1.0), overshoot)
            new = tr.select((new < SMALLEST) & (new >= -slack), 0.0, new)
            error = tr.select(abs(new) < np.inf, abs(last) / allowed, np.inf)
            error = tr.select((new < 0.0) & is_count, tr.larger(error, REFUSED), error)
            s.worst[0] = tr.select(error > largest, i, s.worst[0])
            largest.set(tr.larger(error, largest))
            if self.troughs:
                new = self.troughs.conclude(i, old, new, TOLERANCE)
            self.state[self.slot[i]] = new
        return largest.get()

    def _allowed(self, i: Value, old: Value, new: Value) -> Value:
        """Return the error that an unknown may have in a step."""
        scheme, size = self.scheme, tr.larger(abs(old), abs(new))
        least = self.rates.v.least[i]
        if self.troughs:
            least = self.troughs.least(i, old, new, TOLERANCE)
        damping = self.s.matrix[i] / self.step.length  # the inverse of its pivot, in the step
        least *= tr.select(new > old, tr.smaller(_STIFF * abs(damping), 1.0), 1.0)
        if scheme.is_watched:
            own = tr.smaller(_FROM_ITS_CHANGE * abs(new - old) + _OF_ITS_SIZE * size, size)
            size = tr.select(
                (scheme.is_watched[i] != 0) & (self.system.is_count[i] == 0), own, size
            )
        return TOLERANCE * (size + least)
