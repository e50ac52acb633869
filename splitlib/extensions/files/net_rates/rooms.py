"""Room: a total minus some counts, such as N − I − R, which firings use up."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from splitlib.core.network import TIME, Expr, Model, apply, evaluate, name, number
from splitlib.core.network.forms import vanishes
from splitlib.extensions.files.net_rates.terms import MINUS, Term, total
from splitlib.extensions.files.symbols import Symbols


@dataclass(frozen=True)
class Room:
    """`first` + Σ weight × (count − its first value), which is the number of free places."""

    first: float
    weights: frozenset[tuple[str, float]]
    left: Expr = field(compare=False)
    """The same as a formula, which is exact if the room `is_whole`."""
    sources: frozenset[str] = field(compare=False)
    """The names in its total."""
    is_written: bool = field(compare=False)
    """Whether the author wrote it so. The 100 − X in 10 − 0.1 X is only implied."""

    @property
    def is_whole(self) -> bool:
        return all(x % 1 == 0 for x in (self.first, *dict(self.weights).values()))

    @property
    def loads(self) -> set[str]:
        """The counts that take it up."""
        return {s for s, weight in self.weights if weight < 0}

    def change(self, firing: Mapping[str, int]) -> float:
        return sum(weight * firing.get(s, 0) for s, weight in self.weights)


Use = Callable[[Room], Expr | None]
"""Returns what to write for a room, or None to leave its sum as it is."""


class Finder:
    """Finds the rooms in a model's laws.

    A file's symbol for a species is its count, over its number in `scales`, and perhaps over one of
    the `sizes`. Those divisions are not the author's.
    """

    def __init__(self, model: Model, symbols: Symbols) -> None:
        self.start, self.scales = model.initial_values(), symbols.scales
        self.sizes = {x.getId() for x in symbols.model.getListOfCompartments()}
        self.assigned = model.assigned
        self.counts = (model.changing | self.assigned) & set(model.species)
        self.changes = [reaction.change for reaction in model.reactions.values()]
        varying = {*self.counts, *model.variables, TIME.value}
        off = {key: number(0) for key, x in self.start.items() if x == 0 and key not in varying}
        self.possible_changes = [
            x.change for x in model.reactions.values() if not vanishes(x.propensity.substitute(off))
        ]
        """Those of the reactions that no constant of zero switches off."""
        self._found: dict[tuple[Expr, ...], tuple[Term, Room] | None] = {}

    def rewritten(self, expr: Expr, use: Use) -> Expr:
        """Return `expr` with its rooms passed through `use`.

        They are also sought among the terms of one constant, as in aN − aX − bX.
        """
        if not expr.args or self.counts.isdisjoint(expr.names()):
            return expr
        if expr.op == "add":
            for part in [expr.args, *self._by_constant(expr.args)]:
                if part not in self._found:
                    self._found[part] = self._room(part)
                if (found := self._found[part]) and (left := use(found[1])):
                    rest = (self.rewritten(x, use) for x in expr.args if x not in part)
                    return apply("add", (found[0] * Term(1, {left: 1})).expr, *rest)
        return Expr(expr.op, tuple(self.rewritten(x, use) for x in expr.args))

    def _by_constant(self, terms: Sequence[Expr]) -> list[tuple[Expr, ...]]:
        groups: dict[Expr, tuple[Expr, ...]] = defaultdict(tuple)
        for term in terms:
            for x, power in Term.of(term).powers.items():
                if power > 0 and x.op == "name" and x.value not in (*self.counts, *self.sizes):
                    groups[x] += (term,)
        return [group for group in groups.values() if 1 < len(group) < len(terms)]

    def _varies(self, expr: Expr) -> bool:
        return any(key in self.counts or key == TIME.value for key in expr.names())

    def _opened(self, term: Term) -> list[Term]:
        """Multiply out a term's bracket, if it has just one that varies."""
        brackets = [x for x, n in term.powers.items() if x.op == "add" and n == 1]
        brackets = list(filter(self._varies, brackets))
        if len(brackets) != 1:
            return [term]
        rest = term / Term.of(brackets[0])
        return [rest * x for arg in brackets[0].args for x in self._opened(Term.of(arg))]

    def _room(self, parts: Sequence[Expr]) -> tuple[Term, Room] | None:
        """Write a sum as a common factor times a room, if what is left is linear in the counts."""
        terms = [x for part in parts for x in self._opened(Term.of(part))]
        if len({term.sign for term in terms}) < 2:
            return None
        lowest = {x: min(t.powers.get(x, 0) for t in terms) for t in terms for x in t.powers}
        common = Term(1, {x: n for x, n in lowest.items() if n and self._varies(x)})
        constants, slopes = [], defaultdict(list)
        for term in (term / common for term in terms):
            varying = [x for x in term.powers if self._varies(x)]
            if not varying:
                constants.append(term)
            elif len(varying) == 1 == term.powers[varying[0]] and varying[0].value in self.counts:
                slopes[varying[0].value].append(term / Term.of(varying[0]))
            else:
                return None
        slope = {s: self._value(total(x)) for s, x in slopes.items()}
        if not slope or not all(0 < abs(x) < np.inf for x in slope.values()):
            return None
        # The unit is the least that a molecule takes, and its sign makes the room start positive.
        least = min(slope, key=lambda s: abs(slope[s]))
        first = self._value(total(constants)) + sum(x * self.start[s] for s, x in slope.items())
        unit = Term.of(total(slopes[least]))
        if (slope[least] < 0) != (first < -1e-9 * abs(slope[least])):
            unit *= MINUS
        size = self._snapped(total(x / unit for x in constants))
        weights = {s: self._snapped((Term.of(total(x)) / unit).expr) for s, x in slopes.items()}
        counts = [Term.of(apply("mul", x, name(s))).expr for s, x in weights.items()]
        counts.sort(key=lambda x: x.op == "neg")
        left = apply("add", *([size] if constants else []), *counts)
        weight = {s: self._value(x) for s, x in weights.items()}
        loads = [s for s in weight if weight[s] < 0]
        totals = [*constants, *(x for s in weight if s not in loads for x in slopes[s])]
        sources = {*size.names(), *weight} - set(loads)
        written = self._value(size) >= 0 and self._is_written({s: slopes[s] for s in loads}, totals)
        room = Room(self._value(left), frozenset(weight.items()), left, frozenset(sources), written)
        return common * unit, room

    def _is_written(self, loads: Mapping[str, list[Term]], totals: list[Term]) -> bool:
        """Whether what multiplies the counts multiplies the total too, as in aN − aX.

        It may divide them alone if they turn into each other, as in 1 − (I + R)/N.
        """
        if not loads or any(len(terms) > 1 for terms in loads.values()):
            return False
        owns = [terms[0] * Term.of(number(self.scales[s])) for s, terms in loads.items()]
        own = min(owns, key=lambda term: abs(self._value(term.expr)))
        moves = ([change.get(s, 0) for s in loads] for change in self.changes)
        one_population = any(min(move) < 0 < max(move) for move in moves)
        return all(
            term.has(x, power)
            for x, power in own.powers.items()
            if x.value not in self.sizes and (power > 0 or not one_population)
            for term in totals
        )

    def _value(self, expr: Expr) -> float:
        return float(evaluate(expr, self.start))

    def _snapped(self, expr: Expr) -> Expr:
        """Make a total that is whole but for rounding, such as 0.07 × 100, exactly whole."""
        size = expr.args[0] if expr.op == "neg" else expr
        if not size.args:
            return expr
        return apply("whole", expr) if expr.names() else number(self._value(apply("whole", expr)))
