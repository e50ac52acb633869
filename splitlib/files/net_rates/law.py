"""The ways to read one rate law: as room that is used up, or as forward minus reverse."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from splitlib.files.net_rates.algebra import (
    Polynomial,
    Ratio,
    TooLarge,
    product,
)
from splitlib.files.net_rates.constants import by_constant
from splitlib.files.net_rates.forms import Direction, Forms, Part, has_both_signs
from splitlib.files.net_rates.trials import Room, Trials, same
from splitlib.network.expression import Expr, apply, evaluate, number
from splitlib.network.parser import formula

ZERO = number(0)


class Parts(NamedTuple):
    forward: Part
    reverse: Part

    @property
    def rooms(self) -> frozenset[Room]:
        return self.forward.rooms | self.reverse.rooms


class Law:
    """A law in which no piecewise has a negative branch."""

    def __init__(self, expr: Expr, forward: Direction, reverse: Direction, trials: Trials) -> None:
        self.expr, self.forward, self.reverse, self.trials = expr, forward, reverse, trials
        self.forms = Forms(expr, trials)
        self.algebra = self.forms.algebra

    @cached_property
    def whole(self) -> Part:
        """The law as one rate, in a form that is exactly zero where a room is used up."""
        return self.forms.as_written(self.expr, self.forward)

    @cached_property
    def _ratio(self) -> Ratio:
        """The law in lowest terms. Asking for it may raise `TooLarge`."""
        return self.algebra.ratio(self.expr)

    def separate(self, rooms: Collection[Room], own_rooms: bool = True) -> Parts | None:
        """Return the forward and the reverse rate, or None if there are no clean ones.

        They must not be negative within the model's `rooms`, and within their `own_rooms`.
        """
        if own_rooms and self.spelt_out(rooms):
            return self.spelt_out(rooms)
        best = self._by_algebra(rooms, own_rooms)
        if best is None:
            others = *self._written, *self._by_signs
            return next((x for x in others if self._fits(x, rooms)), None)
        quieter = self.quieter_as_written(best, rooms)
        if quieter and any(self._has_a_factor(part.rate) for part in quieter):
            return quieter
        states = self.trials.states(self.expr.names(), self._inside(best, rooms))
        for written in self._written:  # in the modeller's own words, if they say the same
            if all(same(a.rate, b.rate, states) for a, b in zip(written, best, strict=True)):
                return Parts(*(Part(a.rate, b.rooms) for a, b in zip(written, best, strict=True)))
        return best

    def _by_algebra(self, rooms: Collection[Room], own_rooms: bool) -> Parts | None:
        best, lowest = None, (True, 0, True, np.inf)
        for parts in *self._by_constants, *self._candidates:
            inside = self._inside(parts, rooms) if own_rooms else set(rooms)
            states = self.trials.states(self.expr.names(), inside)
            if self._never_negative(parts, states):
                # It should keep brackets whole, not spread a denominator to the other rate, hold
                # for any rate constants, and add the least noise.
                torn = parts not in self._by_constants
                fractions = sum(map(self._denominators, parts))
                fragile = not self._never_negative(parts, self.trials.rescaled(states, inside))
                rank = torn, fractions, fragile, self._turnover(parts)
                if best is None or rank < lowest:
                    best, lowest = parts, rank
        return best

    def _denominators(self, part: Part) -> int:
        """Count the sums that a rate is divided by."""
        if part.rate.op != "div":
            return 0
        bottom = part.rate.args[1]
        factors = bottom.args if bottom.op == "mul" else [bottom]
        return sum((x.args[0] if x.op == "pow" else x).op == "add" for x in factors)

    def _is_quieter(self, parts: Parts, other: Parts, rooms: Collection[Room]) -> bool:
        """Whether `parts` will do, and `other` adds some rate to both of them."""
        states = self.trials.states(self.expr.names(), self._inside(parts, rooms))
        excess = formula("a - b", a=other.reverse.rate, b=parts.reverse.rate)
        if same(other.reverse.rate, parts.reverse.rate, states):
            return False
        return not self.trials.goes_negative(excess, states) and self._fits(parts, rooms)

    def quieter_as_written(self, parts: Parts, rooms: Collection[Room]) -> Parts | None:
        """Return the two sides as written, if they hold a bracket that `parts` tear apart."""
        for written in self._written:
            bracketed = any(_brackets(part.rate) for part in written)
            if bracketed and self._is_quieter(written, parts, rooms):
                return written
        return None

    def _has_a_factor(self, expr: Expr) -> bool:
        """Whether a bracket has counts or is a share such as 1 − u, and so is not like b − d."""
        changing = self.trials.changing
        return any(number(1) in x.args or changing & set(x.names()) for x in _brackets(expr))

    def spelt_out(self, rooms: Collection[Room]) -> Parts | None:
        """Return the two sides as written, if multiplying out would merge their terms.

        3(1 − G) − 2G says what its directions are, and 3 − 5G no longer does.
        """
        return next((parts for parts in self._merging if self._fits(parts, rooms)), None)

    def _fits(self, parts: Parts, rooms: Collection[Room]) -> bool:
        states = self.trials.states(self.expr.names(), self._inside(parts, rooms))
        return self._never_negative(parts, states)

    def _inside(self, parts: Parts, rooms: Collection[Room]) -> set[Room]:
        return {*rooms, *parts.rooms} - self.trials.passed

    def passed_room(self, rooms: Collection[Room]) -> Room | None:
        """Return a room that one of the two sides would stop at, if only the counts stayed in."""
        for parts in *self._by_constants, *self._candidates, *self._written:
            if (passed := parts.rooms & self.trials.passed) and not self._fits(parts, rooms):
                return min(passed, key=str)
        return None

    def _never_negative(self, parts: Parts, states: dict[str, object]) -> bool:
        return not any(self.trials.goes_negative(part.rate, states) for part in parts)

    def _turnover(self, parts: Parts) -> float:
        """Return a typical size of the reverse rate, on the same states for every reading."""
        rooms = {room for candidate in self._candidates for room in candidate.rooms}
        states = self.trials.states(self.expr.names(), rooms)
        rates = np.atleast_1d(evaluate(parts.reverse.rate, states))
        return float(np.log(1e-300 + abs(rates[np.isfinite(rates)])).sum())

    def _is_clean(self, forward: Expr, reverse: Expr) -> bool:
        """Each direction stops when a species that it consumes runs out, and needs no other.

        They may need the same species if only their rate constants differ, as in (r − d)AB.
        """
        vanishes = self.trials.vanishes
        for s, by in self.forward.change.items():
            if not vanishes(forward if by < 0 else reverse, s):
                return False
        only_reactants = set(self.forward.change) & set(self.forward.sources)
        only_reactants -= set(self.reverse.sources)
        if any(vanishes(reverse, s) for s in only_reactants):
            return reverse != ZERO and self._is_a_contest
        return reverse != ZERO

    @cached_property
    def _is_a_contest(self) -> bool:
        """Whether its only minus sign is between named rate constants."""
        with suppress(TooLarge):
            factors = self.algebra.factors(self._ratio.top)[1]
            signed = [x for x in factors if has_both_signs(x)]
            if len(signed) == 1 and not signed[0].coeff(1):
                return self.trials.varying.isdisjoint(self.algebra.expr(signed[0]).names())
        return False

    # Readings that depend only on the algebra of the law.

    @cached_property
    def _candidates(self) -> list[Parts]:
        found: list[Parts] = []
        with suppress(TooLarge):
            if parts := self._two_independent_rates():
                return [parts]
            ratio = self._ratio
            for forward in dict.fromkeys(self._forward_terms(ratio.top)):
                if parts := self._with_forward(forward, ratio):
                    found.append(parts)
        return found

    @cached_property
    def _by_constants(self) -> list[Parts]:
        """The readings in which the terms of a rate constant stay together, as in b(1 − u)X."""
        found: list[Parts] = []
        atoms, varying = self.algebra.atoms, self.trials.varying
        with suppress(TooLarge):
            ratio = self._ratio
            parameters = [
                i
                for i, x in enumerate(atoms)
                if x.op == "name"
                and x.value not in varying
                and not any(factor.degrees()[i] for factor in ratio.bottom)
            ]
            for factor in self.algebra.factors(ratio.top)[1]:
                groups, others = by_constant(factor, parameters), ratio.top // factor
                if len(groups) > 1 and any(map(has_both_signs, groups)):
                    forward = sum(self._gain(group, others, ratio) for group in groups)
                    if parts := self._with_forward(forward, ratio):
                        found.append(parts)
        return found

    @cached_property
    def _by_signs(self) -> list[Parts]:
        """The positive terms against the negative ones."""
        with suppress(TooLarge):
            ratio = self._ratio
            forward = self.algebra.ring({x: c for x, c in ratio.top.items() if c > 0})
            if parts := self._with_forward(forward, ratio):
                return [parts]
        return []

    def _gain(self, group: Polynomial, others: Polynomial, law: Ratio) -> Polynomial:
        """Return `group` × `others` if it is never negative, or else those of its terms."""
        ratio = Ratio(product(others, Counter([group])), law.bottom)
        rooms = {room for way in self._directions for room in self.forms.factored(ratio, way).rooms}
        expr = self.forms.expanded(ratio)
        for inside in (), rooms:
            states = self.trials.states(expr.names(), inside)
            if not self.trials.goes_negative(expr, states):
                return ratio.top
            if not self.trials.goes_negative(apply("neg", expr), states):
                return group.ring(0)
        terms = [group.ring({powers: c}) for powers, c in group.terms()]
        return sum(self._gain(x, others, law) for x in terms) if len(terms) > 1 else ratio.top

    def _with_forward(self, forward: Polynomial, law: Ratio) -> Parts | None:
        """Return the reading whose forward rate has this numerator, if it is clean."""
        tops = forward, forward - law.top
        ratios = [self.algebra.cancelled(Ratio(top, law.bottom)) for top in tops]
        if not self._is_clean(*map(self.forms.expanded, ratios)):
            return None
        return Parts(*map(self.forms.factored, ratios, self._directions))

    def _forward_terms(self, top: Polynomial) -> Iterator[Polynomial]:
        """Yield the parts of a numerator that might be the forward rate's."""
        ring = self.algebra.ring
        yield ring(0)
        for factor in self.algebra.factors(top)[1]:
            if len(factor) == 1:
                continue
            terms = [ring({powers: c}) for powers, c in factor.terms()]
            exprs = [self.algebra.expr(term) for term in terms]
            states = self.trials.states(self.expr.names())
            groups = [[self.trials.goes_negative(x, states) for x in exprs]]
            groups += [[key in x.names() for x in exprs] for key in sorted(self.expr.names())]
            for direction in self.forward, self.reverse:
                used = [s for s, by in direction.change.items() if by < 0]
                groups.append([all(self.trials.vanishes(x, s) for s in used) for x in exprs])
            for group in dict.fromkeys(map(tuple, groups)):
                chosen = sum((t for t, inside in zip(terms, group, strict=True) if inside), ring(0))
                for part in chosen, factor - chosen:
                    yield product(top // factor, Counter([part]))

    def _two_independent_rates(self) -> Parts | None:
        """Read f(reactants) − g(products), whose terms can mix in factors or a denominator."""
        sides = [{s: ZERO for s, by in d.change.items() if by > 0} for d in self._directions]
        if not all(sides):
            return None
        if any(
            x.op != "name" and {*sides[0], *sides[1]} & {*x.names()} for x in self.algebra.atoms
        ):
            return None
        tidy = self.forms.expanded(self._ratio)
        forward, reverse = tidy.substitute(sides[0]), apply("neg", tidy.substitute(sides[1]))
        with suppress(TooLarge):
            rest = self.algebra.ratio(formula("f - r - w", f=forward, r=reverse, w=tidy))
            ratios = self.algebra.ratio(forward), self.algebra.ratio(reverse)
            parts = Parts(*map(self.forms.factored, ratios, self._directions))
            if not rest.top and self._is_clean(parts[0].rate, parts[1].rate):
                return parts if self._fits(parts, ()) else None
        return None

    @property
    def _directions(self) -> tuple[Direction, Direction]:
        return self.forward, self.reverse

    # Readings that follow the spelling.

    @cached_property
    def _written(self) -> list[Parts]:
        return [parts for parts, _ in self._differences]

    @cached_property
    def _merging(self) -> list[Parts]:
        return [parts for parts, merges in self._differences if merges]

    @cached_property
    def _differences(self) -> list[tuple[Parts, bool]]:
        """The clean differences in the law as written, and whether their sides share a term."""
        found = []
        for forward, reverse, sides in self._sides(self.expr):
            parts = Parts(*map(self.forms.as_written, (forward, reverse), self._directions))
            if self._is_clean(parts.forward.rate, parts.reverse.rate):
                try:
                    found.append((parts, self.algebra.share_a_term(*sides)))
                except TooLarge:
                    found.append((parts, True))
        return found

    @cached_property
    def _too_large(self) -> bool:
        try:
            _ = self._ratio
        except TooLarge:
            return True
        return False

    def _sides(self, expr: Expr) -> Iterator[tuple[Expr, Expr, tuple[Expr, Expr]]]:
        """Yield each outermost difference: its sides with their common factors, and without."""
        if expr.op == "neg":
            for plus, minus, bare in self._sides(expr.args[0]):
                yield minus, plus, bare
        elif expr.op == "add":
            added, subtracted = [], []
            for term in expr.args:
                if term.op == "neg":
                    subtracted.append(term.args[0])
                elif self.trials.signs(term, self.trials.states(term.names())).max() < 1:
                    subtracted.append(apply("neg", term))
                else:
                    added.append(term)
            if added and subtracted:
                plus, minus = apply("add", *added), apply("add", *subtracted)
                yield plus, minus, (plus, minus)
            if self._too_large:  # a sum of net rates, as for several enzymes
                pairs = [next(self._sides(term), (term, ZERO))[:2] for term in expr.args]
                plus, minus = (apply("add", *side) for side in zip(*pairs, strict=True))
                yield plus, minus, (plus, minus)
        elif expr.op in ("mul", "div"):
            for i in range(len(expr.args) if expr.op == "mul" else 1):
                before, after = expr.args[:i], expr.args[i + 1 :]
                for plus, minus, bare in self._sides(expr.args[i]):
                    first, second = (apply(expr.op, *before, x, *after) for x in (plus, minus))
                    yield first, second, bare


def _brackets(expr: Expr) -> list[Expr]:
    """Return the sums in `expr` that have a minus sign, other than those inside functions."""
    if expr.op not in ("add", "mul", "div", "neg"):
        return []
    subtracts = expr.op == "add" and any(x.op == "neg" for x in expr.args)
    inner = [bracket for arg in expr.args for bracket in _brackets(arg)]
    return [expr, *inner] if subtracts else inner
