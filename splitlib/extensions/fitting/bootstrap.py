"""The bootstrap particle filter: run on, weigh, and copy the particles that explain the data."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.fitting.observations import LogDensity
from splitlib.extensions.fitting.particles import Particles, Zero

UNEXPLAINED = "no particle explains a row"

Watcher = Callable[[int, float, Floats, Particles], None]
"""Is told of each row: its number, its term, the particles' weights, and the particles."""
Column = tuple[LogDensity, Floats]


class Rows(NamedTuple):
    times: Floats
    columns: dict[Hashable, Column]
    counting: bool
    """Whether some law may ask for firings."""


def log_estimate(
    particles: Particles, rows: Rows, rng: np.random.Generator, watch: Watcher | None
) -> float:
    """Return the logarithm of the product of the rows' mean weights, which has no bias."""
    total = 0.0
    for row, time in enumerate(rows.times.tolist()):
        particles.next_row(time, rows.counting)
        log_weights = _weighed(particles, rows, row)
        if (highest := log_weights.item(log_weights.argmax())) == -math.inf:
            raise Zero(UNEXPLAINED, f"no particle explains row {row}, at time {time:g}")
        weights = np.exp(log_weights - highest)
        total += (term := highest + math.log(weights.sum() / len(weights)))
        if watch:
            watch(row, term, weights, particles)
        if row + 1 < len(rows.times) and weights[weights.argmin()] < 1:
            kept = _resampled(weights, rng.random())
            particles.ensemble.keep(kept, (kept[1:] == kept[:-1]).nonzero()[0] + 1)
    return float(total)


def _weighed(particles: Particles, rows: Rows, row: int) -> Floats:
    log_weights, at_start = np.zeros(len(particles)), particles.time == particles.ensemble.job.start
    for label, (law, values) in rows.columns.items():
        if math.isnan(values[row]):
            continue
        particles.counts_at_start = at_start and values[row] != 0
        try:
            log_weights += law(values[row], particles)
        except (ValueError, Zero) as error:
            place = f"column {label!r}, row {row}, at time {particles.time:g}"
            if isinstance(error, Zero):
                raise Zero(error.kind, f"in {place}, {error.reason}") from None
            raise ValueError(f"{place}: {error}") from error
    log_weights[particles.ensemble.dropped] = -math.inf
    return log_weights


def _resampled(weights: Floats, uniform: float) -> NDArray[np.intp]:
    """Systematic resampling keeps a particle, on average, n times its share of the weight."""
    n, edges = len(weights), weights.cumsum()
    ends = (edges / edges[-1] * float(n) + uniform).astype(np.intp)  # of each particle's places
    return np.bincount(ends)[:n].cumsum()
