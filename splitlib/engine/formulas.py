"""Turn a program's formulas into instructions."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from splitlib.compiler.trace import Value, c_library, intrinsic, select
from splitlib.engine.program import Channel
from splitlib.network.expression import COMPARISONS, ELEMENTARY, Expr, first_that_holds, fold

Leaf = Callable[[Expr], Value]


def _truth(test: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *args: select(test(*args), 1.0, 0.0)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: partial(c_library, op) for op in (*ELEMENTARY, "pow")},
    **{op: partial(intrinsic, op) for op in ("sqrt", "floor", "ceil", "trunc")},
    **{op: _truth(test) for op, test in COMPARISONS.items()},
    "gamma": partial(c_library, "tgamma"),
    "abs": partial(intrinsic, "fabs"),
    "add": operator.add,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": operator.truediv,
    "pow2": lambda a: a * a,
    "pow3": lambda a: a * a * a,
    "pow4": lambda a: (a * a) * (a * a),
    "min": lambda a, b: select((a < b) | (a != a), a, b),  # a NaN must not be lost
    "max": lambda a, b: select((a > b) | (a != a), a, b),
    "and": _truth(lambda a, b: (a != 0.0) & (b != 0.0)),
    "or": _truth(lambda a, b: (a != 0.0) | (b != 0.0)),
    "not": _truth(lambda a: a == 0.0),
    "if": first_that_holds(lambda condition, yes, no: select(condition != 0.0, yes, no)),
}


def value(expr: Expr, leaf: Leaf) -> Value:
    return fold(expr, leaf, _OPERATIONS)


def propensity(channel: Channel, leaf: Leaf) -> tuple[Value, Value | None]:
    """Return the rate, and whether its formula was overruled to keep a count from going below 0."""
    rate = value(channel.rate, leaf)
    if channel.blocked is None:
        return rate, None
    blocked = value(channel.blocked, leaf) != 0.0
    return select(blocked, 0.0, rate), blocked & (rate != 0.0)


def is_valid(rate: Value) -> Value:
    """Whether a rate is finite and not negative, by its leading bits. −0 must not occur."""
    return (rate.reinterpret() >> 52) < 0x7FF
