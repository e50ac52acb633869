"""The plan of `estimate`, for the least work; and the sample, whose size must not bias it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from splitlib.core.engine import dispatch
from splitlib.core.methods import DIFFUSION, Split, Strang
from splitlib.core.output import two_digits
from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.extensions.advice.choice import WORTHWHILE
from splitlib.extensions.advice.levels import Level, Sampler
from splitlib.extensions.advice.pilot import PATHS, Pilot
from splitlib.extensions.leap.memory import may_turn_back

_SEARCH = 8 * PATHS
"""About what it costs to find a leap and to try it, in exact paths."""


@dataclass(frozen=True)
class Plan:
    """One level of paths; or a level of fast paths, and one of pairs."""

    levels: Sequence[Level]
    plain: Level
    """The exact paths that would meet the request alone."""
    method: Split | None = None
    h: float = 0.0
    fewest_pairs: float = 0.0
    reason: str = ""
    """Why the paths are exact ones."""

    def sizes(self, variances: Sequence[float]) -> list[int]:
        """Return the samples that each level needs, for the least work in all."""
        if len(variances) == 1:
            return [_whole_lanes(self.levels[0].size(variances[0]))]
        (fast, pairs), (v0, v1) = self.levels, variances
        v1 += 0.75 * self.fewest_pairs / 4  # as if the fewest pairs had parted three more times
        ratio = math.sqrt(v0 * fast.cost / pairs.cost)
        # With too few pairs, a rare parting of the two paths could hide a bias of over one error.
        fewest = max(math.sqrt(max(v0, fast.unaided)) / 2.5, self.fewest_pairs)
        n1 = _whole_lanes(max(1.05 * v1 + math.sqrt(v1) * ratio, fewest), 2 * PATHS)
        return [_whole_lanes(fast.size(v0 / (1 - v1 / n1))), n1]

    def cost(self, sizes: Sequence[int] | None = None) -> float:
        sizes = sizes or self.sizes([level.variance for level in self.levels])
        return sum(n * level.cost for n, level in zip(sizes, self.levels, strict=True))

    def summary(self, counts: Sequence[int], spent: float, variance: float, plain: float) -> str:
        """Say what was done.

        The first level turned out to have this `variance`, and f itself the variance `plain`.
        """
        aided = self.levels[0].job.weights is not None
        if self.method:
            text = (
                f"{counts[0]:,} fast paths of {self.method!r} with h = {self.h:.10g}, corrected by "
                f"{counts[1]:,} coupled pairs."
            )
        else:
            surprise = variance > max(2 * self.levels[0].variance, 64)
            reason = f"in the pilot it seemed that {self.reason}" if surprise else self.reason
            kind = "Exact" if aided else "Plain exact"
            text = f"{kind} sampling of {counts[0]:,} paths, since {reason}."
        if aided:
            cut = plain / max(variance, 1e-300)
            by = two_digits(cut) if cut < 1e6 else "over a million"
            text += f" Control variates divided the variance by {by}."
        if aided or self.method:
            saving = two_digits(_whole_lanes(plain) * self.plain.cost / spent)
            text += f" Plain exact sampling would be about {saving} times the work."
        return text


def _whole_lanes(n: float, least: int = 64) -> int:
    """Round up so that each half of a sample fills whole vectors of lanes."""
    return least if n <= least else 64 * math.ceil(min(n, 1e300) / 64)


def make_plan(pilot: Pilot, sampler: Sampler, method: Split | None, h: float | None) -> Plan:
    """Choose between exact paths and two levels, and for those, a method and a step."""
    exact, model, step = pilot.exact, pilot.model, h or pilot.first_step
    moves = bool(model.reactions and pilot.end)
    level = sampler.first_level(exact, pilot.work, controlled=moves and not model.cell_dims)
    plain = replace(level, cost=pilot.work)

    def alone(reason: str) -> Plan:
        return Plan([level], plain, reason=reason)

    if not moves or step is None:
        return alone("no step divides the times" if moves else "nothing fires")
    fewest_pairs = 4 * float(sampler.least_change.max())
    too_few = alone("so few are needed that coupled pairs would cost more")
    # What a control leaves has long tails, so a few pilot paths tend to understate it.
    exact_cost = too_few.cost(too_few.sizes([level.variance * (3 if level.job.weights else 1)]))
    pairs_alone = max(math.sqrt(max(level.variance, level.unaided)) / 2.5, fewest_pairs, 2 * PATHS)
    if not (method or h) and exact_cost < (2 * pairs_alone + _SEARCH) * level.cost:
        return too_few
    if model.cell_dims:
        method = method or Strang([DIFFUSION])
        if not model.hops or not pilot.has_fast_form(method):
            return alone("the fast split does not apply")
    method = method or pilot.best_leap(step, budget=exact_cost / 16)
    if pilot.costs(method, step).saving < WORTHWHILE:
        return alone("fast paths would cost about as much, or more")
    # A step that is taken back would take its noise with it.
    weights = None if may_turn_back(exact.program) else level.job.weights
    exact = replace(exact, weights=weights)
    ledger = dispatch.fixed_work(exact) - dispatch.fixed_work(pilot.exact)
    variance = level.variance if weights else max(level.variance, level.unaided)

    def two_levels(h: float, variances: Sequence[float]) -> Plan:
        costs, twin = pilot.costs(method, h), replace(pilot.with_step(method, h), weights=weights)
        fast = Level(twin.uncoupled(), None, costs.fast + ledger, variances[0], level.unaided)
        pairs = Level(exact, twin, costs.pair + 2 * ledger, variances[1])
        return Plan([fast, pairs], plain, method, h, fewest_pairs)

    def measured(plan: Plan) -> Plan:
        """The further the request is from cheap, the more the pilot may look around."""
        spare = min(plan.cost(), sampler.max_work) / 100
        sizes = [PATHS * max(1, min(64, int(spare / (PATHS * x.cost)))) for x in plan.levels]
        sizes[0] = max(sizes[0], 4 * PATHS)
        fast, pairs = plan.levels
        fast = sampler.measured(fast, sampler.run(fast, range(sizes[0])))
        # Twins that stay close differ less than their controls do, so try the pairs both ways.
        bare = replace(pairs, job=pilot.exact, twin=pilot.with_step(method, plan.h))
        found: list[Level] = []
        for x in [bare, pairs] if weights else [bare]:
            if not found or found[0].variance > 2 * PATHS:
                found.append(sampler.measured(x, sampler.run(x, range(sizes[1]))))
        return replace(plan, levels=[fast, min(found, key=lambda x: x.variance)])

    hoped = two_levels(step, [variance, 0.0])
    if exact_cost < hoped.cost() + PATHS * hoped.levels[1].cost:
        return too_few
    sampler.afford(hoped.cost())
    best = measured(hoped)
    while h is None and best.h > step / 256:
        # Halving the step can at best quarter the variance of a pair. Try it if that would pay.
        fast, pairs = best.levels
        hoped = two_levels(best.h / 2, [min(variance, fast.variance), pairs.variance / 4])
        if hoped.cost() + 2 * PATHS * pairs.cost > min(best.cost(), 4 * exact_cost):
            break
        found = measured(hoped)
        if found.cost() > best.cost():
            break
        best = found
    if WORTHWHILE * best.cost() > exact_cost:
        return alone("fast paths part too soon from their exact twins to save work")
    return best


class Means(NamedTuple):
    """For each time and observable."""

    mean: Floats
    mean_se: Floats
    sd: Floats
    sd_se: Floats


class Found(NamedTuple):
    """What either reference gives to `estimate`."""

    means: Means
    method: Split | None
    h: float
    counts: list[int]
    """The paths, and then any pairs."""
    summary: str
    settled: bool = True


class Sample:
    """If a sample's own variance set its size, its mean would be biased. So each level is sampled
    in two independent halves, and the first paths of each half decide how far the other goes on.
    """

    def __init__(self, plan: Plan, sampler: Sampler, seed: int) -> None:
        self.plan, self.sampler, self.seed = plan, sampler, seed
        self.halves: tuple[dict[int, Moments], dict[int, Moments]] = {}, {}
        """What each half has seen of each level."""

    def take(self) -> None:
        """Start with half of what the pilot asks for, since it errs on the high side."""
        self.sampler.afford(cost := self.plan.cost())
        sizes = self.plan.sizes([level.variance / 2 for level in self.plan.levels])
        sizes[0] = max(sizes[0], self.sampler.lookout(self.plan.levels[0].cost, cost))
        for half in 0, 1:
            self._extend(half, sizes)
        seen = [list(map(self.sampler.worst_variance, half.values())) for half in self.halves]
        for half in 0, 1:
            sizes = self.plan.sizes(seen[1 - half])
            self.sampler.afford(self.plan.cost(list(map(len, self._missing(half, sizes)))))
            self._extend(half, sizes)

    @property
    def means(self) -> Means:
        """The error of the deviation is the delta method's."""
        parts = [x for half in self.halves for x in half.values()]
        mean, square = np.sum([x.mean for x in parts], axis=0) / 2
        noise = np.sum([x.standard_error**2 for x in parts], axis=0) / 4
        shared = np.sum([x.products[1] / (x.n * (x.n - 1)) for x in parts], axis=0) / 4
        offset = mean - self.sampler.controls.centre
        sd = np.sqrt(np.maximum(square - offset**2 + noise[0], 0))
        error = np.sqrt(np.maximum(noise[1] - 4 * offset * shared + 4 * offset**2 * noise[0], 0))
        sd_se = error / np.maximum(2 * sd, np.sqrt(error) + 1e-300)
        return Means(mean, np.sqrt(noise[0]), sd, sd_se)

    @property
    def counts(self) -> list[int]:
        """The paths on each level."""
        first, second = self.halves
        return [first[i].n + second[i].n for i in first]

    @property
    def variance(self) -> float:
        """Of the first level, as in `Level.variance`."""
        first, second = self.halves
        return self.sampler.worst_variance(first[0] + second[0])

    def _missing(self, half: int, sizes: Sequence[int]) -> list[range]:
        """Return the paths that a half lacks on each level, if both together have these sizes."""
        seen = self.halves[half]
        return [range(seen[i].n if i in seen else 0, n // 2) for i, n in enumerate(sizes)]

    def _extend(self, half: int, sizes: Sequence[int]) -> None:
        seen, levels = self.halves[half], list(self.plan.levels)
        for i, paths in enumerate(self._missing(half, sizes)):
            if paths:
                level = levels[i].reseeded(another_seed(self.seed, 2 + 2 * i + half))
                moments = self.sampler.run(level, paths)
                seen[i] = seen[i] + moments if i in seen else moments
                levels[i] = replace(levels[i], cost=self.sampler.last_cost)
        self.plan = replace(self.plan, levels=levels)
