"""A long piecewise as tables of constants, so that a kernel loops over it and stays small."""

from collections.abc import Callable
from itertools import groupby

from splitlib.core.network import Expr, apply, number
from splitlib.core.network.timing import NOW

LONG = 16
_BLANK = Expr("blank")


def tabulated(
    expr: Expr, varies: Callable[[Expr], bool], column: Callable[[list[Expr]], Expr]
) -> Expr | None:
    """Rewrite the longest run of pieces that differ only in constants, if it is long.

    A "table" is the value in the first row whose condition holds. The run becomes one piece, whose
    constants are looked up in tables. `column` stores constants, and returns their leaf.
    """
    if len(expr.args) < 2 * LONG:
        return None
    pieces = [(_pattern(c, varies), _pattern(v, varies)) for c, v in _pairs(expr.args)]
    runs = groupby(range(len(pieces)), lambda i: (pieces[i][0][0], pieces[i][1][0]))
    run = max((list(rows) for _, rows in runs), key=len)
    (condition, _), (value, _) = pieces[run[0]]
    if len(run) < LONG or NOW.value in condition.names() or not varies(condition):
        return None

    def columns(side: int) -> list[Expr]:
        return [column(list(x)) for x in zip(*(pieces[i][side][1] for i in run), strict=True)]

    rows, condition = Expr("rows", value=len(run)), _filled(condition, columns(0))
    found = Expr("table", (rows, condition, number(1)))
    value = _filled(value, [Expr("table", (rows, condition, x)) for x in columns(1)])
    return apply("if", *expr.args[: 2 * run[0]], found, value, *expr.args[2 * run[-1] + 2 :])


def alike(
    exprs: list[Expr], varies: Callable[[Expr], bool], column: Callable[[list[Expr]], Expr]
) -> list[tuple[int, Expr]]:
    """Return the expressions as tables, each a number of rows and a formula. Most have one row."""
    groups: dict[Expr, list[list[Expr]]] = {}
    for pattern, constants in (_pattern(expr, varies) for expr in exprs):
        groups.setdefault(pattern, []).append(constants)
    tables = []
    for pattern, rows in groups.items():
        if len(rows) < LONG:
            tables += [(1, _filled(pattern, row)) for row in rows]
        else:
            columns = [column(list(x)) for x in zip(*rows, strict=True)]
            tables.append((len(rows), _filled(pattern, columns)))
    return tables


def _pairs(args: tuple[Expr, ...]) -> list[tuple[Expr, Expr]]:
    return list(zip(args[::2], args[1::2], strict=False))


def _pattern(expr: Expr, varies: Callable[[Expr], bool]) -> tuple[Expr, list[Expr]]:
    """Return `expr` with blanks for its constant parts, and those parts."""
    if not varies(expr):
        return _BLANK, [expr]
    if not expr.args or expr.op == "pow":  # a literal exponent is part of the operation
        return expr, []
    parts = [_pattern(arg, varies) for arg in expr.args]
    return Expr(expr.op, tuple(x for x, _ in parts)), [x for _, found in parts for x in found]


def _filled(pattern: Expr, values: list[Expr]) -> Expr:
    coming = iter(values)
    return pattern.map_leaves(lambda leaf: next(coming) if leaf == _BLANK else leaf)
