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
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Function = Callable[[np.ndarray], ArrayLike]
"""It is given the counts over (path, species), as floats, in which no product wraps around."""

MAX_COUNT = 2**53 - 1
"""Floats skip whole numbers above this."""
MAX_TIME = 1e100
"""No sum or product of times up to this overflows."""
MAX_MOVES = 10**6
"""The most firings and switches on a path. So many take minutes, and suggest an explosion."""


# The noise


def gap(seed: ArrayLike, path: ArrayLike, channel: ArrayLike, index: ArrayLike) -> np.ndarray:
    """Return the gap before point number `index` of Π_channel on a path. Arrays broadcast.

    It is −log U, for a uniform U that the arguments fix. The generator is Philox4x32-10 of Salmon,
    Moraes, Dror and Shaw (SC '11), which scrambles a counter of four words with a key of two.
    """
    key0, key1 = _words(_whole(seed, "seed", 0, 2**64 - 1))
    a, b = _words(_whole(index, "index", 0, 2**64 - 1))
    c, _ = _words(_whole(channel, "channel", 0, 2**32 - 1))
    d, _ = _words(_whole(path, "path", 0, 2**32 - 1))
    for _ in range(10):
        low0, high0 = _words(0xD2511F53 * a)
        low1, high1 = _words(0xCD9E8D57 * c)
        a, b, c, d = high1 ^ b ^ key0, low1, high0 ^ d ^ key1, low0
        key0, key1 = (key0 + 0x9E3779B9) % 2**32, (key1 + 0xBB67AE85) % 2**32
    leading_bits = (a << 32 | b) >> 12
    return -np.log((leading_bits + 0.5) / 2**52)


def _words(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and the high half of 64 bits."""
    x = x.astype(np.uint64)
    return x & 0xFFFFFFFF, x >> 32


# The method


def kernel(t: ArrayLike, h: float, shift: float = 0.0) -> np.ndarray:
    """Return the square wave σ_h(t + shift·h) of (3.5). Lie has the shift 0, and Strang 1/4."""
    if not h > 0:
        raise ValueError("the kernel needs a step h above 0")
    return 1 - 2 * (np.floor((np.asarray(t) + shift * h) / (h / 2)) % 2)


class Moment(NamedTuple):
    """Where the paths are, each at its own time. The first axis of every array is the path."""

    time: np.ndarray
    fired: np.ndarray
    """The reaction that has just fired, or −1 at a switch of the kernel or an output time."""
    counts: np.ndarray
    clocks: np.ndarray
    rates: np.ndarray


def evolve(
    x0: ArrayLike,
    changes: ArrayLike,
    rates: Function,
    times: ArrayLike,
    *,
    n: int = 1,
    seed: int = 0,
    first: ArrayLike = (),
    h: float = 0.0,
    shift: float = 0.0,
    cap: int | None = None,
) -> Iterator[Moment]:
    """Solve (3.6), and yield the paths at the start and after each move. See `simulate`.

    Between a firing and the next firing or switch, every clock runs at a constant speed. So a move
    takes each path to whichever comes first: a clock reaches its next point, or the path a stop.
    """
    start, nu = _network(x0, changes, cap)
    n, seed = int(_whole(n, "n", 1, 2**32, axes=0)), int(_whole(seed, "seed", 0, 2**64 - 1, axes=0))
    stops, sigma = _stretches(np.unique(_times(times)), h, shift)
    sign = _signs(first, len(nu), is_split=h > 0)

    paths, t, x, fired = np.arange(n), np.zeros(n), np.tile(start, (n, 1)), np.full(n, -1)
    stretch = np.zeros(n, int)  # each path is on its way to stops[stretch]
    clocks, firings = np.zeros((n, len(nu))), np.zeros((n, len(nu)), int)
    points = gap(seed, paths[:, None], np.arange(len(nu)), 0)  # the next point of each Π_r
    for _ in range(MAX_MOVES):
        w = _propensities(rates, x, nu)
        yield Moment(t, fired, x, clocks, w)
        if (t == stops[-1]).all():
            return
        speeds = (1 + sign * sigma[stretch, None]) * w
        waits = np.divide(points - clocks, speeds, out=np.full(w.shape, np.inf), where=speeds > 0)
        wait, room = np.maximum(waits.min(axis=1), 0), stops[stretch] - t
        fires = wait < room

        clocks = clocks + speeds * np.minimum(wait, room)[:, None]
        t = np.where(fires, np.minimum(t + wait, stops[stretch]), stops[stretch])
        stretch = np.minimum(stretch + ~fires, len(stops) - 1)
        fired = np.where(fires, waits.argmin(axis=1), -1)

        x = np.minimum(x + fires[:, None] * nu[fired], np.inf if cap is None else cap)
        i, r = paths[fires], fired[fires]
        firings[i, r] += 1
        points[i, r] += gap(seed, i, r, firings[i, r])
    raise ValueError(f"a path took {MAX_MOVES:,} moves by time {t.min():g}; does it explode?")


def _stretches(times: np.ndarray, h: float, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the output times and switches in order, and the kernel on the way to each."""
    _numbers(shift, "shift", 0, 0.5, axes=0)
    if _numbers(h, "h", 0, MAX_TIME, axes=0) == 0:
        return times, np.zeros(len(times))
    if times[-1] > MAX_MOVES * h / 2:
        raise ValueError(f"h = {h:g} means over {MAX_MOVES:,} switches; use splitlib.simulate")
    switches = (np.arange(1, 2 * times[-1] / h + 2) / 2 - shift) * h
    stops = np.union1d(times, switches[switches < times[-1]])
    middles = stops - np.diff(stops, prepend=0) / 2
    return stops, kernel(middles, h, shift)


def _propensities(rates: Function, x: np.ndarray, nu: np.ndarray) -> np.ndarray:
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
    h: float = 0.0,
    shift: float = 0.0,
    cap: int | None = None,
) -> np.ndarray:
    """Return the counts of `n` paths over (path, time, species), at some sorted `times`.

    `x0` has the first counts, `changes` is ν over (reaction, species), and `rates` returns w over
    (path, reaction). With h = 0 the process is exact. Otherwise `first` has the numbers of the
    first group's reactions, and `shift` is 0 for Lie and 0.25 for Strang. A count that would pass
    the `cap` lands on it, which is the X ∧ P of §4.5.
    """
    outputs, places = np.unique(_times(times), return_inverse=True)
    moments = evolve(
        x0, changes, rates, outputs, n=n, seed=seed, first=first, h=h, shift=shift, cap=cap
    )
    samples = np.stack([next(moments).counts] * len(outputs), axis=1)
    for now in moments:  # each overwrites the next sample, until the time of that is reached
        samples[np.arange(len(samples)), np.searchsorted(outputs, now.time)] = now.counts
    return samples[:, places].astype(np.int64)


