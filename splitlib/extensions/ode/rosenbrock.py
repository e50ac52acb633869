"""A stiff-safe step for a vector of paths, each with a length of its own.

The method is Rodas3, of Sandu and others, Atmos. Environ. 31 (1997), 3459–3472. It is a Rosenbrock
method of order 3 with an embedded one of order 2, and both damp fast modes completely.
"""

from collections import Counter

import numpy as np

from splitlib.core.compiler import Memory, Value, Variable, floats, holding, ints, trace as tr
from splitlib.core.engine.job import once
from splitlib.core.engine.lowering import Lowering
from splitlib.core.engine.program import slots_in
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.network import Model
from splitlib.core.network.timing import NOW
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.rates import NUDGE, Pattern, Rates, Sums, System
from splitlib.extensions.ode.sparse import Factors, entries

TOLERANCE = 1e-5
"""On a step's error, as a share of each value."""
_GAMMA, _STAGES = 0.5, 4
_POINTS = [[0, 0, 0], [0, 0, 0], [2, 0, 0], [2, 0, 1]]
"""Where each stage reads the fluxes. The result is the last point plus the last stage."""
_CARRIED = [[0, 0, 0], [4, 0, 0], [1, -1, 0], [1, -1, -8 / 3]]
_ROUNDED_TO_ZERO = 1e-13
"""A count that ends below zero by this share of where it began, or of one, is zero."""
_OF_THE_TIME = 1e-5
"""The time's origin says nothing of its scale, so a nudge grows with it only past rounding."""
_REFUSED = 8.0
"""The error that a step is given if it must be taken again, which about halves it."""
_SNAPPED = 10.0
"""Any other value that ends below zero by under so many tolerances has only decayed to it."""


class Scheme(Memory):
    """All that a step needs to know of a model. Unknowns with few links come first."""

    def __init__(self, pattern: Pattern, model: Model) -> None:
        size, program = len(pattern.slots), once(Lowering, model).program
        places = entries(size, [(i, k) for i, k, _, _ in pattern.jacobian])
        self.system, self.factors = System(pattern, program), Factors(size, places)
        self.jacobian = Sums([(places[i, k], n, -by) for i, k, n, by in pattern.jacobian])
        self.entries = len(places)
        self.points, self.carried = (holding(np.array(x, float)) for x in (_POINTS, _CARRIED))
        counts = [model.real_valued.get(key) == 0 for key in pattern.unknowns]
        self.is_count = holding(np.array(counts, np.int64))
        self.clock = pattern.unknowns.index(NOW.value) if NOW.value in pattern.unknowns else None


def pattern_of(model: Model) -> Pattern:
    flow, lowering = flow_of(model), once(Lowering, model)
    clocked = any(lowering.program.flow_time in slots_in(x) for x in lowering.program.flow)
    unknowns = [*flow.unknowns, NOW.value] if clocked else flow.unknowns
    entries = {(i, k) for i, k, _, _ in Pattern(flow, lowering, unknowns).jacobian}
    links = Counter(unknowns[i] for entry in entries for i in entry)
    return Pattern(flow, lowering, sorted(unknowns, key=links.__getitem__))


def scheme_of(model: Model) -> Scheme:
    return Scheme(once(pattern_of, model), model)


class Stages(Memory):
    """Each array has a column for each lane."""

    def __init__(self, scheme: Scheme) -> None:
        size = scheme.system.size
        self.start = floats(size, WIDTH)  # the unknowns as a step begins
        self.least = floats(size, WIDTH, fill=1)  # below this size, an error is taken absolutely
        self.stage, self.matrix = floats(_STAGES * size, WIDTH), floats(scheme.entries, WIDTH)
        self.left, self.length = floats(WIDTH), floats(WIDTH)  # of the flow, and of the next step
        self.worst = ints(WIDTH)  # the unknown with the largest error


