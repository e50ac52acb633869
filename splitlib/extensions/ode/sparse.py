"""A sparse LU factorisation without pivoting, whose pattern is worked out once.

A step's matrix I/(γδ) − J has a heavy diagonal once δ is short enough, so a small pivot only
costs a rejected step.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from splitlib.core.compiler import Array, Memory, Variable, holding, trace as tr
from splitlib.core.engine.tables import Ragged


class Factors(Memory):
    """The entries are numbered pivot by pivot, after the diagonal, which is in its own order."""

    def __init__(self, size: int, cells: Iterable[int]) -> None:
        """Take the entries that may not be zero, each as row × size + column."""
        pivots = list(_pivots(size, cells))
        entries, below, right = [(k, k) for k in range(size)], [], []
        for k, rows, columns in pivots:
            first, middle = len(entries), len(entries) + len(rows)
            entries += [(i, k) for i in rows] + [(k, j) for j in columns]
            below.append(range(first, middle))
            right.append(range(middle, len(entries)))
        self.size, self.below, self.right = size, Ragged(below), Ragged(right)
        self.pivot = holding(np.array([k for k, _, _ in pivots], np.int64))
        pairs = np.array(entries, np.int64).reshape(-1, 2)
        self.row, self.column = holding(pairs[:, 0]), holding(pairs[:, 1])
        grids = [np.add.outer(np.array(i, int) * size, np.array(j, int)) for _, i, j in pivots]
        self.updated = holding(self.places(np.concatenate([np.empty(0, int), *grids], axis=None)))

    def places(self, cells: ArrayLike) -> NDArray[np.int64]:
        """Return the numbers of some entries, each given as row × size + column."""
        return pd.Index(self.row.numbers * self.size + self.column.numbers).get_indexer(cells)

    def factorise(self, matrix: Array) -> None:
        """The diagonal is left inverted."""
        n = Variable(0)
        with tr.span(0, self.size) as turn:
            k = self.pivot[turn]
            matrix[k] = inverse = 1.0 / matrix[k]
            with self.below.each(turn) as lower:
                matrix[lower] = multiple = matrix[lower] * inverse
                with self.right.each(turn) as upper:
                    matrix[self.updated[n]] -= multiple * matrix[upper]
                    n.set(n + 1)

    def solve(self, matrix: Array, x: Array) -> None:
        """Turn the right-hand side `x` into the solution."""
        with tr.span(0, self.size) as turn, self.below.each(turn) as lower:
            x[self.row[lower]] -= matrix[lower] * x[self.pivot[turn]]
        with tr.span(0, self.size) as back:
            turn = self.size - 1 - back
            k = self.pivot[turn]
            left = Variable(x[k])
            with self.right.each(turn) as upper:
                left.set(left - matrix[upper] * x[self.column[upper]])
            x[k] = left * matrix[k]


def _pivots(size: int, cells: Iterable[int]) -> Iterator[tuple[int, list[int], list[int]]]:
    """Yield each pivot, with the rows below it and the columns to its right.

    By Markowitz's rule the next is the one that updates the fewest entries, so few fill in.
    """
    rows, columns = ([{k} for k in range(size)] for _ in range(2))
    for i, j in (divmod(cell, size) for cell in cells):
        columns[i].add(j)
        rows[j].add(i)
    cost = np.array([(len(a) - 1.0) * (len(b) - 1) for a, b in zip(rows, columns, strict=True)])
    for _ in range(size):
        k = int(cost.argmin())
        below, right, cost[k] = rows[k] - {k}, columns[k] - {k}, np.inf
        for lines, crossing, filled in (columns, below, right), (rows, right, below):
            for i in crossing:
                lines[i] |= filled
                lines[i].discard(k)
        for i in below | right:
            cost[i] = (len(rows[i]) - 1) * (len(columns[i]) - 1)
        yield k, sorted(below), sorted(right)
