"""Separate a rate law that is forward minus reverse into its two directions.

The outermost difference that will do is taken, so that a conserved total such as (T − C) within a
term stays whole. Signs are judged on a fixed set of trial states. That is evidence and not proof,
but the parts always differ by the law itself, and one that turns negative stops the simulation.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from splitlib.network.expression import TIME, Expr, apply, evaluate, number
from splitlib.network.model import Reaction

_TRIALS, _CANDIDATES = 512, 64


class Parts(NamedTuple):
    """An expression as Σ forward − Σ reverse."""

    forward: tuple[Expr, ...]
    reverse: tuple[Expr, ...]
    ceiling: bool = False
    """Whether the difference has the form N − X, which may mean "room left" and no net rate."""

    def swapped(self) -> "Parts":
        return Parts(self.reverse, self.forward, self.ceiling)

    def map(self, op: str, before: Sequence[Expr], after: Sequence[Expr]) -> "Parts":
        """Put each term between other arguments of `op`."""
        forward, reverse = (
            tuple(apply(op, *before, x, *after) for x in xs) for xs in (self.forward, self.reverse)
        )
        return Parts(forward, reverse, self.ceiling)


class NetRate:
    """`parameters` lists the values that each may take. The reaction's rules are written out."""

    def __init__(
        self, reaction: Reaction, counts: Collection[str], parameters: Mapping[str, Sequence[float]]
    ) -> None:
        self.reaction, self.counts = reaction, counts
        rng = np.random.default_rng(0)
        self.values: dict[str, Any] = {}
        for name in reaction.propensity.names():
            spread = np.floor(10 ** rng.uniform(0, rng.choice([1, 3, 9], _TRIALS)))
            if name in counts or name == TIME.value:
                self.values[name] = spread * (rng.random(_TRIALS) > 0.25)
            else:  # a rate constant that is zero for now may yet be switched on
                self.values[name] = rng.choice([x or 1e-30 for x in parameters[name]], _TRIALS)

    def _signs(self, expr: Expr, without: str = "") -> set[float]:
        """Return the signs taken. One that a slight nudge of the counts flips is only rounding."""
        values = {**self.values, without: 0.0}
        a, b = (
            np.atleast_1d(
                evaluate(expr, {k: x * nudge if k in self.counts else x for k, x in values.items()})
            )
            for nudge in (1 - 1e-11, 1 + 1e-11)
        )
        return set(np.sign(a[np.isfinite(a) & (a != 0) & (np.sign(a) == np.sign(b))]).tolist())

    def goes_negative(self) -> bool:
        return -1 in self._signs(self.reaction.propensity)

    def separate(self) -> tuple[Expr, Expr, bool] | None:
        """Return the forward rate, the reverse rate and `Parts.ceiling`, or None if not clean.

        Each direction must stop when a species that it consumes runs out, and the reverse must
        not need a species that is only a reactant.
        """
        change = self.reaction.change
        only_reactants = set(self.reaction.reactants) - set(self.reaction.products)
        for parts in self._candidates(self.reaction.propensity):
            forward, reverse = (apply("add", *map(_cancelled, terms)) for terms in parts[:2])
            stops = not any(
                self._signs(forward if by < 0 else reverse, s) for s, by in change.items()
            )
            if stops and parts.reverse and all(self._signs(reverse, s) for s in only_reactants):
                return forward, reverse, parts.ceiling
        return None

    def _candidates(self, expr: Expr) -> list[Parts]:
        return list(islice(self._readings(expr), _CANDIDATES))

    def _readings(self, expr: Expr) -> Iterator[Parts]:
        """Yield ways to read `expr` as a difference, from the one that opens it least."""
        signs, args = self._signs(expr), expr.args
        if expr.op == "neg":
            yield from map(Parts.swapped, self._candidates(args[0]))
            return
        yield Parts((), (apply("neg", expr),)) if signs == {-1} else Parts((expr,), ())
        if len(signs) < 2:
            return
        if expr.op == "add":
            varying = [x for x in args for name in x.names() if name in self.counts]
            bare = len(varying) == 1 and varying[0].op == "neg" and varying[0].args[0].op != "mul"
            for choice in product(*map(self._candidates, args)):
                forward = tuple(x for parts in choice for x in parts.forward)
                reverse = tuple(x for parts in choice for x in parts.reverse)
                yield Parts(forward, reverse, bare or any(parts.ceiling for parts in choice))
        elif expr.op == "if":
            zero = number(0)
            for yes, no in product(*map(self._candidates, args[1:])):
                yes, no = yes.map("if", args[:1], [zero]), no.map("if", [args[0], zero], [])
                yield Parts(
                    yes.forward + no.forward, yes.reverse + no.reverse, yes.ceiling or no.ceiling
                )
        elif expr.op in ("mul", "div"):
            for i in range(len(args) if expr.op == "mul" else 1):
                if len(self._signs(args[i])) < 2:
                    continue
                before, after = args[:i], args[i + 1 :]
                flipped = self._signs(apply(expr.op, *before, number(1), *after)) == {-1}
                for parts in self._candidates(args[i]):
                    parts = parts.map(expr.op, before, after)
                    yield parts.swapped().map("neg", [], []) if flipped else parts


def _cancelled(term: Expr) -> Expr:
    """Cancel common factors, so that S × P/(S × K) has a value where S is 0."""
    sides: tuple[list[Expr], list[Expr]] = [], []

    def collect(expr: Expr, side: int) -> None:
        if expr.op in ("mul", "div"):
            for i, arg in enumerate(expr.args):
                collect(arg, 1 - side if expr.op == "div" and i else side)
        else:
            sides[side].append(expr)

    collect(term, 0)
    above, below = sides
    size = len(below)
    for factor in list(below):
        if factor in above:
            above.remove(factor)
            below.remove(factor)
    return term if len(below) == size else apply("div", apply("mul", *above), apply("mul", *below))
