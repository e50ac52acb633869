"""Thresholds as steep ramps.

A rate such as ``k if X < 5 else 0`` can push X to its threshold from both sides, and no solver can
follow that. On a ramp, X comes to rest where the two sides balance, which is Filippov's solution.
"""

from collections.abc import Set

from splitlib.core.engine.piecewise import LONG
from splitlib.core.network import TIME, Expr, apply, formula, number
from splitlib.core.network.timing import NOW

_WIDTH = 5e-6
"""Of a ramp, as a share of the two sides together. A narrower one would escape the solvers."""
_OF_A_MOLECULE = 1e-3
"""A count's ramp is this much wider, so that it has a width at zero too."""
_RISE = "min(max((a - b) / (width * (abs(a) + abs(b)) + least), 0), 1)"
_ORDERINGS = "lt", "le", "gt", "ge"


def softened(expr: Expr, moving: Set[str], counts: Set[str]) -> Expr:
    """Put a ramp in the place of each threshold on what is `moving`."""

    def is_threshold(x: Expr) -> bool:
        timeless = {TIME.value, NOW.value}.isdisjoint(x.names())
        if x.op in ("and", "or", "not"):
            return any(map(is_threshold, x.args))
        return x.op in _ORDERINGS and timeless and not moving.isdisjoint(x.names())

    def share(condition: Expr) -> Expr:
        op, args = condition.op, condition.args
        if not is_threshold(condition):
            return apply("ne", condition, number(0))
        if op in ("and", "or"):
            return apply("min" if op == "and" else "max", *map(share, args))
        if op == "not":
            return formula("1 - w", w=share(args[0]))
        a, b = args if op in ("gt", "le") else args[::-1]
        least = _OF_A_MOLECULE if counts & {a.value, b.value} else 1e-300
        rise = formula(_RISE, a=a, b=b, width=number(_WIDTH), least=number(least))
        return rise if op in ("gt", "lt") else formula("1 - w", w=rise)

    def soft(x: Expr) -> Expr:
        if is_threshold(x):
            return share(x)
        if x.op != "if":
            return (
                Expr(x.op, tuple(map(soft, x.args))) if x.op in ("add", "neg", "mul", "div") else x
            )
        if len(x.args) > LONG:
            return x
        condition, first, *rest = x.args
        a, b = soft(first), soft(apply("if", *rest) if rest[1:] else rest[0])
        if not is_threshold(condition):
            return apply("if", condition, a, b)
        blend = "(w * a if w > 0 else 0) + ((1 - w) * b if w < 1 else 0)"
        return formula(blend, w=share(condition), a=a, b=b)

    return soft(expr)
