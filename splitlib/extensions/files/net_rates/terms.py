"""A law as its author wrote it: sums of products. Numbers are factors like any other."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

from splitlib.core.network.expression import Expr, apply, number


@dataclass(frozen=True)
class Term:
    """A sign, times factors. One that is divided by has a negative power."""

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
