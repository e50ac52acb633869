"""Ways in which ever finer leaps can agree and yet be wrong, and a guard against each."""

import numpy as np

from splitlib.core.engine.job import Job, smooth_reactions
from splitlib.core.network import TIME, Expr, Model, evaluate
from splitlib.core.network.expression import COMPARISONS, number
from splitlib.core.network.forms import holds_a_difference, parts
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Function
from splitlib.core.sampling.readings import named_values

_PROBES, _DEEPEST = 2048, 24
"""A rate is probed at so many random times, on scales down to so many halvings of the step."""
_WIDESPREAD = 0.98
"""A bend at fewer probes than this quantile sees is a pulse or a step, and no ripple."""
_SMOOTH = 2.5
"""Once a step resolves a rate, halving it divides the rate's bend by about 4, and by over this."""
_OVERLAP = 2.0
"""Runs whose counts lie within so many deviations of each other meet the same thresholds."""
_GRID = 2**20
"""A rate is searched for pulses at so many times. One between them is under 10⁻⁶ of the whole."""
_CALM = 1.25
"""A leap shortens its own steps where a rate varies by more than this factor."""
_POLYNOMIAL, _GENTLE = {"add", "mul", "neg"}, {"div", "pow", "exp", "log", "log2", "log10", "sqrt"}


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
    for name in smooth_reactions(job.model):
        rates = evaluate(job.model.reactions[name].propensity, values)
        first, middle, last = np.nan_to_num(rates, posinf=0, neginf=0)
        bends = np.quantile(abs(first - 2 * middle + last), _WIDESPREAD, axis=1)
        matters = bends[:-1] > max(tolerance, 1e-12) * abs(middle).mean()
        unresolved = np.flatnonzero(matters & (bends[:-1] < _SMOOTH * bends[1:]))
        halvings = max(halvings, unresolved.max(initial=-1) + 1)
    return _resolving_pulses(job, states, tolerance, h / 2**halvings)


def _resolving_pulses(job: Job, states: Floats, tolerance: float, h: float) -> float:
    """Halve `h` until no pulse that matters hides in a step, too low for a leap to stop at."""
    if (steps := round(job.times[-1] / h)) > _GRID:
        return h
    each = 2 ** max(1, int(np.log2(_GRID / steps)))
    typical = states.mean(axis=(0, 1))[None]
    values = named_values(job, range(1), typical, np.arange(steps * each + 1) * h / each)

    def hides_a_pulse(rate: Floats) -> bool:
        inside, ends = rate[:-1].reshape(-1, each), np.stack([rate[:-1:each], rate[each::each]])
        seen = inside.clip(ends.min(axis=0)[:, None], ends.max(axis=0)[:, None])
        calm = inside.max(axis=1) <= _CALM * inside.min(axis=1)
        return bool(abs(inside - seen)[calm].sum() > tolerance * rate.sum())

    for name in smooth_reactions(job.model):
        rate = evaluate(job.model.reactions[name].propensity, values).ravel()
        while each > 1 and hides_a_pulse(np.nan_to_num(rate, posinf=0, neginf=0)):
            h, each = h / 2, each // 2
    return h


def read_abruptly(model: Model, f: Expr | Function) -> set[str]:
    """Return the species to whose errors a formula can be blind, as a threshold is.

    At large counts a function is only that sharp if it jumps, saturates, or acts on a difference.
    """
    if not isinstance(f, Expr):
        return set(model.species)
    curved = f.args[1:] if f.op == "div" else f.args
    gentle = f.op in _GENTLE and not any(map(holds_a_difference, curved))
    if gentle or f.op in _POLYNOMIAL or not f.args:
        return set().union(*(read_abruptly(model, x) for x in f.args))
    return model.species.keys() & f.names()


def thresholds(model: Model) -> set[str]:
    """Return the species that a trigger reads, or that a rate compares with more than zero."""
    tests = [event.trigger for event in model.events.values()]
    for reaction in model.reactions.values():
        comparisons = (f for f in parts(reaction.propensity) if f.op in COMPARISONS)
        tests += [f for f in comparisons if number(0) not in f.args]
    return model.species.keys() & {name for f in tests for name in f.names()}


def overlap(job: Job, species: set[str], earlier: Floats, later: Floats) -> bool:
    """Whether these counts of two runs' paths lie among each other, at every time."""
    a, b = (states[..., [job.slots[s] for s in species]] for states in (earlier, later))
    deviation = np.sqrt((a.var(axis=0, ddof=1) + b.var(axis=0, ddof=1)) / 2)
    return bool((abs(a.mean(axis=0) - b.mean(axis=0)) <= _OVERLAP * deviation).all())
