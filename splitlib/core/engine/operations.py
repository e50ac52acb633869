"""The instructions for each operation of a formula."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from splitlib.core.compiler import trace as tr
from splitlib.core.compiler.trace import Value
from splitlib.core.engine import elementary
from splitlib.core.network.expression import COMPARISONS, ELEMENTARY, ROUNDING, first_that_holds

_VECTORISED = "exp", "log", "pow", "sin", "cos"


def _truth(test: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *args: tr.select(test(*args), 1.0, 0.0)


def _whole(x: Value) -> Value:
    nearest = tr.intrinsic("roundeven", x)
    return tr.select(abs(x - nearest) <= ROUNDING * abs(x), nearest, x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: partial(tr.c_library, op) for op in (*ELEMENTARY, "pow")},
    **{op: partial(tr.intrinsic, op) for op in ("sqrt", "floor", "ceil", "trunc")},
    **{op: _truth(test) for op, test in COMPARISONS.items()},
    "gamma": partial(tr.c_library, "tgamma"),
    "whole": _whole,
    "abs": partial(tr.intrinsic, "fabs"),
    "add": operator.add,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": operator.truediv,
    "pow2": lambda a: a * a,
    "pow3": lambda a: a * a * a,
    "pow4": lambda a: (a * a) * (a * a),
    "min": lambda a, b: tr.select((a < b) | (a != a), a, b),  # a NaN must not be lost
    "max": lambda a, b: tr.select((a > b) | (a != a), a, b),
    "and": _truth(lambda a, b: (a != 0.0) & (b != 0.0)),
    "or": _truth(lambda a, b: (a != 0.0) | (b != 0.0)),
    "not": _truth(lambda a: a == 0.0),
    "if": first_that_holds(lambda condition, yes, no: tr.select(condition != 0.0, yes, no)),
    **{f"vector {op}": tr.subroutine(op, getattr(elementary, op)) for op in _VECTORISED},
}
