"""What can be told of expressions by their form, whatever their names stand for."""

from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import replace

from splitlib.core.network.expression import Expr, evaluate


def parts(expr: Expr) -> Iterator[Expr]:
    """Yield the expression, and all those in it."""
    yield expr
    for arg in expr.args:
        yield from parts(arg)


def rebuilt(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Pass each operation through `change`, from the inside out."""
    if not expr.args:
        return expr
    return change(replace(expr, args=tuple([rebuilt(x, change) for x in expr.args])))


def reachable(names: Iterable[str], leads_to: Callable[[str], Iterable[str]]) -> list[str]:
    """Return some names, and then all that they lead to, the nearest first."""
    found: dict[str, None] = {}
    while new := [key for key in names if key not in found]:
        found |= dict.fromkeys(new)
        names = dict.fromkeys(other for key in new for other in leads_to(key))
    return list(found)


def vanishes(expr: Expr) -> bool:
    if not expr.names():
        return bool(evaluate(expr, {}) == 0)
    if expr.op == "mul":
        return any(map(vanishes, expr.args))
    if expr.op in ("div", "pow"):
        return vanishes(expr.args[0])
    values = [*expr.args[1::2], expr.args[-1]] if expr.op == "if" else expr.args
    keeps_zero = expr.op in ("add", "neg", "min", "max", "if", "whole")
    return keeps_zero and all(map(vanishes, values))


def is_linear(f: Expr, names: Set[str]) -> bool:
    varying = [x for x in f.args if not names.isdisjoint(x.names())]
    if f.op in ("add", "neg") or not varying:
        return all(is_linear(x, names) for x in varying)
    scaled = (f.op == "mul" and len(varying) == 1) or (f.op == "div" and f.args[1] not in varying)
    return scaled and is_linear(varying[0], names)


def holds_a_difference(f: Expr) -> bool:
    return any(x.op == "add" and any(term.op == "neg" for term in x.args) for x in parts(f))
