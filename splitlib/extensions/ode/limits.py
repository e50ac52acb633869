"""How far down the rate equations follow each value, and where they cannot be trusted."""

from collections import defaultdict, deque
from itertools import compress

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.network import TIME
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import TOLERANCE, Field, Switch
from splitlib.extensions.ode.growth import DEEPEST, lost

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
_AT_REST = 100 * TOLERANCE
"""A value is at rest if its drift would move it by under this share in all the time so far."""
_SEED = 1e-6
"""A value that starts at zero is followed from this share of its usual size."""
_TRACE = 1e-100
"""One that can multiply is followed from this size, since the tail of a pulse may start it."""
_FEW_DIGITS = 1e-4
"""Below this share of the size to which it is followed, a value is lost."""
_E_FOLDS = 9.0
"""What grows by so much, and is still lost, was too small for the solver to have a digit of it."""
_ZENO = 1e-5
"""An event that three crossings set off within this share of the time so far is piling up.
Much closer ones, as of a ball that comes to rest, would be below the solver's tolerance."""
_CHATTER, _NO_HEADWAY = 256, 1e-8
"""So many crossings within this share of the whole time mean that a rate switches for ever."""


def _failure(cause: str, time: float, more: str = "") -> SimulationError:
    error = SimulationError(f"{cause} at time {time:.10g}{more}")
    error.cause, error.time = cause, time
    return error


