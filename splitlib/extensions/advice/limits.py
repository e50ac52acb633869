"""Interval arithmetic: the least and the most that an expression can be."""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from splitlib.core.network import TIME, Expr, apply, evaluate
from splitlib.core.network.expression import CHAINED, COMPARISONS, name

Limits = tuple[Any, Any]
"""Numbers, or arrays of them."""
ANYTHING = -np.inf, np.inf
_LOGIC = "and", "or", "not"
_AT_CORNERS = "add", "neg", "mul", "div", "min", "max", "tanh", "floor", "lt", "le", "gt", "ge"
"""Operations whose extremes lie at the limits of their arguments."""


def limits(f: Expr, of_name: Callable[[str], Limits]) -> Limits:
    if f.op == "name":
        return of_name(f.value)
    if f.op == "series":  # which can be held still only within a row
        first, last = (np.searchsorted(f.value.times[1:], t, "right") for t in of_name(TIME.value))
        steps = np.cumsum(np.diff(f.value.values, prepend=0) != 0)
        return _where(steps[first] == steps[last], (f.value.values[first],) * 2, ANYTHING)
    if not f.args:
        return (f.value, f.value) if f.op == "number" else ANYTHING
    ends = [limits(x, of_name) for x in f.args]
    if f.op in CHAINED:
        return reduce(lambda a, b: _of(f.op, a, b), ends)
    if f.op != "if":
        return _of(f.op, *ends)
    found = ends[-1]
    for condition, value in zip(ends[-3::-2], ends[-2::-2], strict=True):
        surely, maybe = _truth(condition)
        either = np.minimum(value[0], found[0]), np.maximum(value[1], found[1])
        found = _where(surely, value, _where(maybe, either, found))
    return found


def _of(op: str, *ends: Limits) -> Limits:
    if op in _LOGIC:
        ends = tuple(map(_truth, ends))
    keys = "abc"[: len(ends)]
    f = apply(op, *map(name, keys))
    found = [evaluate(f, dict(zip(keys, x, strict=True))) for x in product(*ends)]
    corners = np.array(np.broadcast_arrays(*found))
    if op == "mul":  # a factor of 0 beside one with no limit
        corners = np.where(np.isnan(corners), 0, corners)
    sound: Any = op in (*_AT_CORNERS, *_LOGIC) or reduce(np.logical_and, [a == b for a, b in ends])
    if op in ("eq", "ne"):
        sound = sound | (ends[0][1] < ends[1][0]) | (ends[1][1] < ends[0][0])
    if op == "div":
        sound = (ends[1][0] > 0) | ~_truth(ends[0])[1]
        corners = np.where(_truth(ends[0])[1], corners, 0)
    sound = sound & ~np.isnan(corners).any(axis=0)
    widest = (0, 1) if op in COMPARISONS else ANYTHING
    return _where(sound, (corners.min(axis=0), corners.max(axis=0)), widest)


def _truth(x: Limits) -> Limits:
    """Return whether it surely is not 0, and whether it may not be."""
    return np.logical_or(x[0] > 0, x[1] < 0), np.logical_or(x[0] != 0, x[1] != 0)


def _where(condition: Any, a: Limits, b: Limits) -> Limits:
    return np.where(condition, a[0], b[0]), np.where(condition, a[1], b[1])