# The estimators of §4.1


def strong_error(x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean M of ‖Y − X‖² in (4.2), and its error S/√N by (4.3), for each time."""
    x, y = _twins(x, y)
    return _mean_and_error(((y - x) ** 2).sum(axis=2))


def weak_error(x: ArrayLike, y: ArrayLike, f: Function) -> tuple[np.ndarray, np.ndarray]:
    """Return E f(Y) − E f(X), whose size is (4.8), and its standard error, for each time."""
    x, y = _twins(x, y)
    errors = [_values(f, "f", y[:, i]) - _values(f, "f", x[:, i]) for i in range(x.shape[1])]
    return _mean_and_error(np.stack(errors, axis=1))


def _mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(values) < 2:
        raise ValueError("a standard error needs at least 2 paths")
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


# Checks of the arguments


def _numbers(given: ArrayLike, name: str, least: float, most: float, axes: int = -1) -> np.ndarray:
    """Return an array within some limits. It must have so many `axes`, unless that is −1."""
    array = np.asarray(given)
    if array.dtype.kind not in "iuf" or not ((least <= array) & (array <= most)).all():
        raise ValueError(f"{name} takes numbers from {least} to {most}, not {given!r}")
    if axes not in (-1, array.ndim):
        shape = ["one number", "a list", "a table", "over (path, time, species)"][axes]
        raise ValueError(f"{name} must be {shape}, but has the shape {array.shape}")
    return array


def _whole(given: ArrayLike, name: str, least: int, most: int, axes: int = -1) -> np.ndarray:
    array = _numbers(given, name, least, most, axes)
    if array.dtype.kind == "f" and ((array % 1).any() or (array > MAX_COUNT).any()):
        raise ValueError(f"{name} takes whole numbers, and above 2⁵³ integers, not {given!r}")
    return array


def _values(function: Function, name: str, x: np.ndarray) -> np.ndarray:
    values = np.asarray(function(x.copy()) if callable(function) else None, float)
    if values.shape[:1] != (len(x),):
        raise ValueError(f"{name} must be a function that returns values for each path")
    return values


def _times(given: ArrayLike) -> np.ndarray:
    times = _numbers(np.atleast_1d(given), "times", 0, MAX_TIME, axes=1).astype(float)
    if not times.size or (np.diff(times) < 0).any():
        raise ValueError(f"times must be one or more, in rising order, not {given!r}")
    return times


def _network(x0: ArrayLike, changes: ArrayLike, cap: int | None) -> tuple[np.ndarray, np.ndarray]:
    most = MAX_COUNT if cap is None else int(_whole(cap, "cap", 0, MAX_COUNT, axes=0))
    start = _whole(x0, "x0" if cap is None else "x0, under the cap,", 0, most, axes=1)
    nu = _whole(changes, "changes", -MAX_COUNT, MAX_COUNT, axes=2)
    if not nu.size or nu.shape[1] != len(start):
        raise ValueError(f"changes needs a row for each reaction, as long as x0, not {changes!r}")
    return start.astype(float), nu.astype(float)


def _signs(first: ArrayLike, reactions: int, is_split: bool) -> np.ndarray:
    """Return the ± of (3.6) for each reaction."""
    is_first = np.isin(np.arange(reactions), _whole(first, "first", 0, reactions - 1))
    if is_split and (is_first.all() or not is_first.any()):
        raise ValueError(f"a split needs some of the reactions in first, and not all: {first!r}")
    return np.where(is_first, 1, -1)


def _twins(x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, y = _numbers(x, "x", 0, MAX_COUNT, axes=3), _numbers(y, "y", 0, MAX_COUNT, axes=3)
    if x.shape != y.shape or not x.size:
        raise ValueError(f"x and y must hold the same paths, not {x.shape} and {y.shape}")
    return x.astype(float), y.astype(float)
