"""Notice a pulse that a solver's step would pass over, by interval arithmetic.

A *signal* is a part of a flux that can rise and fall while all that it reads moves steadily. A
solver that reads it only where it is flat has no reason to take short steps.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

from splitlib.core.compiler import Array, Memory, Value, Variable, floats, trace as tr
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval
from splitlib.core.engine.program import Program, slots_in
from splitlib.core.network import Expr, apply
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.network.forms import holds_a_difference, parts, rebuilt

_UNSEEN = 1e-3
"""The share of its size by which a signal may stray within a step, unseen at the ends."""
_PERSISTS = 0.75
"""Bounds that are merely loose close in as the interval is halved, unlike those of a pulse."""
_WINDOWS = (0.0, 0.0), (1.0, 1.0), (0.0, 1.0), (0.0, 0.5), (0.5, 1.0)
"""As shares of a step: its two ends, all of it, and its halves."""
_WAVES = "sin", "cos", "tan"
_FOLDS = "abs", "cosh", "pow2", "pow4", "pow", "min"
"""These can turn round if they are given a difference."""


def marked(expr: Expr) -> Expr:
    """Negate twice each difference that is folded, since lowering would turn x − 5 into a sum."""

    def mark(f: Expr) -> Expr:
        if f.op in _FOLDS and holds_a_difference(f.args[0]):
            return replace(f, args=(apply("neg", apply("neg", f.args[0])), *f.args[1:]))
        return f

    return rebuilt(expr, mark)


@lru_cache(maxsize=16)
def _signals(program: Program) -> list[Expr]:
    """A comparison is no signal, since `crossings.py` finds where it changes."""

    def can_pulse(f: Expr) -> bool:
        return program.flow_time in slots_in(f) or any(map(_turns, parts(f)))

    def within(f: Expr) -> Iterator[Expr]:
        pulsing = [x for x in f.args if can_pulse(x)]
        scaled = len(pulsing) == 1 and f.op in ("add", "neg", "mul", "if")
        if (pulsing or _turns(f)) and not scaled:
            yield f
        if scaled or f.op in ("add", "mul", "div", "if"):
            for part in pulsing:
                yield from within(part)

    found = [x for f in program.flow for x in within(f) if x.op not in COMPARISONS]
    return list(dict.fromkeys(found))


def _turns(f: Expr) -> bool:
    op = f.op.removeprefix("vector ")
    folds = op in _FOLDS and f.args[0].op == "neg"
    return (op in _WAVES or folds) and bool(slots_in(f))


class Pulses(Memory):
    """Each array has a column for each path under way."""

    def __init__(self, program: Program, columns: int) -> None:
        count = len(_signals(program))
        self.before = floats(program.width + 1, columns, fill=1)  # the slots as a step began
        self.bounds = floats(2 * len(_WINDOWS) * count, columns)  # by signal, window and side

    def begin(self, program: Program, state: Array) -> None:
        if _signals(program):
            with tr.span(0, program.width) as i:
                self.before[i] = state[i]

    def hidden(self, program: Program, scope: Scope) -> Value:
        """Whether a signal may have done much since `begin`, and not show it at either end."""
        signals, bounds, stride = _signals(program), self.bounds, 2 * len(_WINDOWS)
        found = Variable(tr.broadcast(tr.known(False), scope.state.width))
        if not signals:
            return found.get()
        turning = (x for f in program.flow for x in parts(f) if _turns(x))
        moving = {program.flow_time}.union(*map(slots_in, turning))
        with tr.span(0, len(_WINDOWS)) as w:
            during = _During(scope, self.before, w, moving)
            for i, signal in enumerate(signals):
                bounds[i * stride + 2 * w], bounds[i * stride + 2 * w + 1], _ = during.range(signal)
        with tr.span(0, len(signals)) as s:
            own = bounds.at(s * stride)
            first, last, whole, early, late = (
                Interval(own[2 * k], own[2 * k + 1]) for k in range(len(_WINDOWS))
            )
            low, high = tr.smaller(first.low, last.low), tr.larger(first.high, last.high)
            beyond = (whole.high - high) + (low - whole.low)
            halved = (tr.larger(early.high, late.high) - high) + (
                low - tr.smaller(early.low, late.low)
            )
            # What the ends show of a signal makes the solver careful.
            allowed = _UNSEEN * tr.larger(whole.high, -whole.low) + (high - low)
            found.set(found | ((beyond > allowed) & (halved > _PERSISTS * beyond)))
        return found.get()


class _During(Scope):
    """The `moving` slots run through a window. A part that signals share is traced once."""

    def __init__(self, scope: Scope, before: Array, window: Value, moving: set[int | None]) -> None:
        super().__init__(scope.state, scope.constants)
        self.before, self.moving, self.shares = before, moving, [tr.known(0.0)] * 2
        for w, ends in enumerate(_WINDOWS):
            self.shares = [tr.select(window == w, *x) for x in zip(ends, self.shares, strict=True)]
        self.traced: dict[Expr, Value | Interval] = {}

    def slot(self, index: int) -> Value | Interval:
        if index not in self.moving:
            return self.state[index]
        old, new = self.before[index], self.state[index]
        a, b = (tr.select(old == new, new, old + share * (new - old)) for share in self.shares)
        return Interval(tr.smaller(a, b), tr.larger(a, b))

    def _evaluate(self, expr: Expr, bounding: object, row: Value | None) -> Value | Interval:
        if expr.op == "table":  # whose rows are constants, chosen by the present values
            return Scope(self.state, self.constants).value(expr)
        if expr not in self.traced:
            self.traced[expr] = super()._evaluate(expr, bounding, row)
        return self.traced[expr]
