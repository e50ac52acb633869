"""Rates such as k X², for a reaction that takes two of X.

A molecule cannot meet itself, so COPASI simulates k X (X − 1). We do that only when asked to.
"""

from collections.abc import Mapping

from splitlib.core.checks import listed
from splitlib.core.methods import reaction_id
from splitlib.core.network import Expr, Model, Reaction, apply, evaluate, name, number
from splitlib.extensions.files.net_rates.terms import Term

FEW = 100
"""Below this count, X² is over 1% more than X (X − 1)."""


def corrected(reaction: Reaction) -> Reaction:
    """Return the reaction with Xⁿ replaced by X (X − 1) ..., where it takes n of X."""
    rate = reaction.propensity
    for s, n in reaction.reactants.items():
        rate = _falling(rate, name(s), n) if n > 1 else rate
    return Reaction(reaction.reactants, reaction.products, rate)


def _falling(rate: Expr, x: Expr, n: int) -> Expr:
    term = Term.of(rate)
    if term.has(x, n):
        others = [apply("add", x, apply("neg", number(i))) for i in range(1, n)]
        return (term / Term(1, {x: n - 1}) * Term(1, dict.fromkeys(others, 1))).expr
    inside = {"div": [0], "if": [*range(1, len(rate.args), 2), len(rate.args) - 1]}.get(rate.op, [])
    if rate.op in ("add", "mul", "neg", "max"):
        inside = [*range(len(rate.args))]
    args = (_falling(arg, x, n) if i in inside else arg for i, arg in enumerate(rate.args))
    return Expr(rate.op, tuple(args)) if inside else rate


def notes(model: Model, places: Mapping[str, str]) -> list[str]:
    """Warn of the rates that the correction would change, at counts that seem to be small."""
    found = dict.fromkeys(
        places[reaction_id(key)]
        for key, reaction in model.reactions.items()
        for s, n in reaction.reactants.items()
        if n > 1 and corrected(reaction) != reaction and _is_scarce(model, reaction, s)
    )
    note = (
        "Pass distinct_reactants=True to read X^2 as X * (X - 1), as COPASI does, or "
        "distinct_reactants=False to keep X^2. These take several molecules of a species that "
        "seems to be scarce, where the two differ, and their rates are now taken as written: "
    )
    return [note + listed(found)] if found else []


def _is_scarce(model: Model, reaction: Reaction, species: str) -> bool:
    """Whether it would settle below `FEW`, or if nothing makes it yet, starts there."""
    start = model.initial_values()

    def drift(count: int) -> float:
        """Of the species, once the reaction has used it down to this count."""
        firings = max(start[species] - count, 0) / reaction.reactants[species]
        state = {s: max(start[s] + firings * by, 0) for s, by in reaction.change.items()}
        state = start | state | {species: count}
        changing = (x for x in model.reactions.values() if species in x.change)
        return sum(x.change[species] * evaluate(x.propensity, state) for x in changing)

    if drift(0) > 0:
        return drift(FEW) < 0
    return (start[species] or max(model.species.values())) < FEW