class Rosenbrock:
    """Traces an attempt at a step, in each lane that has time `left`."""

    def __init__(self, scheme: Scheme, s: Stages, rates: Rates) -> None:
        self.scheme, self.s, self.rates = scheme, s, rates
        self.state, self.slot, self.size = rates.v.state, scheme.system.slot, scheme.system.size

    def linearise(self) -> None:
        s, rates = self.s, self.rates
        with tr.span(0, self.size) as i:
            s.start[i] = self.state[self.slot[i]]
            rates.v.nudge[i] = NUDGE * (abs(s.start[i]) + s.least[i])
        if (clock := self.scheme.clock) is not None:
            rates.v.nudge[clock] = NUDGE * (_OF_THE_TIME * s.start[clock] + s.least[clock])
        rates.fluxes_and_slopes(tr.known(True))
        rates.begin_step()

    def attempt(self, seeks_pulses: Value) -> None:
        """Call this after `linearise`."""
        s, scheme = self.s, self.scheme
        length = tr.smaller(s.length[0], s.left[0])
        pace = 1.0 / length
        with tr.span(0, scheme.entries) as n:
            s.matrix[n] = tr.select(n < self.size, pace * (1 / _GAMMA), 0.0)
        scheme.jacobian.add(s.matrix, self.rates.v.slope)
        outgrown = self._has_a_negative_diagonal()
        scheme.factors.factorise(s.matrix)
        outgrown |= self._has_a_negative_diagonal()
        with tr.span(0, _STAGES * self.size) as i:
            s.stage[i] = 0.0
        with tr.span(0, _STAGES) as number:
            self._stage(number, pace)
        error = self._conclude()
        hidden = self.rates.hides_a_pulse() & seeks_pulses & (length > NUDGE * s.left[0])
        error = tr.select(outgrown | hidden, tr.larger(error, _REFUSED), error)
        taken = (error <= 1.0) & (s.left[0] > 0.0)
        with tr.span(0, self.size) as i:
            self.state[self.slot[i]] = tr.select(taken, self.state[self.slot[i]], s.start[i])
        s.left[0] = tr.select(taken, s.left[0] - length, s.left[0])
        root = tr.sqrt(tr.sqrt(error))  # the error goes as the cube, and 3/8 is near a third
        s.length[0] = length * tr.smaller(tr.larger(0.9 / (root * tr.sqrt(root)), 0.1), 6.0)

    def _has_a_negative_diagonal(self) -> Value:
        """If so, some mode grows too fast for the step, which would damp it or pass its pole."""
        found = Variable(tr.broadcast(tr.known(False), WIDTH))
        with tr.span(0, self.size) as i:
            found.set(found | (self.s.matrix[i] < 0.0))
        return found.get()

    def _stage(self, number: Value, pace: Value) -> None:
        s, scheme, own = self.s, self.scheme, self.s.stage.at(number * self.size)

        def combined(weights: tr.Array, i: Value) -> Value:
            terms = [weights[3 * number + j] * s.stage[j * self.size + i] for j in range(3)]
            return terms[0] + terms[1] + terms[2]

        with tr.when(number > 1):
            with tr.span(0, self.size) as i:
                self.state[self.slot[i]] = s.start[i] + combined(scheme.points, i)
            self.rates.fluxes()
        with tr.span(0, self.size) as i:
            own[i] = combined(scheme.carried, i) * pace
        scheme.system.drift.add(own, self.rates.v.flux)
        if scheme.clock is not None:
            own[scheme.clock] += 1.0
        scheme.factors.solve(s.matrix, own)

    def _conclude(self) -> Value:
        """Put the result in the slots, and return its largest error as a share of the tolerance."""
        s, largest = self.s, Variable(tr.broadcast(tr.known(0.0), WIDTH))
        with tr.span(0, self.size) as i:
            old, last = s.start[i], s.stage[(_STAGES - 1) * self.size + i]
            new, is_count = self.state[self.slot[i]] + last, self.scheme.is_count[i] != 0
            allowed = TOLERANCE * (tr.larger(abs(old), abs(new)) + s.least[i])
            slack = tr.select(is_count, _ROUNDED_TO_ZERO * (old + 1.0), _SNAPPED * allowed)
            new = tr.select((new < 0.0) & (new >= -slack) & ((old > 0.0) | is_count), 0.0, new)
            error = tr.select(abs(new) < np.inf, abs(last) / allowed, np.inf)
            error = tr.select((new < 0.0) & is_count, tr.larger(error, _REFUSED), error)
            s.worst[0] = tr.select(error > largest, i, s.worst[0])
            largest.set(tr.larger(error, largest))
            self.state[self.slot[i]] = new
        return largest.get()
