"""Interval arithmetic: bounds on a formula's value while the time runs through a window.

A bound may be too wide, which only costs speed. Where nothing is known it is infinite, never NaN.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

from splitlib.core.compiler import Value, trace as tr
from splitlib.core.engine.elementary import OPERATIONS
from splitlib.core.network.expression import CHAINED, COMPARISONS, first_that_holds

_least, _most, _floor = OPERATIONS["min"], OPERATIONS["max"], OPERATIONS["floor"]


class Interval(NamedTuple):
    low: Value
    high: Value
    undefined: Any = False
    """Whether the value may also be NaN, which compares as false and counts as true."""

    def ends(self) -> list[Value]:
        return [self.low] if self.low is self.high else [self.low, self.high]


def as_interval(x: Value | Interval) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def apply(op: str, *args: Value | Interval) -> Any:
    """Apply an operation to numbers, to intervals, or to some of each."""
    if op in CHAINED and len(args) != 2:
        return reduce(partial(apply, op), args)
    if not any(isinstance(x, Interval) for x in args):
        return OPERATIONS[op](*args)
    intervals = [as_interval(x) for x in args]
    low, high, undefined = _RULES[op.removeprefix("vector ")](OPERATIONS[op], *intervals)
    if op in (*COMPARISONS, "and", "or", "not"):
        return Interval(low, high)
    if op != "if":
        undefined = reduce(or_, [x.undefined for x in intervals], undefined)
    unknown = (low != low) | (high != high) | ((low == -math.inf) & (high == math.inf))
    low, high = tr.select(unknown, -math.inf, low), tr.select(unknown, math.inf, high)
    return Interval(low, high, unknown | undefined)


Function = Callable[..., Value]


def _hull(values: list[Value]) -> Interval:
    return Interval(reduce(_least, values), reduce(_most, values))


def _choose(condition: Value, yes: Interval, no: Interval) -> Interval:
    return Interval(*(tr.select(condition, a, b) for a, b in zip(yes, no, strict=True)))


def _anything() -> Interval:
    return Interval(tr.known(-math.inf), tr.known(math.inf))


def _rising(f: Function, *args: Interval) -> Interval:
    return Interval(f(*(a.low for a in args)), f(*(a.high for a in args)))


def _falling(f: Function, a: Interval) -> Interval:
    return Interval(f(a.high), f(a.low))


def _within(low: float, high: float, rule: Callable[..., Interval]) -> Callable[..., Interval]:
    """Apply a `rule` to the part of an interval that lies in a function's domain."""

    def clipped(f: Function, a: Interval) -> Interval:
        inside = rule(f, Interval(_most(a.low, low), _least(a.high, high)))
        return inside._replace(undefined=(a.low < low) | (a.high > high))

    return clipped


def _even(f: Function, a: Interval) -> Interval:
    return _rising(f, Interval(_most(_most(a.low, -a.high), 0.0), _most(-a.low, a.high)))


def _corners(f: Function, a: Interval, b: Interval) -> Interval:
    return _hull([f(x, y) for x in a.ends() for y in b.ends()])


def _quotient(f: Function, a: Interval, b: Interval) -> Interval:
    if b.low is b.high:
        return _corners(f, a, b)
    signed = Interval(b.low + 0.0, -(0.0 - b.high))  # a zero at an end is approached from inside
    return _choose((b.low < 0.0) & (b.high > 0.0), _anything(), _corners(f, a, signed))


def _power(f: Function, a: Interval, b: Interval) -> Interval:
    size = _corners(f, _even(lambda x: x, a), b)
    odd = (b.low == b.high) & (b.low - 2.0 * _floor(b.low * 0.5) == 1.0)
    signed = (a.low < 0.0) & (odd | (b.low != b.high))
    negative = Interval(-size.high, tr.select(odd & (a.high < 0.0), -size.low, size.high))
    whole = (b.low == b.high) & (b.low == _floor(b.low))
    return _choose(signed, negative, size)._replace(undefined=(a.low < 0.0) & ~whole)


