"""Expressions that depend on time, and the instants at which they may step.

Where time enters through comparisons, floor and ceil of expressions that are linear in it, these
are rewritten as comparisons of time with an *alarm*, the very number at which the engine wakes up,
so rounding can never make it miss a change. Anywhere else the time becomes `NOW`.
"""

from collections.abc import Callable
from typing import NamedTuple

from splitlib.core.network.expression import COMPARISONS, TIME, Expr, apply, evaluate, name, number
from splitlib.core.network.parser import formula

NOW = name("(now)")
"""The time, in a place where it makes an expression vary between alarms."""
FLOW_TIME = name("(flow time)")
"""The time that a flow has reached. While the jumps run it is held, like all that flows."""

_ZERO, _ONE = number(0), number(1)
_IN_OTHER_TERMS = {
    "ceil": "-floor(-a)",
    "trunc": "floor(a) if a >= 0 else -floor(-a)",
    "abs": "a if a >= 0 else -a",
    "min": "a if a < b else b",
    "max": "a if a > b else b",
}

Line = tuple[Expr, Expr]
"""A slope and an offset, both constant between alarms: slope × time + offset."""


class _Edge(NamedTuple):
    """An instant at which a floor steps."""

    at: Expr
    slack: Expr
    """An alarm this close differs only by rounding, as that of ``time % 0.7 == 0`` does."""


class Steps:
    """Rewrites expressions, and gathers their `alarms`.

    `share` may give a name to a part that is constant between alarms, which saves repeating it.
    """

    def __init__(self, share: Callable[[Expr], Expr]) -> None:
        self.share = share
        self.alarms: dict[Expr, None] = {}
        self._edges: list[_Edge] = []

    def rewritten(self, expr: Expr) -> Expr:
        return self._rewrite(expr)[0]

    def _rewrite(self, expr: Expr) -> tuple[Expr, Line | None]:
        """Return `expr` rewritten, and the same as a line if it is one."""
        if TIME.value not in expr.names() or expr.op == "series":  # which has alarms of its own
            return expr, (_ZERO, expr)
        if expr == TIME:
            return NOW, (_ONE, _ZERO)
        earlier = len(self._edges)
        parts = [self._rewrite(arg) for arg in expr.args]
        lines = [line for _, line in parts if line]
        line = self._line(expr, lines, self._edges[earlier:]) if len(lines) == len(parts) else None
        if line and line[0] == _ZERO:
            return line[1], line
        return Expr(expr.op, tuple(part for part, _ in parts)), line

    def _line(self, expr: Expr, lines: list[Line], edges: list[_Edge]) -> Line | None:
        """Return an operation on `lines` as a line. `edges` are those of the floors within it."""
        op = expr.op
        slopes, offsets = zip(*lines, strict=True)
        moving = [i for i, slope in enumerate(slopes) if slope != _ZERO]
        if not moving:
            return _ZERO, Expr(op, offsets)
        if op in ("add", "neg"):
            return apply(op, *(slopes[i] for i in moving)), Expr(op, offsets)
        if (op == "mul" and len(moving) == 1) or (op == "div" and moving == [0]):
            scaled = (slopes[i] if i in moving else x for i, x in enumerate(offsets))
            return apply(op, *scaled), Expr(op, offsets)
        conditions = range(0, len(lines) - 1, 2)
        if op == "if" and not any(i in conditions for i in moving):
            chosen = (offsets[i] if i in conditions else slope for i, slope in enumerate(slopes))
            return apply(op, *chosen), Expr(op, offsets)
        if op in COMPARISONS:
            slope = slopes[0] if moving == [0] else formula("a - b", a=slopes[0], b=slopes[1])
            bound = offsets[1]
            if offsets[0] != _ZERO:
                bound = formula("b - a", a=offsets[0], b=offsets[1])
            return _ZERO, self._comparison(op, slope, bound, edges)
        if op == "floor":
            return _ZERO, self._floor(*lines[0])
        if op in ("min", "max") and len(expr.args) > 2:
            return self._rewrite(apply(op, apply(op, *expr.args[:-1]), expr.args[-1]))[1]
        if op in _IN_OTHER_TERMS:
            return self._rewrite(formula(_IN_OTHER_TERMS[op], a=expr.args[0], b=expr.args[-1]))[1]
        return None

    def _comparison(self, op: str, slope: Expr, bound: Expr, edges: list[_Edge]) -> Expr:
        """Compare slope × time with `bound`."""
        alarm = bound if slope == _ONE else apply("div", bound, slope)
        arms = []
        for at, slack in dict.fromkeys(edges):
            arms += [formula("abs(x - at) <= slack", x=alarm, at=at, slack=slack), at]
        alarm = apply("if", *arms, alarm) if arms else alarm
        self.alarms[alarm] = None
        level = apply(op, _ZERO, bound)
        return _by_sign(slope, apply(op, TIME, alarm), apply(op, alarm, TIME), level)

    def _floor(self, slope: Expr, offset: Expr) -> Expr:
        """Count the steps passed by |slope| × time + b, where step n lies at (n − b)/|slope|."""
        b = _by_sign(slope, offset, apply("neg", offset), offset)
        line = {"a": apply("abs", slope), "b": self.share(b)}
        n = formula("floor(a * t + b)", t=TIME, **line)
        n = self.share(
            formula("n + (t >= (n + 1 - b) / a) - (t < (n - b) / a)", n=n, t=TIME, **line)
        )
        last, coming, slack = (
            self.share(formula(text, n=n, **line))
            for text in ("(n - b) / a", "(n + 1 - b) / a", "1e-14 * (1 + abs(n) + abs(b)) / a")
        )
        self.alarms |= {last: None, coming: None}
        self._edges += [_Edge(last, slack), _Edge(coming, slack)]
        falling = formula("-n - (t > last)", n=n, t=TIME, last=last)
        return _by_sign(slope, n, falling, apply("floor", offset))


def _by_sign(slope: Expr, rising: Expr, falling: Expr, level: Expr) -> Expr:
    if not slope.names() and evaluate(slope, {}) > 0:
        return rising
    return formula("r if a > 0 else f if a < 0 else z", a=slope, r=rising, f=falling, z=level)
