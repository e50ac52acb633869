"""A formula in a window of time, as a polynomial with a bound on its error.

The formula is read at Chebyshev's nodes, which lie side by side in one vector. The nodes cannot
show what happens between them, so each operation that could hide a pulse or a jump there is also
bounded by interval arithmetic.
"""

import math
from functools import reduce
from itertools import combinations
from operator import add, or_
from typing import Any, NamedTuple

import numpy as np

from splitlib.core.compiler import Array, Value, trace as tr
from splitlib.core.engine import intervals
from splitlib.core.engine.elementary import fma
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval, as_interval
from splitlib.core.engine.program import NODES, TERMS, Part, reads_time
from splitlib.core.network.expression import COMPARISONS, ROUNDINGS, Expr

FIT = 1e-9
"""The error that a polynomial may have, as a share of the formula's size."""
_SHARES = [(1 - math.cos(math.pi * k / (NODES - 1))) / 2 for k in range(NODES)]
_PLAIN = {"add", "mul", "neg", "pow2", "pow3", "pow4", "and", "or", "not"}
_PLAIN |= {"sin", "cos", "vector sin", "vector cos"}
"""These hide nothing that their arguments do not."""
_PARTIAL = {"sqrt", "log", "log2", "log10", "pow", "asin", "acos", "atanh", "acosh"}
"""These are NaN outside an interval."""
_THROUGHOUT = 2.0
"""`Part.UNDEFINED` holds this if a formula is NaN throughout, and 1 if it may be NaN somewhere."""
_BETWEEN = 0.1
"""Between two nodes, what they resolve strays by less than this share of their range."""
_BEYOND = 0.25
"""An operation's bounds may pass its nodes by their range, and by this share of their size."""
_RESOLVED = 1e-3
"""The nodes resolve a formula if its polynomial misses under this share of their range."""
_NEGLIGIBLE = 1e-12
"""What varies by under this share of its size is constant, but for rounding."""


def _transform() -> np.ndarray:
    """Return what takes the values at the nodes to `TERMS` powers, then the rest by Chebyshev."""
    last, ends = NODES - 1, np.array([0.5, *[1.0] * (NODES - 2), 0.5])
    cosines = [
        [math.cos(math.pi * j * (last - k) / last) for k in range(NODES)] for j in range(NODES)
    ]
    chebyshev, powers = np.outer(ends, ends) * cosines * (2 / last), np.eye(NODES)
    for j in range(TERMS):
        powers[: j + 1, j] = np.polynomial.chebyshev.cheb2poly(np.eye(j + 1)[j])
    return np.array([[math.fsum(row * column) for column in chebyshev.T] for row in powers])


class Samples(NamedTuple):
    """What is known of a formula in a window."""

    values: Value
    """At the nodes."""
    bounds: Any
    rough: Value
    """Whether it may do something that the nodes do not show."""
    undefined: Value | bool = False
    """Whether it is NaN throughout, which settles a comparison."""


class Series:
    """Reads the slots of a series."""

    def __init__(self, slots: Array) -> None:
        self.slots = slots

    def __getitem__(self, part: int) -> Value:
        return self.slots[int(part)]

    def place(self, time: Value) -> Value:
        """Return the u of a time."""
        return (time - self[Part.START]) * self[Part.SCALE] - 1.0

    def at(self, u: Value) -> tuple[Value, Value, Value]:
        """Return the integral, the polynomial, and half of its slope, by Horner's scheme."""
        top, second, *rest = (self[Part.INTEGRAL + k] for k in reversed(range(TERMS)))
        integral, value, bend = fma(top, u, second), top, None
        for coefficient in *rest, 0.0:
            bend = value if bend is None else fma(bend, u, value)
            integral, value = fma(integral, u, coefficient), fma(value, u, integral)
        assert bend is not None
        return integral, value, bend

    def integral(self, time: Value) -> Value:
        return self.at(self.place(time))[0]

    def outline(self) -> list[Value]:
        """Return enough of it to tell whether it has changed."""
        return [self[part] for part in (Part.TOTAL, Part.INTEGRAL, Part.INTEGRAL + 1)]


def is_divisible(start: Value, end: Value) -> Value:
    return end - start > end * 2.0**-46 + 1e-200


