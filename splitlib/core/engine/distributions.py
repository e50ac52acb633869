"""Random draws in a formula. Each is a pure function of the seed, the path and the firing.

All but the gamma rise with their parameters on given noise, so twin paths draw nearly alike.
"""

import math
from collections.abc import Callable
from typing import Any

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine import counts, elementary, noise
from splitlib.core.engine.elementary import OPERATIONS
from splitlib.core.engine.formulas import Scope

_CHANNELS = 2**30
"""Added to the number of a draw's owner, this gives noise that nothing else uses."""
_LARGE = 200.0
"""Below this mean, a search for a count is quicker than finding the normal quantile."""


class Draws(Scope):
    """Evaluates formulas on one path, for one `firing` of a reaction or an event."""

    def __init__(self, scope: Scope, seed: Value, path: Value, owner: int, firing: Value) -> None:
        super().__init__(scope.state, scope.constants)
        self.stream, self.firing = (seed, path, _CHANNELS + owner), firing

    def apply(self, op: str, *args: Any) -> Any:
        """A draw is NaN if its parameters are not valid."""
        if not op.startswith("draw "):
            return super().apply(op, *args)
        number, a, b = args[0], args[1], args[-1]

        def uniforms(attempt: Any) -> tuple[Value, Value]:
            return noise.uniforms(*self.stream, self.firing + (number << 40) + (attempt << 56))

        (u, v), found = uniforms(0), Variable(math.nan)
        n = OPERATIONS["whole"](a)
        trials = (n >= 0.0) & (n == tr.floor(n)) & (b >= 0.0) & (b <= 1.0)
        is_finite = a < math.inf
        valid, draw = {
            "binomial": (trials & is_finite, lambda: counts.binomial(n, b, u, _quantile, _LARGE)),
            "poisson": ((a >= 0.0) & is_finite, lambda: counts.poisson(a, u, _quantile, _LARGE)),
            "geometric": (a >= 0.0, lambda: _geometric(u, a)),
            "uniform": (a <= b, lambda: a + (b - a) * u),
            "normal": (b >= 0.0, lambda: a + b * normal(u, v)),
            "lognormal": (b >= 0.0, lambda: elementary.exp(a + b * normal(u, v))),
            "exponential": (a > 0.0, lambda: noise.exponential(u) / a),
            "gamma": ((a > 0.0) & is_finite & (b >= 0.0), lambda: b * _gamma(uniforms, a)),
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


def _quantile(u: Value) -> Value:
    """Return the normal quantile, by Newton's method on the nearer tail's concave logarithm."""
    goal = _log(tr.smaller(u, 1.0 - u))
    w = Variable(tr.sqrt(-2.0 * goal))
    with tr.span(0, 6):
        tail = 0.5 * tr.c_library("erfc", w * math.sqrt(0.5))
        density = elementary.exp(-0.5 * w * w) / math.sqrt(2 * math.pi)
        w.set(w + (_log(tail) - goal) * tail / density)
    return tr.select(u < 0.5, -w, w)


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
