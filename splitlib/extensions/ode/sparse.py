"""A sparse LU factorisation without pivoting, whose pattern is worked out once.

A step's matrix I/(γδ) − J has a heavy diagonal once δ is short enough, so a small pivot only
costs a rejected step.
"""

from collections.abc import Iterable

import numpy as np

from splitlib.core.compiler import Array, Memory, Variable, holding, trace as tr
from splitlib.core.engine.tables import Ragged


def entries(size: int, pattern: Iterable[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Number the entries of the factors by row and column. The diagonal comes first."""
    right: list[set[int]] = [set() for _ in range(size)]
    below: list[set[int]] = [set() for _ in range(size)]
    for i, j in pattern:
        right[i].add(j)
        below[j].add(i)
    found = [(k, k) for k in range(size)]
    for k in range(size):
        rows, columns = (sorted(x for x in line[k] if x > k) for line in (below, right))
        found += [(i, k) for i in rows] + [(k, j) for j in columns]
        for i in rows:
            right[i].update(columns)
        for j in columns:
            below[j].update(rows)
    return {entry: n for n, entry in enumerate(found)}


class Factors(Memory):
    def __init__(self, size: int, places: dict[tuple[int, int], int]) -> None:
        rows: list[list[int]] = [[] for _ in range(size)]
        columns: list[list[int]] = [[] for _ in range(size)]
        for i, j in list(places)[size:]:
            (rows[j] if i > j else columns[i]).append(max(i, j))
        updated = [places[i, j] for k in range(size) for i in rows[k] for j in columns[k]]
        self.size, self.updated = size, holding(np.array(updated, np.int64))
        self.below = Ragged([[places[i, k] for i in rows[k]] for k in range(size)])
        self.right = Ragged([[places[k, j] for j in columns[k]] for k in range(size)])
        self.other = holding(np.array(list(map(max, places)), np.int64))  # its row or its column

    def factorise(self, matrix: Array) -> None:
        """The diagonal is left inverted."""
        n = Variable(0)
        with tr.span(0, self.size) as k:
            matrix[k] = inverse = 1.0 / matrix[k]
            with self.below.each(k) as lower:
                matrix[lower] = multiple = matrix[lower] * inverse
                with self.right.each(k) as upper:
                    matrix[self.updated[n]] -= multiple * matrix[upper]
                    n.set(n + 1)

    def solve(self, matrix: Array, x: Array) -> None:
        """Turn the right-hand side `x` into the solution."""
        with tr.span(0, self.size) as k, self.below.each(k) as lower:
            x[self.other[lower]] -= matrix[lower] * x[k]
        with tr.span(0, self.size) as back:
            k = self.size - 1 - back
            left = Variable(x[k])
            with self.right.each(k) as upper:
                left.set(left - matrix[upper] * x[self.other[upper]])
            x[k] = left * matrix[k]
