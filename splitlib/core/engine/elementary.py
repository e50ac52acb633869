"""The instructions for each operation. exp, log, powers, sin and cos have forms that vectorise.

The C library takes one number at a time. These are within a rounding error or so of it, and give
the same bits at every vector width and on every CPU.
"""

import math
import operator
import struct
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.network.expression import COMPARISONS, ELEMENTARY, ROUNDING, first_that_holds

_LOG_2, _LOG_2_REST = math.log(2), 2.3190468138462996e-17
_PI_REST = 1.2246467991473532e-16


def bits(x: float) -> int:
    return struct.unpack("<q", struct.pack("<d", x))[0]


def fma(a: Any, b: Any, c: Any) -> Value:
    """Return a × b + c, rounded once."""
    return tr.intrinsic("fma", a, b, c)


def polynomial(x: Value, coefficients: Sequence[Any]) -> Value:
    """Sum a power series by Estrin's scheme, whose products do not wait for each other."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [fma(x, b, a) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


def exponent_and_mantissa(x: Value) -> tuple[Value, Value]:
    """Return e, and m in [√½, √2), for which a positive and normal x is 2ᵉm."""
    root_half = bits(math.sqrt(0.5))
    shifted = x.reinterpret() + (bits(1.0) - root_half)
    e = ((shifted >> 52) | bits(2.0**52)).reinterpret() - (2.0**52 + 1023)
    return e, ((shifted & (2**52 - 1)) + root_half).reinterpret()


def exp(x: Value, rest: Any = 0.0) -> Value:
    """Return exp(x + rest), where `rest` holds digits beyond the last of `x`."""
    x = tr.select(x > 800.0, 800.0, tr.select(x < -800.0, -800.0, x))  # a NaN passes
    k = tr.floor(fma(x, 1 / _LOG_2, 0.5))
    r = fma(k, -_LOG_2, x)
    lead = 1.0 + r
    tail = r * r * polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    small = fma(fma(k, -_LOG_2_REST, rest), lead + tail, (1.0 - lead) + r)
    half = tr.floor(k * 0.5)  # 2ᵏ comes in two factors, so that neither overflows
    return (lead + (tail + small)) * _two_to(half) * _two_to(k - half)


def log(x: Value) -> Value:
    return _mended(_log(x)[0], _is_normal(x), lambda: tr.c_library("log", x))


def pow(x: Value, y: Value) -> Value:
    """Return xʸ. The exponents 1 to 4 are products, as they are when written as numbers."""
    square = x * x
    low, high = tr.select(y == 1.0, x, square), tr.select(y == 3.0, square * x, square * square)
    result = Variable(tr.select(y < 2.5, low, high))
    small = (y >= 1.0) & (y <= 4.0) & (y == tr.floor(y))
    with tr.when((~small).any()):
        lead, rest = _log(x)
        product = y * lead
        general = tr.select(x == 0.0, 0.0, exp(product, fma(y, rest, fma(y, lead, -product))))
        ordinary = (_is_normal(x) | ((x == 0.0) & (y > 0.0))) & (abs(y) < 1e6)
        general = _mended(general, ordinary | small, lambda: tr.c_library("pow", x, y))
        result.set(tr.select(small, result, general))
    return result.get()


def sin(x: Value, quarters: int = 0) -> Value:
    """Return sin(x + quarters × π/2), for `quarters` of 0 or 1."""
    k = tr.floor(fma(x, 1 / math.pi, 0.5 + quarters / 2))
    turns = k - quarters / 2
    r = fma(turns, -_PI_REST, fma(turns, -math.pi, x))
    series = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)]
    value = fma(r * r * r, polynomial(r * r, series), r)
    value = tr.larger(-1.0, tr.smaller(1.0, value))
    return tr.select(k == 2.0 * tr.floor(k * 0.5), value, -value)


def cos(x: Value) -> Value:
    return sin(x, 1)


def _two_to(k: Value) -> Value:
    return ((k + (2.0**52 + 1023)).reinterpret() << 52).reinterpret()


def _log(x: Value) -> tuple[Value, Value]:
    """Return log x as a sum of two doubles, from log m = 2(s + s³/3 + ...), s = (m − 1)/(m + 1)."""
    e, m = exponent_and_mantissa(x)
    f = m - 1.0
    s = f / (m + 1.0)
    lost = fma(-s, f, f - (s + s)) * (1.0 - s)  # twice the rounding error of s
    tail = fma(s * s * s, polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 12)]), lost)
    log_2 = 0.6931471803691238  # its first 32 bits, so that the product is exact
    whole = e * log_2
    lead = whole + (s + s)
    rest = ((whole - lead) + (s + s)) + fma(e, 1.9082149292705877e-10, tail)
    total = lead + rest
    return total, (lead - total) + rest


def _is_normal(x: Value) -> Value:
    return (x >= 2.0**-1022) & (x < math.inf)


def _mended(value: Value, ordinary: Value, special: Callable[[], Value]) -> Value:
    """Return `value`, but leave the rare lanes that are not `ordinary` to the C library."""
    result = Variable(value)
    with tr.when((~ordinary).any(), likely=False):
        result.set(tr.select(ordinary, value, special()))
    return result.get()


def _truth(test: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *args: tr.select(test(*args), 1.0, 0.0)


def _whole(x: Value) -> Value:
    nearest = tr.intrinsic("roundeven", x)
    return tr.select(abs(x - nearest) <= ROUNDING * abs(x), nearest, x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op: partial(tr.c_library, op) for op in (*ELEMENTARY, "pow", "expm1", "log1p")},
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
    **{f"vector {f.__name__}": tr.subroutine(f.__name__, f) for f in (exp, log, pow, sin, cos)},
}