def _wave(peak: float, f: Function, a: Interval) -> Interval:
    """Bound a sinusoid whose crests are `peak` of a period after its start."""
    first, last = (x * (0.5 / math.pi) - peak for x in (a.low, a.high))
    ends = _hull([f(a.low), f(a.high)])
    low = tr.select(_floor(first + 0.5) == _floor(last + 0.5), ends.low, -1.0)
    high = tr.select(_floor(first) == _floor(last), ends.high, 1.0)
    return Interval(low, high, ~(last - first < math.inf))


def _tangent(f: Function, a: Interval) -> Interval:
    ends = _rising(f, a)
    return _choose((a.high - a.low < 3.0) & (ends.low <= ends.high), ends, _anything())


def _gamma(f: Function, a: Interval) -> Interval:
    """Between two poles |Γ| is convex. Its least value for x > 0 is at 1.4616..."""
    ends = _hull([f(a.low), f(a.high)])
    dips = (a.low < 1.4616321449683622) & (a.high > 1.4616321449683622)
    positive = Interval(tr.select(dips, 0.8856031944108886, ends.low), ends.high)
    negative = Interval(_least(ends.low, 0.0), _most(ends.high, 0.0))
    between_poles = _floor(a.low) == _floor(a.high)
    return _choose(a.low > 0.0, positive, _choose(between_poles, negative, _anything()))


def _verdict(surely: Value, perhaps: Value) -> Interval:
    return Interval(tr.select(surely, 1.0, 0.0), tr.select(perhaps, 1.0, 0.0))


def truth(a: Interval) -> Interval:
    return _verdict((a.low > 0.0) | (a.high < 0.0), (a.low != 0.0) | (a.high != 0.0) | a.undefined)


def _below(f: Function, a: Interval, b: Interval) -> Interval:
    return Interval(
        tr.select(tr.known(a.undefined | b.undefined), 0.0, f(a.high, b.low)), f(a.low, b.high)
    )


def _above(f: Function, a: Interval, b: Interval) -> Interval:
    return _below(lambda y, x: f(x, y), b, a)


def _unequal(_: Function, a: Interval, b: Interval) -> Interval:
    return truth(Interval(a.low - b.high, a.high - b.low, a.undefined | b.undefined))


def _one_of(condition: Interval, yes: Interval, no: Interval) -> Interval:
    holds, either = truth(condition), _hull([*yes.ends(), *no.ends()])
    either = either._replace(undefined=yes.undefined | no.undefined)
    return _choose(holds.low == 1.0, yes, _choose(holds.high == 0.0, no, either))


_RISING = "add min max pow3 exp expm1 floor ceil trunc whole atan sinh tanh asinh"
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_RISING.split(), _rising),
    **dict.fromkeys(["log", "log2", "log10", "sqrt"], _within(0.0, math.inf, _rising)),
    "log1p": _within(-1.0, math.inf, _rising),
    **dict.fromkeys(["asin", "atanh"], _within(-1.0, 1.0, _rising)),
    **dict.fromkeys(["abs", "pow2", "pow4", "cosh"], _even),
    **{"lt": _below, "le": _below, "gt": _above, "ge": _above, "ne": _unequal},
    **dict.fromkeys(["and", "or"], lambda f, a, b: _rising(f, truth(a), truth(b))),
    "eq": lambda f, a, b: _falling(OPERATIONS["not"], _unequal(f, a, b)),
    "not": lambda f, a: _falling(f, truth(a)),
    "if": lambda f, *args: first_that_holds(_one_of)(*args),
    "acos": _within(-1.0, 1.0, _falling),
    "acosh": _within(1.0, math.inf, _rising),
    "neg": _falling,
    "mul": _corners,
    "div": _quotient,
    "pow": _power,
    "sin": partial(_wave, 0.25),
    "cos": partial(_wave, 0.0),
    "tan": _tangent,
    "gamma": _gamma,
}