class Limits:
    def __init__(self, field: Field) -> None:
        self.field, self.counts = field, np.flatnonzero(field.m.system.is_count.numbers)
        self.first = field.slots[field.places]
        """The unknowns at the start, or as an event last set them."""
        self.peak, self.may_grow = abs(self.first), np.array(field.flow.may_grow, bool)
        self.rounding, self.swamped = np.zeros((2, field.size))
        self.jitter = 1 + _JITTER * np.random.default_rng(0).random((_ORDER + 1, field.size))
        self.approached = ""
        """The test of the last crossing, if all that it reads had come to rest."""
        self.growth = 0.0
        """The logarithm of how far the lost values have grown since they were smallest."""
        self.firings: dict[str, list[float]] = defaultdict(list)
        """For each event, the time that had passed at the last crossings that set it off."""
        self.crossings = deque([-np.inf], maxlen=_CHATTER)
        self.fading = np.zeros(len(field.fluxes[field.flow.fading]), bool)
        """Which of the flow's `fading` fluxes have held."""

    def depths(self, x: Floats) -> Floats:
        """Return the sizes down to which errors are relative. Any value may grow back from there.

        One that is still rising from zero is followed only as a seed, unless it can multiply.
        """
        least, seed = self.field.least, _SEED * self.field.least
        is_deep = ((self.peak > seed) | self.may_grow) & (x != 0)
        depths = np.where(is_deep, np.clip(self.peak, _TRACE, DEEPEST), seed)
        highest = np.maximum(least, _SEED * self.peak)  # a floor() looks like rounding too
        return np.maximum(np.minimum(depths, least), np.minimum(self.swamped, highest))

    def clipped(self, y: Floats) -> Floats:
        y = y.copy()
        y[self.counts] = np.maximum(y[self.counts], 0)
        return y

    def note_events(self, before: Floats, after: Floats) -> None:
        """A value that an event sets to zero is absent, and not lost."""
        self.first = np.where(after == before, self.first, after)
        self.peak = np.where((after == 0) & (before != 0), 0, np.maximum(self.peak, abs(after)))

    def _rounding(self, span: tuple[float, float], before: Floats, after: Floats) -> Floats:
        """Return how far down a drift's rounding lets each value be followed in a unit of time."""
        times, values = np.linspace(*span, _ORDER + 1), np.linspace(before, after, _ORDER + 1)
        drifts = list(map(self.field.drift, times, values * self.jitter))
        rough = abs(np.diff(drifts, _ORDER, axis=0)[0])
        return np.nan_to_num(_HEADROOM * rough / TOLERANCE, posinf=0)

    def finer_sizes(self, time: float) -> Floats | None:
        """At the end, return better sizes to follow the values to, if any was too coarse."""
        field, is_species = self.field, self.field.is_species
        of_the_largest = _ROUNDING * is_species * self.peak[is_species].max(initial=0)
        swamped = self._rounding((time, time), self.peak, self.peak) * (time - field.job.start)
        sizes = np.max([self.peak, swamped, of_the_largest], axis=0)
        is_coarse = (self.peak > 0) & (_COARSE * sizes < field.least)
        return np.where(is_coarse, sizes, field.least) if is_coarse.any() else None

    def check_crossing(self, switch: Switch, time: float, y: Floats) -> None:
        """Only the solver's error takes a value that has come to rest across a threshold."""
        job, x, unknowns = self.field.job, y[: self.field.size], self.field.flow.unknowns
        sizes, (before, after) = abs(x) + self.depths(x), switch.drifts * (time - job.start)
        moved = abs(x - self.first)
        is_at_rest = abs(before) < _AT_REST * np.minimum(moved, sizes)
        is_at_rest &= (moved > _AT_REST * sizes) & (not switch.was_sliding)
        moving = {TIME.value, *compress(unknowns, ~is_at_rest)}
        self.approached = next((str(x) for x in switch.tests if moving.isdisjoint(x.names())), "")
        if self.approached and (abs(after - before) > _COARSE * _AT_REST * sizes).any():
            raise self._undecided("a rate switches", time)
        self.crossings.append(time)
        if time - self.crossings[0] < _NO_HEADWAY * (job.times[-1] - job.start):
            raise self.stuck(time, y)

    def _undecided(self, what: str, time: float) -> SimulationError:
        return _failure(
            f"{what} where the solver cannot tell whether {self.approached}",
            time,
            ". The two sides only approach each other, so leave a margin, as in X < 0.5 for X <= 0",
        )

    def check_firings(self, time: float, fired: list[str], before: Floats) -> None:
        """Take the events that a crossing has set off, in the slots that were there `before`."""
        field, before = self.field, before[: -len(self.field.flow.slots) or None]
        after = field.slots[: len(before)]
        blur = _AT_REST * abs(before)
        blur[field.places] += _AT_REST * field.least
        if fired and self.approached and (abs(after - before) > blur).any():
            raise self._undecided(f"event {fired[0]!r} fires", time)
        for key in dict.fromkeys(fired):
            times = self.firings[key] = [*self.firings[key][-2:], time - self.field.job.start]
            if len(times) == 3 and times[-1] - times[0] <= _ZENO * times[0]:
                cause = f"event {key!r} fires again and again without end"
                raise _failure(cause, time, ". Leave a gap between its thresholds")

    def check_start(self, time: float, x: Floats) -> None:
        """A value that has decayed to just below zero, out of a root's domain, is set to zero."""
        field = self.field
        if not np.isfinite(field.drift(time, x)).all():
            x[(x < 0) & (x > -_BLUR * field.least)] = 0
            field.drift(time, x)
        self.check_finite(field.flow.checks, time)
        self.check_finite(slice(field.flow.moving_fluxes), time)

    def note_fading(self) -> None:
        """Call this after a step, but not at a crossing, where an event may yet refill a count."""
        self.fading |= self.field.fluxes[self.field.flow.fading] != 0

    def check_finite(self, part: slice, time: float) -> None:
        values = self.field.fluxes[part]
        for j in np.flatnonzero(~np.isfinite(values)):
            raise _failure(self.field.flow.fluxes[part][j].problem(abs(values[j])), time)

    def check_values(self, start: float, time: float, before: Floats, x: Floats) -> None:
        """Take the unknowns `before` a step, and after it."""
        field, length, self.peak = self.field, time - start, np.maximum(self.peak, abs(x))
        if x[self.counts].min(initial=0) < -_BLUR:
            peak = self.peak[self.counts]
            blur = _BLUR + _OF_THE_PEAK * peak + _ROUNDING * peak.max()
            for i in self.counts[x[self.counts] < -blur]:
                cause = f"the count of {field.flow.unknowns[i]!r} goes below zero"
                raise _failure(cause, time, ". Some rate that changes it is negative there")
        is_small = (abs(x) < _SEED * np.maximum(field.least, self.peak)) & (self.peak > 0)
        self.rounding *= _KEPT * np.fmin(abs(x / before), 1)
        if is_small.any():
            self.rounding = np.maximum(self.rounding, self._rounding((start, time), before, x))
        self.swamped = self.rounding * length
        self._check_growth(time, length, x)

    def _check_growth(self, time: float, length: float, x: Floats) -> None:
        """Refuse a return from below the depths. What has yet to arrive has not been lost."""
        field, is_faint = self.field, abs(x) < _FEW_DIGITS * np.minimum(self.peak, DEEPEST)
        faint = np.flatnonzero(self.may_grow & is_faint & (self.peak > _TRACE))
        if not faint.size:
            self.growth = 0.0
            return
        rates, modes = np.linalg.eig(field.jacobian(time, x)[np.ix_(faint, faint)])
        self.growth = max(self.growth + length * rates.real.max(), 0.0)
        if self.growth > _E_FOLDS:
            fastest = faint[abs(modes[:, rates.real.argmax()]).argmax()]
            cause, advice = lost(field.flow.unknowns[fastest])
            raise _failure(cause, time, advice)

    def stuck(self, time: float, y: Floats) -> SimulationError:
        """Return the error for a solver that cannot go on, which blames the fastest unknown."""
        field = self.field
        pace = abs(field.drift(time, y)) / (abs(y[: field.size]) + field.least)
        i = int(np.nan_to_num(pace, nan=np.inf).argmax())
        return _failure(
            f"the rate equation of {field.flow.unknowns[i]!r} could not be followed",
            time,
            f", where it is {y[i]:.6g}. It may grow without bound there, leave the domain of "
            "a function, or have a rate that switches back and forth",
        )
