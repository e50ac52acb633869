"""How far down the rate equations follow each value, and which small values cannot be trusted."""

import math

import numpy as np
from numpy.typing import NDArray

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import TOLERANCE, Field, failure
from splitlib.extensions.ode.growth import DEEPEST, SMALL, lost

_BLUR, _OF_THE_PEAK = 1e-5, 1e-6
"""A count that is below zero by under so much, and this share of its peak, is zero."""
_ROUNDING = 1e-12
"""This share of the largest count may be the rounding of a whole run."""
_JITTER, _ORDER, _HEADROOM = 1e-14, 6, 10.0
"""A drift's rounding is what a difference of this order leaves of it, along a step, with the values
shaken by this share. A step is allowed so many times that, or the steps would dwindle."""
_KEPT = 0.9
"""This share of that rounding still counts in the next step, since 1 + tanh(x) has it in stairs."""
_COARSE = 100.0
"""If a value stays so many times below the size that it was followed to, it is solved again."""
_SEED = 1e-6
"""A value that starts at zero is followed from this share of its usual size."""
_E_FOLDS = 9.0
"""A value has few digits if it lies so far below the size to which it is followed."""
_OVERSHOOT = 1e-12
"""A count that decays may end below zero by this share of its usual size."""
_HELD = 1e-3
"""A zero holds a count if the drift there is under this share of that beyond it."""
_FAST, _NOTICED = 10.0, 1e-5
"""In a step, a fast drift would add so many times the value, and this share of its usual size."""
_UNBALANCED = 1e-2
"""A fast value is at rest if changing it by this share would make up for its drift."""
_UNDERFLOWS = 1000.0
"""A value that decays by so many e-folds is zero in floating point."""

Marks = NDArray[np.bool_]


class TooShallow(Exception):
    """The solution must be found again, down to `DEEPEST`."""


