"""The kernels' Poisson and binomial numbers, against scipy."""

import numpy as np
import pytest
from kernels import compiled
from scipy import stats

from splitlib.core.engine import counts
from splitlib.core.engine.distributions import normal

N = 2**18


def poisson(mean, u, v):
    return counts.poisson(mean, u, lambda u: normal(u, v))


def draws(mean, width=16, n=N):
    u, v = np.random.default_rng(1).random((2, n))
    return compiled(poisson, np.array([np.broadcast_to(mean, n), u, v]), width=width)


def p_value(x, mean):
    """Pearson's test on up to 50 bins, which are about equally likely."""
    law = stats.poisson(mean) if mean < 1e10 else stats.norm(mean - 0.5, np.sqrt(mean))
    edges = np.unique([0, *np.floor(law.ppf(np.linspace(0, 1, 51)[1:-1]))]) if mean < 1e4 else None
    if edges is None:
        edges = np.floor(mean + np.sqrt(mean) * stats.norm.ppf(np.linspace(0, 1, 51)[1:-1]))
    edges = edges[law.cdf(edges) > 10 / len(x)]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(x)
    found = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
    return stats.chisquare(found, expected).pvalue


@pytest.mark.parametrize("mean", [1e-3, 0.3, 2, 9.99, 10, 13.7, 150, 1e4, 3e8, 1e12, 1e15])
def test_draws_fit_the_distribution(mean):
    x = draws(mean)
    assert (x == np.floor(x)).all() and x.min() >= 0
    assert p_value(x, mean) > 1e-4 > p_value(x, mean + np.sqrt(mean) / 40)


def test_the_smallest_means():
    assert not draws(0.0).any() and not draws(1e-300).any() and not draws(1e-9).any()


@pytest.mark.parametrize("is_binomial", [False, True])
def test_the_expansion_gives_the_exact_quantile(is_binomial):
    rng = np.random.default_rng(1)
    mean = 10 ** (1 + 4 * rng.random(N) ** 3)
    w = np.where(rng.random(N) < 0.5, rng.normal(size=N), rng.uniform(-8.6, 8.6, N))
    trials = np.ceil(2 * mean * 10 ** (6 * rng.random(N) ** 4))
    p = is_binomial * mean / trials
    inputs = np.array([mean, p, w])
    k = compiled(lambda m, p, w: counts.from_normal(m, p, w, m > 0.0), inputs, width=16)
    law = stats.binom(trials, p) if is_binomial else stats.poisson(mean)
    tail = stats.norm.sf(abs(w))
    lower = (law.cdf(k - 1) <= tail) & (tail <= law.cdf(k))
    upper = (law.sf(k) <= tail) & (tail <= law.sf(k - 1))
    assert np.where(w > 0, upper, lower).all()


def test_a_draw_ignores_the_other_lanes():
    means = 10 ** np.random.default_rng(2).uniform(-2, 4, 4096)
    np.testing.assert_array_equal(draws(means, 16, 4096), draws(means, 2, 4096))


def test_a_search_gives_the_exact_quantile():
    rng = np.random.default_rng(1)
    n, (p, u) = rng.integers(0, 400, N), rng.random((2, N))
    k = compiled(lambda n, p, u: counts.binomial(n, p, u, lambda u: u, 200.0), np.array([n, p, u]))
    np.testing.assert_array_equal(k, stats.binom.ppf(u, n, p))
