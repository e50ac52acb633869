"""The plan of `estimate`: what to sample, and how much of it, as judged from pilot paths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from splitlib.core.engine.job import Job
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.methods import DIFFUSION, Split, Strang
from splitlib.core.network.expression import Expr
from splitlib.core.sampling.convergence import Study
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.observables import Function
from splitlib.extensions.advice.choice import WORTHWHILE
from splitlib.extensions.advice.ladder import halvings, spacing
from splitlib.extensions.advice.pilot import STEPS, Costs, Pilot

_PILOT = 16
_LOOKOUT_PATHS, _LOOKOUT_WORK = 4096, 0.05
"""A small sample can miss a rare, large outcome, so take this many paths if they cost no more."""


@dataclass(frozen=True)
class Level:
    """Samples of f on a job's paths, less f on their coupled twins if there is a `twin`."""

    job: Job
    twin: Job | None
    cost: float
    """Of one sample."""
    variance: float = math.nan
    """Of one sample, over the square of the requested error, at the worst time and observable."""

    def reseeded(self, seed: int) -> "Level":
        twin = self.twin and replace(self.twin, seed=seed)
        return replace(self, job=replace(self.job, seed=seed), twin=twin)


@dataclass
class Sampler:
    """Runs levels, and keeps the account of work. `goal` is the requested error of each mean."""

    observables: Mapping[str, Expr | Function]
    goal: Floats
    how: tuple[int, Any, bool]
    max_work: float
    spent: float = 0.0
    overruled: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.least_change = np.full_like(self.goal, math.inf)
        """What a rare outcome does to each sample, at the least, over the requested error."""
        self.last_cost = math.nan
        """Of one sample in the last run."""
        self.last: Moments
        """Of the observables in the last run, without any twins."""

    def afford(self, cost: float) -> None:
        if (needed := self.spent + cost) > self.max_work:
            raise ValueError(
                f"that standard error needs about {needed:.2g} units of work, each a second or so "
                f"on one core, and the limit is {self.max_work:g}; ask for a larger se=, or raise "
                "max_work="
            )

    def run(self, level: Level, paths: range) -> Moments:
        self.afford(cost := len(paths) * level.cost)
        if paths.stop > MAX_PATHS:
            raise ValueError(f"that standard error needs over {MAX_PATHS:,} paths; raise se=")
        study = Study(level.job, [level.twin] if level.twin else [], self.observables)
        # A block takes a millisecond or two to set up, so a short run is not divided.
        pieces = int(np.clip(cost / 0.05, 2, min(32, 2 + len(paths) / 256))) if cost > 0.02 else 1
        summary = study.run(paths, *self.how, pieces=pieces)
        self.spent, self.last_cost = self.spent + summary.work, summary.work / len(paths)
        self.overruled |= summary.overruled
        self.least_change = np.minimum(self.least_change, study.least_change(summary) / self.goal)
        self.last = summary.exact
        if level.twin is None:
            return summary.exact
        twin_less_exact = summary.moments.columns(slice(len(level.job.times) + 1, None))
        return replace(twin_less_exact, mean=-twin_less_exact.mean)

    def worst_variance(self, moments: Moments) -> float:
        """Return a `Level.variance`, on the high side of its own uncertainty."""
        # The 2/n is for a normal law. A variance that rests on a few paths is less sure.
        margin = 1.05 + 2 * np.sqrt(np.maximum(2 / moments.n, moments.largest_share[0] / 8))
        return min(float((np.sqrt(margin * moments.variance[0]) / self.goal).max()), 1e100) ** 2

    def lookout(self, cost: float, planned: float = 0.0) -> int:
        """Return how many paths of this cost to take at the least, beside some `planned` work."""
        spare = min(_LOOKOUT_WORK, (self.max_work - self.spent - planned) / 8)
        return int(min(_LOOKOUT_PATHS, spare / cost)) // 64 * 64

    def _more_pilot_paths(self, moments: Moments) -> int:
        """Return a larger size for a pilot that is small, or that rests on one rare outcome."""
        lookout = self.lookout(self.last_cost)
        if self.worst_variance(moments) < lookout and 2 * moments.n <= lookout:
            return lookout
        matters = np.sqrt(moments.variance[0]) > self.goal
        cheap = moments.n * self.last_cost <= min(_LOOKOUT_WORK, (self.max_work - self.spent) / 32)
        return 4 * moments.n if cheap and (moments.heavy_tailed[0] & matters).any() else 0

    def measured(self, level: Level, n: int) -> Level:
        """Return the level with its variance and its cost, from pilot paths."""
        moments = self.run(level, range(n))
        while level.twin is None and (n := self._more_pilot_paths(moments)):
            moments += self.run(replace(level, cost=self.last_cost), range(moments.n, n))
        variance = self.worst_variance(moments)
        if level.twin is None:  # what never varied may yet do so, on one path in a few
            still = moments.variance[0] == 0
            variance = max(variance, 3 * float(self.least_change[still].max(initial=0)))
        return replace(level, variance=variance, cost=self.last_cost)


