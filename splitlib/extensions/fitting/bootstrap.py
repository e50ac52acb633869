"""The bootstrap particle filter: run on, weigh, and copy the particles that explain the data."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.job import SimulationError
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.fitting.observations import LogDensity
from splitlib.extensions.fitting.particles import Particles

UNEXPLAINED = "no particle explains a row"

Watcher = Callable[[int, float, Floats, Particles], None]
"""Is told of each row: its number, its term, the particles' weights, and the particles."""


class Column(NamedTuple):
    law: LogDensity
    values: Floats


class Rows(NamedTuple):
    times: Floats
    columns: dict[Hashable, Column]
    counting: bool
    """Whether some law may ask for firings."""


class Zero(Exception):
    """The estimate of the likelihood is zero."""

    def __init__(self, kind: str, reason: str) -> None:
        self.kind, self.reason = kind, reason

    @classmethod
    def since(cls, error: ValueError | SimulationError) -> "Zero":
        if isinstance(error, ValueError):
            return cls("a value is not valid", str(error))
        runs_away = error.argument == "max_events"
        return cls("too many events" if runs_away else "a particle cannot go on", str(error))


def log_estimate(
    particles: Particles, rows: Rows, rng: np.random.Generator, watch: Watcher | None
) -> float:
    """Return the logarithm of the product of the rows' mean weights, which has no bias."""
    total = 0.0
    for row, time in enumerate(rows.times):
        try:
            particles.next_row(time, rows.counting)
        except SimulationError as error:
            raise Zero.since(error) from None
        log_weights = _weighed(particles, rows, row)
        if (highest := log_weights.max()) == -math.inf:
            raise Zero(UNEXPLAINED, f"no particle explains row {row}, at time {time:g}")
        weights = np.exp(log_weights - highest)
        total += (term := highest + math.log(weights.sum() / len(weights)))
        if watch:
            watch(row, term, weights, particles)
        if row + 1 < len(rows.times) and weights.min() < 1:
            particles.keep(_resampled(weights, rng.random()))
    return float(total)


def _weighed(particles: Particles, rows: Rows, row: int) -> Floats:
    log_weights = np.zeros(len(particles))
    for label, (law, values) in rows.columns.items():
        if math.isnan(values[row]):
            continue
        found = np.asarray(law(values[row], particles), float)
        if found.shape not in ((), log_weights.shape):
            raise ValueError(
                f"the function of column {label!r} must return a log-density for each of the "
                f"{len(particles):,} paths, and not the shape {found.shape}"
            )
        if not found.max() < math.inf:
            what = f"the observation of column {label!r}"
            if np.isnan(found).all() or (found == math.inf).any():
                reason = f"{what} has no finite density in row {row}, at time {particles.time:g}"
                raise Zero("an observation is not valid", reason)
            particles.warnings.add(
                f"{what} is not valid on some particles, as where a deviation is zero or a mean "
                "negative, so they get no weight"
            )
            found = np.where(np.isnan(found), -math.inf, found)
        log_weights += found
    return log_weights


def _resampled(weights: Floats, uniform: float) -> NDArray[np.intp]:
    """Systematic resampling keeps a particle, on average, n times its share of the weight."""
    n, edges = len(weights), weights.cumsum()
    copies = np.minimum(edges / edges[-1] * n + uniform, n).astype(np.intp)
    copies[1:] -= copies[:-1].copy()
    return np.arange(n).repeat(copies)
