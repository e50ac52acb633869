"""Notice a pulse that a solver's step would pass over, by interval arithmetic.

A *signal* is a part of a flux that can rise and fall while all that it reads moves steadily. A
solver that reads it only where it is flat has no reason to take short steps.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Set

from splitlib.core.compiler import Array, Memory, Value, Variable, trace as tr
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval
from splitlib.core.engine.program import slots_in
from splitlib.core.network import Expr, apply
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.network.forms import holds_a_difference, parts, rebuilt

_UNSEEN = 1e-3
"""The share of its size by which a signal may stray within a step, unseen at the ends."""
_PERSISTS = 0.75
"""Bounds that are merely loose close in as the interval is halved, unlike those of a pulse."""
_WINDOWS = (0.0, 0.0), (1.0, 1.0), (0.0, 1.0), (0.0, 0.5), (0.5, 1.0), (0.5, 0.5)
"""As shares of a step: its two ends, all of it, its halves and its middle."""
_WAVES = "sin", "cos", "tan", "cosh"
_FOLDS = "abs", "pow2", "pow4", "pow", "min"
"""These can turn round if they are given a difference."""


def turning_names(rate: Expr) -> set[str]:
    """Return the names in a rate's waves and folded differences, such as x in (x − 5)²."""
    folds = [f for f in parts(rate) if f.op in _FOLDS and holds_a_difference(f.args[0])]
    return {key for f in [*folds, *filter(_is_a_wave, parts(rate))] for key in f.names()}


def _is_a_wave(f: Expr) -> bool:
    """Whether it can turn round whatever it is given, as sin(x), cosh(x) and exp(−x²) can."""
    if (op := f.op.removeprefix("vector ")) != "exp":
        return op in _WAVES
    read = [x for x in f.leaves() if x.op in ("name", "slot")]
    return len(set(read)) < len(read) or any(x.op in _FOLDS for x in parts(f))


class Signals(Memory):
    """The signals of a flow whose unknowns are in some `slots`, of which some are `turning`."""

    def __init__(self, fluxes: Iterable[Expr], slots: list[int], turning: Set[int]) -> None:
        found = (x for f in fluxes for x in _signals(f, slots[-1], turning))
        self.formulas = tuple(dict.fromkeys(rebuilt(x, _with_squares) for x in found))
        self.moving = tuple((slot, i) for i, slot in enumerate(slots) if slot in turning)
        self.moving += ((slots[-1], len(slots) - 1),)  # the time
        self.room = 2 * len(_WINDOWS) * len(self.formulas)
        """For the bounds, by signal, window and side."""

    def hide_a_pulse(self, scope: Scope, start: Array, bounds: Array) -> Value:
        """Whether a signal may have done much since `start`, and not show it at either end."""
        found, stride = Variable(False, start.width), 2 * len(_WINDOWS)
        if not self.formulas:
            return found.get()
        with tr.span(0, len(_WINDOWS)) as w:
            during = _During(scope, {slot: start[i] for slot, i in self.moving}, w)
            for i, signal in enumerate(self.formulas):
                bounds[i * stride + 2 * w], bounds[i * stride + 2 * w + 1], _ = during.range(signal)
        with tr.span(0, len(self.formulas)) as s:
            own = bounds.at(s * stride)
            first, last, whole, early, late, middle = (
                Interval(own[2 * k], own[2 * k + 1]) for k in range(len(_WINDOWS))
            )
            seen = _hull(first, last)
            beyond, halved = _excess(whole, seen), _excess(_hull(early, late), seen)
            # What the ends show of a signal makes the solver careful.
            allowed = _UNSEEN * tr.larger(whole.high, -whole.low) + (seen.high - seen.low)
            persists = (beyond > allowed) & (halved > _PERSISTS * beyond)
            found.set(found | persists | (_excess(_hull(middle, seen), seen) > allowed))
        return found.get()


def _signals(f: Expr, time: int, turning: Set[int]) -> Iterator[Expr]:
    """Yield those in a lowered flux. A comparison is none, since its crossings are found."""

    def turns(x: Expr) -> bool:
        op = x.op.removeprefix("vector ")
        folds = op in _FOLDS and any(part.op == "add" for part in parts(x.args[0]))
        return (_is_a_wave(x) or folds) and not turning.isdisjoint(slots_in(x))

    pulsing = [x for x in f.args if time in slots_in(x) or any(map(turns, parts(x)))]
    scaled = len(pulsing) == 1 and f.op in ("add", "neg", "mul", "if")
    if (pulsing or turns(f)) and not scaled and f.op not in COMPARISONS:
        yield f
    if scaled or f.op in ("add", "mul", "div", "if"):
        for part in pulsing:
            yield from _signals(part, time, turning)


def _with_squares(f: Expr) -> Expr:
    """Write x·x as x², whose bounds show that it is not negative."""
    if f.op != "mul":
        return f
    counts = Counter(x.args[0] if x.op == "neg" else x for x in f.args)
    factors = [y for x, n in counts.items() for y in [apply("pow2", x)] * (n // 2) + [x] * (n % 2)]
    is_negated = sum(x.op == "neg" for x in f.args) % 2
    return apply("neg", apply("mul", *factors)) if is_negated else apply("mul", *factors)


def _hull(a: Interval, b: Interval) -> Interval:
    return Interval(tr.smaller(a.low, b.low), tr.larger(a.high, b.high))


def _excess(outer: Interval, inner: Interval) -> Value:
    return (outer.high - inner.high) + (inner.low - outer.low)


class _During(Scope):
    """Some slots run through a window of the step that began with their values `before`."""

    def __init__(self, scope: Scope, before: dict[int, Value], window: Value) -> None:
        super().__init__(scope.state, scope.constants)
        self.before, self.shares = before, [tr.known(0.0)] * 2
        for w, ends in enumerate(_WINDOWS):
            self.shares = [tr.select(window == w, *x) for x in zip(ends, self.shares, strict=True)]
        self.traced: dict[Expr, Value | Interval] = {}
        """A part that signals share is traced once."""

    def slot(self, index: int) -> Value | Interval:
        if index not in self.before:
            return self.state[index]
        old, new = self.before[index], self.state[index]
        a, b = (tr.select(old == new, new, old + share * (new - old)) for share in self.shares)
        return Interval(tr.smaller(a, b), tr.larger(a, b))

    def _evaluate(self, expr: Expr, bounding: object, row: Value | None) -> Value | Interval:
        if expr.op in ("table", *COMPARISONS):  # whose turns are crossings, and not pulses
            return Scope(self.state, self.constants).value(expr)
        if expr not in self.traced:
            self.traced[expr] = super()._evaluate(expr, bounding, row)
        return self.traced[expr]
