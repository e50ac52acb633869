"""The sample that gives an estimate, whose size must not bias it.

If a sample's own variance set its size, its mean would be biased. So each level is sampled in two
independent halves, and the first paths of each half decide how far the other goes on.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.methods import Method
from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.convergence import Summary
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.extensions.advice.controls import Controls, DropControls
from splitlib.extensions.advice.levels import Level
from splitlib.extensions.advice.plan import Plan, whole_lanes
from splitlib.extensions.advice.sampler import Sampler

_HARMFUL = 2.0
"""If controls need so many times the paths that plain sampling does, starting again is cheaper."""
_ROUNDING = 1e-11
"""The relative error of a long sum of equal values."""
_STILL_WORK = 1.0
"""The most work to spend on narrowing the error of a value that no path has changed."""
_FEW_CARRY, _FAR_OUT, _MANY_JUMPS = 1 / 20, 8, 4
"""A tail is heavy if one path has this share of the variance, and lies so many deviations out, and
so many times further than a known firing takes it, or than paths differ without their controls."""
_BEYOND = 10
"""The next path in such a tail may lie so many times further out."""
_TAIL_WORK, _TAIL_GROWTH = 1.0, 4
"""A sample with a heavy tail grows by this factor, up to this work or this factor of its own."""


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
    change: Floats
    """What one more path could do to each of its sums."""
    still: NDArray[np.bool_]
    """Where all the paths gave one value."""
    heavy: NDArray[np.bool_]
    """Where one path carries the variance, so that the error is not known."""


class Estimate(NamedTuple):
    """A sample, and how it was taken."""

    sample: Sample
    method: Method | None
    h: float
    summary: str
    settled: NDArray[np.bool_] | np.bool_ = np.True_
    """Where the bias of a mean is known to be within its error."""


def take_sample(sampler: Sampler, plan: Plan, seed: int) -> Sample:
    """Sample a plan. Start with half of what the pilot asks for, as it errs on the high side."""
    sampler.account.afford(cost := plan.cost())
    sizes = plan.sizes([level.variance / 2 for level in plan.levels])
    first, controls = plan.levels[0], plan.levels[0].controls
    sizes[0] = max(sizes[0], sampler.cheap_paths(first.cost, planned=cost))

    def change(x: Summary) -> Floats:
        least = sampler.variation.least_change(first.jumps, x.grain)
        least = np.maximum(least, first.downstream * ~_still([x], controls))
        return np.maximum(least, controls.excursions(x.exact))

    def run(half: int, i: int, paths: range) -> Summary:
        level = plan.levels[i].reseeded(another_seed(seed, 2 + 2 * i + half))
        return sampler.summarise(level, paths)

    halves = [[run(half, i, range(n // 2)) for i, n in enumerate(sizes)] for half in (0, 1)]
    costs = [(a.tally.work + b.tally.work) / n for a, b, n in zip(*halves, sizes, strict=True)]
    plan = Plan([replace(x, cost=cost) for x, cost in zip(plan.levels, costs, strict=True)])
    seen = [[sampler.worst_variance(x.moments) for x in half] for half in halves]
    _check_that_controls_pay(first, (seen[0][0] + seen[1][0]) / 2, sizes[0])
    fewest = [_fewest(sampler, change(x[0]), _still(x, controls), costs[0]) for x in halves]
    for half, own in enumerate(halves):
        wanted = plan.sizes(seen[1 - half])
        wanted[0] = max(wanted[0], fewest[1 - half])
        missing = [range(done // 2, n // 2) for done, n in zip(sizes, wanted, strict=True)]
        sampler.account.afford(plan.cost([len(paths) for paths in missing]))
        for i, paths in enumerate(missing):
            if paths:
                own[i] += run(half, i, paths)

    spare = max(_TAIL_WORK, _TAIL_GROWTH * sampler.account.spent)
    while True:
        totals = [a + b for a, b in zip(*halves, strict=True)]
        means = _means([x.moments for half in halves for x in half], controls.centre)
        most = change(totals[0])
        tails = _tails(sampler, totals[0].moments, np.maximum(most, means.sd))
        more = (_TAIL_GROWTH - 1) * totals[0].moments.n * costs[0]
        if not tails.any() or more > min(spare, sampler.account.left / 2):
            break
        spare -= more
        for half, own in enumerate(halves):
            own[0] += run(half, 0, range(own[0].moments.n, _TAIL_GROWTH * own[0].moments.n))

    counts, heavy = [x.moments.n for x in totals], (tails > 0) & totals[0].moments.heavy_tailed[0]
    means = with_one_more(means, np.maximum(most, _BEYOND * tails), counts[0])
    if counts[1:]:  # a pair that parts
        means = with_one_more(means, first.jumps, counts[1])
    variance = sampler.worst_variance(totals[0].moments)
    return Sample(means, counts, variance, most, _still(totals, controls), heavy)


def _tails(sampler: Sampler, moments: Moments, known: Floats) -> Floats:
    """Return how far out the furthest path lies where a tail is heavy, and 0 elsewhere."""
    share = moments.largest_share[0]
    furthest = np.sqrt(share * moments.squares[0])
    heavy = (share > max(_FEW_CARRY, _FAR_OUT**2 / moments.n)) & (furthest > _MANY_JUMPS * known)
    heavy &= sampler.variation.free
    return np.where(heavy & (spans(sampler, heavy) > _MANY_JUMPS * furthest), furthest, 0.0)


def with_one_more(means: Means, change: Floats, n: int) -> Means:
    """Raise the errors to what one more sample, that differs by `change`, would do to `n`."""
    return means._replace(
        mean_se=np.maximum(means.mean_se, change / n),
        sd_se=np.maximum(means.sd_se, np.hypot(means.sd, change / np.sqrt(n)) - means.sd),
    )


def spans(sampler: Sampler, still: NDArray[np.bool_]) -> Floats:
    """Return how far a path could be from a sample that never varied, and 0 for the others.

    One rare firing may set off any number of others, so only the observable's limits can tell.
    """
    variation = sampler.variation
    wanted = (still & variation.free).reshape(-1, len(sampler.observables))
    widths = [variation.span(i) if x.any() else 0 for i, x in enumerate(wanted.T)]
    return np.where(wanted, widths, 0.0).ravel()


def _still(levels: Sequence[Summary], controls: Controls) -> NDArray[np.bool_]:
    """Return where no path differed. A quantity that has a control did differ, in the pilot."""
    same = [np.sqrt(x.moments.variance) <= _ROUNDING * abs(x.moments.mean) for x in levels]
    still: NDArray[np.bool_] = np.all(same, axis=(0, 1))
    still[controls.columns[controls.slopes.any(axis=(1, 2))]] = False
    return still


def _fewest(sampler: Sampler, change: Floats, still: NDArray[np.bool_], cost: float) -> int:
    """Return the paths that bring the effect of one more within the goal."""
    unseen = np.nan_to_num(spans(sampler, still) / sampler.goal, posinf=0)
    affordable = unseen * cost <= min(_STILL_WORK, sampler.account.left / 2)
    return whole_lanes(max((change / sampler.goal).max(), (unseen * affordable).max()))


def _check_that_controls_pay(level: Level, variance: float, done: int) -> None:
    """A control can have rare, vast values that its pilot missed, and then only adds noise."""
    if level.job.weights and variance > _HARMFUL * max(level.plain_variance, done):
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
