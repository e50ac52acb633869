"""Random draws as the rate equations see them: by their means and their deviations."""

from collections.abc import Set

from splitlib.core.network import Expr, apply, formula, name, number
from splitlib.core.network.expression import WHOLE_DRAWS
from splitlib.core.network.forms import is_linear, parts, rebuilt

_MEAN_AND_VARIANCE = {
    "draw binomial": ("a * b", "a * b * (1 - b)"),
    "draw poisson": ("a", "a"),
    "draw geometric": ("a", "a * (1 + a)"),
    "draw uniform": ("(a + b) / 2", "(b - a)^2 / 12"),
    "draw normal": ("a", "b^2"),
    "draw lognormal": ("exp(a + b^2 / 2)", "(exp(b^2) - 1) * exp(2 * a + b^2)"),
    "draw exponential": ("1 / a", "1 / a^2"),
    "draw gamma": ("a * b", "a * b^2"),
}
_VALID = {
    "draw binomial": "a >= -e and b >= -e and b <= 1 + e",
    "draw poisson": "a >= -e",
    "draw geometric": "a >= -e",
    "draw uniform": "a <= b + e",
    "draw normal": "b >= -e",
    "draw lognormal": "b >= -e",
    "draw exponential": "a > 0",
    "draw gamma": "a > 0 and b >= -e",
}
_SLACK = 1e-6
"""An argument that flows may pass its limit by this much, which is the solver's error."""


def has_valid_draws(expr: Expr) -> Expr:
    """Return the condition that the exact run puts on the arguments of each draw."""
    draws = [x for x in parts(expr) if x.op in _VALID]
    tests = (formula(_VALID[x.op], a=x.args[1], b=x.args[-1], e=number(_SLACK)) for x in draws)
    return at_means(apply("and", *tests))


def can_be_a_count(amount: Expr, real: Set[str]) -> Expr:
    """Return the condition that a burst is valid. What reads a `real` value need not be whole."""
    draws = [x for x in parts(amount) if x.op in _VALID]
    if any(x.as_call()[0] not in WHOLE_DRAWS for x in draws):
        return number(0)
    numbers = [x.args[1] for x in draws if x.op == "draw binomial"] if draws else [amount]
    tests = [formula("whole(x) % 1 == 0", x=x) for x in numbers if real.isdisjoint(x.names())]
    tests.append(formula("x >= -e", x=amount, e=number(_SLACK)))
    return apply("and", has_valid_draws(amount), *map(at_means, tests))


def at_means(expr: Expr, shifts: dict[Expr, Expr] | None = None) -> Expr:
    """Put each draw's mean in its place. For some, by their leaves, add one of the `shifts`."""

    def mean(part: Expr) -> Expr:
        if part.op not in _MEAN_AND_VARIANCE:
            return part
        value, shift = _moment(part, 0), (shifts or {}).get(part.args[0])
        return formula("x + shift", x=value, shift=shift) if shift else value

    return rebuilt(expr, mean)


def deviations(expr: Expr) -> dict[Expr, Expr]:
    """Return how far one deviation of each draw moves an expression that is linear in it."""
    found = {}
    for draw in (part for part in parts(expr) if part.op in _MEAN_AND_VARIANCE):
        deviation = formula("sqrt(max(x, 0))", x=at_means(_moment(draw, 1)))
        shifted = at_means(expr, {draw.args[0]: deviation})
        found[draw.args[0]] = formula("a - b", a=shifted, b=at_means(expr))
    return found


def is_linear_in_draws(expr: Expr) -> bool:
    """If it is, its mean is its value at their means."""
    shifts = {leaf: name("(shift)") for leaf in expr.of_kind("draw")}
    return is_linear(at_means(expr, shifts), {"(shift)"})


def _moment(draw: Expr, order: int) -> Expr:
    return formula(_MEAN_AND_VARIANCE[draw.op][order], a=draw.args[1], b=draw.args[-1])
