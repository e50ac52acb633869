"""The kinds of sample that `estimate` takes, and what pilot paths tell of each."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from splitlib.core.engine import dispatch
from splitlib.core.engine.job import Block, Job
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.sampling.blocks import Workers, block_size
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.observables import Observed, grain, least_change, observe
from splitlib.extensions.advice.controls import MOST_VALUES, ControlledStudy, Controls, Scouts
from splitlib.extensions.advice.pilot import PATHS, halvings, spacing

FEWEST_CONTROLLED = 256
"""What a control leaves has long tails, so its error bar needs more paths than a plain one."""
_LOOKOUT_PATHS, _LOOKOUT_WORK = 4096, 0.05
"""A small sample can miss a rare, large outcome, so take this many paths if they cost no more."""


class TooMuchWork(ValueError):
    def __init__(self, needed: float, limit: float) -> None:
        super().__init__(
            f"that accuracy needs about {needed:.2g} units of work, each a second or so on one "
            f"core, and the limit is {limit:g}; ask for less, or raise max_work="
        )
        self.needed = needed


@dataclass(frozen=True)
class Level:
    """Samples of f on a job's paths, less f on their coupled twins if there is a `twin`."""

    job: Job
    twin: Job | None
    cost: float
    """Of one sample."""
    variance: float = math.nan
    """Of one sample, over the square of the requested error, at the worst time and observable."""
    unaided: float = 0.0
    """The same without the controls."""

    def reseeded(self, seed: int) -> "Level":
        twin = self.twin and replace(self.twin, seed=seed)
        return replace(self, job=replace(self.job, seed=seed), twin=twin)

    def size(self, variance: float) -> float:
        """Return the paths that bring a `variance` down to 1.

        Controls hide how rare outcomes are, not how large. With √unaided/2 paths, one that is as
        large as the deviation, and has been missed, is worth no more than two errors.
        """
        if not self.job.weights:
            return variance
        return max(variance, FEWEST_CONTROLLED, math.sqrt(self.unaided) / 2)


