"""A channel whose rate varies smoothly runs on the integral of that rate, as in the paper.

Within a window its operational time is a *factor* times a polynomial Q(u), for u from −1 to 1. If
the rate is a product with one signal, Q is the integral of that signal's `series`, and a firing
changes only the factor. Any other rate has a series of its own, which is made again for each state.
The channel fires where its operational time reaches a *target*, and Chebyshev's method, which is
Newton's with a term for the bend, finds that u.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Array, Memory, Value, Variable, holding, trace as tr
from splitlib.core.engine.clocks import IDLE
from splitlib.core.engine.formulas import Rate, Scope
from splitlib.core.engine.program import FACTOR, TARGET, TERMS, Channel, Part, Program
from splitlib.core.engine.series import FIT, Sampler, Series, is_divisible
from splitlib.core.network import number

_UNSEEN = 1e-3
"""A window may leave open whether a rate is negative, if that is worth under this many firings."""
_MOST_FIRINGS = 1e5
"""With more in a window, the rounding of its polynomial would show in a single gap."""
_LAST_STEP, _MOST_STEPS = 1e-3, 64
"""After a step this short, the error in u is about its cube. Bisection needs more steps."""
_LEAST = 2.0**-200
"""So much of a gap is always left, as in `clocks.reschedule`."""


class Window(NamedTuple):
    """A stretch of time within one turn, over which the signals have been sampled."""

    start: Value
    end: Value
    now: Value
    group: Value
    """The one whose turn it is."""
    groups: int
    may_shorten: Value | bool


class Wait(NamedTuple):
    """A channel's rate, and when it is due on its group's clock. A smooth rate is its mean."""

    rate: Value
    due: Value


class Integrals(Memory):
    """For each smooth channel, where its own slots and its series begin. The others have zeros."""

    def __init__(self, program: Program) -> None:
        places = [program.integrals.get(r, (0, 0)) for r in range(len(program.channels))]
        self.places = holding(np.array(places, np.int64)) if program.integrals else None
        self.smooth = holding(np.array(list(program.integrals), np.int64)) if self.places else None
        self.count = len(program.integrals)

    def _of(self, slots: Array, r: Any) -> tuple[Array, Series]:
        assert self.places
        return slots.at(self.places[2 * r]), Series(slots.at(self.places[2 * r + 1]))

    def left(self, slots: Array, r: Value, wait: Wait, clock: Value, time: Value) -> Value:
        """Return the operational time that any channel has left, at a time before it is due."""
        found = Variable((wait.due - clock) * wait.rate)
        if self.places:
            with tr.when(self.places[2 * r] != 0):
                own, series = self._of(slots, r)
                found.set(_left(own, series.integral(time), wait, clock))
        return found.get()

    def close(self, slots: Array, time: Value) -> None:
        """At the end of a window, make each target what is left of its gap."""
        assert self.smooth
        with tr.span(0, self.count) as i:
            own, series = self._of(slots, self.smooth[i])
            own[TARGET], own[FACTOR] = _to_go(own, series.integral(time)), 0.0

    def is_loose(
        self, scope: Scope, channel: Channel, r: Any, window: Window, runs: Value
    ) -> Value:
        """Return whether `follow` would find the window too long for a channel at its own pace."""
        rate, _ = _mean(scope, channel, self._of(scope.state, r)[1], window, runs)
        return _is_crowded(rate.value, window) | rate.loose

    def follow(
        self,
        scope: Scope,
        channel: Channel,
        r: Any,
        window: Window,
        pace: Value,
        old: Wait,
        clock: Value,
    ) -> tuple[Rate, Value]:
        """Return a channel's rate and when it is due, if it runs at `pace` times its propensity."""
        own, series = self._of(scope.state, r)
        length, is_shared = window.end - window.start, channel.scaled_signal is not None
        if not is_shared:  # its series is about to be made again
            before, gap = series.outline(), _left(own, series.integral(window.now), old, clock)
        rate, scale = _mean(scope, channel, series, window, pace > 0.0)
        loose = (_is_crowded(rate.value * pace, window) | rate.loose) & window.may_shorten
        new = tr.select(loose, 0.0, rate.value * pace) + IDLE
        half = (0.5 * window.groups) * length  # of the window, on the group's clock
        factor = tr.select(new > IDLE, scale * pace * half, 0.0)
        changes, due = (factor != own[FACTOR]) | (new != old.rate), Variable(old.due)
        if not is_shared:
            for a, b in zip(before, series.outline(), strict=True):
                changes |= a != b
        with tr.when(changes.any()):
            here = series.at(u := series.place(window.now))
            if is_shared:
                gap = _left(own, here[0], old, clock)
            target = tr.select(factor == 0.0, gap, factor * here[0] + gap)
            own[FACTOR], own[TARGET] = factor, tr.select(changes, target, own[TARGET])
            is_due = changes & (target < factor * series[Part.TOTAL])
            reached = _solve(series, u, here, target / factor, factor, is_due)
            later = tr.select(changes, clock + gap * (1 / IDLE), old.due)
            due.set(tr.select(is_due, clock + (reached - u) * half, later))
        return Rate(new, rate.overruled, loose), due.get()


