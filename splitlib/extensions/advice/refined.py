"""Means of a model that is too large for exact paths, from ever finer leaps.

Each refinement halves h and every limit of the leap's own rule, which often sets the real step.
The runs are independent. The bias that is left is taken to be half of the last change, or an eighth
of the one before if that is more. That is above the bias of a second-order method, and within two
errors of the bias of a first-order one.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import Split
from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.extensions.advice.choice import Trial
from splitlib.extensions.advice.levels import Sampler, TooMuchWork
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.plan import Found, Means, Plan, Sample
from splitlib.extensions.leap import Leap
from splitlib.extensions.leap.memory import may_turn_back

_FEWEST_RUNS, _MOST_RUNS = 3, 10


class Refinement:
    """Independent runs of one leap, which share their control variates."""

    def __init__(
        self, pilot: Pilot, sampler: Sampler, seed: int, method: Split | None, h: float | None
    ) -> None:
        h = h or pilot.first_step
        if pilot.model.cell_dims or h is None:
            raise ValueError(
                'reference="refined" compares leaps, so it needs a well-mixed model, and times '
                "that are multiples of one step"
            )
        self.sampler, self.seed, self.method, self.h = sampler, seed, method or Leap("*"), h
        # Most of the error is left for the bias, and for the noise in the worst of many changes.
        self.goal, self.runs = sampler.goal, 0
        sampler.goal = self.goal / math.sqrt(4 + math.log(len(self.goal)))
        job, cost = pilot.with_step(self.method, h).uncoupled(), pilot.costs(self.method, h).fast
        self.level = sampler.first_level(job, cost, controlled=not may_turn_back(job.program))

    def run(self, h: float, detail: float) -> Sample:
        job = replace(self.level.job, schedule=replace(self.level.job.schedule, h=h, detail=detail))
        level = replace(self.level, job=job, cost=self.level.cost * detail)
        sample = Sample(Plan([level], level), self.sampler, another_seed(self.seed, 8 * self.runs))
        self.runs += 1
        sample.take()
        self.level = replace(self.level, variance=sample.variance)
        return sample

    def settle(self) -> Found:
        """Refine until the errors, with the bias that is left, meet the goal."""
        first_run = Plan([self.level], self.level).cost()
        self.sampler.afford((2**_FEWEST_RUNS - 1) * first_run / 2)
        runs: list[Sample] = []
        settled = False
        while not settled and len(runs) < _MOST_RUNS:
            try:
                runs.append(self.run(self.h / 2 ** len(runs), 2.0 ** len(runs)))
            except (TooMuchWork, SimulationError) as error:
                too_long = isinstance(error, TooMuchWork) or error.argument == "max_events"
                if len(runs) < _FEWEST_RUNS or not too_long:
                    raise
                break
            if len(runs) >= _FEWEST_RUNS:
                means = _with_bias(*(run.means for run in runs[-3:]))
                settled = bool((means.mean_se <= self.goal).all())
        h, n = self.h / 2 ** (len(runs) - 1), runs[-1].counts[0]
        aided = ", with control variates" if self.level.job.weights else ""
        outcome = "The means settled" if settled else "Refining did not settle the means"
        summary = (
            f"The reference is refined, not exact: {len(runs)} ever finer runs of "
            f"{self.method!r}{aided}. The last has {n:,} paths and h = {h:.10g}. {outcome}, and "
            "the errors include the bias that seems to be left."
        )
        return Found(means, self.method, h, [n], summary, settled)

    def trials(
        self, reference: Means, steps: Iterable[float], bias: Floats, risk: float
    ) -> Iterator[Trial]:
        """Test each step once, on fresh noise. Test number k may err with probability risk/2ᵏ."""
        for k, h in enumerate(steps, 1):
            sample = self.run(h, 1.0)
            error = abs(sample.means.mean - reference.mean) / bias
            se = np.hypot(sample.means.mean_se, reference.mean_se) / bias
            upper = float((error - NormalDist().inv_cdf(risk / 2**k) * se).max())
            verdict = "too large" if (error - RESOLVED * se).max() > 1 else "undecided"
            verdict, worst = "confirmed" if upper <= 1 else verdict, float(error.max())
            yield Trial(h, sample.counts[0], math.nan, math.nan, verdict, sample.seed, worst, upper)


def _with_bias(first: Means, second: Means, last: Means) -> Means:
    def error(a: Floats, b: Floats, c: Floats, se: Floats) -> Floats:
        return np.hypot(se, np.maximum(abs(c - b) / 2, abs(b - a) / 8))

    return last._replace(
        mean_se=error(first.mean, second.mean, last.mean, last.mean_se),
        sd_se=error(first.sd, second.sd, last.sd, last.sd_se),
    )