@dataclass
class Sampler:
    """Runs levels, and keeps the account of work. `goal` is the requested error of each mean."""

    observables: Observed
    goal: Floats
    workers: Workers
    max_work: float
    spent: float = 0.0
    warnings: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.least_change = np.full_like(self.goal, math.inf)
        """What a rare outcome does to each sample, at the least, over the requested error."""
        self.last_cost = math.nan
        """Of one sample in the last run."""
        self.last: Moments
        """Of the observables in the last run, without any twins."""
        self.controls: Controls

    def afford(self, cost: float) -> None:
        if self.spent + cost > self.max_work:
            raise TooMuchWork(self.spent + cost, self.max_work)

    def run(self, level: Level, paths: range) -> Moments:
        self.afford(cost := len(paths) * level.cost)
        if paths.stop > MAX_PATHS:
            raise ValueError(f"that standard error needs over {MAX_PATHS:,} paths; raise se=")
        twins = [level.twin] if level.twin else []
        study = ControlledStudy(level.job, twins, self.observables, self.controls)
        summary = study.run(paths, self.workers, pieces=_pieces(cost, len(paths)))
        self.spent, self.last_cost = self.spent + summary.work, summary.work / len(paths)
        self.warnings |= summary.warnings
        self._note(level.job, summary.grain)
        self.last = summary.exact
        return summary.moments

    def _note(self, job: Job, grains: Floats) -> None:
        change = least_change(self.observables, job, grains)
        self.least_change = np.minimum(self.least_change, change / self.goal)

    def _blocks(self, job: Job, paths: range, cost: float) -> list[Block]:
        """Run a few paths, and keep them whole."""
        self.afford(len(paths) * cost)
        engine, blocks = dispatch.engine_for(job), []
        size = block_size(len(paths), _pieces(len(paths) * cost, len(paths)), engine.granule, 1)
        self.workers.run(
            lambda x: partial(engine.run, job, x), paths, size, lambda _, x: blocks.append(x)
        )
        work = sum(block.work for block in blocks)
        self.spent, self.last_cost = self.spent + work, work / len(paths)
        return blocks

    def variances(self, moments: Moments) -> Floats:
        """Return each variance as in `Level.variance`, on the high side of its own uncertainty."""
        # The 2/n is for a normal law. A variance that rests on a few paths is less sure.
        margin = 1.05 + 2 * np.sqrt(np.maximum(2 / moments.n, moments.largest_share[0] / 8))
        return np.minimum(np.sqrt(margin * moments.variance[0]) / self.goal, 1e100) ** 2

    def worst_variance(self, moments: Moments) -> float:
        return float(self.variances(moments).max())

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

    def measured(self, level: Level, moments: Moments) -> Level:
        """Return the level with its variance and its cost, from the pilot paths that just ran."""
        while level.twin is None and (n := self._more_pilot_paths(moments)):
            moments += self.run(replace(level, cost=self.last_cost), range(moments.n, n))
        variance = self.worst_variance(moments)
        if level.twin is None:  # what never varied may yet do so, on one path in a few
            still = moments.variance[0] == 0
            variance = max(variance, 3 * float(self.least_change[still].max(initial=0)))
        return replace(level, variance=variance, cost=self.last_cost)

    def first_level(self, job: Job, cost: float, controlled: bool) -> Level:
        """Measure a job. If it may be `controlled`, fit the controls, and keep them if they pay."""
        scouting = _finely_sampled(job) if controlled else job
        states = np.concatenate([x.samples for x in self._blocks(scouting, range(PATHS), cost)])
        scouts = Scouts(job, scouting.times, states)
        f = observe(self.observables, job, range(PATHS), scouts.results if controlled else states)
        self._note(job, grain(f))
        self.controls = Controls.none(f.mean(axis=0).ravel())
        self.last_cost += dispatch.fixed_work(job) - dispatch.fixed_work(scouting)
        seen = Moments.of(self.controls.samples(f, None))
        plain = self.measured(Level(job, None, self.last_cost), seen)
        needs = self.variances(seen)
        wanted = np.argsort(-needs, kind="stable")[: (needs > FEWEST_CONTROLLED / 4).sum()]
        floor = max(FEWEST_CONTROLLED, self.lookout(plain.cost))
        set_up = 1e-7 * job.program.n_species**3  # of the adjoint
        if not controlled or (needs.max() - 1.5 * floor) * plain.cost < set_up:
            return plain
        weights = scouts.weights(self.observables, wanted, plain.cost / 2)
        aided = replace(plain, job=replace(job, weights=weights))
        return self._fit(aided, wanted[: weights.values.shape[2]], plain)

    def _fit(self, level: Level, columns: Any, plain: Level) -> Level:
        """Take ever more pilot paths, while they are a small part of those that will be needed."""
        job, blocks, n, size = level.job, [], 0, 2 * PATHS
        most = min(2048, MOST_VALUES // (len(job.times) * job.program.n_slots))
        while size >= 2 * n:
            blocks += self._blocks(job, range(PATHS + n, PATHS + size), level.cost)
            states = np.concatenate([x.samples for x in blocks])
            martingales = np.concatenate([x.martingales for x in blocks])
            f = observe(self.observables, job, range(PATHS, PATHS + size), states)
            self.controls = Controls.none(self.controls.centre).fitted(columns, f, martingales)
            left = Moments.of(self.controls.samples(f, martingales))
            affordable = self.max_work / 100 / level.cost
            n, size = size, 32 * int(min(self.worst_variance(left) / 24, most, affordable) / 32)
        unaided = self.worst_variance(Moments.of(self.controls.samples(f, None)))
        level = self.measured(replace(level, unaided=unaided), left)
        if level.size(level.variance) * level.cost < 0.8 * unaided * plain.cost:
            return level
        return replace(plain, variance=unaided)


def _pieces(cost: float, paths: int) -> int:
    """A block takes a millisecond or two to set up, so a short run is not divided."""
    return int(np.clip(cost / 0.05, 2, min(32, 2 + paths / 256))) if cost > 0.02 else 1


def _finely_sampled(job: Job) -> Job:
    """Add times that are evenly spaced, and some that crowd towards 0."""
    end = float(job.times[-1])
    unit = halvings(job.schedule.h or spacing(job.times) or end, end / 1024)[0]
    shares = np.append(np.linspace(0, 1, 65), np.geomspace(2**-10, 2**-4, 13))
    times = np.union1d(np.minimum(np.round(shares * end / unit) * unit, end), job.times)
    step = min(job.schedule.h, unit)
    return replace(job, times=times, schedule=replace(job.schedule, h=step))
