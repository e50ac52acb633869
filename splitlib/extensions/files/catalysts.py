"""What a network loses when some species start at zero, and nothing can make them."""

from collections.abc import Set
from graphlib import CycleError, TopologicalSorter

from splitlib.core.network import Model, Reaction, number
from splitlib.core.network.forms import vanishes


def irreplaceable(model: Model, species: Set[str]) -> list[str]:
    """Return those of some species that would never appear, if they all started at zero."""
    absent = _never_made(model, _present(model) - species) if species else set()
    return [s for s in model.species if s in species and s in absent]


def lost_with(model: Model, zeroed: Set[str]) -> list[str]:
    """Return those of the `zeroed` species that never appear, if a catalyst is lost with them.

    A catalyst sets a rate without being used up, or comes back as an enzyme does from its complex.
    """
    if not zeroed:
        return []
    present = _present(model)
    absent = _never_made(model, present - zeroed)
    absent_anyway = _never_made(model, present | zeroed)
    lost = absent - absent_anyway
    leads_to = {s: set[str]() for s in lost}
    for reaction in _possible(model, absent_anyway):
        for s in lost.intersection(reaction.propensity.names()):
            leads_to[s] |= _made(reaction) | ({s} - reaction.change.keys())
    for s in lost.intersection(key for rate in model.odes.values() for key in rate.names()):
        leads_to[s].add(s)
    try:
        TopologicalSorter(leads_to).prepare()
    except CycleError:
        return [s for s in model.species if s in zeroed and leads_to.get(s)]
    return []


def _present(model: Model) -> set[str]:
    return {s for s, n in model.species.items() if n} | model.assigned


def _never_made(model: Model, present: Set[str]) -> set[str]:
    absent = set(model.species) - present
    while made := absent & {s for reaction in _possible(model, absent) for s in _made(reaction)}:
        absent -= made
    return absent


def _possible(model: Model, absent: Set[str]) -> list[Reaction]:
    """Return the reactions that may fire without the `absent` species."""
    zeros = dict.fromkeys(absent, number(0))
    return [
        reaction
        for reaction in model.reactions.values()
        if not any(by < 0 and s in absent for s, by in reaction.change.items())
        and not vanishes(reaction.propensity.substitute(zeros))
    ]


def _made(reaction: Reaction) -> set[str]:
    return {s for s, by in reaction.change.items() if by > 0}
