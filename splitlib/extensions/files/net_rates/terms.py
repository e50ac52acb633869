"""A law as its author wrote it: sums of products, which part into a forward and a reverse rate."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import product

from splitlib.core.network import Expr, Reaction, apply, number
from splitlib.extensions.files.net_rates.trials import Trials


@dataclass(frozen=True)
class Term:
    """A sign, times factors, numbers among them. One that is divided by has a negative power."""

    sign: int
    powers: dict[Expr, int]

    @classmethod
    def of(cls, expr: Expr) -> "Term":
        if expr.op == "mul":
            return reduce(cls.__mul__, map(cls.of, expr.args))
        if expr.op == "div":
            return cls.of(expr.args[0]) / cls.of(expr.args[1])
        if expr.op == "neg":
            return MINUS * cls.of(expr.args[0])
        if expr.op == "pow" and expr.args[1].value in range(2, 9):
            return reduce(cls.__mul__, [cls.of(expr.args[0])] * int(expr.args[1].value))
        if expr.op == "number" and expr.value < 0:
            return MINUS * cls.of(number(-expr.value))
        return cls(1, {} if expr == number(1) else {expr: 1})

    def __mul__(self, other: "Term") -> "Term":
        powers = Counter(self.powers)
        powers.update(other.powers)
        return Term(self.sign * other.sign, {x: n for x, n in powers.items() if n})

    def __truediv__(self, other: "Term") -> "Term":
        return self * Term(other.sign, {x: -n for x, n in other.powers.items()})

    def has(self, factor: Expr, power: int) -> bool:
        """Whether that power of a factor, or a further one, is written in this term."""
        return self.powers.get(factor, 0) / power >= 1

    @property
    def expr(self) -> Expr:
        above = [x for x, n in self.powers.items() for _ in range(n)]
        below = [x for x, n in self.powers.items() for _ in range(-n)]
        size = apply("mul", *above)
        if below:
            size = apply("div", size, apply("mul", *below))
        return size if self.sign > 0 else apply("neg", size)


MINUS = Term(-1, {})


def total(terms: Iterable[Term]) -> Expr:
    return apply("add", *(term.expr for term in terms))


_MOST_TERMS = 256

Sides = tuple[Expr, Expr]


def separate(law: Expr, reaction: Reaction, trials: Trials) -> Sides | None:
    """Return the sides of the outermost difference, or else those with the inner brackets opened.

    Each must stop when a species that it consumes runs out. The reverse must not need a species
    that is only a reactant, as it would in kA(1 − B/K), where the minus sign is an inhibition.
    """
    only_reactants = reaction.reactants.keys() - reaction.products.keys()
    for inner in False, True:
        forward, reverse = _sides(law, trials, inner)
        consumed = ((forward if by < 0 else reverse, s) for s, by in reaction.change.items())
        stops = not any(trials.signs(side, without=s) for side, s in consumed)
        if stops and all(trials.signs(reverse, without=s) for s in (None, *only_reactants)):
            return forward, reverse
    return None


def _sides(expr: Expr, trials: Trials, inner: bool) -> Sides:
    terms = _terms(expr, trials, inner)
    return total(x for x in terms if x.sign > 0), total(x * MINUS for x in terms if x.sign < 0)


def _terms(expr: Expr, trials: Trials, inner: bool) -> list[Term]:
    """Return terms that add up to `expr`. What never changes its sign is not opened."""
    term, signs = Term.of(expr), trials.signs(expr)
    if signs == {-term.sign}:  # as it is with a negative parameter
        return [Term(-term.sign, {apply("neg", Term(1, term.powers).expr): 1})]
    if len(signs) < 2:
        return [term]
    if expr.op == "add":
        outermost = not inner and any(Term.of(x).sign < 0 for x in expr.args)
        opened = (_terms(x, trials, inner) for x in expr.args)
        pairs = zip(expr.args, opened, strict=True)
        return [y for x, ys in pairs for y in ([Term.of(x)] if outermost and ys[1:] else ys)]
    if expr.op == "neg":
        return [x * MINUS for x in _terms(expr.args[0], trials, inner)]
    if expr.op == "div":
        top, bottom = (_terms(x, trials, inner) for x in expr.args)
        return [x / (Term.of(expr.args[1]) if bottom[1:] else bottom[0]) for x in top]
    if expr.op == "mul":
        terms = [Term(1, {})]
        for arg in expr.args:
            factor = _terms(arg, trials, inner) if len(terms) < _MOST_TERMS else [Term.of(arg)]
            terms = [a * b for a, b in product(terms, factor)]
        return terms
    if expr.op == "if":
        forward, reverse = list(expr.args), list(expr.args)
        for i in [*range(1, len(expr.args), 2), len(expr.args) - 1]:
            forward[i], reverse[i] = _sides(expr.args[i], trials, inner)
        return [Term.of(apply("if", *forward)), Term.of(apply("if", *reverse)) * MINUS]
    return [term]
