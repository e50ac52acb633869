"""A rate law as a ratio of polynomials, which is the same however the law is spelt."""

import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from itertools import permutations
from typing import Any, NamedTuple

from sympy import QQ
from sympy.polys.rings import ring

from splitlib.network.expression import Expr, apply, evaluate, number

Polynomial = Any
"""A sparse polynomial of sympy's, with rational coefficients."""

_MAX_TERMS, _MAX_POWER = 1000, 12
_FACTORED_TERMS, _FACTORED_VARIABLES = 64, 12
"""Factoring can take minutes on much more than this."""
_PLAIN_TRIES = 3


class TooLarge(Exception):
    """Multiplied out, the law has too many terms."""


class Ratio(NamedTuple):
    top: Polynomial
    bottom: Counter[Polynomial]
    """The factors of the denominator, with their powers."""


class Algebra:
    """Arithmetic in the `atoms` of one law: its names, and parts such as exp(X) or X^2.5."""

    def __init__(self, law: Expr) -> None:
        atoms = set(_atoms(law))
        self._multiples = _multiples(atoms)
        bases = {atom for x in self._multiples for atom in _atoms(x.args[0])}
        self.atoms = sorted(atoms - set(self._multiples) | bases, key=str)
        self.ring, *variables = ring([f"x{i}" for i in range(len(self.atoms) + 1)], QQ)
        self._variables = dict(zip(self.atoms, variables, strict=False))
        self._factored: dict[Polynomial, tuple[Any, Counter[Polynomial]]] = {}

    def ratio(self, expr: Expr) -> Ratio:
        """Return `expr` in lowest terms. It must be made of this law's atoms."""
        return self.cancelled(self._ratio(expr))

    def cancelled(self, ratio: Ratio) -> Ratio:
        top, bottom = ratio.top, Counter(ratio.bottom)
        for factor in ratio.bottom.elements():
            if (quotient := _divided(top, factor)) is not None:
                top = quotient
                bottom[factor] -= 1
        return Ratio(top, +bottom)

    def share_a_term(self, a: Expr, b: Expr) -> bool:
        """Whether terms of the two would merge if their difference were multiplied out."""
        first, second, _ = self._over_one_denominator(self.ratio(a), self.ratio(b))
        return bool(set(first) & set(second))

    def factors(self, polynomial: Polynomial) -> tuple[Any, Counter[Polynomial]]:
        """Return a number, and the factors with their powers. A large one may be left whole."""
        if polynomial not in self._factored:
            self._factored[polynomial] = self._factors(polynomial)
        return self._factored[polynomial]

    def expr(self, polynomial: Polynomial) -> Expr:
        """Write a polynomial as a sum, with its positive terms first."""
        terms = []
        for powers, coefficient in sorted(polynomial.terms(), key=lambda term: term[1] < 0):
            atoms = [power(x, n) for x, n in zip(self.atoms, powers, strict=False) if n]
            term = scaled(abs(coefficient), atoms)
            terms.append(apply("neg", term) if coefficient < 0 else term)
        return apply("add", *terms)

    def _ratio(self, expr: Expr) -> Ratio:
        if expr in self._variables:
            return Ratio(self._variables[expr], Counter())
        if expr in self._multiples:
            return self._ratio(self._multiples[expr])
        if expr.op == "number":
            return Ratio(self.ring(_rational(expr.value)), Counter())
        if expr.op == "pow":
            n, base = int(evaluate(expr.args[1], {})), self._ratio(expr.args[0])
            repeated = [base if n > 0 else self._inverse(base)] * abs(n)
            return reduce(self._product, repeated, Ratio(self.ring(1), Counter()))
        args = [self._ratio(arg) for arg in expr.args]
        if expr.op == "neg":
            return Ratio(-args[0].top, args[0].bottom)
        if expr.op == "div":
            return self._product(args[0], self._inverse(args[1]))
        return reduce(self._sum if expr.op == "add" else self._product, args)

    def _sum(self, a: Ratio, b: Ratio) -> Ratio:
        first, second, bottom = self._over_one_denominator(a, b)
        return Ratio(first + second, bottom)

    def _product(self, a: Ratio, b: Ratio) -> Ratio:
        return Ratio(product(a.top, Counter([b.top])), a.bottom + b.bottom)

    def _inverse(self, a: Ratio) -> Ratio:
        if not a.top:
            raise TooLarge  # a division by zero has no ratio either
        constant, factors = self.factors(a.top)
        return Ratio(product(self.ring(1 / constant), a.bottom), factors)

    @staticmethod
    def _over_one_denominator(a: Ratio, b: Ratio) -> tuple[Polynomial, Polynomial, Counter[Any]]:
        bottom = a.bottom | b.bottom
        return product(a.top, bottom - a.bottom), product(b.top, bottom - b.bottom), bottom

    def _factors(self, polynomial: Polynomial) -> tuple[Any, Counter[Polynomial]]:
        if not polynomial:
            return QQ(0), Counter()
        common = [min(powers) for powers in zip(*polynomial, strict=True)]
        factors = +Counter(dict(zip(self.ring.gens, common, strict=True)))
        rest = polynomial // product(self.ring(1), factors)
        used = [x for x, n in zip(self.ring.symbols, rest.degrees(), strict=True) if n]
        # It has no factors if some variable is in one term only, and to the first power.
        prime = any(sum(powers) == 1 for powers in zip(*rest, strict=True))
        if prime:
            found = [(rest, 1)]
        elif len(rest) > _FACTORED_TERMS or len(used) > _FACTORED_VARIABLES:
            found = self._plain_factors(rest)
        elif not used:
            found = []
        else:
            found = rest.set_ring(self.ring.clone(symbols=tuple(used))).factor_list()[1]
        for factor, n in found:
            whole = factor.set_ring(self.ring).monic().clear_denoms()[1]
            factors[whole] += n
        return polynomial.LC / math.prod(f.LC**n for f, n in factors.items()), factors

    def _plain_factors(self, polynomial: Polynomial) -> list[tuple[Polynomial, int]]:
        """Find the factors that stand beside some variable, as N − I does in c(N − I)J + ..."""
        linear = [x for x, n in zip(self.ring.gens, polynomial.degrees(), strict=True) if n == 1]
        for beside in sorted(map(polynomial.diff, linear), key=len)[:_PLAIN_TRIES]:
            for factor in self.factors(beside)[1]:
                if len(factor) > 1 and (quotient := _divided(polynomial, factor)) is not None:
                    return [(factor, 1), *self.factors(quotient)[1].items()]
        return [(polynomial, 1)]


