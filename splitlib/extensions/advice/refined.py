"""Means of a model that is too large for exact paths, from ever finer leaps.

Each refinement halves h and every limit of the leap's own rule, which often sets the real step.
The runs are independent. The bias that is left is taken to be half of the last change, or an eighth
of the one before if that is more. That is above the bias of a second-order method, and within two
errors of the bias of a first-order one.
"""

from dataclasses import replace

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import Split
from splitlib.core.sampling.arguments import another_seed
from splitlib.extensions.advice.levels import Sampler, TooMuchWork
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.plan import Plan
from splitlib.extensions.advice.sample import Found, Sample
from splitlib.extensions.leap import Leap
from splitlib.extensions.leap.memory import may_turn_back

NOISE = 0.5
"""The sampler's goal, as a share of the requested error. The rest is left for the bias."""
_FEWEST_RUNS, _MOST_RUNS = 3, 10


def refine(
    pilot: Pilot, sampler: Sampler, seed: int, method: Split | None, h: float | None
) -> Found:
    """The errors of the means include the bias that is left."""
    h = h or pilot.first_step
    if pilot.model.cell_dims or h is None:
        raise ValueError(
            'reference="refined" compares leaps, so it needs a well-mixed model, and times that '
            "are multiples of one step"
        )
    method = method or Leap("*")
    job = pilot.with_step(method, h).uncoupled()
    level = sampler.first_level(job, pilot.costs(method, h).fast, not may_turn_back(job.program))
    sampler.afford((2**_FEWEST_RUNS - 1) * Plan([level], level).cost() / 2)
    runs: list[Sample] = []
    for k in range(_MOST_RUNS):
        finer = replace(job.schedule, h=h / 2**k, detail=2.0**k)
        level = replace(level, job=replace(level.job, schedule=finer))
        sample = Sample(Plan([level], level), sampler, another_seed(seed, 8 * k))
        try:
            sample.take()
        except (TooMuchWork, SimulationError) as error:
            if len(runs) < _FEWEST_RUNS or getattr(error, "argument", "max_events") != "max_events":
                raise
            break
        runs.append(sample)
        level = replace(level, cost=2 * sampler.last_cost, variance=sample.variance)
        if len(runs) >= _FEWEST_RUNS:
            first, second, last = (run.means for run in runs[-3:])
            mean, sd = (
                np.maximum(abs(c - b) / 2, abs(b - a) / 8)
                for a, b, c in zip(first[::2], second[::2], last[::2], strict=True)
            )
            if settled := bool((mean <= np.sqrt(1 / NOISE**2 - 1) * sampler.goal).all()):
                break
    means = last._replace(mean_se=np.hypot(last.mean_se, mean), sd_se=np.hypot(last.sd_se, sd))
    h, n = h / 2 ** (len(runs) - 1), runs[-1].counts[0]
    aided = ", with control variates" if level.job.weights else ""
    outcome = "The means settled" if settled else "Refining did not settle the means"
    summary = (
        f"The reference is refined, not exact: {len(runs)} ever finer runs of {method!r}{aided}. "
        f"The last has {n:,} paths and h = {h:.10g}. {outcome}, and the errors include the bias "
        "that seems to be left."
    )
    return Found(means, method, h, [n], summary, settled)
