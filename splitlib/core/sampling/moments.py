"""Means and their uncertainties, gathered block by block, for errors at a sequence of steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

RESOLVED = 3.0
"""An estimate is told from zero when it lies more than this many standard errors away."""


@dataclass(frozen=True)
class Moments:
    """Summaries over `n` paths. Most arrays have the shape (step, quantity)."""

    n: int
    mean: Floats
    products: Floats
    """Over (step, step, quantity): the sum of the products of two steps' deviations."""
    largest: Floats
    """The largest magnitude."""

    @classmethod
    def of(cls, samples: Iterable[Floats]) -> Self:
        """Summarise one array (path, quantity) for each step."""
        means, largest, deviations = [], [], []
        for sample in samples:
            means.append(sample.mean(axis=0))
            largest.append(abs(sample).max(axis=0))
            deviations.append(sample - means[-1])
        if not means:
            return cls(0, np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0)))
        products = np.empty((len(means), len(means), len(means[0])))
        for i, j in combinations_with_replacement(range(len(means)), 2):
            products[i, j] = products[j, i] = np.einsum("pq,pq->q", deviations[i], deviations[j])
        return cls(len(deviations[0]), np.array(means), products, np.array(largest))

    def __add__(self, other: "Moments") -> "Moments":
        """Merge by the update of Chan, Golub and LeVeque, which does not cancel."""
        if not (n := self.n + other.n):
            return self
        shift, weight = other.mean - self.mean, self.n * other.n / n
        return Moments(
            n,
            self.mean + shift * (other.n / n),
            self.products + other.products + weight * shift[:, None] * shift,
            np.maximum(self.largest, other.largest),
        )

    @property
    def squares(self) -> Floats:
        """The sum of squared deviations from the mean."""
        return np.einsum("iiq->iq", self.products)

    @property
    def covariance(self) -> Floats:
        """Of the means, over (step, step, quantity)."""
        return self.products / (self.n * (self.n - 1))

    @property
    def variance(self) -> Floats:
        return self.squares / (self.n - 1)

    @property
    def standard_error(self) -> Floats:
        """S/√N."""
        return np.sqrt(self.squares / (self.n * (self.n - 1)))

    @property
    def resolved(self) -> NDArray[np.bool_]:
        return abs(self.mean) > RESOLVED * self.standard_error

    @property
    def largest_share(self) -> Floats:
        """The share of S² that the largest value gives."""
        squares = np.where(self.squares > 0, self.squares, np.inf)
        return (self.largest - abs(self.mean)) ** 2 / squares

    @property
    def heavy_tailed(self) -> NDArray[np.bool_]:
        """Where one path gives over a quarter of S², which then understates the uncertainty."""
        return self.largest_share > 1 / 4

    def slopes(self, h: Floats) -> tuple[Floats, Floats]:
        """Return the slope of log |mean| against log h since the step before, and its error.

        The error is the delta method's, with the covariance of the two steps' shared noise.
        Both are NaN unless the two means are resolved and of one sign.
        """
        mean = np.where(self.resolved, self.mean, np.nan)
        with np.errstate(all="ignore"):
            run = np.log(h / _before(h, np.nan))[:, None]
            slope = np.log(mean / _before(mean, np.nan)) / run
            own = self.squares / mean**2
            steps = np.arange(len(h))
            shared = self.products[steps, steps - 1] / (mean * _before(mean, np.nan))
            variance = (own + _before(own, np.nan) - 2 * shared) / (self.n * (self.n - 1))
            error = np.sqrt(np.maximum(variance, 0)) / abs(run)
        return slope, np.where(np.isnan(slope), np.nan, error)


def _before(rows: Floats, first: float) -> Floats:
    return np.concatenate([np.full_like(rows[:1], first), rows[:-1]])