class Depths:
    """A value that may grow is followed down to the `depth`, and any other to `SMALL`."""

    def __init__(self, field: Field, depth: float) -> None:
        self.field, self.counts = field, np.flatnonzero(field.m.system.is_count.numbers)
        self.peak, self.may_grow = abs(field.slots[field.places]), field.flow.may_grow
        self.doubt_slots = [field.job.slots[key] for key in field.flow.doubts[:-1]]
        self.depth, self.deepest = depth, np.where(self.may_grow, depth, SMALL)
        self.ran_out = np.zeros(field.size, bool)
        """The values that have reached zero in a finite time, and so are absent and not lost."""
        self.rounding, self.swamped = np.zeros((2, field.size))
        self.jitter = 1 + _JITTER * np.random.default_rng(0).random((_ORDER + 1, field.size))
        self.growth = 0.0
        """The logarithm of how far the faint values have grown since they were smallest."""

    @property
    def doubt(self) -> float:
        """The size to which a value that had few digits may have grown."""
        return self.depth * math.exp(min(self.growth - _E_FOLDS, -math.log(self.depth)))

    def at(self, x: Floats) -> Floats:
        """Return the sizes down to which errors are relative. Any value may grow back from there.

        One that is still rising from zero is followed only as a seed, unless it can multiply.
        """
        least, seed = self.field.least, _SEED * self.field.least
        is_deep = ((self.peak > seed) | self.may_grow) & (x != 0)
        depths = np.where(is_deep, np.clip(self.peak, DEEPEST, self.deepest), seed)
        highest = np.maximum(least, _SEED * self.peak)  # a floor() looks like rounding too
        return np.maximum(np.minimum(depths, least), np.minimum(self.swamped, highest))

    def clipped(self, y: Floats) -> Floats:
        y = y.copy()
        y[self.counts] = np.maximum(y[self.counts], 0)
        return y

    def before_events(self, x: Floats) -> None:
        self.field.slots[self.doubt_slots] = self.doubt * self._lost(x)[: len(self.doubt_slots)]

    def note_events(self, time: float, before: Floats, after: Floats) -> None:
        """A value that an event sets to zero is absent. One made from a lost value is lost too."""
        self.peak = np.where((after == 0) & (before != 0), 0, np.maximum(self.peak, abs(after)))
        shrunk = np.fmin(abs(after / before), 1)
        self.rounding, self.swamped = self.rounding * shrunk, self.swamped * shrunk
        doubts = self.field.slots[self.doubt_slots]
        spoilt = np.flatnonzero(doubts > TOLERANCE * abs(after[: len(doubts)]))
        if spoilt.size:
            self.peak[spoilt] = np.maximum(self.peak, self.field.least)[spoilt]
            self._grow(math.log(doubts[spoilt].max() / self.doubt), doubts.argmax(), time)

    def _rounding(self, span: tuple[float, float], before: Floats, after: Floats) -> Floats:
        """Return how far down a drift's rounding lets each value be followed in a unit of time."""
        times, values = np.linspace(*span, _ORDER + 1), np.linspace(before, after, _ORDER + 1)
        drifts = list(map(self.field.drift, times, values * self.jitter))
        rough = abs(np.diff(drifts, _ORDER, axis=0)[0])
        return np.nan_to_num(_HEADROOM * rough / TOLERANCE, posinf=0)

    def _inherited(self, time: float, length: float, x: Floats) -> Floats:
        """Return the `_rounding` of the drifts that read a value which is nothing but rounding."""
        slopes = abs(self.field.sparse_jacobian(time, x))
        own = slopes.diagonal()
        blur = np.minimum(self.rounding * length / (1 + length * own), self.at(x))
        blur *= (abs(x) < TOLERANCE * blur) & (x != 0)
        return slopes @ blur - own * blur

    def finer_sizes(self, time: float) -> Floats | None:
        """At the end, return better sizes to follow the values to, if any was too coarse."""
        field, is_species = self.field, self.field.is_species
        of_the_largest = _ROUNDING * is_species * self.peak[is_species].max(initial=0)
        swamped = self._rounding((time, time), self.peak, self.peak) * (time - field.job.start)
        sizes = np.max([self.peak, swamped, of_the_largest], axis=0)
        is_coarse = (self.peak > 0) & (_COARSE * sizes < field.least)
        return np.where(is_coarse, sizes, field.least) if is_coarse.any() else None

    def misses_a_saturation(
        self, time: float, length: float, before: Floats, after: Floats, drift: Floats
    ) -> bool:
        """Whether a count has passed a zero that would hold it, or a value is wrongly held.

        The second happens if the solver still has the steep slope from before its law saturated.
        """
        field = self.field
        before, x = before[: field.size], after[: field.size]
        has_passed = (before > 0) & (x < -_OVERSHOOT * field.least) & (drift < 0)
        for i in self.counts[has_passed[self.counts]]:
            if field.drift(time, x * (np.arange(len(x)) != i))[i] >= _HELD * drift[i]:
                return True
        unseen = _FAST * (abs(before) + abs(x)) + _NOTICED * field.least
        is_fast = (abs(drift) * length > unseen) & (abs(drift) > TOLERANCE * self.rounding)
        if not is_fast.any():
            return False
        slopes = field.sparse_jacobian(time, x).diagonal()
        return bool((abs(drift) > _UNBALANCED * abs(slopes * x))[is_fast].any())

    def check_start(self, time: float, end: float, x: Floats) -> None:
        """Set to zero what has decayed out of a root's domain, or is on its way to underflow.

        The second is too small to show LSODA that it is stiff, and would keep its steps short.
        """
        field = self.field
        is_spent = (x != 0) & (abs(x) < TOLERANCE * np.minimum(self.deepest, self.peak))
        if is_spent.any():
            decay = -field.sparse_jacobian(time, x).diagonal() * (end - time)
            x[is_spent & (decay > _UNDERFLOWS)] = 0
        if not np.isfinite(field.drift(time, x)).all():
            x[(x < 0) & (x > -_BLUR * field.least)] = 0
            field.drift(time, x)
        field.check_finite(field.flow.checks, time)
        field.check_finite(slice(field.flow.moving_fluxes), time)

    def check_values(self, start: float, time: float, before: Floats, x: Floats) -> None:
        """Take the unknowns `before` a step, and after it."""
        field, length, self.peak = self.field, time - start, np.maximum(self.peak, abs(x))
        if x[self.counts].min(initial=0) < -_BLUR:
            peak = self.peak[self.counts]
            blur = _BLUR + _OF_THE_PEAK * peak + _ROUNDING * peak.max()
            for i in self.counts[x[self.counts] < -blur]:
                cause = f"the count of {field.flow.unknowns[i]!r} goes below zero"
                raise failure(cause, time, ". Some rate that changes it is negative there")
        is_small = (abs(x) < _SEED * np.maximum(field.least, self.peak)) & (self.peak > 0)
        self.rounding *= _KEPT * np.fmin(abs(x / before), 1)
        if is_small.any():
            self.rounding = np.maximum(self.rounding, self._rounding((start, time), before, x))
        if ((abs(x) < TOLERANCE * self.swamped) & (x != 0)).any():
            self.rounding = np.maximum(self.rounding, self._inherited(time, length, x))
        self.swamped = self.rounding * length
        self.ran_out = (self.ran_out & (x == 0)) | ((x <= 0) & (before > SMALL))
        self._check_growth(time, length, x)

    def _faint(self, x: Floats) -> Marks:
        return self.may_grow & (abs(x) < max(self.depth, self.doubt)) & ~self.ran_out

    def _lost(self, x: Floats) -> Marks:
        """What has yet to arrive has not been lost."""
        return self._faint(x) & (self.peak > np.maximum(abs(x), DEEPEST))

    def _check_growth(self, time: float, length: float, x: Floats) -> None:
        """Follow the growth of what is lost, and of what it seeds."""
        if not (is_lost := self._lost(x)).any():
            self.growth = 0.0
            return
        jacobian = self.field.jacobian(time, x)[: len(x), : len(x)]
        faint = np.flatnonzero(is_lost | (self._faint(x) & jacobian[:, is_lost].any(axis=1)))
        rates, modes = np.linalg.eig(jacobian[np.ix_(faint, faint)])
        fastest = faint[abs(modes[:, rates.real.argmax()]).argmax()]
        self._grow(length * rates.real.max(), fastest, time)

    def _grow(self, e_folds: float, fastest: np.intp, time: float) -> None:
        """Refuse a return from below the depths."""
        self.growth = max(self.growth + e_folds, 0.0)
        if self.doubt > SMALL:
            if self.depth > DEEPEST:
                raise TooShallow
            cause, advice = lost(self.field.flow.unknowns[fastest])
            raise failure(cause, time, advice)
