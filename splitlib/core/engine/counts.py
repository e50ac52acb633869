"""Poisson and binomial numbers by inversion, so that no lane of a vector waits for a rejection.

Both laws are given by their `mean` and the chance `p` of a trial, which is 0 for Poisson's. A small
count is searched for from zero. A larger one comes from its expansion about a normal number, and
where that leaves it in doubt, the distribution is summed.
"""

import math
from collections.abc import Callable

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine import elementary

_SMALL = 10.0
"""The expansion's bound on its error holds from this mean on."""
_VAST = 1e9
"""From this mean on, a sum is less accurate than the expansion, which errs once in 10¹⁰."""

Normal = Callable[[Value], Value]
"""Makes a standard normal number from the uniform one. It is run only for a large count."""


def poisson(mean: Value, u: Value, normal: Normal, large: float = _SMALL) -> Value:
    """Return a Poisson number, as a double. It is searched for unless the mean is `large`."""
    return _invert(mean, 0.0, u, normal, large)


def binomial(n: Value, p: Value, u: Value, normal: Normal, large: float = _SMALL) -> Value:
    """Return the successes in `n` trials, by counting whichever outcome is the rarer."""
    flipped = p > 0.5
    rare, u = tr.select(flipped, 1.0 - p, p), tr.select(flipped, 1.0 - u, u)
    count = tr.smaller(_invert(n * rare, rare, u, normal, large), n)
    return tr.select(flipped, n - count, count)


def _invert(mean: Value, p: Value | float, u: Value, normal: Normal, large: float) -> Value:
    count, small = Variable(0.0, mean.width), mean < large
    with tr.when((small & (mean > 0.0)).any()):
        count.set(_by_search(tr.select(small, mean, 0.0), p, u))
    with tr.when((~small).any()):
        expanded = from_normal(tr.larger(mean, large), p, normal(u), ~small)
        count.set(tr.select(small, count, expanded))
    return count.get()


def _by_search(mean: Value, p: Value | float, u: Value) -> Value:
    log_none = mean / p * tr.c_library("log1p", -p) if isinstance(p, Value) else -mean
    mass, k = Variable(elementary.exp(log_none)), Variable(0.0)
    left, count = Variable(u - mass), Variable(0.0, mean.width)

    def goes_on() -> Value:
        return (left > 0.0) & ((mass > 1e-20) | (k < mean))

    with tr.loop(lambda: goes_on().any()):
        count.set(tr.select(goes_on(), k + 1.0, count))
        mass.set(mass * ((mean - k * p) * (1.0 / ((k + 1.0) * (1.0 - p)))))
        left.set(left - mass)
        k.set(k + 1.0)
    return count.get()


def from_normal(mean: Value, p: Value | float, w: Value, wanted: Value) -> Value:
    """Return the quantile that the standard normal number `w` has in its own distribution.

    The expansion and its error bound follow Giles, ACM Trans. Math. Softw. 42 (2016), 7.
    """
    root, square, whole = tr.sqrt(mean * (1.0 - p)), w * w, tr.floor(mean)
    per_root, pq = 1.0 / root, p * (1.0 - p)
    skew = (1.0 + p) / 3 + square * ((1.0 - 2.0 * p) / 6)
    tails = w * ((1.0 - 7.0 * pq) / 36 + square * ((1.0 + 2.0 * pq) / 72))
    rest = (mean - whole) + root * w + (skew - tails * per_root)
    error = (1 / 40 + square * (1 / 80 + square * (1 / 160))) * (per_root * per_root)
    is_near_zero = w < -0.8 * root  # where the expansion fails
    doubtful = (tr.floor(rest - error) != tr.floor(rest + error)) | is_near_zero
    count = Variable(whole + tr.floor(rest))
    with tr.each_lane(doubtful & wanted & (mean < _VAST)) as j:
        summed = _by_sum(mean.lane(j), tr.known(p).lane(j), w.lane(j))
        count.set(tr.select(tr.lane_numbers(mean.width) == j, summed, count))
    return count.get()


def _by_sum(mean: Value, p: Value, w: Value) -> Value:
    """Add up the tail on the side of `w`, from far out, until it is as likely as that of `w`."""
    upper, reach = w > 0.0, (abs(w) + 8.0) * tr.sqrt(mean)
    highest = tr.smaller(mean + reach + 50.0, mean / p + 0.5)  # which is at most the trials
    start = tr.floor(tr.select(upper, highest, tr.larger(mean - reach, 0.0)))

    def add_up(goal: Value | float) -> tuple[Value, Value]:
        k, mass, total = Variable(start), Variable(1.0), Variable(1.0)
        with tr.loop(lambda: (total < goal) & (mass > 1e-18 * total)):
            lower = tr.select(upper, k - 1.0, k)
            up, down = mean - lower * p, (lower + 1.0) * (1.0 - p)
            mass.set(mass * (tr.select(upper, down, up) / tr.select(upper, up, down)))
            k.set(k + tr.select(upper, -1.0, 1.0))
            total.set(total + mass)
        return k.get(), total.get()

    _, whole_law = add_up(math.inf)
    return add_up(0.5 * tr.c_library("erfc", abs(w) * math.sqrt(0.5)) * whole_law)[0]
