"""From expressions to MathML. libsbml would write only 15 digits of each number."""

import math

from splitlib.core.network import TIME, Expr, apply, formula, number
from splitlib.core.network.expression import COMPARISONS, ROUNDING

WORDS = {"add": "plus", "neg": "minus", "mul": "times", "div": "divide", "pow": "power"}
WORDS |= {"le": "leq", "ge": "geq", "ne": "neq", "log": "ln", "log10": "log", "sqrt": "root"}
WORDS |= {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
WORDS |= {"ceil": "ceiling"}
"""MathML's word for each operation that it calls otherwise."""
_IN_OTHER_TERMS = {
    "log2": "log(a) / log(2)",
    "trunc": "floor(a) if a >= 0 else ceil(a)",
    "whole": f"floor(a + 0.5) if abs(a - floor(a + 0.5)) <= {ROUNDING} * abs(a) else a",
    # The rate is log(1 + 1/a), in a form that keeps its digits for a vast mean.
    "draw geometric": "floor(exponential(2 * atanh(1 / (2 * a + 1))))",
}
_LOGICAL = "and", "or", "not"


def in_sbml_terms(expr: Expr) -> Expr:
    """Rewrite the operations that SBML lacks."""
    if expr.op == "gamma":
        raise ValueError("it has no gamma function")
    if expr.op == "series":
        rows = zip(expr.value.times[1:], expr.value.values, strict=False)
        arms = [x for end, value in rows for x in (apply("lt", TIME, number(end)), number(value))]
        last = number(expr.value.values[-1])
        return apply("if", *arms, last) if arms else last
    args = tuple(map(in_sbml_terms, expr.args))
    if expr.op in _IN_OTHER_TERMS:
        return formula(_IN_OTHER_TERMS[expr.op], a=args[-1])
    return Expr(expr.op, args, expr.value)


def mathml(expr: Expr, truth: bool = False) -> str:
    """Write a number, or a `truth` value. Many tools keep the two apart."""
    op, (word, args) = expr.op, expr.as_call()
    if truth != (op in (*COMPARISONS, *_LOGICAL)):
        return mathml(formula("a != 0" if truth else "1 if a else 0", a=expr), truth)
    if op == "number":
        return _number(expr.value)
    if op == "name":
        return _symbol("time") if expr == TIME else f"<ci>{expr.value}</ci>"
    if op == "if":
        pairs = zip(args[::2], args[1::2], strict=False)
        pieces = "".join(f"<piece>{mathml(x)}{mathml(test, True)}</piece>" for test, x in pairs)
        return f"<piecewise>{pieces}<otherwise>{mathml(args[-1])}</otherwise></piecewise>"
    head = _symbol(f"distrib/{word}") if word != op else f"<{WORDS.get(op, op)}/>"
    return f"<apply>{head}{''.join(mathml(x, op in _LOGICAL) for x in args)}</apply>"


def _number(x: float) -> str:
    if math.isnan(x):
        return "<notanumber/>"
    if math.isinf(x):
        return "<infinity/>" if x > 0 else "<apply><minus/><infinity/></apply>"
    return f"<cn>{x!r}</cn>"


def _symbol(path: str) -> str:
    word = path.rpartition("/")[2]
    address = f"http://www.sbml.org/sbml/symbols/{path}"
    return f'<csymbol encoding="text" definitionURL="{address}">{word}</csymbol>'
