"""What the rate equations cannot be trusted with: a negative count, and a return from nothing."""

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import ROUNDING, Field
from splitlib.extensions.ode.growth import DEEPEST, lost

_BLUR, _OF_THE_PEAK = 1e-5, 1e-6
"""A count that is below zero by under so much, and this share of its peak, is zero."""
_SEED, _FEW_DIGITS = 1e-6, 1e-4
"""What can multiply is followed from the first share of its usual size. Below the second share of
the size to which it is followed, it is lost."""
_E_FOLDS = 9.0
"""What grows by so much, and is still lost, was too small for the solver to have a digit of it."""


def failure(cause: str, time: float, more: str = "") -> SimulationError:
    error = SimulationError(f"{cause} at time {time:.10g}{more}")
    error.cause, error.time = cause, time
    return error


class Limits:
    def __init__(self, field: Field) -> None:
        self.field, least = field, field.job.model.real_valued
        self.counts = np.flatnonzero([least.get(key) == 0 for key in field.flow.unknowns])
        self.peak = abs(field.slots[field.places])
        self.growth = 0.0
        """The logarithm of how far the lost values have grown since they were smallest."""

    def depths(self, x: Floats) -> Floats:
        """Return the sizes down to which errors are relative. They follow a seed that dwindles."""
        seed = np.where(self.field.multiplies, _SEED, 1.0) * self.field.least
        dwindles = self.field.multiplies & (self.peak > seed) & (x != 0)
        return np.minimum(seed, np.maximum(abs(x), DEEPEST), out=seed, where=dwindles)

    def clipped(self, y: Floats) -> Floats:
        y = y.copy()
        y[self.counts] = np.maximum(y[self.counts], 0)
        return y

    def clip_all(self, x: Floats) -> None:
        x[(x < 0) & (x > -_BLUR * self.field.least)] = 0

    def note_events(self, before: Floats, after: Floats) -> None:
        """A value that an event sets to zero is absent, and not lost."""
        self.peak = np.where((after == 0) & (before != 0), 0, np.maximum(self.peak, abs(after)))

    def check(self, time: float, length: float, x: Floats) -> None:
        """Take the unknowns after a step of some `length`."""
        field, self.peak = self.field, np.maximum(self.peak, abs(x))
        if x[self.counts].min(initial=0) < -_BLUR:
            peak = self.peak[self.counts]
            blur = _BLUR + _OF_THE_PEAK * peak + ROUNDING * peak.max()
            for i in self.counts[x[self.counts] < -blur]:
                cause = f"the count of {field.flow.unknowns[i]!r} goes below zero"
                raise failure(cause, time, ". Some rate that changes it is negative there")
        if not field.flow.multiplying:
            return
        is_faint = abs(x) < _FEW_DIGITS * self.depths(x)
        faint = np.flatnonzero(field.multiplies & (self.peak > 0) & is_faint)
        if not faint.size:
            self.growth = 0.0
            return
        rates, modes = np.linalg.eig(field.jacobian(time, x)[np.ix_(faint, faint)])
        self.growth = max(self.growth + length * rates.real.max(), 0.0)
        if self.growth > _E_FOLDS:
            fastest = faint[abs(modes[:, rates.real.argmax()]).argmax()]
            cause, advice = lost(field.flow.unknowns[fastest])
            raise failure(cause, time, advice)
