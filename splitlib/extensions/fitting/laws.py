"""The distributions of an observation. They are those of a model's draws, and one more.

The densities of large counts keep their digits by the saddle-point form of C. Loader, "Fast and
accurate computation of binomial probabilities" (2000), in which no large terms cancel.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln, xlogy

from splitlib.core.sampling.moments import Floats

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING = 1e3
"""From here on, two terms of Stirling's series are right to 10⁻¹¹, as the plain form is below."""
_VAST = 1e100
"""This stands in for an infinite size, and leaves room for products."""


class Law(NamedTuple):
    arguments: tuple[str, ...]
    counts: bool
    """Whether its values are whole numbers."""
    is_valid: Callable[..., Sequence[NDArray[np.bool_]]]
    """For each argument. The limits at which a law becomes a single point are valid."""
    log_density: Callable[..., Floats]
    """Of a value, given the arguments."""
    draw: Callable[..., ArrayLike]
    """With a generator, given the arguments."""
    bounds: Callable[..., tuple[Any, Any]] = lambda *_: (0, math.inf)
    """The least and the greatest value, given the arguments."""


def _at_its_mean(x: Any) -> Any:
    """Return the logarithm of Poisson's probability of x, where that is also the mean."""
    if isinstance(x, float) and x < _STIRLING:  # as for most data, where NumPy would be slow
        return x and x * math.log(x) - x - math.lgamma(x + 1)
    series = -0.5 * np.log(x) - _LOG_ROOT_TWO_PI - np.divide(1 / 12, x)
    return np.where(x < _STIRLING, xlogy(x, x) - x - gammaln(x + 1), series)


def _log_ratio(x: Any, mean: Floats, excess: Floats) -> Floats:
    """Return x log(mean/x), with the digits of `excess`, which is mean − x."""
    found = x * np.copysign(np.log1p(abs(excess) / np.minimum(x, mean)), excess)
    return found if isinstance(x, float) and x > 0 else np.where(x > 0, found, 0)


def _poisson(y: Any, mean: Floats) -> Floats:
    excess = mean - y
    return np.fmax(_log_ratio(y, mean, excess) - excess + _at_its_mean(y), -np.inf)  # also for ∞


def _two_kinds(x: Any, y: Any, x_mean: Floats, y_mean: Floats, excess: Floats) -> Floats:
    """The binomial law of x and y outcomes. The `excess` is y's mean less y."""
    ways = _at_its_mean(x) + _at_its_mean(y) - _at_its_mean(x + y)
    return ways + _log_ratio(x, x_mean, -excess) + _log_ratio(y, y_mean, excess)


def _whole_binomial(y: float, n: Floats, p: Floats) -> Floats:
    mean = n * p
    return np.where(
        y <= n, _two_kinds(np.maximum(n - y, 0), y, n * (1 - p), mean, mean - y), -np.inf
    )


def _binomial(y: float, n: Floats, p: Floats) -> Floats:
    """An n that flows has its last molecule with the probability of its fraction."""
    low, p = np.floor(n), np.fmax(p, 0)  # no trials give 0, even if their chance is NaN
    fewer, rest = _whole_binomial(y, low, p), n - low
    if not rest.any():
        return fewer
    return np.logaddexp(np.log1p(-rest) + fewer, np.log(rest) + _whole_binomial(y, low + 1, p))


def _draw_binomial(rng: Generator, n: Floats, p: Floats) -> ArrayLike:
    trials = n + rng.random() if n % 1 else n
    return rng.binomial(trials.astype(np.int64), np.nan_to_num(p))


def _negative_binomial(y: float, mean: Floats, size: Any) -> Floats:
    size = np.fmin(size, _VAST)
    if y == 0:
        return np.where(size > 0, -size * np.log1p(mean / size), 0)
    share = size / (total := size + mean)
    found = _two_kinds(size, y, (size + y) * share, mean * ((size + y) / total), (mean - y) * share)
    return np.fmax(found - np.log1p(y / size), -np.inf)  # NaN is a size of 0, or an infinite mean