def _divided(top: Polynomial, factor: Polynomial) -> Polynomial | None:
    """Return the quotient, or None if there is a remainder."""
    if len(factor) == 1:
        quotient = top.quo_term(factor.LT)
        return quotient if len(quotient) == len(top) else None
    quotient, remainder = divmod(top, factor)
    return None if remainder else quotient


def product(first: Polynomial, factors: Counter[Polynomial]) -> Polynomial:
    for factor in factors.elements():
        if len(first) * len(factor) > 20 * _MAX_TERMS:
            raise TooLarge
        first = first * factor
    if len(first) > _MAX_TERMS:
        raise TooLarge
    return first


def power(base: Expr, n: int) -> Expr:
    return base if n == 1 else apply("pow", base, number(n))


def scaled(coefficient: Any, factors: list[Expr]) -> Expr:
    if coefficient == 1:
        return apply("mul", *factors)
    return apply("mul", number(float(coefficient)), *factors)


def _atoms(expr: Expr) -> Iterator[Expr]:
    if expr.op in ("add", "mul", "div", "neg"):
        for arg in expr.args:
            yield from _atoms(arg)
    elif expr.op == "pow" and not expr.args[1].names() and _is_small_integer(expr.args[1]):
        yield from _atoms(expr.args[0])
    elif expr.op != "number" or not math.isfinite(expr.value):
        yield expr


def _multiples(atoms: set[Expr]) -> dict[Expr, Expr]:
    """Write each power through the lowest of its kind: X^(n + 1) as X^n × X, if X^n occurs."""
    powers = sorted((x for x in atoms if x.op == "pow"), key=str)
    names = sorted({key for x in powers for key in x.args[1].names()})
    generic = {key: math.log(2.5 + i) ** math.pi for i, key in enumerate(names)}
    exponents = {x: float(evaluate(x.args[1], generic)) for x in powers}
    found = {}
    for high, low in permutations(sorted(powers, key=exponents.__getitem__), 2):
        gap = round(exponents[high] - exponents[low], 12)
        if high.args[0] == low.args[0] and gap in range(1, _MAX_POWER) and high not in found:
            found[high] = apply("mul", low, power(high.args[0], int(gap)))
    return found


def _is_small_integer(expr: Expr) -> bool:
    value = float(evaluate(expr, {}))
    return value.is_integer() and abs(value) <= _MAX_POWER


def _rational(value: float) -> Any:
    """Read 0.1 as 1/10, and 0.333333333333333 as 1/3."""
    exact = Fraction(repr(value))
    simple = exact.limit_denominator(10**6)
    chosen = simple if abs(simple - exact) <= abs(exact) / 10**14 else exact
    return QQ(chosen.numerator, chosen.denominator)
