"""Ways to write a part of a law, and the rooms that are factors of it."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from splitlib.files.net_rates.algebra import Algebra, Polynomial, Ratio, TooLarge, power, scaled
from splitlib.files.net_rates.trials import Room, Trials, same
from splitlib.network.expression import Expr, apply, evaluate
from splitlib.network.parser import formula


class Direction(NamedTuple):
    """One way in which a reaction can run."""

    change: Mapping[str, int]
    sources: Collection[str]
    """The species on its left-hand side, with any boundary species."""


class Part(NamedTuple):
    """A rate, and the rooms that are factors of it."""

    rate: Expr
    rooms: frozenset[Room] = frozenset()


class Forms:
    """Writes rates that are made of the atoms of one law."""

    def __init__(self, law: Expr, trials: Trials) -> None:
        self.algebra, self.trials = Algebra(law), trials

    def as_written(self, expr: Expr, direction: Direction) -> Part:
        """Return `expr` with its rooms, rewritten only if rounding would spoil its zeros."""
        try:
            tidy = self.factored(self.algebra.ratio(expr), direction)
        except TooLarge:
            return Part(expr)
        states = self.trials.states(expr.names(), tidy.rooms)
        resized = self.trials.states(expr.names(), tidy.rooms, resized=True)
        others = self.trials.rescaled(resized, tidy.rooms)
        if same(expr, tidy.rate, states) and same(expr, tidy.rate, others):
            return Part(expr, tidy.rooms)
        return tidy

    def expanded(self, ratio: Ratio) -> Expr:
        return self._over(self.algebra.expr(ratio.top), ratio)

    def _over(self, top: Expr, ratio: Ratio) -> Expr:
        bottom = [power(self.algebra.expr(x), n) for x, n in ratio.bottom.items()]
        return apply("div", top, apply("mul", *bottom)) if bottom and ratio.top else top

    def factored(self, ratio: Ratio, direction: Direction) -> Part:
        rooms = self._rooms_under_powers(ratio.top, direction)
        if not has_both_signs(ratio.top):
            return Part(self.expanded(ratio), frozenset(rooms))
        constant, factors = self.algebra.factors(ratio.top)
        written = []
        for factor, n in factors.items():
            found = self._room(factor, direction)
            if found:
                room, scale = found
                constant *= scale**n
                rooms.add(room)
            written.append(power(room.left if found else self.algebra.expr(factor), n))
        return Part(self._over(scaled(constant, written), ratio), frozenset(rooms))

    def _rooms_under_powers(self, top: Polynomial, direction: Direction) -> set[Room]:
        """Return the rooms in factors such as (N − X)^n, which cannot be multiplied out."""
        rooms: set[Room] = set()
        for atom, powers in zip(self.algebra.atoms, zip(*top, strict=True), strict=False):
            if atom.op == "pow" and min(powers) > 0:
                base = atom.args[0]
                rooms |= Forms(base, self.trials).as_written(base, direction).rooms
        return rooms

    def _room(self, factor: Polynomial, direction: Direction) -> tuple[Room, int] | None:
        """Return the room that `factor` is a multiple of, if there is one, and the multiple."""
        trials, ring = self.trials, self.algebra.ring
        weights, size = {}, ring(0)
        for powers, coefficient in factor.terms():
            term = self.algebra.expr(ring({powers: 1}))
            if not trials.changing & set(term.names()):
                size += ring({powers: coefficient})
            elif term.op == "name":
                weights[term.value] = coefficient, ring({powers: coefficient})
            else:
                return None
        used = sum(c * direction.change.get(s, 0) for s, (c, _) in weights.items())
        if not used:
            return None
        sign = -1 if used > 0 else 1
        loads = {s: int(-sign * c) for s, (c, _) in weights.items() if sign * c < 0}
        size += sum((term for s, (_, term) in weights.items() if s not in loads), ring(0))
        scale = int(np.gcd.reduce(np.array([*loads.values()], object), initial=0))
        if not scale or not size:
            return None
        total = self.algebra.expr(size * sign / scale)
        room = Room(_snapped(total, trials), tuple((s, n // scale) for s, n in loads.items()))
        # In A → B, the difference A − B is a gradient. In A → ∅, it is the free part of a total.
        drawn_from = set(total.names()) & set(direction.sources)
        gradient = drawn_from and set(loads) <= set(direction.change)
        if gradient or not evaluate(room.left, trials.start) >= 0:
            return None
        return room, sign * scale


def has_both_signs(polynomial: Polynomial) -> bool:
    return len({c > 0 for c in polynomial.coeffs()}) == 2


def _snapped(total: Expr, trials: Trials) -> Expr:
    """Make a total that is whole but for rounding, such as 0.07 × 100, exactly whole."""
    value = float(evaluate(total, trials.start))
    if not 0 < abs(value - np.round(value)) < 1e-12 * abs(value):
        return total
    whole = formula("floor(x + 0.5)", x=total)
    return formula("n if abs(x - n) < 1e-12 * n else x", x=total, n=whole)
