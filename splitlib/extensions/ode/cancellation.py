"""Rewrite a law that vanishes with a value only by cancellation, as 1 − exp(−x) and log(1 + x) do.

As written, it is zero or noise for x below 10⁻¹⁶, which would decide when x returns from a trough.
So it becomes its value at zero plus its *rise* from there, and the rise is found without a loss.
"""

from collections.abc import Mapping, Set
from contextlib import suppress

import numpy as np

from splitlib.core.network import Expr, apply, formula, number
from splitlib.core.network.expression import evaluate
from splitlib.core.network.forms import parts, rebuilt, vanishes

_TRIES, _CANCELS = 16, 1e-12
"""A sum cancels if it is under this share of its terms, for one of so many sets of other values."""
_LONGEST, _LONGEST_RATE = 100, 5000
"""A rise is several times as long as its sum. A longer sum, or result, is too slow to compile."""
_EITHER = f"new if abs(new - old) < {_CANCELS} * terms else old"
"""Far from zero it may be the rise that cancels, or is undefined."""


def uncancelled(rate: Expr, small: Set[str]) -> Expr:
    """Return a rate that keeps its digits as one of some `small` values goes to zero, or all do."""

    def change(part: Expr) -> Expr:
        read = [key for key in part.names() if key in small] if part.op in ("add", "log") else []
        for keys in *([key] for key in read), read:
            if cancels(part, keys):
                zeros = dict.fromkeys(keys, number(0))
                new = apply("add", part.substitute(zeros), _rise(part, zeros))
                terms = apply("add", *(apply("abs", term) for term in part.args))
                return formula(_EITHER, new=new, old=part, terms=terms)
        return part

    with suppress(ValueError):  # it would pass the limits on an expression
        if (new := rebuilt(rate, change)).size <= _LONGEST_RATE:
            return new
    return rate


def cancels(x: Expr, absent: list[str]) -> bool:
    """Whether `x` is a sum or a log that is zero only without some values, unlike its terms."""
    if x.op not in ("add", "log") or x.size > _LONGEST:
        return False
    if x.op == "add" and not any(part.op == "neg" for part in parts(x)):
        return False
    rng = np.random.default_rng(0)
    present = {key: rng.lognormal(-1, 1, _TRIES) for key in x.names()}
    without = present | dict.fromkeys(absent, 0.0)
    terms = sum(abs(evaluate(term, without)) for term in x.args if {*absent} & {*term.names()})
    at_zero, elsewhere = (abs(evaluate(x, values)) for values in (without, present))
    return bool(np.any((at_zero < _CANCELS * terms) & (elsewhere > _CANCELS * terms)))


def _rise(x: Expr, zeros: Mapping[str, Expr]) -> Expr:
    """Return how much `x` is above its value at the `zeros`. In the rules, a0 is that of a."""
    if zeros.keys().isdisjoint(x.names()):
        return number(0)
    if x.op in ("add", "neg"):
        return apply(x.op, *(_rise(term, zeros) for term in x.args))
    x0 = x.substitute(zeros)
    if x.op not in ("mul", "div", "sqrt", "exp", "log", "pow") or (x.op == "pow" and vanishes(x0)):
        return formula("x - x0", x=x, x0=x0)
    a, b = x.args[0], apply("mul", *x.args[1:])
    known = {"x": x, "x0": x0, "a": a, "a0": a.substitute(zeros), "da": _rise(a, zeros)}
    known |= {"b": b, "db": _rise(b, zeros)}
    if x.op == "log":
        return apply("log1p", formula("da / a0", **known))
    if x.op == "pow" and b == number(2):
        return formula("da * (a + a0)", **known)
    if x.op in ("exp", "pow"):
        exponent = a if x.op == "exp" else formula("b * log(a)", a=a, b=b)
        return apply("mul", x0, apply("expm1", _rise(exponent, zeros)))
    rules = {"mul": "da * b + a0 * db", "div": "(da - x0 * db) / b", "sqrt": "da / (x + x0)"}
    return formula(rules[x.op], **known)
