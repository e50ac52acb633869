"""The bootstrap particle filter: run on, weigh, and copy the particles that explain the data."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.fitting.kernels import resampled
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
    total, uniform = 0.0, rng.random()
    for row, time in enumerate(rows.times.tolist()):
        particles.next_row(time, rows.counting)
        log_weights = _weighed(particles, rows, row)
        term, kept, copies = resampled(log_weights, uniform)
        if term == -math.inf:
            raise Zero(UNEXPLAINED, f"no particle explains row {row}, at time {time:g}")
        total += term
        if watch:
            watch(row, term, np.exp(log_weights - log_weights.max()), particles)
        if row + 1 < len(rows.times) and log_weights[log_weights.argmin()] < term:
            particles.ensemble.keep(kept, copies)
            uniform = rng.random()
    return total


def _weighed(particles: Particles, rows: Rows, row: int) -> Floats:
    log_weights, at_start = np.zeros(len(particles)), particles.time == particles.ensemble.job.start
    for label, (law, values) in rows.columns.items():
        if math.isnan(value := values[row]):
            continue
        particles.counts_at_start = at_start and value != 0
        try:
            log_weights += law(value, particles)
        except (ValueError, Zero) as error:
            place = f"column {label!r}, row {row}, at time {particles.time:g}"
            if isinstance(error, Zero):
                raise Zero(error.kind, f"in {place}, {error.reason}") from None
            raise ValueError(f"{place}: {error}") from error
    for i in particles.ensemble.dropped:
        log_weights[i] = -math.inf
    return log_weights