def left_on_paths(program: Program, slots: NDArray[np.float64], r: int, time: Any) -> Any:
    """Return in NumPy what a smooth channel that is running has left. `slots` has a row by path."""
    own, series = (slots[:, first:].T for first in program.integrals[r])
    u = (time - series[Part.START]) * series[Part.SCALE] - 1
    so_far = sum(series[Part.INTEGRAL + k] * u ** (k + 1) for k in range(TERMS))
    return own[TARGET] - np.where(own[FACTOR] == 0, 0, own[FACTOR] * so_far)


def _is_crowded(rate: Value, window: Window) -> Value:
    firings = rate * (window.end - window.start)
    return (firings > _MOST_FIRINGS) & is_divisible(window.start, window.end)


def _to_go(own: Array, so_far: Value) -> Value:
    return tr.select(own[FACTOR] == 0.0, own[TARGET], own[TARGET] - own[FACTOR] * so_far)


def _left(own: Array, so_far: Value, wait: Wait, clock: Value) -> Value:
    """A channel that is idle, or has just been given a gap, waits like any other."""
    found = tr.select(wait.rate > IDLE, _to_go(own, so_far), (wait.due - clock) * wait.rate)
    return tr.select(found < _LEAST, _LEAST, found)


def _mean(
    scope: Scope, channel: Channel, series: Series, window: Window, runs: Value
) -> tuple[Rate, Value]:
    """Return a propensity's mean, or its present value if that is invalid, and its scale."""
    blocked = None if channel.blocked is None else runs & (scope.value(channel.blocked) != 0.0)
    if channel.scaled_signal:
        steady = channel.rate.map_leaves(lambda x: number(1) if x.op == "signal" else x)
        scale = tr.select(runs, scope.value(steady), 0.0)
        runs &= scale != 0.0  # whatever the signal does
    else:
        scale = runs.to_float()
        with tr.each_lane(runs) as j:
            own = scope.lane(j).through(scope.operands)
            sampler = Sampler(own, window.start.lane(j), window.end.lane(j))
            sampler.keep(channel.rate, series.slots.lane(j))
    ends, overruled = (scale * series[Part.LOW], scale * series[Part.HIGH]), None
    low, high, length = tr.smaller(*ends), tr.larger(*ends), window.end - window.start
    if blocked is not None:
        runs, overruled = runs & ~blocked, blocked & (high != 0.0)
    mean, doubt = scale * series[Part.MEAN], abs(scale) * series[Part.DOUBT]
    fits = doubt * length < FIT * (1.0 + mean * length)
    loose, value = Variable(runs & False), Variable(mean)
    with tr.when((runs & ~(fits & (low >= 0.0))).any(), likely=False):
        is_short = ~is_divisible(window.start, window.end)
        loose.set(runs & ~is_short & ~(fits & (low * length >= -_UNSEEN)))
        now = scale * series.at(series.place(window.now))[1]
        # A rate that only touches zero may be below it by the polynomial's error.
        is_invalid = ~(now >= -4.0 * doubt - FIT * tr.larger(-low, high)) | (now == -math.inf)
        is_invalid = (is_invalid & (fits | is_short)) | ~(abs(scale) < math.inf)
        loose.set(loose & ~is_invalid)
        value.set(tr.select(is_invalid, now, tr.larger(mean, 0.0)))
    return Rate(tr.select(runs, value, 0.0), overruled, loose.get()), scale


def _solve(
    series: Series, now: Value, here: Sequence[Value], goal: Value, factor: Value, lanes: Value
) -> Value:
    """Return the u at which the integral reaches its `goal`. Where a step strays, bisect."""
    low, high = Variable(now), Variable(1.0, now.width)
    u, going, steps = Variable(now), Variable(lanes), Variable(0)

    def improve(integral: Value, value: Value, bend: Value) -> None:
        at, excess, inverse = u.get(), integral - goal, 1.0 / value
        is_short = excess * factor <= 0.0
        low.set(tr.select(is_short, at, low))
        high.set(tr.select(is_short, high, at))
        newton = excess * inverse
        share = newton * bend * inverse
        better = at - newton * (1.0 + tr.smaller(tr.larger(share, -0.5), 0.5))
        is_inside = (better >= low) & (better <= high)
        u.set(tr.select(going, tr.select(is_inside, better, 0.5 * (low + high)), at))
        going.set(going & ~(is_inside & (abs(newton) + abs(share) < _LAST_STEP)))

    improve(*here)
    with tr.loop(lambda: going.any() & (steps < _MOST_STEPS)):
        improve(*series.at(u.get()))
        steps.set(steps + 1)
    return u.get()
