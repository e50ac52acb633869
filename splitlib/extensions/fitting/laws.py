"""The distributions of an observation. They are those of a model's draws, and one more."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaln, gammaln, xlog1py, xlogy

from splitlib.core.sampling.moments import Floats

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Law(NamedTuple):
    arguments: tuple[str, ...]
    counts: bool
    """Whether its values are whole numbers."""
    is_valid: Callable[..., NDArray[np.bool_]]
    log_density: Callable[..., Floats]
    """Of a value, given the arguments."""
    draw: Callable[..., ArrayLike]
    """With a generator, given the arguments."""


def _poisson(y: float, mean: Floats) -> Floats:
    return xlogy(y, mean) - mean - math.lgamma(y + 1)


def _binomial(y: float, n: Floats, p: Floats) -> Floats:
    ways = -np.log1p(n) - betaln(np.maximum(n - y, 0) + 1, y + 1)
    return np.where(y <= n, ways + xlogy(y, p) + xlog1py(n - y, -p), -np.inf)


def _rounded_binomial(y: float, n: Floats, p: Floats) -> Floats:
    """What flows is not whole. Its last molecule is there with the probability of the fraction."""
    low, rest = np.floor(n), n % 1
    fewer, more = _binomial(y, low, p), _binomial(y, low + 1, p)
    return np.logaddexp(np.log1p(-rest) + fewer, np.log(rest) + more)


def _negative_binomial(y: float, mean: Floats, size: Floats) -> Floats:
    """This form keeps its digits for a vast size, where it is Poisson's law."""
    ways = -np.log(y + size) - betaln(size, y + 1)
    return ways - size * np.log1p(mean / size) + xlogy(y, mean / (size + mean))


def _draw_negative_binomial(rng: Generator, mean: Floats, size: Floats) -> ArrayLike:
    return rng.poisson(rng.gamma(size, mean / size))


def _normal(y: float, mean: Floats, sd: Floats) -> Floats:
    return -0.5 * ((y - mean) / sd) ** 2 - (np.log(sd) + _LOG_ROOT_TWO_PI)


def _lognormal(y: float, mu: Floats, sigma: Floats) -> Floats:
    return _normal(math.log(y), mu, sigma) - math.log(y) if y > 0 else np.array(-np.inf)


def _gamma(y: float, shape: Floats, scale: Floats) -> Floats:
    density = xlogy(shape - 1, y / scale) - y / scale - gammaln(shape) - np.log(scale)
    return density if y >= 0 else np.array(-np.inf)


def _are_trials(n: Floats, p: Floats) -> NDArray[np.bool_]:
    return (n >= 0) & (p >= 0) & (p <= 1)


LAWS = {
    "poisson": Law(("mean",), True, lambda mean: mean >= 0, _poisson, Generator.poisson),
    "binomial": Law(
        ("n", "p"),
        True,
        lambda n, p: _are_trials(n, p) & (n % 1 == 0),
        _binomial,
        lambda rng, n, p: rng.binomial(n.astype(np.int64), p),
    ),
    "negative_binomial": Law(
        ("mean", "size"),
        True,
        lambda mean, size: (mean >= 0) & (size > 0),
        _negative_binomial,
        _draw_negative_binomial,
    ),
    "geometric": Law(
        ("mean",),
        True,
        lambda mean: mean >= 0,
        lambda y, mean: _negative_binomial(y, mean, np.array(1.0)),
        lambda rng, mean: rng.geometric(1 / (1 + mean)) - 1,
    ),
    "normal": Law(("mean", "sd"), False, lambda _, sd: sd > 0, _normal, Generator.normal),
    "lognormal": Law(("mu", "sigma"), False, lambda _, sd: sd > 0, _lognormal, Generator.lognormal),
    "uniform": Law(
        ("low", "high"),
        False,
        lambda low, high: low < high,
        lambda y, low, high: np.where((low <= y) & (y <= high), -np.log(high - low), -np.inf),
        Generator.uniform,
    ),
    "exponential": Law(
        ("rate",),
        False,
        lambda rate: rate > 0,
        lambda y, rate: _gamma(y, np.array(1.0), 1 / rate),
        lambda rng, rate: rng.exponential(1 / rate),
    ),
    "gamma": Law(
        ("shape", "scale"), False, lambda a, scale: (a > 0) & (scale > 0), _gamma, Generator.gamma
    ),
}
LAWS_OF_A_FLOW = LAWS | {
    "binomial": Law(
        ("n", "p"),
        True,
        _are_trials,
        _rounded_binomial,
        lambda rng, n, p: rng.binomial((n + rng.random(n.shape)).astype(np.int64), p),
    )
}
