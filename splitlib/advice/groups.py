"""Propose which reactions to split off."""

import math
from dataclasses import dataclass, replace

import numpy as np

from splitlib._checks import positive
from splitlib.advice import savings
from splitlib.engine import leap as leap_engine
from splitlib.engine import queue, work
from splitlib.engine.job import MAX_EVENTS, Job
from splitlib.methods import Leap, Split, Strang, reaction_id
from splitlib.network.reactions import Model
from splitlib.network.values import Initial, Parameters
from splitlib.sampling.arguments import make_job, path_count
from splitlib.sampling.blocks import ignore
from splitlib.sampling.moments import Floats

PILOT_STEPS = 8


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
    ``Lie(proposal.first)`` for the same groups with Lie's method.

    With `leap` it is the `Leap` whose paths take the least work. That may still be more than an
    exact path takes, which `choose_step` will say.

    The halves of a reversible reaction stay together. The other arguments are those of `simulate`.
    """
    t_end = positive(t_end, "t_end")
    job = make_job(model, t_end, None, None, seed, parameters, cap, max_events, initial)
    if leap:
        return best_leap(job, t_end / PILOT_STEPS, max(path_count(n), savings.PILOT_PATHS)).method
    return fast_and_slow(job.model, firings(job, path_count(n)))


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


def firings(job: Job, n: int) -> Floats:
    """Return how often each channel fires on an exact path, on average."""
    return np.mean([queue.firings(job, path) for path in range(n)], axis=0)


def by_reaction(model: Model, counts: Floats) -> dict[str, float]:
    """Add up the channels of each reversible reaction."""
    totals = dict.fromkeys(map(reaction_id, model.reactions), 0.0)
    for channel, count in zip(model.reactions, counts, strict=True):
        totals[reaction_id(channel)] += count
    return totals


@dataclass(frozen=True)
class Proposal:
    method: Leap
    cost: float
    """Of one fast path."""
    firings: Floats
    """Of each channel on one path, on average."""


def best_leap(exact: Job, h: float, n: int = savings.PILOT_PATHS) -> Proposal:
    """Let every reaction leap that safely can, then try leaving out those that gain little."""
    if not exact.model.reactions:
        raise ValueError("the model has no reactions, so none can leap")

    def pilot(method: Leap) -> tuple[float, Floats, float]:
        job = savings.with_step(exact, method, h).uncoupled()
        block, counted = leap_engine.census(job, range(n), ignore)
        return work.cost(job, block), counted / n, block.turns.mean()

    everything, counted, turns = pilot(Leap("*"))
    leaped, totals = (by_reaction(exact.model, x) for x in (counted[:, 1], counted.sum(axis=1)))
    per_firing = 1e-9 * (12 + 2 * len(exact.program.channels))
    best = Proposal(Leap(max(totals, key=totals.__getitem__)), math.inf, counted.sum(axis=1))
    tried = set()
    for least in 4, 1, 1 / 4, 1 / 16, 0:  # the leaped firings in a turn that earn a place
        group = tuple(r for r in leaped if leaped[r] > least * turns)
        left_out = sum(x for r, x in totals.items() if r not in group)
        if (
            group
            and group not in tried
            and left_out * per_firing <= min(best.cost, 1.5 * everything)
        ):
            tried.add(group)
            cost = pilot(Leap(group))[0]
            if cost < 0.95 * best.cost:  # a smaller group is the more accurate
                best = replace(best, method=Leap(group), cost=cost)
    return replace(best, cost=everything) if best.cost == math.inf else best
