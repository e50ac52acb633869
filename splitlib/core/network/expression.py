"""Expression trees, and their evaluation over NumPy arrays or any other arithmetic.

Every value is a double. A comparison gives 1 or 0, and a condition holds where it is not 0.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

MAX_SIZE = 20_000
MAX_DEPTH = 100
TERMS_PER_PIECE = 20
"""Each piece of an expression's longest piecewise adds this much to its limit on size."""
MAX_PIECES = 20_000
ROUNDING = 1e-12
"""`whole(x)` is the nearest whole number if x is within this share of it, and otherwise x."""


@dataclass(frozen=True, slots=True)
class Expr:
    """An operation on `args`, or a leaf (such as "number" or "name") that holds `value`.

    The arguments of "if" are pairs of a condition and a value, then the value if none holds.
    The first of "draw poisson" and its like is a leaf "draw", which tells one draw from another.
    """

    op: str
    args: tuple["Expr", ...] = ()
    value: Any = None
    size: int = field(init=False, compare=False, repr=False)
    depth: int = field(init=False, compare=False, repr=False)
    pieces: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 + sum(arg.size for arg in self.args))
        object.__setattr__(self, "depth", 1 + max((arg.depth for arg in self.args), default=0))
        own = len(self.args) // 2 if self.op == "if" else 0
        object.__setattr__(self, "pieces", max([own, *(arg.pieces for arg in self.args)]))
        if self.pieces > MAX_PIECES:
            raise ValueError(f"a piecewise exceeds the limit of {MAX_PIECES:,} pieces")
        if self.size > MAX_SIZE + TERMS_PER_PIECE * self.pieces:
            raise ValueError(f"the expression exceeds the size limit of {MAX_SIZE:,} terms")
        check_depth(self.depth)

    def __str__(self) -> str:
        return _text(self, 0)

    def leaves(self) -> Iterator["Expr"]:
        """Yield the leaves from left to right."""
        if not self.args:
            yield self
        for arg in self.args:
            yield from arg.leaves()

    def names(self) -> list[str]:
        """Return the names used, each once, in order of appearance."""
        leaves = (TIME if leaf.op == "series" else leaf for leaf in self.leaves())
        return list(dict.fromkeys(leaf.value for leaf in leaves if leaf.op == "name"))

    def of_kind(self, op: str) -> list["Expr"]:
        """Return the leaves of one kind, from left to right."""
        return [leaf for leaf in self.leaves() if leaf.op == op]

    def as_call(self) -> tuple[str, tuple["Expr", ...]]:
        """Return the function and the arguments, as they are written."""
        return self.op.removeprefix("draw "), tuple(x for x in self.args if x.op != "draw")

    def map_leaves(self, replace: Callable[["Expr"], "Expr"]) -> "Expr":
        """Return the tree with each leaf passed through `replace`."""
        if not self.args:
            return replace(self)
        return Expr(self.op, tuple([arg.map_leaves(replace) for arg in self.args]))

    def substitute(self, values: Mapping[str, "Expr"]) -> "Expr":
        """Return the tree with the names in `values` replaced, all at once."""
        return self.map_leaves(lambda x: values.get(x.value, x) if x.op == "name" else x)


def check_depth(depth: int) -> None:
    """Refuse nesting that would exhaust Python's stack."""
    if depth > MAX_DEPTH:
        raise ValueError(f"the expression exceeds the nesting limit of {MAX_DEPTH} levels")


def number(value: float) -> Expr:
    return Expr("number", value=float(value))


def name(text: str) -> Expr:
    return Expr("name", value=text)


TIME = name("(time)")
"""The time. No model can declare this name, so it can also have a `time` of its own."""


def apply(op: str, *args: Expr) -> Expr:
    """Build an operation. One in `CHAINED` takes any number of arguments."""
    if op in CHAINED and len(args) < 2:
        return args[0] if args else number(CHAINED[op])
    return Expr(op, args)


CHAINED = {"add": 0.0, "mul": 1.0, "min": np.inf, "max": -np.inf, "and": 1.0, "or": 0.0}
"""Operations that fold their arguments from the left, and their neutral elements."""

COMPARISONS = {op: getattr(operator, op) for op in ("lt", "le", "gt", "ge", "eq", "ne")}
ROUNDINGS = "floor", "ceil", "trunc"

