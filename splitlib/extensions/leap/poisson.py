"""Poisson numbers for a vector of means, by inversion, so that no lane waits for a rejection.

From a mean of 10 on, the inverse comes from its expansion about a normal number. Where that leaves
the result in doubt, the distribution is summed.
"""

import math

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine import elementary
from splitlib.core.engine.distributions import VAST, near_quantile, normal

_SMALL = 10.0


def poisson(mean: Value, u: Value, v: Value) -> Value:
    """Return a Poisson number, as a double, made from two uniform numbers."""
    count = Variable(tr.broadcast(tr.known(0.0), mean.width))
    small = mean < _SMALL
    with tr.when((small & (mean > 0.0)).any()):
        count.set(_by_search(tr.select(small, mean, 0.0), u))
    with tr.when((~small).any()):
        count.set(
            tr.select(small, count, from_normal(tr.larger(mean, _SMALL), normal(u, v), ~small))
        )
    return count.get()


def _by_search(mean: Value, u: Value) -> Value:
    mass, k = Variable(elementary.exp(-mean)), Variable(0.0)
    left, count = Variable(u - mass), Variable(mean * 0.0)

    def goes_on() -> Value:
        return (left > 0.0) & (mass > 1e-20)

    with tr.loop(lambda: goes_on().any()):
        k.set(k + 1.0)
        count.set(tr.select(goes_on(), k, count))
        mass.set(mass * (mean * (1.0 / k)))
        left.set(left - mass)
    return count.get()


def from_normal(mean: Value, w: Value, wanted: Value) -> Value:
    """Return the quantile that the standard normal number `w` has in its own distribution."""
    near, doubtful = near_quantile(mean, 0.0, w)
    count = Variable(near)
    with tr.each_lane(doubtful & wanted & (mean < VAST)) as j:
        count.set(
            tr.select(tr.lane_numbers(mean.width) == j, _by_sum(mean.lane(j), w.lane(j)), count)
        )
    return count.get()


def _by_sum(mean: Value, w: Value) -> Value:
    """Add up the tail on the side of `w`, from far out, until it is as likely as that of `w`."""
    tail = 0.5 * tr.c_library("erfc", abs(w) * math.sqrt(0.5))
    upper, reach = w > 0.0, (abs(w) + 8.0) * tr.sqrt(mean)
    k = Variable(tr.floor(tr.select(upper, mean + reach + 50.0, tr.larger(mean - reach, 0.0))))
    log_mass = k * tr.c_library("log", mean) - mean - tr.c_library("lgamma", k + 1.0)
    mass = Variable(tr.c_library("exp", log_mass))
    total = Variable(mass.get())
    with tr.loop(lambda: total < tail):
        mass.set(mass * tr.select(upper, k / mean, mean / (k + 1.0)))
        k.set(k + tr.select(upper, -1.0, 1.0))
        total.set(total + mass)
    return k.get()
