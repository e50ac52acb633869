"""Random draws in a formula. Each is a pure function of the seed, the path and the firing.

All but the gamma rise with their parameters on given noise, so twin paths draw nearly alike.
"""

import math
from collections.abc import Callable
from typing import Any

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine import elementary, noise
from splitlib.core.engine.elementary import OPERATIONS
from splitlib.core.engine.formulas import Scope
from splitlib.core.network import Expr

_CHANNELS = 2**30
"""Added to the number of a draw's owner, this gives noise that nothing else uses."""
_WIDE = 200.0
"""From this variance on, a quantile's expansion is quicker than a sum, and valid for any draw."""
VAST = 1e9
"""From this variance on, a sum is less accurate than the expansion, which errs once in 10¹⁰."""


class Draws(Scope):
    """Evaluates formulas on one path, for one `firing` of a reaction or an event."""

    def __init__(self, scope: Scope, seed: Value, path: Value, owner: int, firing: Value) -> None:
        super().__init__(scope.state, scope.constants)
        self.stream, self.firing = (seed, path, _CHANNELS + owner), firing

    def leaf(self, x: Expr, offset: int = 0) -> Value:
        return x.value if x.op == "draw" else super().leaf(x, offset)

    def apply(self, op: str, *args: Any) -> Any:
        """A draw is NaN if its parameters are not valid."""
        if not op.startswith("draw "):
            return super().apply(op, *args)
        number, a, b = args[0], args[1], args[-1]

        def uniforms(attempt: Any) -> tuple[Value, Value]:
            return noise.uniforms(*self.stream, self.firing + (number << 40) + (attempt << 56))

        (u, v), found = uniforms(0), Variable(math.nan)
        n = OPERATIONS["whole"](a)
        trials = (n >= 0.0) & (n == tr.floor(n))
        valid, draw = {
            "binomial": (trials & (b >= 0.0) & (b <= 1.0), lambda: _binomial(u, n, b)),
            "poisson": (a >= 0.0, lambda: _quantile(u, a, 0.0, lambda k: a / (k + 1.0))),
            "geometric": (a >= 0.0, lambda: _geometric(u, a)),
            "uniform": (a <= b, lambda: a + (b - a) * u),
            "normal": (b >= 0.0, lambda: a + b * normal(u, v)),
            "lognormal": (b >= 0.0, lambda: elementary.exp(a + b * normal(u, v))),
            "exponential": (a > 0.0, lambda: noise.exponential(u) / a),
            "gamma": ((a > 0.0) & (a < math.inf) & (b >= 0.0), lambda: b * _gamma(uniforms, a)),
        }[op.removeprefix("draw ")]
        with tr.when(valid):
            found.set(draw())
        return found.get()


def _log(x: Value) -> Value:
    return tr.c_library("log", x)


def normal(u: Value, v: Value) -> Value:
    """Return a standard normal number, by the method of Box and Muller."""
    return tr.sqrt(2.0 * noise.exponential(u)) * elementary.cos(2 * math.pi * v)


def _geometric(u: Value, mean: Value) -> Value:
    return tr.floor(noise.exponential(u) / tr.c_library("log1p", 1.0 / mean))


def _binomial(u: Value, n: Value, p: Value) -> Value:
    flipped = p > 0.5
    rare, u = tr.select(flipped, 1.0 - p, p), tr.select(flipped, 1.0 - u, u)
    k = _quantile(u, n * rare, rare, lambda k: (n - k) / (k + 1.0) * (rare / (1.0 - rare)))
    return tr.select(flipped, n - k, k)


def near_quantile(mean: Value, p: Value | float, w: Value) -> tuple[Value, Value]:
    """Return a binomial law's quantile at the standard normal number `w`, and if it is in doubt.

    Poisson's law has p = 0. The expansion and its error bound follow Giles, ACM Trans. Math.
    Softw. 42 (2016), 7.
    """
    root, square, whole = tr.sqrt(mean * (1.0 - p)), w * w, tr.floor(mean)
    per_root, pq = 1.0 / root, p * (1.0 - p)
    skew = (1.0 + p) / 3 + square * ((1.0 - 2.0 * p) / 6)
    tails = w * ((1.0 - 7.0 * pq) / 36 + square * ((1.0 + 2.0 * pq) / 72))
    rest = (mean - whole) + root * w + (skew - tails * per_root)
    error = (1 / 40 + square * (1 / 80 + square * (1 / 160))) * (per_root * per_root)
    doubtful = tr.floor(rest - error) != tr.floor(rest + error)
    return whole + tr.floor(rest), doubtful | (w < -0.8 * root)  # it fails near zero


def _normal_quantile(u: Value) -> Value:
    """By Newton's method on the logarithm of the nearer tail, which is concave."""
    goal = _log(tr.smaller(u, 1.0 - u))
    w = Variable(tr.sqrt(-2.0 * goal))
    with tr.span(0, 6):
        tail = 0.5 * tr.c_library("erfc", w * math.sqrt(0.5))
        density = elementary.exp(-0.5 * w * w) / math.sqrt(2 * math.pi)
        w.set(w + (_log(tail) - goal) * tail / density)
    return tr.select(u < 0.5, -w, w)


def _quantile(u: Value, mean: Value, p: Value | float, ratio: Callable[[Value], Value]) -> Value:
    """Invert a binomial or a Poisson law, given the `ratio` P(k + 1)/P(k)."""

    def add_up(goal: Value | float) -> tuple[Value, Value]:
        k = Variable(tr.larger(tr.floor(mean - 9.0 * tr.sqrt(mean)), 0.0))
        mass, total = Variable(1.0), Variable(1.0)
        with tr.loop(lambda: (total < goal) & (mass > 1e-18 * total)):
            mass.set(mass * ratio(k))
            total.set(total + mass)
            k.set(k + 1.0)
        return k.get(), total.get()

    variance, found, needs_sum = mean * (1.0 - p), Variable(math.nan), Variable(mean < math.inf)
    with tr.when(needs_sum & (variance >= _WIDE)):
        count, doubtful = near_quantile(mean, p, _normal_quantile(u))
        found.set(count)
        needs_sum.set(doubtful & (variance < VAST))
    with tr.when(needs_sum):
        found.set(add_up(u * add_up(math.inf)[1])[0])
    return found.get()


def _gamma(uniforms: Callable[[Any], tuple[Value, Value]], shape: Value) -> Value:
    """The method of Marsaglia and Tsang, ACM Trans. Math. Softw. 26 (2000), 363–372."""
    d = tr.select(shape < 1.0, shape + 1.0, shape) - 1 / 3
    attempt, found = Variable(0), Variable(-1.0)
    with tr.loop(lambda: found < 0.0):
        x, (u, boost) = normal(*uniforms(attempt.get())), uniforms(attempt + 1)
        cube = OPERATIONS["pow3"](1.0 + x / tr.sqrt(9.0 * d))
        with tr.when(_log(u) < 0.5 * x * x + d * (1.0 - cube + _log(cube))):
            found.set(d * cube * tr.select(shape < 1.0, elementary.exp(_log(boost) / shape), 1.0))
        attempt.set(attempt + 2)
    return found.get()
