"""Separate a rate law that is forward minus reverse into its two directions.

Signs are judged on a fixed set of trial states. That is evidence and not proof, but the two parts
always differ by the law itself, and a part that does turn negative stops the simulation.
"""

import math
from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np

from splitlib.network.expression import TIME, Expr, apply, evaluate, number

_TRIALS, _MAX_TERMS = 512, 500


class NetRate:
    """`law` is a propensity in `counts` and `parameters`, with its rules written out."""

    def __init__(self, law: Expr, counts: Collection[str], parameters: Mapping[str, float]) -> None:
        self.law, self.counts = law, counts
        rng = np.random.default_rng(0)
        self.values: dict[str, Any] = {}
        for name in law.names():
            spread = np.floor(10 ** rng.uniform(0, rng.choice([1, 3, 9], _TRIALS)))
            if name in counts or name == TIME.value:
                self.values[name] = spread * (rng.random(_TRIALS) > 0.25)
            else:  # a rate constant that is zero for now may yet be switched on
                self.values[name] = parameters[name] or 1.0

    def _signs(self, expr: Expr, **fixed: float) -> set[float]:
        """Return the signs taken. One that a slight nudge of the counts flips is only rounding."""
        values = {**self.values, **fixed}
        a, b = (
            np.atleast_1d(
                evaluate(expr, {k: x * nudge if k in self.counts else x for k, x in values.items()})
            )
            for nudge in (1 - 1e-11, 1 + 1e-11)
        )
        return set(np.sign(a[np.isfinite(a) & (a != 0) & (np.sign(a) == np.sign(b))]).tolist())

    def goes_negative(self) -> bool:
        return -1 in self._signs(self.law)

    def separate(self, change: Mapping[str, int]) -> tuple[Expr, Expr] | None:
        """Return (forward, reverse) if each stops whenever a species that it consumes runs out."""
        terms = self._terms(self.law)
        if terms is None:
            return None
        forward, reverse = (apply("add", *(x for sign, x in terms if sign == s)) for s in (1, -1))
        for species, by in change.items():
            if self._signs(forward if by < 0 else reverse, **{species: 0.0}):
                return None
        return forward, reverse

    def _terms(self, expr: Expr) -> list[tuple[float, Expr]] | None:
        """Write `expr` as a sum of signs times parts that are never negative."""
        signs = self._signs(expr)
        if len(signs) < 2 and not (expr.op == "add" and -1 in signs):
            if -1 not in signs:
                return [(1, expr)]
            return [(-1, expr.args[0] if expr.op == "neg" else apply("neg", expr))]
        parts = [self._terms(arg) for arg in expr.args[expr.op == "if" :]]
        found = [terms for terms in parts if terms is not None]
        if (
            len(found) < len(parts)
            or np.prod([len(x) for x in found if expr.op == "mul"]) > _MAX_TERMS
        ):
            return None
        if expr.op in ("add", "neg"):
            return [
                (-sign if expr.op == "neg" else sign, x) for terms in found for sign, x in terms
            ]
        if expr.op == "if":
            test, zero = expr.args[0], number(0)
            yes = [(sign, apply("if", test, x, zero)) for sign, x in found[0]]
            return yes + [(sign, apply("if", test, zero, x)) for sign, x in found[1]]
        if expr.op == "div" and len(found[1]) == 1:
            below, divisor = found[1][0]
            return [(sign * below, apply("div", x, divisor)) for sign, x in found[0]]
        if expr.op == "mul":
            return [
                (math.prod(sign for sign, _ in choice), apply("mul", *(x for _, x in choice)))
                for choice in product(*found)
            ]
        return None
