"""Rate rules in molecule counts. That of a concentration gains a term if its compartment grows."""

from collections.abc import Mapping, Set

from splitlib.core.checks import located
from splitlib.core.network import TIME, Expr, apply, formula, name, number
from splitlib.extensions.files.start import Start

_DERIVATIVES = {
    "neg": "-da",
    "div": "(da - a / b * db) / b",
    "exp": "exp(a) * da",
    "log": "da / a",
    "sqrt": "da / (2 * sqrt(a))",
    "sin": "cos(a) * da",
    "cos": "-sin(a) * da",
    "tanh": "da / cosh(a)^2",
    "pow": "b * a^(b - 1) * da + (log(a) * a^b * db if db != 0 else 0)",
}


def in_counts(start: Start, reacting: Set[str]) -> dict[str, Expr]:
    symbols, odes = start.symbols, dict(start.symbols.odes)
    sizes = {s: size for s in odes if (size := symbols.size_of(s))}
    known = {key: x for key, x in odes.items() if key not in sizes} | {TIME.value: number(1)}
    for species, size in sizes.items():
        volume = start.written_out.get(size, name(size))
        with located(f"{symbols.ode_labels[species]}: in the size of {size!r}"):
            for key in {*reacting, *sizes}.intersection(volume.names()):
                raise ValueError(f"{key!r} is not supported; give the rate rule for the amount")
            if known.keys() & volume.names():
                parts = {"f": odes[species], "x": name(species), "v": name(size)}
                odes[species] = formula("f + x * dv / v", dv=_rate_of(volume, known), **parts)
    return odes


def _rate_of(expr: Expr, known: Mapping[str, Expr]) -> Expr:
    if known.keys().isdisjoint(expr.names()):
        return number(0)
    if not expr.args:
        return known[expr.value]
    args, rates = expr.args, [_rate_of(x, known) for x in expr.args]
    if expr.op == "add":
        return apply("add", *rates)
    if expr.op == "mul":
        terms = (apply("mul", *args[:i], x, *args[i + 1 :]) for i, x in enumerate(rates))
        return apply("add", *terms)
    if expr.op not in _DERIVATIVES:
        raise ValueError(f"{expr} is not supported; give the rate rule for the amount")
    return formula(_DERIVATIVES[expr.op], a=args[0], b=args[-1], da=rates[0], db=rates[-1])
