"""How fine the step of a refined reference must be."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.integrate import trapezoid

from splitlib.core.checks import warn
from splitlib.core.engine.job import Job, SimulationError
from splitlib.core.sampling.arguments import twin
from splitlib.extensions.ode.course import Course
from splitlib.extensions.ode.field import Field
from splitlib.extensions.ode.mean_field import Whole

_MISSED, _MOST_STEPS = 0.02, 2**14
"""A reference may miss this share of a value's integral. With more steps it would take minutes."""


def resolving_step(job: Job) -> float:
    """Halve a job's step until the values that its jumps see stand for those of the whole step.

    A transient within the first half of a step is seen by no jump, however many runs agree. The
    solver of the rate equations does see it, so the steps' midpoints are held to its integrals.
    """
    h, span = job.schedule.h, job.times[-1] - job.start
    read = {key for r in job.model.reactions.values() for key in r.propensity.names()}
    if not span or read.isdisjoint(job.model.odes):
        return h
    first = replace(job.only(range(1)), times=job.times[-1:])
    course, steps = Course(Field(twin(first, Whole(), 1)), None), []
    unknowns = course.field.flow.unknowns
    held = [i for i, key in enumerate(unknowns) if key in read and key in job.model.odes]
    course.on_step = lambda time, x: steps.append([time, *abs(x[held])])
    with suppress(SimulationError):  # what it has seen by then must do
        course.follow()
    times, *values = np.reshape(steps, (-1, 1 + len(held))).T
    while len(times) > 1:
        middles = np.arange(job.start + h / 2, times[-1], h)
        sums = np.array([h * np.interp(middles, times, x).sum() for x in values])
        upto = np.minimum(times, job.start + h * len(middles))
        true = np.array([trapezoid(x, upto) for x in values])
        if not (missed := abs(sums - true) > _MISSED * true).any():
            break
        if span / h > _MOST_STEPS:
            warn(
                f"{unknowns[held[missed.argmax()]]!r} changes too briefly for even the refined "
                f"reference, at h={h:.3g}, so the errors may be far too small; shorten the run"
            )
            break
        h /= 2
    return h
