"""Refuse a hybrid in which a jump loses its firings, since the flow leaves it only a fraction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine import failures
from splitlib.core.engine.job import SimulationError
from splitlib.core.network import number
from splitlib.core.network.forms import vanishes
from splitlib.core.sampling.live import Paths
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.flow import flow_of

_FEW_FIRINGS, _FORGIVEN = 0.25, 0.1
"""A jump may lose so many firings to the flow, and each that it makes forgives this much more. A
reactant that rises from zero to ten molecules or more loses under 0.05 on its way. Since the
worst path decides, a mean of repeated doses is refused when it is some 3% too low."""
_LEFT_OVER, _OF_THE_FIRINGS = 1.5, 0.01
"""A jump that has stalled may leave about its last molecule, plus this share of its firings."""
_LAST_MOLECULE, _REGROWN = 1, 10
"""A species that is spared so many deaths would have died out, and at so many molecules is back."""

Counts = list[NDArray[Any]]


def counts_of(paths: Paths) -> Iterator[Counts]:
    """For each of the `starved`, yield the firings made, those lost, and the reactant left."""
    flow, slots, place = flow_of(paths.model), paths.ensemble.slots, paths.ensemble.job.slots
    for (reaction, species, _), total in zip(flow.starved, flow.totals, strict=True):
        yield [paths.firings[reaction], slots[:, place[total]], paths[species]]


def check_starved(paths: Paths, before: list[Counts]) -> None:
    """Refuse a jump that waits for a whole molecule, while the fraction drives other reactions.

    The firings since those `before` the step forgive past losses, but never later ones. So a slow
    start is made up for, and only an output time is judged. Live paths may be read at any step.
    Nothing makes up for a death that was withheld from a species that then multiplies.
    """
    flow, times = flow_of(paths.model), paths.ensemble.job.times
    is_read = paths.time >= times[-1] or paths.time == times[times.searchsorted(paths.time)]
    counts = zip(flow.starved, before, counts_of(paths), strict=True)
    for (reaction, species, is_death), then, now in counts:
        (firings, lost, left), (had_fired, had_lost, had_left) = now, then
        allowed = _FEW_FIRINGS + _OF_THE_FIRINGS * firings + np.minimum(firings, _LEFT_OVER)
        if (is_losing := lost > np.maximum(had_lost, _FEW_FIRINGS)).any():
            is_last = is_losing & (_supply(paths, reaction, species) <= allowed)
            gone = np.maximum(had_left - left, 0)  # a last molecule that lingers is not lost yet
            np.minimum(lost, had_lost + gone, out=lost, where=is_last)
        lost[:] = np.maximum(lost - _FORGIVEN * (firings - had_fired), 0)
        is_revived = (lost > _LAST_MOLECULE) & (left > _REGROWN)
        for row in np.flatnonzero(is_revived if is_death else (lost > allowed) & is_read):
            raise path_failure(
                paths,
                row,
                f"reaction {reaction!r} cannot fire, since the flow keeps {species!r} below the "
                "whole molecules that it takes,",
                f". Let {reaction!r} flow too, or keep the reactions of {species!r} exact",
            )


def _supply(paths: Paths, reaction: str, species: str) -> Floats:
    """Return about how many molecules of a species the other reactions could still bring to one.

    What that one gives back, as it does an enzyme, never runs out. Nor does an ODE with a source.
    """
    model = flow_of(paths.model).original
    others, most, before = dict(model.reactions), {s: paths[s] for s in model.species}, None
    endless = [s for s, by in others.pop(reaction).change.items() if by > 0]
    endless += [s for s, x in model.odes.items() if not vanishes(x.substitute({s: number(0)}))]
    most |= {s: np.full(len(paths), np.inf) for s in endless}
    while (total := np.array(list(most.values()))).tobytes() != before:
        before = total.tobytes()
        for change in (x.change for x in others.values()):
            limit = np.min([most[s] for s in change if change[s] < 0], axis=0, initial=np.inf)
            most |= {s: np.maximum(most[s], limit) for s in change if change[s] >= 0}
    return most[species]


def path_failure(paths: Paths, row: np.intp, cause: str, advice: str) -> SimulationError:
    path, time = paths.ensemble.paths[row], paths.ensemble.state.column("time")[row]
    at = failures.Position(path, path, time, 0, paths.ensemble.slots[row], np.empty(0))
    return failures.failure(paths.ensemble.job, cause, at, advice)
