"""A path's account of its own noise, in martingales whose mean is exactly zero.

With N_r the firings of channel r and τ_r its operational time, N_r − τ_r is a martingale. So for
any weights c_r(s) that are fixed beforehand, M = Σ_r ∫ c_r d(N_r − τ_r) has mean zero, and so has
M² − Q, with Q = Σ_r ∫ c_r² dN_r. The weights are constant between knots. Summed by parts, M and Q
then need only N_r and τ_r at each knot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.compiler.memory import Argument, Memory, floats, holding, ints

_VECTOR = 4
"""How many martingales are posted at once."""
Left = Callable[[Value], Value]
"""Gives the operational time that a channel has left until its next point."""


@dataclass(frozen=True)
class Weights:
    knots: NDArray[np.float64]
    """The end of each interval. The first starts at 0."""
    values: NDArray[np.float64]
    """Shape (interval, channel, martingale)."""

    @staticmethod
    def work(knots: int, channels: int, martingales: int) -> float:
        """Return the work of posting one path's totals."""
        return 1e-9 * knots * channels * (1 + math.ceil(martingales / _VECTOR))


class Totals(Memory):
    """What gives N_r and τ_r, here and for live paths. Each array has a column for each lane."""

    def __init__(self, channels: int, lanes: int) -> None:
        self.reach = floats(channels, lanes)  # the operational time of its next point
        self.extra = floats(channels, lanes)  # its firings less its points
        self.interval = ints(lanes)  # the number of the present one
        self.knot = floats(lanes, fill=math.inf)  # at which that ends


class Ledger(Memory):
    def __init__(self, weights: Weights, paths: int) -> None:
        _, channels, count = weights.values.shape
        vectors = math.ceil(count / _VECTOR)  # of martingales
        self.channels, self.vectors = Argument(channels), Argument(vectors)
        self.knots = holding(np.append(weights.knots, np.inf))
        padding = (0, 1), (0, 0), (0, vectors * _VECTOR - count)
        self.weights = holding(np.pad(weights.values, padding))  # zero after the last knot
        self.sums = floats(paths, 2, vectors * _VECTOR)  # every M, and then every Q

    def post(self, totals: Totals, points: Array, place: Value, left: Left, time: Value) -> None:
        """Give one path the weights that hold just after `time`. No channel may be due by then."""
        old, new = totals.interval[0], Variable(totals.interval[0])
        with tr.loop(lambda: self.knots[new] <= time):
            new.set(new + 1)
        totals.interval[0], totals.knot[0] = new, self.knots[new]
        weights = self.weights.rows(_VECTOR, _VECTOR)
        sums = self.sums.rows(_VECTOR, _VECTOR).at(2 * place * self.vectors)
        with tr.span(0, self.channels) as r:
            firings = points[r].to_float() + totals.extra[r]
            surplus = (firings - totals.reach[r]) + left(r)
            with tr.span(0, self.vectors) as j:
                a, b = (weights[(k * self.channels + r) * self.vectors + j] for k in (old, new))
                sums[j] += (a - b) * surplus
                sums[self.vectors + j] += (a * a - b * b) * firings
