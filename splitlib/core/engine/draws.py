"""Random choices inside a kernel: from a table, and from the binomial distribution."""

from typing import Any

import numpy as np

from splitlib.core.compiler import Memory, Value, Variable, floats, holding, ints, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.driver import Run

_WIDTH, _BUFFERED = 16, 128
_CHANNEL = 2**32 - 1
"""No reaction has this number, so a stream is independent of the coupled runs' noise."""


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


class Uniforms(Memory):
    def __init__(self) -> None:
        self.buffer = floats(_BUFFERED)
        self.used = ints(1)  # by the present path


class Stream:
    """One path's uniform numbers, made a vector at a time and used in order."""

    def __init__(self, m: Uniforms, run: Run) -> None:
        self.m, self.run = m, run

    def refill(self) -> None:
        """Make the buffer that holds the path's next number."""
        run, rows, used = self.run, self.m.buffer.rows(_WIDTH, _WIDTH), self.m.used[0]
        with tr.span(0, _BUFFERED // (2 * _WIDTH)) as i:
            index = tr.lane_numbers(_WIDTH) + ((used - used % _BUFFERED) // 2 + i * _WIDTH)
            rows[2 * i], rows[2 * i + 1] = noise.uniforms(run.seed, run.path[0], _CHANNEL, index)

    def uniform(self) -> Value:
        m, used = self.m, self.m.used[0]
        with tr.when(used % _BUFFERED == 0, likely=False):
            self.refill()
        m.used[0] = used + 1
        return m.buffer[used % _BUFFERED]

    def binomial(self, n: Value, p: Value) -> Value:
        """Draw the successes in `n` trials. Both are doubles, and `n` is at most about 2³⁰."""
        flipped = p > 0.5
        rare, k = tr.larger(tr.select(flipped, 1.0 - p, p), 0.0), Variable(-1.0)
        tr.either(
            n * rare < 10.0,
            lambda: self._by_inversion(n, rare, k),
            lambda: self._by_rejection(n, rare, k),
        )
        return tr.select(flipped, n - k, k)

    def _by_inversion(self, n: Value, p: Value, k: Variable) -> None:
        left, odds = Variable(self.uniform()), p / (1.0 - p)
        mass = Variable(tr.c_library("exp", n * tr.c_library("log1p", -p)))
        k.set(0.0)
        with tr.loop(lambda: (left > mass) & (mass > 1e-20) & (k < n)):
            left.set(left - mass)
            mass.set(mass * odds * (n - k) / (k + 1.0))
            k.set(k + 1.0)

    def _by_rejection(self, n: Value, p: Value, k: Variable) -> None:
        """Algorithm BTRS of Hörmann, J. Stat. Comput. Simul. 46 (1993), 101–110."""
        deviation = tr.sqrt(n * p * (1.0 - p))
        b = 1.15 + 2.53 * deviation
        a = -0.0873 + 0.0248 * b + 0.01 * p

        def log_mass(x: Value) -> Value:
            ways = tr.c_library("lgamma", x + 1.0) + tr.c_library("lgamma", n - x + 1.0)
            return x * tr.c_library("log", p / (1.0 - p)) - ways

        with tr.loop(lambda: k < 0.0):
            u, v = self.uniform() - 0.5, self.uniform()
            margin = 0.5 - abs(u)
            proposal = tr.floor((2.0 * a / margin + b) * u + n * p + 0.5)
            with tr.when((proposal >= 0.0) & (proposal <= n)):
                k.set(proposal)
                with tr.when((margin < 0.07) | (v > 0.92 - 4.2 / b)):  # outside the sure region
                    height = v * (2.83 + 5.1 / b) * deviation / (a / (margin * margin) + b)
                    mode = tr.floor((n + 1.0) * p)
                    accepted = tr.c_library("log", height) <= log_mass(proposal) - log_mass(mode)
                    k.set(tr.select(accepted, proposal, -1.0))
