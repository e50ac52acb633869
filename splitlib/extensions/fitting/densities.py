"""The log-density of each distribution, as traced code. Each takes a value, then the arguments.

Those of large counts keep their digits by the saddle-point form of C. Loader, "Fast and accurate
computation of binomial probabilities" (2000), in which no large terms cancel.
"""

from math import inf, log as _log, pi

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine.elementary import log

VAST = 1e100
"""This stands in for an infinite size, and leaves room for products."""
_LOG_ROOT_TWO_PI = _log(2 * pi) / 2
_STIRLING = 1e3
"""From here on, two terms of Stirling's series are right to 10⁻¹¹, as the plain form is below."""


def _log1p(x: Value) -> Value:
    rounded = 1.0 + x
    return log(rounded) + tr.select(rounded < inf, (x - (rounded - 1.0)) / rounded, 0.0)


def _at_its_mean(x: Value) -> Value:
    """Return the logarithm of Poisson's probability of x, where that is also the mean."""
    logarithm = log(tr.select(x > 0.0, x, 1.0))
    series = -0.5 * logarithm - _LOG_ROOT_TWO_PI - (1 / 12) / x
    return tr.select(x < _STIRLING, x * logarithm - x - tr.c_library("lgamma", x + 1.0), series)


def _log_ratio(x: Value, mean: Value, excess: Value) -> Value:
    """Return x log(mean/x), with the digits of `excess`, which is mean − x."""
    size = x * _log1p(abs(excess) / tr.smaller(x, mean))
    return tr.select(x > 0.0, tr.select(excess < 0.0, -size, size), 0.0)


def _two_kinds(x: Value, y: Value, x_mean: Value, y_mean: Value, excess: Value) -> Value:
    """The binomial law of x and y outcomes. The `excess` is y's mean less y."""
    ways = _at_its_mean(x) + _at_its_mean(y) - _at_its_mean(x + y)
    return ways + _log_ratio(x, x_mean, -excess) + _log_ratio(y, y_mean, excess)


def poisson(y: Value, mean: Value) -> Value:
    excess = mean - y
    return tr.larger(_log_ratio(y, mean, excess) - excess + _at_its_mean(y), -inf)  # also for ∞


def binomial(y: Value, n: Value, p: Value) -> Value:
    """An n that flows has its last molecule with the probability of its fraction."""
    low, p = tr.floor(n), tr.larger(p, 0.0)  # no trials give 0, even if their chance is NaN

    def whole(n: Value) -> Value:
        found = _two_kinds(tr.larger(n - y, 0.0), y, n * (1.0 - p), n * p, n * p - y)
        return tr.select(y <= n, found, -inf)

    found = Variable(whole(low))
    with tr.when((n > low).any()):
        fewer, more = log(1.0 - (n - low)) + found, log(n - low) + whole(low + 1.0)
        lesser = tr.c_library("exp", tr.larger(-abs(fewer - more), -inf))
        found.set(tr.larger(fewer, more) + _log1p(lesser))
    return found.get()


def negative_binomial(y: Value, mean: Value, size: Value) -> Value:
    size = tr.smaller(size, VAST)
    share = size / (total := size + mean)
    found = _two_kinds(size, y, (size + y) * share, mean * ((size + y) / total), (mean - y) * share)
    found = tr.larger(found - _log1p(y / size), -inf)  # NaN is a size of 0, or an infinite mean
    density = Variable(found)
    with tr.when(y == 0.0):
        density.set(tr.select(size > 0.0, -size * _log1p(mean / size), 0.0))
    return density.get()


def normal(y: Value, mean: Value, sd: Value) -> Value:
    z = (y - mean) / sd
    density = tr.larger(-0.5 * z * z - (log(sd) + _LOG_ROOT_TWO_PI), -inf)
    return tr.select((mean == y) & (sd == 0.0), inf, density)


def lognormal(y: Value, mu: Value, sigma: Value) -> Value:
    return normal(log(y), mu, sigma) - log(y)


def uniform(y: Value, low: Value, high: Value) -> Value:
    return tr.select((low <= y) & (y <= high), -log(high - low), -inf)


def exponential(y: Value, rate: Value) -> Value:
    return tr.larger(log(rate) - tr.select(y == 0.0, 0.0, rate * y), -inf)  # also for ∞


def gamma(y: Value, shape: Value, scale: Value) -> Value:
    at_zero = tr.select(shape == 1.0, -log(scale), -inf)
    at_zero = tr.select((shape < 1.0) | (scale == 0.0), inf, at_zero)
    return tr.select(y == 0.0, at_zero, tr.larger(poisson(shape, y / scale) + log(shape / y), -inf))