def _draw_negative_binomial(rng: Generator, mean: Floats, size: Floats) -> ArrayLike:
    size = np.fmin(size, _VAST)
    return rng.poisson(rng.gamma(size, mean / size)) if size else 0


def _normal(y: float, mean: Floats, sd: Floats) -> Floats:
    density = -0.5 * ((y - mean) / sd) ** 2 - (np.log(sd) + _LOG_ROOT_TWO_PI)
    if (is_limit := (sd == 0) | (sd == np.inf)).any():
        return np.where(is_limit, np.where((mean == y) & (sd == 0), np.inf, -np.inf), density)
    return density


def _uniform(y: float, low: Floats, high: Floats) -> Floats:
    return np.where((low <= y) & (y <= high), -np.log(high - low), -np.inf)


def _exponential(y: float, rate: Floats) -> Floats:
    return np.log(rate) if y == 0 else np.fmax(np.log(rate) - rate * y, -np.inf)  # also for ∞


def _gamma(y: float, shape: Floats, scale: Floats) -> Floats:
    if y == 0:
        density = np.where(shape == 1, -np.log(scale), -np.inf)
        return np.where((shape < 1) | (scale == 0), np.inf, density)
    return np.fmax(_poisson(shape, y / scale) + np.log(shape / y), -np.inf)


def _are_trials(n: Floats, p: Floats) -> tuple[NDArray[np.bool_], ...]:
    return (n >= 0) & (n < np.inf), _or_moot((p >= 0) & (p <= 1), p, n)


def _or_moot(valid: NDArray[np.bool_], x: Floats, amount: Floats) -> NDArray[np.bool_]:
    """An argument `x` may also be NaN where some `amount` is 0, since it is then of no account."""
    return valid if valid is np.True_ else valid | (amount == 0) & np.isnan(x)


def _is_spread(mean: Floats, sd: Floats) -> tuple[NDArray[np.bool_], ...]:
    return ~np.isnan(mean), sd >= 0


def _not_negative(*arguments: Floats) -> list[NDArray[np.bool_]]:
    return [x >= 0 for x in arguments]


LAWS = {
    "poisson": Law(("mean",), True, _not_negative, _poisson, Generator.poisson),
    "binomial": Law(
        ("n", "p"), True, _are_trials, _binomial, _draw_binomial, lambda n, p: (0, np.ceil(n))
    ),
    "negative_binomial": Law(
        ("mean", "size"),
        True,
        lambda mean, size: (mean >= 0, _or_moot(size >= 0, size, mean)),
        _negative_binomial,
        _draw_negative_binomial,
    ),
    "geometric": Law(
        ("mean",),
        True,
        _not_negative,
        lambda y, mean: _negative_binomial(y, mean, 1.0),
        lambda rng, mean: rng.geometric(1 / (1 + mean)) - 1,
    ),
    "normal": Law(
        ("mean", "sd"), False, _is_spread, _normal, Generator.normal, lambda *_: (-np.inf, np.inf)
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        False,
        _is_spread,
        lambda y, mu, sigma: _normal(math.log(y), mu, sigma) - math.log(y),
        Generator.lognormal,
        lambda *_: (math.ulp(0), math.inf),
    ),
    "uniform": Law(
        ("low", "high"),
        False,
        lambda low, high: (low <= high,) * 2,
        _uniform,
        Generator.uniform,
        lambda low, high: (low, high),
    ),
    "exponential": Law(
        ("rate",), False, _not_negative, _exponential, lambda rng, rate: rng.exponential(1 / rate)
    ),
    "gamma": Law(
        ("shape", "scale"),
        False,
        _not_negative,
        _gamma,
        Generator.gamma,
        lambda shape, _: (math.ulp(0) if shape > 1 else 0, math.inf),
    ),
}
