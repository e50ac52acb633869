"""Control variates: from each result, take away the part that the path's martingales explain."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.job import Block
from splitlib.core.sampling.convergence import Study
from splitlib.core.sampling.moments import Floats, Moments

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
