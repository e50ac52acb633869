"""Control variates: from each result, take away the noise that the path's martingales explain."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.job import Block
from splitlib.core.sampling.convergence import Study
from splitlib.core.sampling.moments import Floats, Moments

_PAYS = 0.8
"""A control must leave less than this share of the variance."""
_USUAL, _OUTLYING = 3.0, 25.0
"""Over the mean Q: the most that ordinary noise gives a path, and an excursion of 5 deviations."""


class DropControls(Exception):
    """The sample shows that it should be taken again without controls. The message says why."""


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
            left_out = (y - scaled @ (inverse @ y)) / np.maximum(1 - leverage, 1e-9)
            error = (left_out**2).sum(axis=1)
            better = error < _PAYS * least
            slopes = np.where(better[:, None], inverse @ y / size.swapaxes(1, 2), slopes)
            least = np.where(better, error, least)
        return Controls(self.centre, columns, slopes)

    def excursions(self, squares: Moments) -> Floats:
        """Return for each quantity the largest excursion that its control took away, from the Q.

        M is sure to have mean zero only if a path's expected number of firings is finite. If its
        mean is c, the largest excursion in n paths is about n·c. So that sets a floor under the
        error, and one that is far out raises.
        """
        found = np.zeros_like(self.centre)
        if squares.n:
            largest, mean = squares.largest[0], squares.mean[0]
            if ((largest > _OUTLYING * mean) & self.slopes.any(axis=(1, 2))).any():
                raise DropControls("a few paths carried their noise, so their mean was in doubt")
            excess = np.maximum(largest - _USUAL * mean, 0)
            found[self.columns] = abs(self.slopes[:, 0, 0]) * np.sqrt(excess)
        return found


def _both(martingales: Floats) -> Floats:
    """Return the controls over (martingale, path, control)."""
    m, q = martingales.transpose(1, 2, 0)
    return np.stack([m, m**2 - q], axis=2)


@dataclass(frozen=True)
class ControlledStudy(Study):
    """Summarises the samples of the `exact` job, and those less the samples of its one twin.

    Second in its summary come the job's own Q.
    """

    controls: Controls

    def moments(
        self, x: Block, fx: Floats, twins: Iterable[tuple[Block, Floats]]
    ) -> tuple[Moments, Moments]:
        samples = self.controls.samples(fx, x.martingales)
        for y, fy in twins:
            samples -= self.controls.samples(fy, y.martingales)
        if x.martingales is None:
            return Moments.of(samples), Moments.of([])
        return Moments.of(samples), Moments.of([x.martingales[:, 1]])
