"""Propose which reactions to split off."""

import numpy as np

from splitlib._checks import positive
from splitlib.engine import queue
from splitlib.engine.job import MAX_EVENTS
from splitlib.methods import Strang, reaction_id
from splitlib.network.reactions import Model
from splitlib.network.values import Initial, Parameters
from splitlib.sampling.arguments import make_job, path_count


def propose_split(
    model: Model,
    t_end: float,
    *,
    n: int = 8,
    seed: int | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    max_events: int = MAX_EVENTS,
) -> Strang:
    """Propose a split with the fast reactions first, from the firings of `n` exact paths.

    The reactions are cut in two where the logarithms of their firing counts separate best (the
    largest variance between the groups). The halves of a reversible reaction stay together.
    Use ``Lie(proposal.first)`` for the same groups with Lie's method.
    """
    job = make_job(
        model, positive(t_end, "t_end"), None, None, seed, parameters, cap, max_events, initial
    )
    firings = sum(queue.firings(job, path) for path in range(path_count(n)))
    totals = dict.fromkeys(map(reaction_id, model.reactions), 0)
    if len(totals) < 2:
        raise ValueError("a model needs at least two reactions for a split to be proposed")
    for channel, count in zip(model.reactions, np.asarray(firings), strict=True):
        totals[reaction_id(channel)] += count
    ranked = sorted(totals, key=lambda r: -totals[r])
    logs = np.log([totals[r] for r in ranked if totals[r]])
    between = [
        k * (len(logs) - k) * (logs[:k].mean() - logs[k:].mean()) ** 2 for k in range(1, len(logs))
    ]
    fast = set(ranked[: 1 + int(np.argmax(between or [0]))])
    return Strang([r for r in totals if r in fast])
