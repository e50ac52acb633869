"""Random choices from the rows of a table, such as where a hop lands."""

from typing import Any

import numpy as np

from splitlib.core.compiler import Memory, Value, Variable, holding, trace as tr


class Choices(Memory):
    """A sparse matrix, from whose rows a column is drawn in proportion to the entries."""

    def __init__(self, matrix: Any) -> None:
        starts, widths = matrix.indptr.astype(np.int64), np.diff(matrix.indptr)
        shares = matrix.data / np.repeat(matrix.sum(axis=1), widths)
        for k in range(1, widths.max()):  # along all rows at once, so that no sum grows large
            at = starts[:-1][widths > k] + k
            shares[at] += shares[at - 1]
        shares[starts[1:][widths > 0] - 1] = 1
        self.row_start = holding(starts)
        self.target = holding(matrix.indices.astype(np.int64))  # the column of each entry
        self.cumulative = holding(np.minimum(shares, 1))  # the share of its row up to and at it

    def width(self, row: Value) -> Value:
        return self.row_start[row + 1] - self.row_start[row]

    def column(self, row: Value, u: Value) -> Value:
        """Return the target that `u` picks in a row, by bisection."""
        at, width = Variable(self.row_start[row]), Variable(self.width(row))
        with tr.loop(lambda: width > 1):
            half = width >> 1
            at.set(tr.select(self.cumulative[at + half - 1] <= u, at + half, at))
            width.set(width - half)
        return self.target[at]
