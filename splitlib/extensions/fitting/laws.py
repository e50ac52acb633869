"""The distributions of an observation. They are those of a model's draws, and one more."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from splitlib.core.compiler import Value, trace as tr
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.fitting import densities


class Law(NamedTuple):
    arguments: tuple[str, ...]
    counts: bool
    """Whether its values are whole numbers."""
    is_valid: Callable[..., Sequence[Any]]
    """For each argument, traced or not. The limits at which a law becomes one point are valid."""
    log_density: Callable[..., Value]
    draw: Callable[..., ArrayLike]
    """With a generator, given the arguments."""
    bounds: Callable[..., tuple[Any, Any]] = lambda *_: (0, math.inf)
    """The least and the greatest value, given the arguments."""

    def density_or_nan(self, value: Value, *arguments: Value) -> Value:
        found = self.log_density(value, *(x + 0.0 for x in arguments))  # which turns −0 into 0
        for is_valid in self.is_valid(*arguments):
            found = tr.select(is_valid, found, math.nan)
        return found


def _draw_binomial(rng: Generator, n: Floats, p: Floats) -> ArrayLike:
    trials = n + rng.random() if n % 1 else n
    return rng.binomial(trials.astype(np.int64), np.nan_to_num(p))


def _draw_negative_binomial(rng: Generator, mean: Floats, size: Floats) -> ArrayLike:
    size = np.fmin(size, densities.VAST)
    return rng.poisson(rng.gamma(size, mean / size)) if size else 0


def _are_trials(n: Any, p: Any) -> tuple[Any, Any]:
    return (n >= 0) & (n < math.inf), _or_moot((p >= 0) & (p <= 1), p, n)


def _or_moot(valid: Any, x: Any, amount: Any) -> Any:
    """An argument `x` may also be NaN where some `amount` is 0, since it is then of no account."""
    return valid | (amount == 0) & (x != x)


def _is_spread(mean: Any, sd: Any) -> tuple[Any, Any]:
    return mean == mean, sd >= 0


def _not_negative(*arguments: Any) -> list[Any]:
    return [x >= 0 for x in arguments]


LAWS = {
    "poisson": Law(("mean",), True, _not_negative, densities.poisson, Generator.poisson),
    "binomial": Law(
        ("n", "p"),
        True,
        _are_trials,
        densities.binomial,
        _draw_binomial,
        lambda n, p: (0, np.ceil(n)),
    ),
    "negative_binomial": Law(
        ("mean", "size"),
        True,
        lambda mean, size: (mean >= 0, _or_moot(size >= 0, size, mean)),
        densities.negative_binomial,
        _draw_negative_binomial,
    ),
    "geometric": Law(
        ("mean",),
        True,
        _not_negative,
        lambda y, mean: densities.negative_binomial(y, mean, tr.known(1.0)),
        lambda rng, mean: rng.geometric(1 / (1 + mean)) - 1,
    ),
    "normal": Law(
        ("mean", "sd"),
        False,
        _is_spread,
        densities.normal,
        Generator.normal,
        lambda *_: (-np.inf, np.inf),
    ),
    "lognormal": Law(
        ("mu", "sigma"),
        False,
        _is_spread,
        densities.lognormal,
        Generator.lognormal,
        lambda *_: (math.ulp(0), math.inf),
    ),
    "uniform": Law(
        ("low", "high"),
        False,
        lambda low, high: (low <= high,) * 2,
        densities.uniform,
        Generator.uniform,
        lambda low, high: (low, high),
    ),
    "exponential": Law(
        ("rate",),
        False,
        _not_negative,
        densities.exponential,
        lambda rng, rate: rng.exponential(1 / rate),
    ),
    "gamma": Law(
        ("shape", "scale"),
        False,
        _not_negative,
        densities.gamma,
        Generator.gamma,
        lambda shape, _: (math.ulp(0) if shape > 1 else 0, math.inf),
    ),
}
