"""Notice a pulse in time that a solver's step would pass over, by interval arithmetic."""

from collections.abc import Iterator
from functools import lru_cache

from splitlib.core.compiler import Array, Value, Variable, floats, trace as tr
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval
from splitlib.core.engine.program import Program, slots_in
from splitlib.core.network import Expr

_UNSEEN = 1e-3
"""The share of its size by which a function of time may stray within a step, unseen at the ends."""
_PERSISTS = 0.75
"""Bounds that are merely loose halve with the interval, and those of a pulse do not."""
_WINDOWS = (0, 0), (1, 1), (0, 1), (0, 0.5), (0.5, 1)
"""As shares of a step: its two ends, all of it, and its halves."""


@lru_cache(maxsize=16)
def _signals(program: Program) -> list[Expr]:
    """Return the functions of time in the fluxes, and the terms of any that is a sum."""

    def within(f: Expr) -> Iterator[Expr]:
        timed = [x for x in f.args if program.flow_time in slots_in(x)]
        scaled = len(timed) == 1 and f.op in ("add", "neg", "mul", "if")
        if timed and not scaled:
            yield f
        if scaled or f.op in ("add", "mul", "div", "if"):
            for part in timed:
                yield from within(part)

    return list(dict.fromkeys(x for f in program.flow for x in within(f)))


def room(program: Program, columns: int) -> Array:
    """Return the memory for both bounds of each signal in each window."""
    return floats(2 * len(_WINDOWS) * len(_signals(program)), columns)


def hidden(program: Program, scope: Scope, bounds: Array, start: Value, end: Value) -> Value:
    """Whether a function of time may do much between two times, and not show it at them."""
    signals, found = _signals(program), Variable(start != start)
    if not signals:
        return found.get()
    for w, window in enumerate(_WINDOWS):  # the first signal's places hold them until they are used
        bounds[2 * w], bounds[2 * w + 1] = (start + share * (end - start) for share in window)
    stride = 2 * len(_WINDOWS)
    with tr.span(0, len(_WINDOWS)) as i:
        during = _During(scope, program.flow_time, Interval(bounds[2 * i], bounds[2 * i + 1]))
        for s, signal in enumerate(signals):
            bounds[s * stride + 2 * i], bounds[s * stride + 2 * i + 1], _ = during.range(signal)
    with tr.span(0, len(signals)) as i:
        own = bounds.at(i * stride)
        first, last, whole, *halves = (
            Interval(own[2 * w], own[2 * w + 1]) for w in range(len(_WINDOWS))
        )
        seen = tr.larger(first.high, last.high) - tr.smaller(first.low, last.low)
        width, size = whole.high - whole.low, tr.larger(whole.high, -whole.low)
        persists = tr.larger(*(x.high - x.low for x in halves)) > _PERSISTS * width
        found.set(found | (persists & (width > 2.0 * seen + _UNSEEN * size)))
    return found.get()


class _During(Scope):
    """The time is an interval. Signals lie within each other, so each part is traced once."""

    def __init__(self, scope: Scope, slot: int | None, time: Interval) -> None:
        super().__init__(scope.state, scope.constants)
        self.time_slot, self.time = slot, time
        self.traced: dict[Expr, Value | Interval] = {}

    def slot(self, index: int) -> Value | Interval:
        return self.time if index == self.time_slot else self.state[index]

    def _evaluate(self, expr: Expr, bounding: object, row: Value | None) -> Value | Interval:
        if row is None and expr in self.traced:
            return self.traced[expr]
        result: Value | Interval = super()._evaluate(expr, bounding, row)
        if row is None:
            self.traced[expr] = result
        return result