@dataclass(frozen=True)
class Plan:
    """One level of exact paths; or a level of fast paths, and one of pairs."""

    levels: Sequence[Level]
    plain: Level | None = None
    """Beside two levels, the exact paths that would meet the request alone."""
    method: Split | None = None
    h: float = 0.0
    fewest_pairs: float = 0.0
    reason: str = ""
    """Why the paths are plain exact ones."""

    def sizes(self, variances: Sequence[float]) -> list[int]:
        """Return the samples that each level needs, for the least work in all."""
        if len(variances) == 1:
            return [_whole_lanes(variances[0])]
        (fast, pairs), (v0, v1) = self.levels, variances
        v1 += 0.75 * self.fewest_pairs / 4  # as if the fewest pairs had parted three more times
        ratio = math.sqrt(v0 * fast.cost / pairs.cost)
        # With too few pairs, a rare parting of the two paths could hide a bias of over one error.
        fewest = max(math.sqrt(v0) / 2.5, self.fewest_pairs)
        n1 = _whole_lanes(max(1.05 * v1 + math.sqrt(v1) * ratio, fewest), 2 * _PILOT)
        return [_whole_lanes(v0 / (1 - v1 / n1)), n1]

    def cost(self, sizes: Sequence[int] | None = None) -> float:
        sizes = sizes or self.sizes([level.variance for level in self.levels])
        return sum(n * level.cost for n, level in zip(sizes, self.levels, strict=True))

    def summary(self, counts: Sequence[int], spent: float, variance: float) -> str:
        """Say what was done. `variance` is that which the first level turned out to have."""
        surprise = variance > max(2 * self.levels[0].variance, 64)
        if self.plain is None:
            reason = f"in the pilot it seemed that {self.reason}" if surprise else self.reason
            return f"Plain exact sampling of {counts[0]:,} paths, since {reason}."
        plain_cost = Plan([self.plain]).cost([_whole_lanes(variance)] if surprise else None)
        return (
            f"{counts[0]:,} fast paths of {self.method!r} with h = {self.h:.10g}, corrected by "
            f"{counts[1]:,} coupled pairs. Plain exact sampling would be about "
            f"{float(f'{plain_cost / spent:.2g}'):,g} times the work."
        )


def _whole_lanes(n: float, least: int = 64) -> int:
    """Round up so that each half of a sample fills whole vectors of lanes."""
    return least if n <= least else 64 * math.ceil(min(n, 1e300) / 64)


def make_plan(exact: Job, sampler: Sampler, method: Split | None, h: float | None) -> Plan:
    """Choose between plain exact sampling and two levels, and for those, a method and a step."""
    model, largest = exact.model, h or spacing(exact.times)
    pilot = Pilot(exact)
    if largest is None or not model.reactions:
        reason = (
            "no step divides the times" if exact.times[-1] and model.reactions else "nothing fires"
        )
        return _plain(pilot, sampler, reason)
    step = h or halvings(largest, min(largest, 2 * pilot.end / STEPS))[0]
    if model.cell_dims:
        method = method or Strang([DIFFUSION])
        if not model.hops or not pilot.has_fast_form(method):
            return _plain(pilot, sampler, "the fast split does not apply")
    elif pilot.events > exact.max_events:
        raise ValueError(
            f"an exact path has about {pilot.events:.2g} events, which is past max_events=, and "
            "only exact paths can remove the bias; raise it, or simulate with Leap"
        )
    method = method or pilot.best_leap(step)
    costs = pilot.costs(method, step)
    if costs.saving < WORTHWHILE:
        return _plain(pilot, sampler, "fast paths would cost about as much, or more")
    fast = Level(pilot.with_step(method, step).uncoupled(), None, costs.fast)
    fast = sampler.measured(fast, 8 * _PILOT)
    # The further the request is from cheap, the more the pilot may look around.
    more = int(min(fast.variance / 20, 4096, sampler.max_work / 100 / fast.cost))
    fast = sampler.measured(fast, more) if more > 16 * _PILOT else fast
    plain = Plan([replace(fast, job=exact, cost=costs.exact)])
    fewest_pairs = 4 * float(sampler.least_change.max())

    def two_levels(h: float, costs: Costs, variance: float) -> Plan:
        twin = pilot.with_step(method, h)
        pairs = Level(exact, twin, costs.pair, variance)
        levels = replace(fast, job=twin.uncoupled(), cost=costs.fast), pairs
        return Plan(levels, plain.levels[0], method, h, fewest_pairs)

    def with_pairs(plan: Plan) -> Plan:
        n = _PILOT * max(1, min(16, int(plan.cost() / 50 / (_PILOT * costs.pair))))
        return replace(plan, levels=[plan.levels[0], sampler.measured(plan.levels[1], n)])

    hoped = two_levels(step, costs, 0.0)
    if plain.cost() < hoped.cost() + _PILOT * costs.pair:
        return replace(plain, reason="so few are needed that coupled pairs would cost more")
    sampler.afford(hoped.cost())
    best = with_pairs(hoped)
    of_exact = sampler.worst_variance(sampler.last)
    if 0 < of_exact < fast.variance / 2 and best.levels[1].variance > fast.variance / 16:
        plain = Plan([replace(plain.levels[0], variance=of_exact)])  # the fast paths vary too much
    while h is None and best.h > step / 256:
        # Halving the step can at best quarter the variance of a pair. Try it if that would pay.
        smaller = pilot.costs(method, best.h / 2)
        hoped = two_levels(best.h / 2, smaller, best.levels[1].variance / 4)
        if hoped.cost() + 2 * _PILOT * smaller.pair > min(best.cost(), 4 * plain.cost()):
            break
        found = with_pairs(hoped)
        if found.cost() > best.cost():
            break
        best = found
    if best.cost() > plain.cost():
        return replace(plain, reason="fast paths part too soon from their exact twins to save work")
    return replace(best, plain=plain.levels[0])


def _plain(pilot: Pilot, sampler: Sampler, reason: str) -> Plan:
    return Plan([sampler.measured(Level(pilot.exact, None, pilot.work), 2 * _PILOT)], reason=reason)
