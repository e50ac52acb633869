"""The reactions and events that stay exact, where what they read is no longer whole."""

from collections.abc import Container, Iterable, Mapping, Set
from dataclasses import replace

from splitlib.core.network import Expr, Reaction, apply, formula, name, number
from splitlib.core.network.forms import holds_a_difference, reachable, rebuilt


def kept_whole(reactions: Iterable[Reaction], real: Set[str]) -> set[str]:
    """Return the `real` species of which jumps take only whole molecules.

    A jump that also changes a whole count must, and so must its rivals, or they would starve it.
    """
    jumps = [(taken(x, real), x) for x in reactions]
    first = {s for own, x in jumps if x.drawn or not x.change.keys() <= real for s in own}
    return set(reachable(first, lambda s: (key for own, _ in jumps if s in own for key in own)))


def on_real_values(reaction: Reaction, real: Set[str], whole: Set[str]) -> Reaction:
    """A jump waits for reactants that are kept `whole`. Its rate need only be valid at counts."""
    rate, needs = _valid_between_counts(reaction.propensity, real), taken(reaction, real)
    if needs and whole.isdisjoint(needs):
        return _in_part(replace(reaction, propensity=rate), needs)
    for s, n in needs.items():
        rate = formula("w if x >= n else 0", w=rate, x=name(s), n=number(n))
    return replace(reaction, propensity=rate, drawn=with_fractions(reaction.drawn, real))


def _in_part(reaction: Reaction, needs: Mapping[str, int]) -> Reaction:
    """Take a fraction of the last molecule that a jump needs for the chance that it is there.

    The jump fires as if it were, and makes that share of its change. So a rate of first order
    keeps its mean, and no fraction is stranded.
    """
    values = {s: {"x": name(s), "n": number(n)} for s, n in needs.items()}
    rate = reaction.propensity.substitute({s: formula("max(x, n)", **values[s]) for s in needs})
    share = apply("mul", *(formula("min(x - (n - 1), 1)", **values[s]) for s in needs))
    made = {s: number(by) for s, by in reaction.change.items() if by > 0}
    drawn = {s: apply("mul", n, share) for s, n in made.items()}
    for s in needs:
        rate = formula("w if x > n - 1 else 0", w=rate, **values[s])
        drawn[s] = formula("n - min(n * share, x)", share=share, **values[s])  # which it gives back
    return Reaction(needs, {}, rate, drawn)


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