class Sampler:
    """Reads formulas on one path, from `start` to `end`."""

    def __init__(self, scope: Scope, start: Value, end: Value) -> None:
        self.scope, self.window = scope, Interval(start, end)
        self.times = tr.smaller(fma(tr.constants(_SHARES), end - start, start), end)

    def keep(self, formula: Expr, slots: Array, with_samples: bool = False) -> Value:
        """Put a formula's series in some slots. Return its doubt, as a share of its size.

        In a window too short to halve, what is rough is taken at its bound, which may be infinite.
        """
        (start, end, _), (values, bounds, rough, is_undefined) = self.window, self._read(formula)
        (low, high, may_be_undefined), first = bounds, values.lane(0)
        undefined = tr.select(
            tr.known(is_undefined), _THROUGHOUT, tr.known(may_be_undefined).to_float()
        )
        series, length = _series(values), end - start + 1e-300
        # The nodes' own times are rounded, which no shorter window can mend.
        doubt = tr.larger(_left_out(series) - (high - low) * (end * 2.0**-50 / length), 0.0)
        doubt = tr.select(rough | ~(high - low < math.inf), high - low, doubt)
        level = tr.select(abs(first) < math.inf, tr.select(low == -math.inf, low, high), first)
        is_level = ~(doubt < FIT * abs(first)) & ~is_divisible(start, end)
        series = tr.select(is_level, tr.select(tr.lane_numbers(NODES) == 0, level, 0.0), series)
        integral = series * tr.constants([1 / (k + 1) for k in range(NODES)])
        mean, odd = (reduce(add, map(integral.lane, range(k, TERMS, 2))) for k in range(2))
        parts = [first, low, high, undefined, tr.select(is_level, 0.0, doubt)]
        parts += [mean, start, 2.0 / length, mean + odd]
        parts += [integral.lane(k) for k in range(TERMS)]
        parts += [values.lane(k) for k in range(NODES * with_samples)]
        for part, value in enumerate(parts):
            slots[part] = value
        return doubt / tr.larger(high, -low)

    def _read(self, expr: Expr) -> Samples:
        scope, smooth = self.scope, tr.known(False)
        if expr.op == "now":
            return Samples(self.times, self.window, smooth)
        if expr.op == "signal":
            values = tr.gather([scope.leaf(expr, Part.SAMPLES + k) for k in range(NODES)])
            bounds = scope.bounds(expr)
            fits = scope.leaf(expr, int(Part.DOUBT)) <= _RESOLVED * (bounds.high - bounds.low)
            undefined = scope.leaf(expr, int(Part.UNDEFINED)) == _THROUGHOUT
            return Samples(values, bounds, ~fits & _varies(bounds) & ~undefined, undefined)
        if not reads_time(expr):
            return Samples(tr.broadcast(value := scope.value(expr), NODES), value, smooth)
        parts = [self._read(x) for x in expr.args]
        values = intervals.apply(expr.op, *(x.values for x in parts))
        bounds = intervals.apply(expr.op, *(x.bounds for x in parts))
        rough = reduce(or_, (x.rough for x in parts))
        if expr.op == "if":  # a branch that is not taken does not count
            arms = [x.rough.to_float() for x in parts]
            arms[:-1:2] = [x.bounds for x in parts[:-1:2]]
            taken = intervals.apply("if", *arms)
            rough = reduce(or_, (x.rough for x in parts[:-1:2]), as_interval(taken).high > 0.0)
        elif expr.op not in _PLAIN:
            rough |= _may_hide(expr.op, values, bounds, parts)
        undefined = _is_undefined(expr.op, values, parts)
        return Samples(values, bounds, rough & _varies(bounds) & ~undefined, undefined)


def _varies(bounds: Interval) -> Value:
    spread, size = bounds.high - bounds.low, tr.smaller(abs(bounds.low), abs(bounds.high))
    return ~(spread <= _NEGLIGIBLE * (1.0 + size))


def _is_undefined(op: str, values: Value, args: list[Samples]) -> Value:
    """Whether an operation is NaN at every node, and its arguments' bounds leave it no choice."""
    is_outside = reduce(or_, (x.undefined for x in args), tr.known(False))
    if op.removeprefix("vector ") in _PARTIAL:
        low, high = (intervals.apply(op, *(as_interval(x.bounds)[i] for x in args)) for i in (0, 1))
        is_outside |= (low != low) & (high != high)
    return is_outside & ~(values == values).any()


def _may_meet(a: Samples, b: Samples, least: float) -> Value:
    """Whether two may cross, by over a `least` share. Loose bounds alone do not show that."""
    first, second, gap = as_interval(a.bounds), as_interval(b.bounds), a.values - b.values
    low, high = gap.fold(tr.smaller), gap.fold(tr.larger)
    margin = _BETWEEN * (high - low)
    is_clear = (low > margin) | (high < -margin)
    is_clear &= _left_out(_series(gap)) <= _RESOLVED * (high - low) + _NEGLIGIBLE * abs(high)
    is_clear = is_clear | a.undefined | b.undefined
    is_clear |= high - low < least * (1.0 + abs(a.values.lane(0)))
    return (first.low <= second.high) & (second.low <= first.high) & ~is_clear


def _may_hide(op: str, values: Value, bounds: Interval, args: list[Samples]) -> Value:
    """Whether an operation may jump, bend or pulse within the window."""
    if op in COMPARISONS:
        return _may_meet(args[0], args[1], least=0.0)
    if op in ROUNDINGS:
        return bounds.low != bounds.high
    if op in ("abs", "min", "max"):
        zero = [Samples(tr.known(0.0), tr.known(0.0), tr.known(False))] * (op == "abs")
        return reduce(or_, (_may_meet(*x, _NEGLIGIBLE) for x in combinations(args + zero, 2)))
    low, high = values.fold(tr.smaller), values.fold(tr.larger)
    beyond, size = (bounds.high - high) + (low - bounds.low), tr.larger(high, -low)
    is_seen = beyond <= (high - low) + _BEYOND * size
    return ~(
        is_seen & (_left_out(_series(values)) <= _RESOLVED * (high - low) + _NEGLIGIBLE * size)
    )


def _series(values: Value) -> Value:
    """Return the polynomial's coefficients, and then those of the terms that it leaves out."""
    columns = [tr.constants(column) for column in _TRANSFORM.T.tolist()]
    sums = [columns[k] * values.lane(k) for k in range(2)]
    for k in range(2, NODES):
        sums[k % 2] = fma(columns[k], values.lane(k), sums[k % 2])
    return sums[0] + sums[1]


def _left_out(series: Value) -> Value:
    return reduce(add, (abs(series.lane(k)) for k in range(TERMS, NODES)))


_TRANSFORM = _transform()
