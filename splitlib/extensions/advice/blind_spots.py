"""Two ways in which ever finer leaps can agree and yet be wrong, and a guard against each."""

import numpy as np

from splitlib.core.engine.job import Job, thinned
from splitlib.core.network import TIME, Expr, evaluate
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Function
from splitlib.core.sampling.readings import named_values

_PROBES, _DEEPEST = 2048, 24
"""A rate is probed at so many random times, on scales down to so many halvings of the step."""
_WIDESPREAD = 0.98
"""A bend at fewer probes than this quantile sees is a pulse or a step, at which a leap stops."""
_SMOOTH = 2.5
"""Once a step resolves a rate, halving it divides the rate's bend by about 4, and by over this."""
_OVERLAP = 2.0
"""Runs whose counts lie within so many deviations of each other meet the same thresholds."""
_ABRUPT = {*COMPARISONS, "floor", "ceil", "trunc", "min", "max", "abs", "if", "and", "or", "not"}


def resolving_step(job: Job, states: Floats, tolerance: float) -> float:
    """Halve a job's step until it resolves each ripple that is over a relative `tolerance`.

    A leap reads a rate at two points in a step, and all halvings may keep in step with a ripple.
    """
    rng, h, end = np.random.default_rng(0), job.schedule.h, job.times[-1]
    path, time = (rng.integers(size, size=_PROBES) for size in states.shape[:2])
    values = named_values(job, range(len(states)), states[path, time], job.times[time])
    widths = h / 2 ** np.arange(_DEEPEST + 1)[:, None] * rng.uniform(0.5, 1, _PROBES)
    starts = rng.random(_PROBES) * (end - widths)
    values[TIME.value] = starts + widths * np.reshape([0, 0.5, 1], (3, 1, 1))
    halvings = 0
    for name in thinned(job.model):
        rates = evaluate(job.model.reactions[name].propensity, values)
        first, middle, last = np.nan_to_num(rates, posinf=0, neginf=0)
        bends = np.quantile(abs(first - 2 * middle + last), _WIDESPREAD, axis=1)
        matters = bends[:-1] > max(tolerance, 1e-12) * abs(middle).mean()
        unresolved = np.flatnonzero(matters & (bends[:-1] < _SMOOTH * bends[1:]))
        halvings = max(halvings, unresolved.max(initial=-1) + 1)
    return h / 2**halvings


def is_abrupt(f: Expr | Function) -> bool:
    """Whether an observable can be blind to an error in the counts, as a threshold is."""
    return not isinstance(f, Expr) or f.op in _ABRUPT or any(map(is_abrupt, f.args))


def overlap(job: Job, earlier: Floats, later: Floats) -> bool:
    """Whether the counts of two runs' paths lie among each other, at every time."""
    a, b = (states[..., : job.program.n_species] for states in (earlier, later))
    deviation = np.sqrt((a.var(axis=0, ddof=1) + b.var(axis=0, ddof=1)) / 2)
    return bool((abs(a.mean(axis=0) - b.mean(axis=0)) <= _OVERLAP * deviation).all())
