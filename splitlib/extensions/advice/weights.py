"""The weights of a control variate: how much of a firing is still felt at the end.

A firing of channel r at time s moves f(X(T)) by about λ(s)·ν_r, where λ solves the adjoint of the
rate equations: −λ′ = Jᵀλ and λ(T) = ∇f. Here J and ∇f are taken along a few simulated paths, the
*scouts*, so no equation need be solved, and events need no care. Poor weights cost variance, never
bias. The idea is that of Henderson and Glynn, Math. Oper. Res. 27 (2002), 253–271.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from splitlib.core.engine.job import Job
from splitlib.core.engine.ledger import Weights
from splitlib.core.network import Expr, evaluate
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Observed, observe
from splitlib.core.sampling.readings import named_values
from splitlib.extensions.advice.ladders import halvings, spacing

MOST_VALUES = 2**22
"""In a table of weights, so that it stays within the caches."""
_DENSEST = 8
"""The knots for each doubling of the time that is left. More would gain little."""
_OVERFLOWN = 1e50
"""An adjoint that has grown past this explains nothing, and its weights are left out."""


def finely_sampled(job: Job) -> Job:
    """Return the job for scouts: with evenly spaced times, and some that crowd towards 0."""
    end = float(job.times[-1])
    if not end:
        return job
    unit = halvings(job.schedule.h or spacing(job.times) or end, end / 1024)[0]
    shares = np.append(np.linspace(0, 1, 65), np.geomspace(2**-10, 2**-4, 13))
    times = np.union1d(np.minimum(np.round(shares * end / unit) * unit, end), job.times)
    step = min(job.schedule.h, unit)
    return replace(job, times=times, schedule=replace(job.schedule, h=step))


@dataclass(frozen=True)
class Scouts:
    """A few paths of a job, at its times and at others in between."""

    job: Job
    times: Floats
    states: Floats
    """Shape (path, time, slot)."""

    @property
    def results(self) -> Floats:
        """The states at the job's own times."""
        return self.states[:, np.searchsorted(self.times, self.job.times)]

    def weights(self, observables: Observed, wanted: NDArray[np.int64], work: float) -> Weights:
        """Return weights for the first of the `wanted` quantities, and as many others as fit.

        Quantities are numbered by time and then by observable. A path may spend `work` on them.
        """
        changes = self.job.program.changes()
        pairs, slopes = self._rate_slopes()
        fastest = (abs(slopes) * abs(changes[pairs])).max(initial=0)
        density = _DENSEST
        while True:
            when, which = np.divmod(wanted, len(observables))
            ends = self.job.times[when]
            knots = _knots(np.unique(ends), fastest, density)
            shape = len(knots), len(changes), len(wanted)
            fits = np.prod(shape) <= MOST_VALUES
            if density > 1 and not (fits and Weights.work(*shape) <= work):
                density //= 2
            elif not fits and len(wanted) > 1:
                wanted = wanted[: len(wanted) // 2]
            else:
                break
        gradients = self._gradients(observables, when, which)
        values, adjoint = np.empty(shape), np.zeros_like(gradients)
        starts, derivatives = np.append(0, knots[:-1]), np.zeros_like(changes)
        places = np.interp((starts + knots) / 2, self.times, np.arange(len(self.times)))
        with np.errstate(all="ignore"):
            for k in reversed(range(len(knots))):
                i = min(int(places[k]), len(self.times) - 2)
                derivatives[pairs] = slopes[i] + (places[k] - i) * (slopes[i + 1] - slopes[i])
                half_step = expm(derivatives.T @ changes * (knots[k] - starts[k]) / 2)
                middle = half_step @ (adjoint + gradients * (ends == knots[k]))
                values[k], adjoint = changes @ middle, half_step @ middle
        return Weights(knots, np.where(abs(values) < _OVERFLOWN, values, 0.0))

    def _rate_slopes(self) -> tuple[tuple[NDArray[np.int64], ...], Floats]:
        """Return each channel and species that its rate reads, and the slopes over (time, pair)."""
        model, pairs, slopes = self.job.model, [], []
        values = named_values(self.job, range(len(self.states)), self.states, self.times)
        for r, reaction in enumerate(model.reactions.values()):
            for name in sorted(model.changing.intersection(reaction.propensity.names())):

                def rate(
                    count: Floats, name: str = name, law: Expr = reaction.propensity
                ) -> Floats:
                    return evaluate(
                        law, values | {name: np.broadcast_to(count, values[name].shape)}
                    )

                pairs.append((r, self.job.slots[name]))
                slopes.append(_secant(rate, values[name]))
        table = np.reshape(slopes, (len(pairs), len(self.times))).T
        return tuple(np.array(pairs, np.int64).reshape(-1, 2).T), table

    def _gradients(
        self,
        observables: Observed,
        when: NDArray[np.int64],
        which: NDArray[np.int64],
    ) -> Floats:
        """Return the slope of each quantity in each species, over (species, quantity)."""
        results, species = self.results, list(self.job.model.species)
        gradients = np.zeros((len(species), len(when)))
        for i, (label, f) in enumerate(observables.items()):
            for s, name in enumerate(species if i in which else []):

                def value(count: Floats, s: int = s, label: str = label) -> Floats:
                    moved = results.copy()
                    moved[..., s] = count
                    one = {label: observables[label]}
                    return observe(one, self.job, range(len(moved)), moved, check=False)[..., 0]

                if not isinstance(f, Expr) or name in f.names():
                    gradients[s, which == i] = _secant(value, results[..., s])[when[which == i]]
        return gradients


def _secant(f: Callable[[Floats], Floats], counts: Floats) -> Floats:
    """Return the mean slope of f at each time, across the counts that the scouts have there.

    Unlike a derivative, this sees a threshold, and suits a count that is only ever 0 or 1.
    """
    low = counts.min(axis=0)
    high = np.maximum(counts.max(axis=0), low + 1)
    with np.errstate(all="ignore"):
        slope = (f(high) - f(low)).mean(axis=0) / (high - low)
    return np.where(np.isfinite(slope), slope, 0.0)


def _knots(ends: Floats, fastest: float, density: int) -> Floats:
    """Space knots evenly, and crowd them towards the start, and towards each of the `ends`.

    What the fast modes did is forgotten, but for the last moments. There a doubling of the time
    that is left has `density` knots.
    """
    last = ends[-1]
    knots = [ends, np.linspace(0, last, 8 * density + 1)]
    knots.append(last * np.geomspace(2**-10, 2**-3, 2 * density))
    for before, end in zip(np.append(0, ends), ends, strict=False):
        longest = min(end - before, last / 5)
        doublings = np.log2(np.clip(8 * fastest * longest, 1, 2**40))
        knots.append(end - longest * 2 ** -np.arange(0, doublings, 1 / density))
    found = np.unique(np.concatenate(knots))
    return found[found > 0]