ELEMENTARY = (
    *("exp", "log", "log2", "log10", "sqrt", "abs", "floor", "ceil", "trunc", "whole", "gamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)


DRAWS: dict[str, Callable[..., Any]] = {
    "binomial": lambda n, p: np.floor(n * p),
    "poisson": lambda mean: np.floor(mean),
    "geometric": lambda mean: np.floor(1 / (np.e * np.log1p(1 / mean))),
    "uniform": lambda low, high: low + (high - low) / np.e,
    "normal": lambda mean, deviation: mean + deviation / np.e,
    "lognormal": lambda mean, deviation: np.exp(mean + deviation / np.e),
    "exponential": lambda rate: 1 / (np.e * rate),
    "gamma": lambda shape, scale: shape * scale / np.e,
}
"""Each distribution, and a value that it might take. `evaluate` gives that in place of a draw."""
WHOLE_DRAWS = "binomial", "poisson", "geometric"


def fold(expr: Expr, leaf: Callable[[Expr], Any], ops: Mapping[str, Callable[..., Any]]) -> Any:
    """Evaluate `expr` in the arithmetic `ops`, with `leaf` giving the values of its leaves."""
    if not expr.args:
        return leaf(expr)
    args = [fold(arg, leaf, ops) for arg in expr.args]
    return reduce(ops[expr.op], args) if expr.op in CHAINED else ops[expr.op](*args)


_fold_quietly = np.errstate(all="ignore")(fold)


def _gamma(x: Any) -> Any:
    from scipy.special import gamma  # slow to import, and rarely needed

    return gamma(x)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


def first_that_holds(choose: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """Return the operation "if", given one that chooses between two values by a condition."""

    def pick(*args: Any) -> Any:
        result = args[-1]
        for i in reversed(range(0, len(args) - 1, 2)):
            result = choose(args[i], args[i + 1], result)
        return result

    return pick


_NUMPY: dict[str, Callable[..., Any]] = {
    **{op: getattr(np, op) for op in ELEMENTARY if op not in ("gamma", "whole")},
    **{op: getattr(np, op) for op in ("expm1", "log1p")},  # which only a flow's rates have
    **{f"draw {op}": lambda _, *args, f=f: f(*args) for op, f in DRAWS.items()},
    "gamma": _gamma,
    "whole": lambda x: np.where(abs(x - np.round(x)) <= ROUNDING * abs(x), np.round(x), x),
    **{op: _truth(test) for op, test in COMPARISONS.items()},
    "add": np.add,
    "mul": np.multiply,
    "neg": np.negative,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    "if": first_that_holds(np.where),
}


def evaluate(expr: Expr, values: Mapping[str, Any]) -> Any:
    """Evaluate with NumPy, broadcasting `values`. Invalid operations give NaN or infinity."""

    def leaf(x: Expr) -> Any:
        if x.op == "series":
            return x.value.at(values[TIME.value])
        return np.asarray(values[x.value] if x.op == "name" else x.value, dtype=float)

    return _fold_quietly(expr, leaf, _NUMPY) if expr.args else leaf(expr)


INFIX = {
    "or": ("or", 2),
    "and": ("and", 3),
    **dict(zip(COMPARISONS, [(s, 5) for s in ("<", "<=", ">", ">=", "==", "!=")], strict=True)),
    "add": ("+", 6),
    "mul": ("*", 7),
    "div": ("/", 7),
    "pow": ("^", 9),
}
"""The symbol and the binding strength of each infix operation."""


def _text(expr: Expr, least: int) -> str:
    """Write `expr` so that it parses back, in brackets if it binds less tightly than `least`."""
    if expr.op == "number":
        text = repr(expr.value).removesuffix(".0")
        strength = 8 if text.startswith("-") else 10
    elif not expr.args:
        return "time" if expr == TIME else str(expr.value)
    elif expr.op == "neg":
        text, strength = "-" + _text(expr.args[0], 8), 8
    elif expr.op in INFIX:
        symbol, strength = INFIX[expr.op]
        text = _text(expr.args[0], strength + (expr.op == "pow" or expr.op in COMPARISONS))
        for arg in expr.args[1:]:
            if expr.op == "add" and arg.op == "neg":
                text += " - " + _text(arg.args[0], strength + 1)
            else:
                text += f" {symbol} {_text(arg, strength + 1)}"
    elif expr.op == "if" and len(expr.args) > 3:
        texts = [_text(arg, 0) for arg in expr.args]
        pieces = [f"{texts[i + 1]}, {texts[i]}" for i in range(0, len(texts) - 1, 2)]
        text, strength = f"piecewise({', '.join(pieces)}, {texts[-1]})", 10
    else:
        word, args = expr.as_call()
        text = f"{word}({', '.join([_text(arg, 0) for arg in args])})"
        strength = 4 if expr.op == "not" else 10
    return f"({text})" if strength < least else text
