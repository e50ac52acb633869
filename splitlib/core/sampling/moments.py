"""Means and their uncertainties, gathered block by block, for errors at a sequence of steps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

RESOLVED = 3.0
"""An estimate is told from zero when it lies more than this many standard errors away."""


@dataclass(frozen=True)
class Moments:
    """Summaries over `n` paths. Every array has the shape (step, quantity)."""

    n: int
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean."""
    products: Floats
    """The sum of the deviations times those at the step before. Zero for the first step."""
    largest: Floats
    """The largest magnitude."""

    @classmethod
    def of(cls, samples: Iterable[Floats]) -> Self:
        """Summarise one array (path, quantity) for each step, holding two at a time."""
        rows, before = [], None
        for sample in samples:
            mean = sample.mean(axis=0)
            deviation = sample - mean
            products = 0 * mean if before is None else (deviation * before).sum(axis=0)
            rows.append((mean, (deviation**2).sum(axis=0), products, abs(sample).max(axis=0)))
            before = deviation
        if before is None:
            return cls(0, *np.zeros((4, 0, 0)))
        return cls(len(before), *map(np.array, zip(*rows, strict=True)))

    def __add__(self, other: "Moments") -> "Moments":
        """Merge by the update of Chan, Golub and LeVeque, which does not cancel."""
        if not (n := self.n + other.n):
            return self
        shift, weight = other.mean - self.mean, self.n * other.n / n
        return Moments(
            n,
            self.mean + shift * (other.n / n),
            self.squares + other.squares + weight * shift**2,
            self.products + other.products + weight * shift * _before(shift, 0),
            np.maximum(self.largest, other.largest),
        )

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
        return (self.largest - abs(self.mean)) ** 2 / np.where(
            self.squares > 0, self.squares, np.inf
        )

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
            shared = self.products / (mean * _before(mean, np.nan))
            variance = (own + _before(own, np.nan) - 2 * shared) / (self.n * (self.n - 1))
            error = np.sqrt(np.maximum(variance, 0)) / abs(run)
        return slope, np.where(np.isnan(slope), np.nan, error)


def _before(rows: Floats, first: float) -> Floats:
    return np.concatenate([np.full_like(rows[:1], first), rows[:-1]])
