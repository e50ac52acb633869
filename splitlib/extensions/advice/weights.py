"""The weights of a control variate: how much of a firing is still felt at the end.

A firing of channel r at time s moves f(X(T)) by about λ(s)·ν_r, where λ solves the adjoint of the
rate equations: −λ′ = Jᵀλ and λ(T) = ∇f. Here J and ∇f are taken along a few pilot paths, so no
equation need be solved, and events need no care. Poor weights cost variance, never bias. The
idea is that of Henderson and Glynn, Math. Oper. Res. 27 (2002), 253–271.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from splitlib.core.engine.job import Job
from splitlib.core.engine.ledger import Weights
from splitlib.core.network import Expr
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Observed, observe
from splitlib.extensions.advice.ladders import halvings, spacing
from splitlib.extensions.advice.sampler import PilotPaths

MOST_VALUES = 2**22
"""In a table of weights, so that it stays within the caches."""
_DENSEST = 8
"""The knots for each doubling of the time that is left. More would gain little."""
_OVERFLOWN = 1e50
"""An adjoint that has grown past this explains nothing, and its weights are left out."""


def finely_sampled(job: Job) -> Job:
    """Return a job for pilot paths, with evenly spaced times, and some that crowd towards 0."""
    end = float(job.times[-1])
    if not end:
        return job
    unit = halvings(job.schedule.h or spacing(job.times) or end, end / 1024)[0]
    shares = np.append(np.linspace(0, 1, 65), np.geomspace(2**-10, 2**-4, 13))
    times = np.union1d(np.minimum(np.round(shares * end / unit) * unit, end), job.times)
    step = min(job.schedule.h, unit)
    return replace(job, times=times, schedule=replace(job.schedule, h=step))


def adjoint_weights(
    job: Job, paths: PilotPaths, observables: Observed, wanted: NDArray[np.int64], work: float
) -> Weights:
    """Return weights for the first of the `wanted` quantities, and as many others as fit.

    Quantities are numbered by time and then by observable. A path may spend `work` on them.
    The pilot `paths` are the job's, finely sampled.
    """
    changes, times = job.program.changes(), paths.job.times
    rates = {name: reaction.propensity for name, reaction in job.model.reactions.items()}
    channels, reactants, slopes = _slopes(rates, paths.job, paths.states)
    fastest = (abs(slopes) * abs(changes[channels, reactants])).max(initial=0)
    density = _DENSEST
    while True:
        when, which = np.divmod(wanted, len(observables))
        ends = job.times[when]
        knots = _knots(np.unique(ends), fastest, density)
        shape = len(knots), len(changes), len(wanted)
        fits = np.prod(shape) <= MOST_VALUES
        if density > 1 and not (fits and Weights.work(*shape) <= work):
            density //= 2
        elif not fits and len(wanted) > 1:
            wanted = wanted[: len(wanted) // 2]
        else:
            break

    observed, species, end_slopes = _slopes(observables, job, paths.at(job.times))
    pair, quantity = np.nonzero(observed[:, None] == which)
    gradients = np.zeros((job.program.n_species, len(wanted)))
    gradients[species[pair], quantity] = end_slopes[when[quantity], pair]

    values, adjoint = np.empty(shape), np.zeros_like(gradients)
    starts, derivatives = np.append(0, knots[:-1]), np.zeros_like(changes)
    places = np.interp((starts + knots) / 2, times, np.arange(len(times)))
    with np.errstate(all="ignore"):
        for k in reversed(range(len(knots))):
            i = min(int(places[k]), len(times) - 2)
            between = slopes[i] + (places[k] - i) * (slopes[i + 1] - slopes[i])
            derivatives[channels, reactants] = between
            half_step = expm(derivatives.T @ changes * (knots[k] - starts[k]) / 2)
            middle = half_step @ (adjoint + gradients * (ends == knots[k]))
            values[k], adjoint = changes @ middle, half_step @ middle
    return Weights(knots, np.where(abs(values) < _OVERFLOWN, values, 0.0))


def _slopes(
    functions: Observed, job: Job, states: Floats
) -> tuple[NDArray[np.int64], NDArray[np.int64], Floats]:
    """Return each pair of a function and a species that it reads, and slopes over (time, pair).

    A slope is the secant across the counts that the paths have at that time. Unlike a derivative,
    this sees a threshold, and suits a count that is only ever 0 or 1.
    """
    changing, paths, moved = job.model.changing, range(len(states)), states.copy()
    pairs, slopes = [], []
    for i, (label, f) in enumerate(functions.items()):
        for name in sorted(changing.intersection(f.names()) if isinstance(f, Expr) else changing):
            s, ends = job.slots[name], []
            low = states[..., s].min(axis=0)
            high = np.maximum(states[..., s].max(axis=0), low + 1)
            with np.errstate(all="ignore"):
                for count in low, high:
                    moved[..., s] = count
                    ends.append(observe({label: f}, job, paths, moved, check=False)[..., 0])
                slopes.append((ends[1] - ends[0]).mean(axis=0) / (high - low))
            moved[..., s] = states[..., s]
            pairs.append((i, s))
    readers, species = np.array(pairs, np.int64).reshape(-1, 2).T
    table = np.reshape(slopes, (len(pairs), len(job.times))).T
    return readers, species, np.where(np.isfinite(table), table, 0.0)


def _knots(ends: Floats, fastest: float, density: int) -> Floats:
    """Space knots evenly, and crowd them towards the start, and towards each of the `ends`.

    What the fast modes did is forgotten, but for the last moments. There a doubling of the time
    that is left has `density` knots.
    """
    last = ends[-1]
    knots = [ends, np.linspace(0, last, 8 * density + 1)]
    knots.append(last * np.geomspace(2**-10, 2**-3, 2 * density))
    for before, end in zip(np.append(0, ends), ends, strict=False):
        longest = min(end - before, last / 5)
        doublings = np.log2(np.clip(8 * fastest * longest, 1, 2**40))
        knots.append(end - longest * 2 ** -np.arange(0, doublings, 1 / density))
    found = np.unique(np.concatenate(knots))
    return found[found > 0]
