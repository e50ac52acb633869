"""Group a law's terms by their rate constants, which finds its brackets once they are gone.

Multiplied out, b(1 − u)X − dX has three terms. Each has just one of b and d, so those are its rate
constants, and the two terms with b belong together.
"""

from collections.abc import Collection, Iterator
from itertools import islice

from splitlib.files.net_rates.algebra import Polynomial

Terms = frozenset[tuple[int, ...]]
"""Some terms of a polynomial, each as the powers of its variables."""

_MAX_TRIES = 2000


def by_constant(polynomial: Polynomial, parameters: Collection[int]) -> list[Polynomial]:
    """Return the most parts that have a rate constant each, or none if there is no such cut.

    `parameters` are the numbers of the variables that might be rate constants. The terms that have
    none of them are a part too.
    """
    linear = [i for i in parameters if polynomial.degrees()[i] == 1]
    groups = list(dict.fromkeys(frozenset(x for x in polynomial if x[i]) for i in linear))
    named = frozenset().union(*groups)
    tries = islice(_cuts(named, groups), _MAX_TRIES)
    best = max((cut for cut in tries if cut is not None), key=len, default=None)
    if best is None:
        return []
    parts = [*best, frozenset(polynomial) - named]
    return [polynomial.ring({x: polynomial[x] for x in part}) for part in parts if part]


def _cuts(terms: Terms, groups: list[Terms]) -> Iterator[list[Terms] | None]:
    """Yield each way to cut `terms` into some of the `groups`, and None for each dead end."""
    if not terms:
        yield []
        return
    choices = [group for group in groups if min(terms) in group and group <= terms]
    if not choices:
        yield None
    for group in choices:
        for rest in _cuts(terms - group, groups):
            yield None if rest is None else [group, *rest]
