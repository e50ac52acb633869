"""The values that can multiply, and so may grow back from next to nothing.

For these, an error that is small beside a molecule can decide when they return. So the solvers
follow them relatively, far further down than other values.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from splitlib.core.network import TIME, Expr, Model, Reaction, number
from splitlib.core.network.forms import vanishes

DEEPEST = 1e-30
"""They are followed down to this size. Each further factor of ten would cost up to 40 steps."""


def lost(key: str) -> tuple[str, str]:
    """Return the cause and the advice for a value that returns from below that."""
    return (
        f"{key!r} grows back from below what the solver can follow,",
        ". So few molecules would have died out: keep its reactions exact, or give it a source",
    )


def multiplying(model: Model, reactions: Iterable[Reaction]) -> set[str]:
    """Return those on a cycle of reactions that gains molecules, or whose ODE is proportional."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    reactions, place = list(reactions), {s: i for i, s in enumerate(model.species)}
    needs = [[s for s in x.propensity.names() if _needs(x.propensity, s)] for x in reactions]
    makes = [{s: by for s, by in x.change.items() if by > 0 or s in x.drawn} for x in reactions]
    links = [
        (place[a], place[b])
        for needed, made in zip(needs, makes, strict=True)
        for a in place.keys() & needed
        for b in made
    ]
    ends = tuple(np.array(links, int).reshape(-1, 2).T)
    graph = coo_array((np.ones(len(links)), ends), shape=(len(place),) * 2)
    _, components = csgraph.connected_components(graph, connection="strong")
    cycle = dict(zip(place, components, strict=True))
    bound = [Counter(x.reactants) for x in reactions if sum(x.reactants.values()) > 1]
    gaining = set()
    for reaction, needed, made in zip(reactions, needs, makes, strict=True):
        for a in place.keys() & needed:
            own = {s: by or np.inf for s, by in made.items() if cycle[s] == cycle[a]}
            taken = max(-reaction.change.get(a, 0), 0)
            if sum(own.values()) > taken and not (taken and own in bound):  # as a complex parts
                gaining.add(cycle[a])
    varying = {TIME.value, *model.species, *model.variables}
    return {s for s in place if cycle[s] in gaining} | {
        key for key, x in model.odes.items() if _needs(x, key) and (varying - {key}) & {*x.names()}
    }


def _needs(rate: Expr, key: str) -> bool:
    return vanishes(rate.substitute({key: number(0)}))
