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
_UNACCOUNTED = 2.0
"""M² and Q have one mean. If Q's is so many times larger, M's large excursions all come back."""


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

    def check(self, martingales: Moments) -> None:
        """Raise if the moments of M, M² and Q show that a control in use is no true martingale.

        M is sure to be one only if a path's expected number of firings is finite. Its mean alone
        does not tell: that is also off zero where a rare, large jump has not been seen.
        """
        if not martingales.n:
            return
        _, square, q = martingales.mean
        unsound = martingales.resolved[0] & (q > _UNACCOUNTED * square)
        if (unsound & self.slopes.any(axis=(1, 2))).any():
            raise DropControls(
                "the sample showed that their mean is not zero, as can happen where a path's "
                "expected number of events is infinite"
            )


def _both(martingales: Floats) -> Floats:
    """Return the controls over (martingale, path, control)."""
    m, q = martingales.transpose(1, 2, 0)
    return np.stack([m, m**2 - q], axis=2)


@dataclass(frozen=True)
class ControlledStudy(Study):
    """Summarises the samples of the `exact` job, and those less the samples of its one twin.

    Second in its summary come the job's own M, M² and Q.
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
        m, q = x.martingales.swapaxes(0, 1)
        return Moments.of(samples), Moments.of([m, m**2, q])
