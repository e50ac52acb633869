"""How fast a propensity grows, in exact rational arithmetic.

Polynomials are kept in the basis of falling factorials, x(x − 1)...(x − k + 1). None of those is
negative at a count, so the sign of each coefficient means something.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from typing import Any

import sympy
from sympy.functions.combinatorial.numbers import stirling

from splitlib.core.network import Expr, Reaction, evaluate

Term = tuple[str, ...]
"""Sorted species with repeats: ("X", "X", "Y") is x(x − 1)y."""
Terms = dict[Term, Fraction]

_MAX_TERMS, _MAX_POWER = 2000, 32
_POWER = "^"
"""In a term, marks a real power such as (X/K)^2.5, as opposed to a species."""


@dataclass(frozen=True)
class Growth:
    """What is known of a propensity w, at all counts."""

    upper: Terms | None = None
    """0 ≤ w ≤ upper. None if no such bound was found."""
    polynomial: Any = None
    """The expression as a sympy polynomial, if it is one. Then `upper` is that polynomial."""
    exact: bool = False
    """Whether w = upper even where the reaction would make a count negative."""

    @property
    def degree(self) -> float:
        return math.inf if self.upper is None else max(map(len, self.upper), default=0)

    def lipschitz(self, radius: float) -> float | None:
        """Bound |w(x) − w(y)|/‖x − y‖ where no count is above `radius`."""
        if self.upper is None:
            return None
        if self.exact:  # by the gradient
            terms = [(sum(k), abs(float(c))) for k, c in self.polynomial.terms() if any(k)]
            return sum(c * degree * radius ** (degree - 1) for degree, c in terms)
        # Distinct states are at least 1 apart, so the largest value will do.
        return sum(float(c) * radius ** len(term) for term, c in self.upper.items() if c > 0)


def growth(reaction: Reaction, parameters: Mapping[str, float]) -> Growth:
    """Analyse a polynomial, or a ratio of polynomials in the counts and their real powers."""
    species = sorted(set(reaction.propensity.names()) - set(parameters))
    try:
        top, bottom = _Ratios(species, parameters).of(reaction.propensity)
    except _Unsupported:
        return Growth()
    above, below = falling(top, species), falling(bottom, species)
    if bottom.is_ground and not any(_POWER in name for term in above for name in term):
        top, terms = top.quo_ground(bottom.LC), {t: c / below[()] for t, c in above.items()}
        needs = {s: -by for s, by in reaction.change.items() if by < 0}
        exact = all(term.count(s) >= need for term in terms for s, need in needs.items())
        return Growth(terms, top, exact) if _never_negative(top, terms) else Growth()
    # Each term of the top, over the one term of the bottom that leaves the least of it.
    bound: Terms = defaultdict(Fraction)
    for term, coefficient in above.items():
        quotients = [
            (len(rest), coefficient / divisor, rest)
            for other, divisor in below.items()
            if Counter(other) <= Counter(term)
            and _POWER not in "".join(rest := tuple((Counter(term) - Counter(other)).elements()))
        ]
        if coefficient < 0 or not quotients:
            return Growth()
        _, quotient, rest = min(quotients)
        bound[rest] += quotient
    return Growth(dict(bound))


def falling(polynomial: Any, species: list[str]) -> Terms:
    """Change basis, by xⁿ = Σ S(n, k) x(x − 1)...(x − k + 1) with Stirling's numbers S.

    Variables beyond the `species` are real powers, and keep their ordinary powers.
    """
    terms: Terms = defaultdict(Fraction)
    for powers, coefficient in polynomial.terms():
        used = [(s, n) for s, n in zip(species, powers, strict=False) if n]
        others = [f"{_POWER}{i}" for i, n in enumerate(powers[len(species) :]) for _ in range(n)]
        for orders in product(*(range(1, n + 1) for _, n in used)):
            pairs = list(zip(used, orders, strict=True))
            factor = math.prod(int(stirling(n, k)) for (_, n), k in pairs)
            term = (*(s for (s, _), k in pairs for _ in range(k)), *others)
            terms[term] += factor * Fraction(
                int(coefficient.numerator), int(coefficient.denominator)
            )
    return {term: c for term, c in terms.items() if c}


def _never_negative(polynomial: Any, terms: Terms) -> bool:
    if min(terms.values(), default=0) >= 0:
        return True
    if len({s for term in terms for s in term}) != 1:
        return False
    p = sympy.Poly(polynomial.as_expr())  # in one count: try the integers around each root
    roots = [math.floor(low) for (low, _), _ in p.intervals(eps=sympy.Rational(1, 2))]
    return all(p(max(0, x + step)) >= 0 for x in [0, *roots] for step in range(-1, 3))


class _Unsupported(Exception):
    pass


class _Ratios:
    """Rewrites an expression as top/bottom, where the bottom is positive at all counts.

    A real power such as (X/K)^2.5 becomes a variable of its own, known only not to be negative.
    """

    _SPARE = 8

    def __init__(self, species: list[str], parameters: Mapping[str, float]) -> None:
        symbols = [*map(sympy.Symbol, species), *(sympy.Dummy() for _ in range(self._SPARE))]
        self.ring, *self.variables = sympy.ring(symbols, sympy.QQ)
        self.species, self.parameters = species, parameters
        self.powers: dict[Expr, int] = {}

    def constant(self, expr: Expr) -> Fraction | None:
        if any(name in self.species for name in expr.names()):
            return None
        value = float(evaluate(expr, self.parameters))
        if not math.isfinite(value):
            raise _Unsupported
        return Fraction(repr(value))

    def of(self, expr: Expr) -> tuple[Any, Any]:
        one = self.ring.one
        if (value := self.constant(expr)) is not None:
            return self.ring(sympy.Rational(value)), one
        if expr.op == "name":
            return self.variables[self.species.index(expr.value)], one
        if expr.op not in ("neg", "pow", "add", "mul", "div"):
            raise _Unsupported
        top, bottom = self.of(expr.args[0])
        if expr.op == "neg":
            return -top, bottom
        if expr.op == "pow":
            return self.power(expr, top, bottom)
        for a, b in map(self.of, expr.args[1:]):
            if expr.op == "add" and b == bottom:
                top = top + a
            elif expr.op == "add":
                top, bottom = _times(top, b) + _times(a, bottom), _times(bottom, b)
            else:
                a, b = (a, b) if expr.op == "mul" else self.inverse(a, b)
                top, bottom = _times(top, a), _times(bottom, b)
        return top, bottom

    def power(self, expr: Expr, top: Any, bottom: Any) -> tuple[Any, Any]:
        exponent = self.constant(expr.args[1])
        if exponent is None:
            raise _Unsupported
        if exponent < 0:
            top, bottom = self.inverse(top, bottom)
        if exponent.denominator == 1 and abs(exponent) <= _MAX_POWER:
            result = self.ring.one, self.ring.one
            for _ in range(abs(int(exponent))):
                result = _times(result[0], top), _times(result[1], bottom)
            return result
        index = self.powers.setdefault(expr, len(self.powers))
        if index >= self._SPARE or min(falling(top, self.species).values(), default=0) < 0:
            raise _Unsupported
        return self.variables[len(self.species) + index], self.ring.one

    def inverse(self, top: Any, bottom: Any) -> tuple[Any, Any]:
        if top.coeff(1) < 0:
            top, bottom = -top, -bottom
        if top.coeff(1) == 0 or min(falling(top, self.species).values()) < 0:
            raise _Unsupported  # it may vanish at some count
        return bottom, top


def _times(a: Any, b: Any) -> Any:
    if len(a) * len(b) > _MAX_TERMS:
        raise _Unsupported
    result = a * b
    if any(
        math.prod(filter(None, powers)) > _MAX_TERMS or max(powers) > 4 * _MAX_POWER
        for powers in result
    ):
        raise _Unsupported
    return result
