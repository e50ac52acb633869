"""Means of a model that is too large for exact paths, from ever finer leaps.

Each refinement halves every step that the leap takes, whether h, its own rule or an alarm sets it.
The runs are independent, and each fits controls of its own. The bias that is left is taken to be
half of the last change, or an eighth of the one before if that is more. That is above the bias of
a second-order method, and within two errors of the bias of a first-order one.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.job import Job, SimulationError, smooth_reactions
from splitlib.core.methods import Method
from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.sampling.observables import observe
from splitlib.extensions.advice import blind_spots
from splitlib.extensions.advice.choice import Trial
from splitlib.extensions.advice.pilot import PATHS, Pilot
from splitlib.extensions.advice.plan import Plan
from splitlib.extensions.advice.sample import Estimate, Means, Sample, take_sample
from splitlib.extensions.advice.sampler import Sampler, TooMuchWork
from splitlib.extensions.advice.survey import Survey
from splitlib.extensions.leap import Leap

_FEWEST_RUNS, _MOST_RUNS = 3, 12
"""The bias is judged from two changes. Each run costs twice the one before."""
_SEEDS_IN_A_RUN = 8
"""More than `take_sample` uses, so that no two runs share their noise."""


class _Run(NamedTuple):
    sample: Sample
    job: Job
    states: Floats
    """Of its first paths."""


class Refinement:
    """Independent runs of one leap, at ever finer steps."""

    def __init__(
        self, pilot: Pilot, sampler: Sampler, method: Method | None, h: float | None
    ) -> None:
        h = h or pilot.first_step
        if pilot.model.cell_dims or h is None:
            raise ValueError(
                'reference="refined" compares leaps, so it needs a well-mixed model, and times '
                "that are multiples of one step"
            )
        self.pilot, self.method, self.h = pilot, method or Leap("*"), h
        # Most of the error is left for the bias, and for the noise in the worst of many changes.
        self.goal = sampler.goal
        self.sampler = replace(sampler, goal=self.goal / math.sqrt(4 + math.log(len(self.goal))))
        self._cost = pilot.costs(self.method, h).fast
        self._survey = Survey(self.sampler, self._job(h), self._cost)

    def settle(self) -> Estimate:
        """Refine until the errors, with the bias that is left, meet the goal."""
        h, runs, settled = self._first_step(), list[_Run](), np.zeros(len(self.goal), bool)
        while not settled.all() and len(runs) < _MOST_RUNS:
            detail = 2.0 ** len(runs)
            try:
                runs.append(self._run(h, detail, number=len(runs)))
            except (TooMuchWork, SimulationError) as error:
                too_long = isinstance(error, TooMuchWork) or error.argument == "max_events"
                if len(runs) < _FEWEST_RUNS or not too_long:
                    raise
                break
            if len(runs) >= _FEWEST_RUNS:
                means = _with_bias(*(run.sample.means for run in runs[-3:]))
                settled = (means.mean_se <= self.goal) & self._can_tell(*runs[-2:])
                settled |= ~self.sampler.variation.free
        job, n = runs[-1].job, runs[-1].sample.counts[0]
        h /= 2.0 ** (len(runs) - 1)
        controlled = ", with control variates" if job.weights else ""
        outcome = "The means settled, and the errors include the bias that seems to be left."
        if not settled.all():
            outcome = (
                f"Refining did not settle {(~settled).sum()} of the {len(settled)} means, so "
                "their errors are NaN; raise se=, or max_work= and max_events=."
            )
        summary = (
            f"The reference is refined, not exact: {len(runs)} ever finer runs of {self.method!r}"
            f"{controlled}. The last has {n:,} paths and h = {h:.10g}. {outcome}"
        )
        return Estimate(runs[-1].sample._replace(means=means), self.method, h, summary, settled)

    def trials(self, steps: Iterable[float], bias: Floats, risk: float) -> Iterator[Trial]:
        """If the means settle, test each step against them. Test k may err with chance risk/2ᵏ."""
        if not (found := self.settle()).settled.all():
            return
        reference = found.sample.means
        for k, h in enumerate(steps, 1):
            sample = self._run(h, detail=1.0, number=_MOST_RUNS + k).sample
            error = abs(sample.means.mean - reference.mean) / bias
            se = np.hypot(sample.means.mean_se, reference.mean_se) / bias
            upper = float((error - NormalDist().inv_cdf(risk / 2**k) * se).max())
            if upper <= 1:
                verdict = "confirmed"
            else:
                verdict = "too large" if (error - RESOLVED * se).max() > 1 else "undecided"
            seed, worst = self._seed(_MOST_RUNS + k), float(error.max())
            yield Trial(h, sample.counts[0], math.nan, math.nan, verdict, seed, worst, upper)

    def _seed(self, number: int) -> int:
        return another_seed(self.sampler.variation.job.seed, _SEEDS_IN_A_RUN * number)

    def _job(self, h: float, detail: float = 1.0) -> Job:
        assert isinstance(self.method, Leap)
        return self.pilot.with_step(self.method.finer(detail), h).uncoupled()

    def _first_step(self) -> float:
        job, paths = self._job(self.h), self._survey.paths
        if not smooth_reactions(job.model):
            return self.h
        f = observe(self.sampler.observables, job, range(PATHS), paths.at(job.times))
        tolerance = float((self.sampler.goal / (abs(f.mean(axis=0)).ravel() + self.goal)).min())
        fine = replace(job, times=paths.job.times)
        return blind_spots.resolving_step(fine, paths.states, tolerance)

    def _run(self, h: float, detail: float, number: int) -> _Run:
        sampler, job = self.sampler, self._job(h, detail)
        first = sampler.keep(job, range(PATHS), self._cost * detail)
        level = self._survey.level(job, first.states, first.cost)
        plan = Plan([level])
        if number == 0:  # each run costs twice the last, and takes about half of what is planned
            sampler.account.afford((2**_FEWEST_RUNS - 1) * plan.cost() / 2)
        return _Run(take_sample(sampler, plan, self._seed(number)), level.job, first.states)

    def _can_tell(self, earlier: _Run, last: _Run) -> NDArray[np.bool_]:
        """Whether the change in each mean would show a bias, if there were one."""
        job, functions = last.job, self.sampler.observables.values()
        free = self.sampler.variation.free.reshape(len(job.times), -1)
        blind = free & last.sample.still.reshape(free.shape)
        thresholds, clear = blind_spots.thresholds(job.model), []
        for f, still in zip(functions, blind.T, strict=True):
            read = job.model.species if still.any() else blind_spots.read_abruptly(job.model, f)
            species = thresholds.union(read)
            clear.append(blind_spots.overlap(job, species, earlier.states, last.states))
        return np.tile(clear, len(job.times))


def _with_bias(first: Means, second: Means, last: Means) -> Means:
    def error(a: Floats, b: Floats, c: Floats, se: Floats) -> Floats:
        return np.hypot(se, np.maximum(abs(c - b) / 2, abs(b - a) / 8))

    return last._replace(
        mean_se=error(first.mean, second.mean, last.mean, last.mean_se),
        sd_se=error(first.sd, second.sd, last.sd, last.sd_se),
    )
