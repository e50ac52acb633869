"""The values that can multiply, and so may grow back from next to nothing.

For these, an error that is small beside a molecule can decide when they return. So they are
followed relatively. `rate_equations` does that for every value, but `Hybrid` could not afford to.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Set

import numpy as np

from splitlib.core.network import TIME, Expr, Model, Reaction, formula, name, number
from splitlib.core.network.forms import is_linear, parts, reachable, vanishes
from splitlib.extensions.ode.cancellation import cancels
from splitlib.extensions.ode.means import at_means

DEEPEST = 1e-100
"""They are followed down to this size. Each further factor of ten would cost up to 40 steps."""
SMALL = 1e-30
"""Below this size no value is promised. `rate_equations` follows the other values down to it."""


def lost(key: str) -> tuple[str, str]:
    """Return the cause and the advice for a value that returns from below where it was followed."""
    return (
        f"{key!r} may grow back from below what the solver can follow,",
        ". So few molecules would have died out: keep its reactions exact, give it a source, "
        "or end the run sooner",
    )


def doubt_of(key: str) -> str:
    """Return the slot for how far a value may be off, since it or what seeded it was lost."""
    return f"(doubt {key})"


def passed_doubt(value: Expr, growing: Set[str]) -> Expr:
    """Return the doubt of what an event assigns. Unequal weights keep a ratio's from cancelling."""
    mean, read = at_means(value), enumerate((s for s in value.names() if s in growing), 1)
    far = {s: formula(f"x + {k} * abs(doubt)", x=name(s), doubt=name(doubt_of(s))) for k, s in read}
    return formula("abs(b - a) if abs(b - a) < inf else 1", a=mean, b=mean.substitute(far))


def followed(model: Model, flowing: Collection[Reaction], tested: Set[str]) -> set[str]:
    """Return the values that the flow or an event can amplify, and all that can seed them.

    A plain decay counts too if it is `tested` against zero, which it must not seem to reach.
    """
    found, seeds = multiplying(model, flowing), defaultdict[str, set[str]](set)
    losses = defaultdict(list, {key: [x] for key, x in model.odes.items()})
    for key, x in model.odes.items():
        seeds[key] |= drivers(x.substitute({key: number(0)}))
    for reaction in flowing:
        needs = drivers(reaction.propensity)
        for s, by in reaction.change.items():
            if by < 0:
                losses[s].append(reaction.propensity)
            elif s not in needs:
                seeds[s] |= needs
    for key, x in (pair for event in model.events.values() for pair in event.assignments.items()):
        found |= drivers(x) if vanishes(x.substitute({key: number(0)})) else drivers(x) - {key}
    found = set(reachable(found, seeds.__getitem__))
    decaying = tested & losses.keys()
    return found | {key for key in decaying if all(_is_first_order(x, key) for x in losses[key])}


def _is_first_order(rate: Expr, key: str) -> bool:
    return is_linear(rate, {key}) and vanishes(rate.substitute({key: number(0)}))


def multiplying(model: Model, reactions: Iterable[Reaction]) -> set[str]:
    """Return those on a cycle that gains molecules or has an ODE, or whose ODE may amplify them."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    reactions, place = list(reactions), {s: i for i, s in enumerate({*model.species, *model.odes})}
    needs = [place.keys() & drivers(x.propensity) for x in reactions]
    makes = [{s: by for s, by in x.change.items() if by > 0 or s in x.drawn} for x in reactions]
    links = [
        (a, b) for needed, made in zip(needs, makes, strict=True) for a in needed for b in made
    ]
    sources = {key: drivers(x.substitute({key: number(0)})) for key, x in model.odes.items()}
    feeds = [(a, key) for key in sources for a in place.keys() & sources[key]]
    ends = np.array([(place[a], place[b]) for a, b in links + feeds], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(place),) * 2)
    _, components = csgraph.connected_components(graph, connection="strong")
    cycle = dict(zip(place, components, strict=True))
    bound = [Counter(x.reactants) for x in reactions if sum(x.reactants.values()) > 1]
    gaining = {cycle[a] for a, b in feeds if cycle[a] == cycle[b]}
    for reaction, needed, made in zip(reactions, needs, makes, strict=True):
        for a in needed:
            own = {s: by or np.inf for s, by in made.items() if cycle[s] == cycle[a]}
            taken = max(-reaction.change.get(a, 0), 0)
            if sum(own.values()) > taken and not (taken and own in bound):  # as a complex parts
                gaining.add(cycle[a])
    varying = {TIME.value, *model.species, *model.variables}
    found = {s for s in place if cycle[s] in gaining}
    for key, x in model.odes.items():
        may_turn = (varying - {key}).intersection(x.names())
        is_proportional = vanishes(x.substitute({key: number(0)}))
        hides_its_sign = any(cancels(part, [key]) for part in parts(x))
        if _rises_with(x, key) or hides_its_sign or (is_proportional and may_turn):
            found.add(key)
    return found


def _rises_with(rate: Expr, key: str, is_negated: bool = False) -> bool:
    """Whether some term with `key` as a factor is written with a plus sign."""
    if rate.op == "name":
        return rate.value == key and not is_negated
    if rate.op == "mul":
        negated = [x for x in rate.args if x.op == "neg" and key not in x.names()]
        is_negated ^= len(negated) % 2 == 1
    is_negated ^= rate.op == "neg"
    return key in drivers(rate) and any(_rises_with(x, key, is_negated) for x in rate.args)


def drivers(rate: Expr) -> set[str]:
    """Return the names that a rate may rise from zero with.

    Those in divisors, exponents and conditions count only if it cancels without them.
    """
    if vanishes(rate):
        return set()
    if rate.op in ("div", "pow"):
        return drivers(rate.args[0])
    if rate.op == "name":
        return {rate.value}
    values = [*rate.args[1::2], rate.args[-1]] if rate.op == "if" else rate.args
    found = set().union(*map(drivers, values))
    others = {*rate.names()} - found if rate.op == "add" else ()
    return found | {key for key in others if cancels(rate, [key])}
