"""The sample that gives an estimate, whose size must not bias it.

If a sample's own variance set its size, its mean would be biased. So each level is sampled in two
independent halves, and the first paths of each half decide how far the other goes on.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.convergence import Summary
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.extensions.advice.controls import DropControls
from splitlib.extensions.advice.levels import Level
from splitlib.extensions.advice.plan import Plan
from splitlib.extensions.advice.sampler import Sampler

_HARMFUL = 2.0
"""If controls need so many times the paths that plain sampling does, starting again is cheaper."""


class Means(NamedTuple):
    """For each time and observable."""

    mean: Floats
    mean_se: Floats
    sd: Floats
    sd_se: Floats


class Sample(NamedTuple):
    means: Means
    counts: list[int]
    """The paths, and then any pairs."""
    variance: float
    """Of the first level, as in `Level`."""


def take_sample(sampler: Sampler, plan: Plan, seed: int) -> Sample:
    """Start with half of what the pilot asks for, since it errs on the high side."""
    sampler.account.afford(cost := plan.cost())
    sizes = plan.sizes([level.variance / 2 for level in plan.levels])
    sizes[0] = max(sizes[0], sampler.lookout(plan.levels[0].cost, planned=cost))

    def run(half: int, i: int, paths: range) -> Summary:
        level = plan.levels[i].reseeded(another_seed(seed, 2 + 2 * i + half))
        return sampler.summarise(level, paths)

    halves = [[run(half, i, range(n // 2)) for i, n in enumerate(sizes)] for half in (0, 1)]
    costs = [(a.tally.work + b.tally.work) / n for a, b, n in zip(*halves, sizes, strict=True)]
    plan = Plan([replace(x, cost=cost) for x, cost in zip(plan.levels, costs, strict=True)])
    seen = [[sampler.worst_variance(x.moments) for x in half] for half in halves]
    _check_that_controls_pay(plan.levels[0], (seen[0][0] + seen[1][0]) / 2, sizes[0])
    for half, own in enumerate(halves):
        wanted = plan.sizes(seen[1 - half])
        missing = [range(done // 2, n // 2) for done, n in zip(sizes, wanted, strict=True)]
        sampler.account.afford(plan.cost([len(paths) for paths in missing]))
        for i, paths in enumerate(missing):
            if paths:
                own[i] += run(half, i, paths)

    totals = [a + b for a, b in zip(*halves, strict=True)]
    controls = plan.levels[0].controls
    controls.check(totals[0].exact)
    return Sample(
        means=_means([x.moments for half in halves for x in half], controls.centre),
        counts=[x.moments.n for x in totals],
        variance=sampler.worst_variance(totals[0].moments),
    )


def _check_that_controls_pay(level: Level, variance: float, done: int) -> None:
    """A control can have rare, vast values that its pilot missed, and then only adds noise."""
    if level.job.weights and variance > _HARMFUL * max(level.unaided, done):
        raise DropControls("rare paths gave them more variance than they took away")


def _means(parts: Sequence[Moments], centre: Floats) -> Means:
    """Add the levels and average the halves. The error of the deviation is the delta method's."""
    mean, square = np.sum([x.mean for x in parts], axis=0) / 2
    mean_noise, square_noise = np.sum([x.standard_error**2 for x in parts], axis=0) / 4
    shared_noise = np.sum([x.covariance[0, 1] for x in parts], axis=0) / 4
    offset = mean - centre
    sd = np.sqrt(np.maximum(square - offset**2 + mean_noise, 0))
    variance_noise = square_noise - 4 * offset * shared_noise + 4 * offset**2 * mean_noise
    variance_se = np.sqrt(np.maximum(variance_noise, 0))
    sd_se = variance_se / np.maximum(2 * sd, np.sqrt(variance_se) + 1e-300)
    return Means(mean, np.sqrt(mean_noise), sd, sd_se)
