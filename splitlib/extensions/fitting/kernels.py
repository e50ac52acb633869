"""The compiled parts of a row of the filter. With few particles, NumPy's calls would cost most.

Each thread keeps its last few kernels with their memory, since binding one costs more than a run.
So what a function here returns holds only until its next call.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from threading import get_ident
from typing import Any

from splitlib.core.compiler import Argument, Memory, Value, Variable, floats, ints, jit, trace as tr
from splitlib.core.engine.elementary import exp, log
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.sampling.moments import Floats


@lru_cache(maxsize=16)
def _bound(thread: int, kind: Any, *settings: Any) -> tuple[Any, Callable[[], int]]:
    m = kind(*settings)
    return m, jit.bind(kind.trace, m)


class _Elementwise(Memory):
    def __init__(self, n: int, function: Callable[..., Value], *axes: int) -> None:
        self.function, self.axes, self.n = function, axes, Argument(n)
        self.rows, self.found = floats(len(axes), n + WIDTH, fill=1), floats(n + WIDTH)

    def trace(self) -> None:
        rows = [self.rows.at(k * (self.n + WIDTH)) for k in range(len(self.axes))]
        with tr.span(0, (self.n + WIDTH - 1) // WIDTH) as i:
            pairs = zip(rows, self.axes, strict=True)
            arguments = [row.rows(WIDTH, WIDTH)[i] if axes else row[0] for row, axes in pairs]
            self.found.rows(WIDTH, WIDTH)[i] = self.function(*arguments)
        tr.finish(0)


def elementwise(function: Callable[..., Value], n: int, *arguments: Any) -> Floats:
    """Apply a traced function to NumPy's numbers, and its arrays of length `n`."""
    m, kernel = _bound(get_ident(), _Elementwise, n, function, *[x.ndim for x in arguments])
    for k, x in enumerate(arguments):
        m.rows.numbers[k, slice(n) if x.ndim else 0] = x
    kernel()
    return m.found.numbers[:n]


class _Resampling(Memory):
    def __init__(self, n: int) -> None:
        self.n, self.uniform, self.log_mean = Argument(n), Argument(0.0), floats(1)
        self.log_weights, self.edges = floats(n + WIDTH, fill=-math.inf), floats(n + WIDTH)
        self.kept, self.copies, self.n_copies = ints(n + 2), ints(n), ints(1)

    def trace(self) -> None:
        log_weights, vectors = self.log_weights.rows(WIDTH, WIDTH), (self.n + WIDTH - 1) // WIDTH
        peaks, total = Variable(log_weights[0]), Variable(0.0)
        with tr.span(0, vectors) as i:
            peaks.set(tr.larger(log_weights[i], peaks))
        self.log_mean[0] = highest = peaks.fold(tr.larger)
        tr.finish_if(highest == -math.inf, 0)
        with tr.span(0, vectors) as i:
            self.edges.rows(WIDTH, WIDTH)[i] = exp(log_weights[i] - highest)
        with tr.span(0, self.n) as i:
            total.set(total + self.edges[i])
            self.edges[i], self.kept[i] = total, 0
        self.log_mean[0] += log(total / self.n.to_float())
        with tr.span(0, self.n) as i:  # count the particles whose places end before each place
            self.kept[(self.edges[i] / total * self.n.to_float() + self.uniform).to_int()] += 1
        particle, copies = Variable(0), Variable(0)
        with tr.span(0, self.n) as i:
            self.copies[copies] = i
            copies.set(copies + ((self.kept[i] == 0) & (i > 0)).to_int())
            particle.set(particle + self.kept[i])
            self.kept[i] = particle
        self.n_copies[0] = copies
        tr.finish(0)


def resampled(log_weights: Floats, uniform: float) -> tuple[float, Any, Any]:
    """Return the logarithm of the mean weight, the particles to keep, and the places of repeats.

    Systematic resampling keeps a particle, on average, n times its share of the weight.
    """
    m, kernel = _bound(get_ident(), _Resampling, n := len(log_weights))
    m.log_weights.numbers[:n], m.uniform.cell.value = log_weights, uniform
    kernel()
    copies = m.copies.numbers[: m.n_copies.numbers.item()]
    return m.log_mean.numbers.item(), m.kept.numbers[:n], copies
