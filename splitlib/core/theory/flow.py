"""Carry a distribution forward in time on a fixed set of states, exactly or turn by turn."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from splitlib.core.schedule import Schedule

Floats = NDArray[np.float64]
Turn = tuple[int, float]
"""A group, and for how long it runs on its own clock."""

_DENSE_STATES = 1200


def turns(schedule: Schedule, start: float, stop: float) -> list[tuple[tuple[Turn, ...], int]]:
    """Cut an interval into phrases: sequences of turns, each with how often it repeats."""
    if not schedule.group:
        return [(((0, stop - start),), 1)]
    step, h = tuple(schedule.turns()), schedule.h
    first, last = math.floor(start / h), math.floor(stop / h)

    def part(begin: float, end: float) -> tuple[Turn, ...]:
        """Return the turns between two instants of a step. With k groups, each runs k-fold."""
        edges = np.cumsum([0, *(length for _, length in step)])
        lengths = np.diff(np.clip(edges, schedule.groups * begin, schedule.groups * end))
        return tuple((g, length) for (g, _), length in zip(step, lengths, strict=True))

    if first == last:
        return [(part(start - first * h, stop - first * h), 1)]
    return [
        (part(start - first * h, h), 1),
        (step, last - first - 1),
        (part(0, stop - last * h), 1),
    ]


class Flow:
    """Applies the matrix exponential's action or, where that is cheaper, the dense exponential.

    The action's cost grows with the largest rate and the number of turns, and the dense
    exponential's only with their logarithms, so the latter suits small, stiff problems.
    """

    def __init__(
        self, generators: Sequence[sparse.csr_array], schedule: Schedule, times: Floats
    ) -> None:
        self.generators, self.schedule = generators, schedule
        self.rates = [float(-m.diagonal().min()) for m in generators]
        n, span, jumps = generators[0].shape[0], times[-1], sum(self.rates) * times[-1]
        switches = len(schedule.turns()) * span / schedule.h if schedule.group else 0
        entries = sum(m.nnz for m in generators) / len(generators)
        by_action = (3 * jumps + 8 * switches) * (3e-9 * entries + 3e-5) + 5e-4 * switches
        gaps = len(np.unique(np.diff(times, prepend=0).round(12)))
        kinds = 4 * len(times) if switches else gaps
        by_matrix = kinds * (10 + math.log2(1 + jumps + switches)) * 4e-11 * n**3
        self.dense = n <= _DENSE_STATES and by_matrix < by_action
        self.seconds = by_matrix if self.dense else by_action
        """A rough guess at the time that the whole solution would take on these states."""
        self.stride = math.inf if self.dense or not jumps else 60 / max(self.rates)
        """How far to go between checks of the lost probability."""
        self._matrix = lru_cache(max(2, 2**25 // n**2))(self._exponential)

    def _exponential(self, group: int, length: float) -> Floats:
        return linalg.expm(self.generators[group].toarray() * length)

    def __call__(self, p: Floats, start: float, stop: float) -> Floats:
        for phrase, repeats in turns(self.schedule, start, stop):
            phrase = tuple(turn for turn in phrase if turn[1])
            if repeats and phrase:
                p = (self._by_matrix if self.dense else self._by_action)(p, phrase, repeats)
        return p

    def _by_matrix(self, p: Floats, phrase: Sequence[Turn], repeats: int) -> Floats:
        # Lengths that differ only by rounding share an exponential.
        matrices = [self._matrix(g, float(f"{length:.14g}")) for g, length in phrase]
        power = reduce(np.matmul, reversed(matrices))
        while repeats > len(p) // 8 + 1:  # squaring pays while many products remain
            p = power @ p if repeats % 2 else p
            power, repeats = power @ power, repeats // 2
        for _ in range(repeats):
            p = power @ p
        return p

    def _by_action(self, p: Floats, phrase: Sequence[Turn], repeats: int) -> Floats:
        # Below a norm of about 60, scipy needs no randomised estimate of it.
        pieces = []
        for g, length in phrase:
            count = math.ceil(self.rates[g] * length / 30)
            if count:
                pieces += [self.generators[g] * (length / count)] * count
        for _ in range(repeats):
            for piece in pieces:
                p = expm_multiply(piece, p)
        return p
