"""What a rare firing sets off, found by forcing it on a few finely sampled pilot paths."""

from dataclasses import replace

import numpy as np

from splitlib.core.engine.job import Job, SimulationError
from splitlib.core.network import evaluate
from splitlib.core.network.reactions import held_before
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import observe
from splitlib.core.sampling.readings import named_values
from splitlib.extensions.advice.sampler import PilotPaths, Sampler

_RARE = 1 / 8
"""The smallest sample is sure to show a reaction that fires more often than this on a path."""
_WHEN = 0, 1 / 2, 7 / 8, 1
"""Within the time that it could happen. What grows is largest if early, and what fades if late."""
_TRIES = 8
"""A firing need not set anything off, so it is forced on so many paths, if they are cheap."""
_FOLLOWED = 10**6
"""A forced path is followed for so many events, or for ten times those of an ordinary one."""
_EVENT_WORK = 1e-8
"""An event costs at least this much."""


def downstream_effects(sampler: Sampler, pilot: PilotPaths) -> dict[str, Floats]:
    """Return the most that each rare reaction or event did to each quantity, in the end."""
    variation, job, times, states = sampler.variation, pilot.job, pilot.job.times, pilot.states
    values = named_values(job, range(len(states)), states, times)
    rare = {}
    for cause in variation.causes(values, times):
        rate = np.broadcast_to(cause.rate, states.shape[:-1]).reshape(len(states), len(times), -1)
        firings = rate.sum(axis=2).mean(axis=0)[:-1] @ np.diff(times)
        if firings > 0 and (firings < _RARE or cause.label.startswith("event")):
            rare[cause.label] = cause.move, rate
    tries = np.clip(sampler.cheap_paths(pilot.cost) // (len(_WHEN) * len(rare) + 1), 1, _TRIES)
    limit = min(job.max_events, int(max(_FOLLOWED, 10 * pilot.cost / _EVENT_WORK)))
    found = {}
    for label, (move, rate) in rare.items():
        live = times[:-1][rate[:, :-1].any(axis=(0, 2))]
        wanted = live[0] + np.array(_WHEN) * (live[-1] - live[0])
        effects = []
        for start in np.unique(live[abs(live - wanted[:, None]).argmin(axis=1)]):
            k = np.searchsorted(times, start)
            paths = np.resize(np.flatnonzero(rate[:, k].any(axis=1)), tries)
            before = states[paths, k]
            after, cells = before.copy(), rate[paths, k].argmax(axis=1)
            at = (np.arange(tries), *([cells] if job.model.cell_dims else []))
            for name, value in move.items():
                moved = np.broadcast_to(value, states.shape[:-1])[paths, k]
                after[*at, job.slots[name]] = moved[at]
            later = replace(job, start=float(start), max_events=limit)
            effects.append(_effect(sampler, later, before, after, variation.job.times, pilot.cost))
        found[label] = np.max(effects, axis=0).ravel() * variation.free
    return found


def _effect(
    sampler: Sampler, job: Job, before: Floats, after: Floats, times: Floats, cost: float
) -> Floats:
    """Go on from both states on the same noise, and compare them over (time, observable)."""
    paths, found = range(len(before)), np.zeros((len(times), len(sampler.observables)))
    later = times > job.start
    ends, which = np.unique(times[later], return_inverse=True)
    now = named_values(job, paths, before[:, None], np.array([job.start]))
    held = {
        held_before(key): np.resize(evaluate(event.trigger, now), len(paths))
        for key, event in job.model.events.items()
    }
    job = replace(job, times=ends)

    def outcome(states: Floats) -> Floats:
        own = {name: states[..., i] for name, i in job.slots.items()} | held
        run = replace(job, by_path=own, carried=frozenset(own))
        if job.model.cell_dims:  # whose clock starts at 0
            run = replace(run, start=0.0, times=ends - job.start)
        reached = sampler.keep(run, paths, cost).states
        with np.errstate(all="ignore"):
            return observe(sampler.observables, job, paths, reached, check=False)

    try:
        change = abs(outcome(after) - outcome(before))
    except SimulationError as error:
        # A path that is too long shows enough on its way. Any other failure has no mean to move.
        reach = job.start + ((error.time or 0) - job.start) / 2
        if error.argument != "max_events" or job.schedule.h or not job.start < reach < ends[-1]:
            return found
        return _effect(sampler, job, before, after, np.minimum(times, reach), cost)
    found[later] = np.nan_to_num(change, posinf=0).max(axis=0)[which]
    return found
