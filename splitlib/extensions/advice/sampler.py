"""Run the paths of a level, and keep the account of work."""

from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from splitlib.core.engine import dispatch
from splitlib.core.engine.job import Job, Tally
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.sampling.blocks import Workers, block_size
from splitlib.core.sampling.convergence import Summary
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.observables import Observed
from splitlib.extensions.advice.controls import ControlledStudy
from splitlib.extensions.advice.levels import Level
from splitlib.extensions.advice.variation import Variation

GRANULE = 64
"""Samples come in multiples of this, so that each half of one fills whole vectors of lanes."""
CHEAP_WORK, CHEAP_PATHS = 0.05, 4096
"""A small sample can miss a rare, large outcome, so take this many paths if they cost no more."""
_CHEAP_SHARE = 1 / 8
"""The most that those may take of the work that is left."""
_BLOCK_WORK, _BLOCK_PATHS, _MOST_BLOCKS = 0.05, 256, 32
"""A block takes a millisecond or two to set up, so it should have about this much to do."""
_UNDIVIDED = 0.02
"""A run with less work than this is one block."""
_TO_BLAME = 16
"""A refusal names the `Floor` if the work is at most so many times that of its paths."""


class TooMuchWork(ValueError):
    def __init__(self, needed: float, limit: float, why: str = "") -> None:
        super().__init__(
            f"that accuracy needs about {needed:.2g} units of work, each a second or so on one "
            f"core, and the limit is {limit:g}; ask for less, or raise max_work={why}"
        )
        self.needed = needed


class Floor(NamedTuple):
    """The reaction or event that needs the most paths, if one more is not to matter."""

    paths: float = 0.0
    cost: float = 0.0
    """Of one path."""
    cause: str = ""

    def __str__(self) -> str:
        return (
            f"On a single path, {self.cause} could change a value by {self.paths:.2g} times the "
            "error asked, so at least that many paths are needed."
        )


@dataclass
class Account:
    """The work that an estimate has spent, with the limit on it and any warnings of its paths."""

    limit: float
    spent: float = 0.0
    warnings: set[str] = field(default_factory=set)
    floor: Floor = field(default_factory=Floor)

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def afford(self, work: float) -> None:
        if work > self.left:
            to_blame = _TO_BLAME * self.floor.paths * self.floor.cost > work
            raise TooMuchWork(self.spent + work, self.limit, f". {self.floor}" * to_blame)

    def charge(self, done: Tally) -> None:
        self.spent += done.work
        self.warnings |= done.warnings


class PilotPaths(NamedTuple):
    """A few paths of a job, which are kept whole to make choices with."""

    job: Job
    states: Floats
    martingales: Floats | None
    cost: float
    """Of one path."""

    def at(self, times: Floats) -> Floats:
        """Return the states at some of the job's times."""
        return self.states[:, np.searchsorted(self.job.times, times)]


@dataclass(frozen=True)
class Sampler:
    """Runs paths on the `workers`, if the `account` can afford them."""

    variation: Variation
    goal: Floats
    """The requested error of each mean, by time and then by observable."""
    workers: Workers
    account: Account
    controlled: bool = True
    """Whether control variates may be tried."""

    @property
    def observables(self) -> Observed:
        return self.variation.observables

    def summarise(self, level: Level, paths: range) -> Summary:
        self.account.afford(work := len(paths) * level.cost)
        if paths.stop > MAX_PATHS:
            raise ValueError(f"that standard error needs over {MAX_PATHS:,} paths; raise se=")
        twins = [level.twin] if level.twin else []
        study = ControlledStudy(level.job, twins, self.observables, level.controls)
        summary = study.run(paths, self.workers, pieces=_pieces(work, len(paths)))
        self.account.charge(summary.tally)
        return summary

    def keep(self, job: Job, paths: range, cost: float) -> PilotPaths:
        """Run paths that are expected to `cost` so much each."""
        self.account.afford(work := len(paths) * cost)
        engine = dispatch.compiled_engine(job)
        size = block_size(len(paths), _pieces(work, len(paths)), engine, 1)
        blocks = dict(self.workers.run(lambda x: partial(engine.run, job, x), paths, size)).values()
        self.account.charge(tally := reduce(Tally.plus, (x.tally for x in blocks)))
        states = np.concatenate([x.samples for x in blocks])
        sums = [x.martingales for x in blocks if x.martingales is not None]
        martingales = np.concatenate(sums) if sums else None
        return PilotPaths(job, states, martingales, tally.work / len(paths))

    def variances(self, moments: Moments) -> Floats:
        """Return each variance as in `Level`, two of its own standard errors on the high side."""
        # The 2/n is for a normal law. A variance that rests on a few paths is less sure.
        relative_error = np.sqrt(np.maximum(2 / moments.n, moments.largest_share[0] / 8))
        deviation = np.sqrt((1.05 + 2 * relative_error) * moments.variance[0])
        return np.minimum(deviation / self.goal, 1e100) ** 2  # which cannot overflow

    def worst_variance(self, moments: Moments) -> float:
        return float(self.variances(moments).max())

    def cheap_paths(self, cost: float, planned: float = 0.0) -> int:
        """Return how many paths of this cost to take at the least, beside some `planned` work."""
        spare = min(CHEAP_WORK, _CHEAP_SHARE * (self.account.left - planned))
        return int(min(CHEAP_PATHS, spare / cost)) // GRANULE * GRANULE


def _pieces(work: float, paths: int) -> int:
    if work <= _UNDIVIDED:
        return 1
    return int(np.clip(work / _BLOCK_WORK, 2, min(_MOST_BLOCKS, 2 + paths / _BLOCK_PATHS)))
