"""Propose which reactions to split off."""

import numpy as np

from splitlib.core.checks import positive
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Split, Strang
from splitlib.core.network import Initial, Model, Parameters, check_model
from splitlib.core.sampling.arguments import make_job, path_count
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.advice.pilot import PATHS, STEPS, Pilot, by_reaction


def propose_split(
    model: Model,
    t_end: float,
    *,
    leap: bool = False,
    n: int = 8,
    seed: int | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    max_events: int = MAX_EVENTS,
) -> Split:
    """Propose a split with the fast reactions first, from the firings of `n` pilot paths.

    By default it is a `Strang` split. The reactions are cut in two where the logarithms of their
    firing counts separate best, among the cuts that leave neither group nearly idle. Use
    ``Lie(proposal.first)`` for the same groups with Lie's method. The cut is by speed alone, and
    may be among the least accurate: notebook 13, "The error constant", ranks splits by accuracy.

    With `leap` it is the `Leap` whose paths take the least work. That may still be more than an
    exact path takes, which `choose_step` will say.

    The halves of a reversible reaction stay together. The other arguments are those of `simulate`.
    """
    t_end = positive(t_end, "t_end")
    check_model(model).refuse_odes("propose_split")
    pilot = Pilot(make_job(model, t_end, None, None, seed, parameters, cap, max_events, initial))
    if leap:
        return pilot.best_leap(t_end / STEPS, max(path_count(n), PATHS))
    return fast_and_slow(pilot.model, pilot.firings(path_count(n)))


def fast_and_slow(model: Model, firings: Floats) -> Strang:
    totals = by_reaction(model, firings)
    if len(totals) < 2:
        raise ValueError("a model needs at least two reactions for a split to be proposed")
    ranked = sorted(totals, key=lambda r: -totals[r])
    counts = np.array([totals[r] for r in ranked if totals[r]])
    logs = np.log(counts)
    between = [
        k * (len(logs) - k) * (logs[:k].mean() - logs[k:].mean()) ** 2
        for k in range(1, len(logs))
        if not is_idle(counts[k:].sum(), counts.sum())
    ]
    fast = set(ranked[: 1 + int(np.argmax(between or [0]))])
    return Strang([r for r in totals if r in fast])


def is_idle(firings: float, total: float) -> bool:
    """Whether a group with these firings on a path, out of a `total`, hardly ever fires."""
    return firings < min(10, total / 100) or firings < total / 10_000
