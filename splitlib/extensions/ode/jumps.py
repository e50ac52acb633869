"""The reactions and events that stay exact, where what they read is no longer whole."""

from collections.abc import Container, Mapping, Set
from dataclasses import replace

from splitlib.core.network import Expr, Reaction, apply, formula, name, number
from splitlib.core.network.forms import holds_a_difference, rebuilt


def on_real_values(reaction: Reaction, real: Set[str]) -> Reaction:
    """A jump needs whole reactants. Its rate need only be valid at whole counts."""
    rate = _valid_between_counts(reaction.propensity, real)
    for s, n in taken(reaction, real).items():
        rate = formula("w if x >= n else 0", w=rate, x=name(s), n=number(n))
    return replace(reaction, propensity=rate, drawn=with_fractions(reaction.drawn, real))


def taken(reaction: Reaction, among: Container[str]) -> dict[str, int]:
    return {s: -by for s, by in reaction.change.items() if by < 0 and s in among}


def _valid_between_counts(rate: Expr, real: Container[str]) -> Expr:
    read = [s for s in rate.names() if s in real]
    if not (read and holds_a_difference(rate)):
        return rate
    below, above = (
        rate.substitute({s: apply(op, name(s)) for s in read}) for op in ("floor", "ceil")
    )
    return formula("max(w, 0 if a >= 0 or b >= 0 else -inf)", w=rate, a=below, b=above)


def with_fractions(formulas: Mapping[str, Expr], real: Set[str]) -> dict[str, Expr]:
    """A binomial draw takes the whole molecules, and what is left over is shared out."""

    def change(part: Expr) -> Expr:
        if part.op != "draw binomial" or real.isdisjoint(part.args[1].names()):
            return part
        leaf, n, p = part.args
        whole = apply(part.op, leaf, apply("floor", n), p)
        return formula("k + (n - floor(n)) * p", k=whole, n=n, p=p)

    return {target: rebuilt(x, change) for target, x in formulas.items()}
