"""Control variates: from each result, take away the noise that the path's martingales explain.

A firing of channel r at time s moves f(X(T)) by about λ(s)·ν_r, where λ solves the adjoint of the
rate equations: −λ′ = Jᵀλ and λ(T) = ∇f. Here J and ∇f are taken along a few simulated paths, the
*scouts*, so no equation need be solved, and events need no care. Poor weights cost variance, never
bias. The idea is that of Henderson and Glynn, Math. Oper. Res. 27 (2002), 253–271.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from splitlib.core.engine.job import Block, Job
from splitlib.core.engine.ledger import Weights
from splitlib.core.network import Expr, evaluate
from splitlib.core.sampling.convergence import Study
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.observables import Observed, named_values, observe

MOST_VALUES = 2**22
"""In a table of weights."""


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
        density = 8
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
        return Weights(knots, np.where(abs(values) < 1e50, values, 0.0))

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


_PAYS = 0.8
"""A control must leave less than this share of the variance."""


@dataclass(frozen=True)
class Controls:
    """Turns a path into two samples of each quantity f, with the means of f and (f − centre)²."""

    centre: Floats
    columns: NDArray[np.int64]
    """The quantity that each martingale serves."""
    slopes: Floats
    """Over (martingale, control, sample). The two controls are M and M² − Q."""

    @classmethod
    def none(cls, centre: Floats) -> "Controls":
        return cls(centre, np.zeros(0, np.int64), np.zeros((0, 2, 2)))

    def samples(self, f: Floats, martingales: Floats | None) -> Floats:
        """Return the shape (sample, path, quantity), for f over (path, time, observable)."""
        f = f.reshape(len(f), -1)
        found = np.array([f, (f - self.centre) ** 2])
        if martingales is not None:
            found[..., self.columns] -= np.einsum("jpc,jcs->spj", _both(martingales), self.slopes)
        return found

    def fitted(self, columns: NDArray[np.int64], f: Floats, martingales: Floats) -> "Controls":
        """Regress on no control, on M, or on both, whichever best predicts a path left out."""
        y, x = self.samples(f, None)[..., columns].T, _both(martingales)
        y, x, n = y - y.mean(axis=1, keepdims=True), x - x.mean(axis=1, keepdims=True), len(f)
        size = np.maximum(abs(x).max(axis=1, keepdims=True), 1e-300)
        slopes, least = np.zeros((len(columns), 2, 2)), (y**2).sum(axis=1) / (1 - 1 / n) ** 2
        for used in [1, 0], [1, 1]:
            scaled = x / size * used
            inverse = np.linalg.pinv(scaled, 1e-8)
            leverage = 1 / n + np.einsum("jpc,jcp->jp", scaled, inverse)[..., None]
            error = (((y - scaled @ (inverse @ y)) / np.maximum(1 - leverage, 1e-9)) ** 2).sum(1)
            better = error < _PAYS * least
            slopes = np.where(better[:, None], inverse @ y / size.swapaxes(1, 2), slopes)
            least = np.where(better, error, least)
        return Controls(self.centre, columns, slopes)


def _both(martingales: Floats) -> Floats:
    """Return the controls over (martingale, path, control)."""
    m, q = martingales.transpose(1, 2, 0)
    return np.stack([m, m**2 - q], axis=2)


@dataclass(frozen=True)
class ControlledStudy(Study):
    """Summarises the samples of the `exact` job, and those less the samples of its one twin."""

    controls: Controls

    def moments(
        self, x: Block, fx: Floats, twins: Iterable[tuple[Block, Floats]]
    ) -> tuple[Moments, Moments]:
        own = less = self.controls.samples(fx, x.martingales)
        for y, fy in twins:
            less = own - self.controls.samples(fy, y.martingales)
        return Moments.of(less), Moments.of(own)
