"""The paper's simulators and estimators, written to be read and changed. They need only NumPy.

The numbers of equations are those of S. Engblom, "Strong convergence for split-step methods in
stochastic jump kinetics", SIAM J. Numer. Anal. 53 (2015), 2655–2676.

Reaction r changes the counts by ν_r, has the rate w_r(x), and owns a unit-rate Poisson process Π_r.
The exact process X and the split process Y are

    X(t) = X(0) + Σ_r ν_r Π_r( ∫₀ᵗ w_r(X(s)) ds ),                                     (2.4)
    Y(t) = Y(0) + Σ_r ν_r Π_r( ∫₀ᵗ (1 ± σ_h(s)) w_r(Y(s)) ds ),                        (3.6)

with + for the first group of reactions and − for the second. The paper writes −N_r for ν_r. Each
integral is a reaction's *operational time*, or its *clock*. One seed gives X and Y the same Π_r, so
that Y − X is the error of the split, path by path:

    def rates(x):  # births and deaths
        return np.stack([np.full(len(x), 5.0), 0.05 * x[:, 0]], axis=1)

    x = simulate([50], [[1], [-1]], rates, [50, 100], n=1000, seed=1)
    y = simulate([50], [[1], [-1]], rates, [50, 100], n=1000, seed=1, first=[0], h=0.5)
    mse, se = strong_error(x, y)

The rest of splitlib is this method made fast. With one seed, `splitlib.simulate` gives these paths.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

Array = np.ndarray
Function = Callable[[Array], ArrayLike]
"""It is given the counts over (path, species), as floats, in which no product wraps around."""

MAX_COUNT = 2**53 - 1
"""Floats skip whole numbers above this."""
MAX_TIME = np.float64(1e100)
"""No sum or product of times up to this overflows."""
MAX_FIRINGS, MAX_SWITCHES = 10**5, 10**6
"""The limits of a path. An explosion meets the first in about half a minute."""
OFF = 1000
"""A rate this far below its last value, or its lead, is as good as off: it makes up no firing."""


# The noise


def gap(seed: ArrayLike, path: ArrayLike, channel: ArrayLike, index: ArrayLike) -> Array:
    """Return the gap before point number `index` of Π_channel on a path. Arrays broadcast.

    It is −log U, for a uniform U that the arguments fix. The generator is Philox4x32-10 of Salmon,
    Moraes, Dror and Shaw (SC '11), which scrambles a counter of four words with a key of two.
    """
    key1, key0 = _words(_whole(seed, "seed", 0, 2**64 - 1))
    b, a = _words(_whole(index, "index", 0, 2**64 - 1))
    _, c = _words(_whole(channel, "channel", 0, 2**32 - 1))
    _, d = _words(_whole(path, "path", 0, 2**32 - 1))
    for _ in range(10):
        high0, low0 = _words(0xD2511F53 * a)
        high1, low1 = _words(0xCD9E8D57 * c)
        a, b, c, d = high1 ^ b ^ key0, low1, high0 ^ d ^ key1, low0
        key0, key1 = (key0 + 0x9E3779B9) % 2**32, (key1 + 0xBB67AE85) % 2**32
    leading_bits = (a << 32 | b) >> 12
    return -np.log((leading_bits + 0.5) / 2**52)


def _words(x: Array) -> tuple[Array, Array]:
    """Return the high and the low half of 64 bits."""
    x = x.astype(np.uint64)
    return x >> 32, x & 0xFFFFFFFF


# The method


def kernel(t: ArrayLike, h: float, shift: float = 0.0) -> Array:
    """Return the square wave σ_h(t + shift·h) of (3.5). Lie has the shift 0, and Strang 1/4."""
    _numbers(h, "the step h", 1 / MAX_TIME, MAX_TIME, axes=0)
    return 1 - 2 * (np.floor((np.asarray(t) + shift * h) / (h / 2)) % 2)


def _stretches(times: Array, h: float, shift: float) -> tuple[Array, Array]:
    """Return the output times and the switches in order, and the kernel on the way to each."""
    _numbers(shift, "shift", 0, 0.5, axes=0)
    if _numbers(h, "h", 0, MAX_TIME, axes=0) == 0:
        return times, np.zeros(len(times))
    if times[-1] > MAX_SWITCHES * h / 2:
        raise ValueError(f"h = {h:g} means over {MAX_SWITCHES:,} switches; use splitlib.simulate")
    switches = (np.arange(1, 2 * times[-1] / h + 2) / 2 - shift) * h  # change these with `kernel`
    stops = np.union1d(times, switches[switches < times[-1]])
    middles = stops - np.diff(stops, prepend=0) / 2
    return stops, kernel(middles, h, shift)


def _moves(
    x: Array, nu: Array, rates: Function, stops: Array, factors: Array, seed: int, cap: int | None
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Solve (3.6), in which `factors` has 1 ± σ over (stop, reaction), on the way to each stop.

    Until a firing or a stop, every clock runs at a constant speed. So a move takes each path to
    whichever comes first: a clock reaches its next point, or the path its next stop. At the start
    and after each move, this yields each path's time, the reaction that fired or −1, x and w(x).
    """
    paths, t, fired = np.arange(len(x)), np.zeros(len(x)), np.full(len(x), -1)
    stop = np.zeros(len(x), int)  # each path is on its way to stops[stop]
    clocks, firings = np.zeros((len(x), len(nu))), np.zeros((len(x), len(nu)), int)
    points = gap(seed, paths[:, None], np.arange(len(nu)), 0)  # the next point of each Π_r
    while firings.sum(axis=1).max() <= MAX_FIRINGS:
        w = _propensities(rates, x, nu)
        yield t, fired, x, w
        if (t == stops[-1]).all():
            return
        speeds = factors[stop] * w
        waits = np.divide(points - clocks, speeds, out=np.full(w.shape, np.inf), where=speeds > 0)
        wait, room = np.maximum(waits.min(axis=1), 0), stops[stop] - t
        fires = wait < room

        clocks += speeds * np.minimum(wait, room)[:, None]
        t = np.where(fires, np.minimum(t + wait, stops[stop]), stops[stop])
        stop = np.minimum(stop + ~fires, len(stops) - 1)
        fired = np.where(fires, waits.argmin(axis=1), -1)

        x = np.minimum(x + fires[:, None] * nu[fired], np.inf if cap is None else cap)
        i, r = paths[fires], fired[fires]
        firings[i, r] += 1
        points[i, r] += gap(seed, i, r, firings[i, r])
    raise ValueError(f"a path fires over {MAX_FIRINGS:,} times: it explodes, or needs sl.simulate")


def _propensities(rates: Function, x: Array, nu: Array) -> Array:
    """Return w(x). As in §2.1, it is zero where a firing would make a count negative."""
    if x.max() > MAX_COUNT:
        raise ValueError(f"a count has passed {MAX_COUNT:,}, the largest that can be held")
    w = _values(rates, "rates", x)
    if w.shape != (shape := (len(x), len(nu))):
        raise ValueError(f"rates must return the shape (path, reaction) = {shape}, not {w.shape}")
    w = np.where((x[:, None] + nu < 0).any(axis=2), 0.0, w)
    if not (is_valid := np.isfinite(w) & (w >= 0)).all():
        i, r = np.argwhere(~is_valid)[0]
        raise ValueError(f"reaction {r} has a negative or non-finite rate, {w[i, r]}, at {x[i]}")
    return w


def simulate(
    x0: ArrayLike,
    changes: ArrayLike,
    rates: Function,
    times: ArrayLike,
    *,
    n: int = 1,
    seed: int = 0,
    first: ArrayLike = (),
    h: float | None = None,
    shift: float = 0.0,
    cap: int | None = None,
) -> Array:
    """Return the counts of `n` paths over (path, time, species), at some sorted `times`.

    `x0` has the first counts, `changes` is ν over (reaction, species), and `rates` returns w over
    (path, reaction). Without a split, or with h = 0, they are exact. `first` has the numbers of the
    first group's reactions, and `shift` is 0 for Lie and 0.25 for Strang. A count that would pass
    the `cap` lands on it, which is the X ∧ P of §4.5.
    """
    start, nu = _network(x0, changes, n, seed, cap)
    asked = _numbers(np.atleast_1d(times), "times", 0, MAX_TIME, axes=1).astype(float)
    if not asked.size or (np.diff(asked) < 0).any():
        raise ValueError(f"times must be one or more, in rising order, not {times!r}")
    outputs, places = np.unique(asked, return_inverse=True)
    if h is None and np.size(first):
        raise ValueError("a split needs a step h as well as first")
    stops, sigma = _stretches(outputs, 0.0 if h is None else h, shift)
    factors = 1 + sigma[:, None] * _signs(first, len(nu), is_split=bool(h))
    samples = np.empty((len(start), len(outputs), nu.shape[1]))
    for t, _, x, _ in _moves(start, nu, rates, stops, factors, seed, cap):
        samples[np.arange(len(x)), np.searchsorted(outputs, t)] = x  # held until the next output
    return samples[:, places].astype(np.int64)


# The estimators of §4.1


def strong_error(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """Return the mean M of ‖Y − X‖² in (4.2), and its error S/√N by (4.3), for each time."""
    x, y = _twins(x, y)
    return _mean_and_error(((y - x) ** 2).sum(axis=2))


def weak_error(x: ArrayLike, y: ArrayLike, f: Function) -> tuple[Array, Array]:
    """Return E f(Y) − E f(X), whose size is (4.8), and its standard error, for each time."""
    x, y = _twins(x, y)
    errors = [_values(f, "f", y[:, i]) - _values(f, "f", x[:, i]) for i in range(x.shape[1])]
    return _mean_and_error(np.stack(errors, axis=1))


def error_constant(
    x0: ArrayLike,
    changes: ArrayLike,
    rates: Function,
    t: float,
    *,
    first: ArrayLike,
    shift: float = 0.0,
    n: int = 1000,
    seed: int = 0,
) -> tuple[Array, Array]:
    """Return the limit of E‖Y − X‖²/h at a whole step t, and its standard error, from exact paths.

    That is the C of Theorem 3.7 at such a time, as h → 0. A *lead* is how far a clock of Y is ahead
    of X's, in units of h. The notebook "The error constant" derives the rule, which is not a proof.
    """
    x, nu = _network(x0, changes, n, seed, None)
    end, sign = _numbers(t, "t", 0, MAX_TIME, axes=0), _signs(first, len(nu), is_split=True)
    waits_at = 2 * _numbers(shift, "shift", 0, 0.5, axes=0)  # this share of the first group's turn
    moves = _moves(x, nu, rates, end[None], np.ones((1, len(nu))), seed, None)
    _, _, _, before = next(moves)
    leads = np.zeros(before.shape)
    for k, (_, fired, _, after) in enumerate(moves):
        i, r = np.flatnonzero(fired >= 0), fired[fired >= 0]
        place = np.exp(-gap(seed, i, len(nu), k))  # in its turn: uniform, from a spare channel
        offset = np.where(sign[r] > 0, place - waits_at, waits_at - place)
        sooner = (leads[i, r] / before[i, r])[:, None] + offset[:, None] * (sign != sign[r, None])
        leads[i] += (after[i] - before[i]) * sooner
        is_off = (after < before) & (OFF * after < np.maximum(before, abs(leads)))
        is_off[i, r] = False
        if is_off.any():
            j, s = np.argwhere(is_off)[0]
            raise ValueError(f"reaction {fired[j]} switches reaction {s} off, where the rule fails")
        before = after
    return _mean_and_error(abs(leads) @ (nu**2).sum(axis=1))


def _mean_and_error(values: Array) -> tuple[Array, Array]:
    if len(values) < 2:
        raise ValueError("a standard error needs at least 2 paths")
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


# Checks of the arguments


def _array(given: ArrayLike | None, name: str) -> Array:
    try:
        return np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} has parts of different lengths") from None


def _numbers(given: ArrayLike, name: str, least: float, most: float, axes: int = -1) -> Array:
    """Return an array within some limits. It must have so many `axes`, unless that is −1."""
    array = _array(given, name)
    if array.dtype.kind not in "iuf" or not ((least <= array) & (array <= most)).all():
        raise ValueError(f"{name} takes numbers from {least} to {most}, not {given!r}")
    if axes not in (-1, array.ndim):
        shape = ["one number", "a list", "a table", "over (path, time, species)"][axes]
        raise ValueError(f"{name} must be {shape}, but has the shape {array.shape}")
    return array


def _whole(given: ArrayLike, name: str, least: int, most: int, axes: int = -1) -> Array:
    array = _numbers(given, name, least, most, axes)
    if array.dtype.kind == "f" and ((array % 1).any() or (array > MAX_COUNT).any()):
        raise ValueError(f"{name} takes whole numbers (no floats above 2⁵³), not {given!r}")
    return array


def _values(function: Function, name: str, x: Array) -> Array:
    values = _array(function(x.copy()) if callable(function) else None, f"what {name} returns")
    if values.shape[:1] != (len(x),) or values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a function that returns numbers for each path, on axis 0")
    return values.astype(float)


def _network(
    x0: ArrayLike, changes: ArrayLike, n: int, seed: int, cap: int | None
) -> tuple[Array, Array]:
    """Return the first counts over (path, species), and ν."""
    _whole(seed, "seed", 0, 2**64 - 1, axes=0)
    most = MAX_COUNT if cap is None else int(_whole(cap, "cap", 0, MAX_COUNT, axes=0))
    start = _whole(x0, "x0" if cap is None else "x0, under the cap,", 0, most, axes=1)
    nu = _whole(changes, "changes", -MAX_COUNT, MAX_COUNT, axes=2)
    if not nu.size or nu.shape[1] != len(start):
        raise ValueError(f"changes needs a row for each reaction, as long as x0, not {changes!r}")
    paths = int(_whole(n, "n", 1, 2**32, axes=0))
    return np.tile(start.astype(float), (paths, 1)), nu.astype(float)


def _signs(first: ArrayLike, reactions: int, is_split: bool) -> Array:
    """Return the ± of (3.6) for each reaction."""
    is_first = np.isin(np.arange(reactions), _whole(first, "first", 0, reactions - 1))
    if is_split and (is_first.all() or not is_first.any()):
        raise ValueError(f"a split needs some of the reactions in first, and not all: {first!r}")
    return np.where(is_first, 1, -1)


def _twins(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    x, y = _numbers(x, "x", 0, MAX_COUNT, axes=3), _numbers(y, "y", 0, MAX_COUNT, axes=3)
    if x.shape != y.shape or not x.size:
        raise ValueError(f"x and y must hold the same paths, not {x.shape} and {y.shape}")
    return x.astype(float), y.astype(float)
