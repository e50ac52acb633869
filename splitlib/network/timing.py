"""Expressions that depend on time, and the instants at which they may step.

Where time enters through comparisons, floor and ceil of expressions that are linear in it, these
are rewritten as comparisons of time with an *alarm*, the very number at which the engine wakes up,
so rounding can never make it miss a change. Anywhere else the time becomes `NOW`.
"""

from splitlib.network.expression import COMPARISONS, TIME, Expr, apply, name, number
from splitlib.network.parser import formula

NOW = name("(now)")
"""The time, in a place where it makes an expression vary between alarms."""

_ZERO, _ONE = number(0), number(1)
Line = tuple[Expr, Expr]
"""A slope and an offset, both constant between alarms: slope × time + offset."""


def stepwise(expr: Expr) -> tuple[Expr, list[Expr]]:
    """Return `expr` rewritten, and its alarms."""
    alarms: list[Expr] = []
    return _rewrite(expr, alarms)[0], alarms


def _rewrite(expr: Expr, alarms: list[Expr]) -> tuple[Expr, Line | None]:
    """Return `expr` rewritten, and the same as a line if it is one."""
    if TIME.value not in expr.names():
        return expr, (_ZERO, expr)
    if expr == TIME:
        return NOW, (_ONE, _ZERO)
    parts = [_rewrite(arg, alarms) for arg in expr.args]
    lines = [line for _, line in parts if line]
    line = _line(expr, lines, alarms) if len(lines) == len(parts) else None
    if line and line[0] == _ZERO:
        return line[1], line
    return Expr(expr.op, tuple(part for part, _ in parts)), line


def _line(expr: Expr, lines: list[Line], alarms: list[Expr]) -> Line | None:
    """Return an operation on `lines` as a line."""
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
        return _ZERO, _comparison(op, slope, bound, alarms)
    if op == "floor":
        return _ZERO, _floor(*lines[0], alarms)
    if op in ("min", "max") and len(expr.args) > 2:
        return _rewrite(apply(op, apply(op, *expr.args[:-1]), expr.args[-1]), alarms)[1]
    if op in _IN_OTHER_TERMS:
        return _rewrite(formula(_IN_OTHER_TERMS[op], a=expr.args[0], b=expr.args[-1]), alarms)[1]
    return None


_IN_OTHER_TERMS = {
    "ceil": "-floor(-a)",
    "trunc": "floor(a) if a >= 0 else -floor(-a)",
    "abs": "a if a >= 0 else -a",
    "min": "a if a < b else b",
    "max": "a if a > b else b",
}


def _by_sign(slope: Expr, rising: Expr, falling: Expr, level: Expr) -> Expr:
    if slope == _ONE:
        return rising
    return formula("r if a > 0 else f if a < 0 else z", a=slope, r=rising, f=falling, z=level)


def _comparison(op: str, slope: Expr, bound: Expr, alarms: list[Expr]) -> Expr:
    """Compare slope × time with `bound`."""
    alarm = bound if slope == _ONE else apply("div", bound, slope)
    alarms.append(alarm)
    return _by_sign(slope, apply(op, TIME, alarm), apply(op, alarm, TIME), apply(op, _ZERO, bound))


def _floor(slope: Expr, offset: Expr, alarms: list[Expr]) -> Expr:
    """Count the steps passed by |slope| × time + b, where step n lies at (n − b)/|slope|."""
    line = {"a": apply("abs", slope), "b": _by_sign(slope, offset, apply("neg", offset), offset)}
    guess = formula("floor(a * t + b)", t=TIME, **line)
    n = formula("n + (t >= (n + 1 - b) / a) - (t < (n - b) / a)", n=guess, t=TIME, **line)
    last, coming = (formula(text, n=n, **line) for text in ("(n - b) / a", "(n + 1 - b) / a"))
    alarms += [last, coming]
    falling = formula("-n - (t > last)", n=n, t=TIME, last=last)
    return _by_sign(slope, n, falling, apply("floor", offset))
