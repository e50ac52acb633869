"""What pilot paths tell of a level: its variance, its cost, and its controls."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.job import Job
from splitlib.core.engine.ledger import Weights
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.observables import grain, observe
from splitlib.extensions.advice.controls import Controls
from splitlib.extensions.advice.levels import FEWEST_CONTROLLED, Level
from splitlib.extensions.advice.pilot import PATHS
from splitlib.extensions.advice.rare import downstream_effects
from splitlib.extensions.advice.sampler import CHEAP_WORK, Floor, PilotPaths, Sampler
from splitlib.extensions.advice.weights import MOST_VALUES, adjoint_weights, finely_sampled
from splitlib.extensions.leap.memory import may_turn_back

PILOT_SHARE = 1 / 100
"""The most that one pilot should take of the limit on work, or of the work that is planned."""
_RARE_SHARE = 1 / 32
"""The most that the search for a rare outcome may take of the work that is left."""
_UNSEEN = 3
"""What did not happen in n paths may yet happen on 3 in n, at 95% confidence."""
_WORTH_CONTROLLING = FEWEST_CONTROLLED / 4
"""A quantity that needs fewer plain paths than this gets no control."""
_ADJOINT_WORK = 1e-7
"""The work of solving for the weights, for each species cubed."""
_FITTING_SHARE, _MOST_FITTING = 1 / 24, 2048
"""The paths on which controls are fitted: as a share of those that will be needed, and at most."""
_CONTROLS_PAY = 0.8
"""Controls must leave less than this share of the work."""


class Survey:
    """Measures levels of one model. They share what its finely sampled pilot `paths` show."""

    def __init__(self, sampler: Sampler, job: Job, cost: float) -> None:
        self.sampler = sampler
        self.paths = sampler.keep(finely_sampled(job), range(PATHS), cost)
        self._effects = downstream_effects(sampler, self.paths)
        self._weights: tuple[Weights, NDArray[np.int64]] | None = None

    def level(self, job: Job, states: Floats, cost: float) -> Level:
        """Measure a job from the `states` of its first paths on, and add controls if they pay."""
        sampler, observables = self.sampler, self.sampler.observables
        f = observe(observables, job, range(PATHS), states)
        controls = Controls.none(centre=f.mean(axis=0).ravel())
        moments = Moments.of(controls.samples(f, None))
        jumps, none = sampler.variation.jumps_by_cause(states), np.zeros_like(sampler.goal)
        for label, effect in [*jumps.items(), *self._effects.items()]:
            paths = float((effect / sampler.goal).max())
            sampler.account.floor = max(sampler.account.floor, Floor(paths, cost, label))
        at_once, in_the_end = (np.max([none, *x.values()], axis=0) for x in (jumps, self._effects))
        plain = Level(job, None, controls, at_once, in_the_end, cost)
        plain = _completed(sampler, plain, moments, grain(f))

        wanted = _worth_controlling(sampler, plain, sampler.variances(moments))
        if not (wanted.size and sampler.controlled and takes_controls(job)):
            return plain
        if not self._weights:
            weights = adjoint_weights(job, self.paths, observables, wanted, work=plain.cost / 2)
            self._weights = weights, wanted[: weights.values.shape[2]]
        return _controlled_level(sampler, plain, *self._weights)


def takes_controls(job: Job) -> bool:
    """Whether paths can keep martingales. A leap that takes a step back takes its noise with it."""
    if job.model.cell_dims or (job.schedule.method and may_turn_back(job.program)):
        return False
    return bool(job.model.reactions and job.times[-1])


def measured(sampler: Sampler, level: Level, n: int) -> Level:
    """Return the level with the variance and the cost that `n` pilot paths show."""
    summary = sampler.summarise(level, range(n))
    level = replace(level, cost=summary.tally.work / n)
    if level.twin:
        return replace(level, variance=sampler.worst_variance(summary.moments))
    return _completed(sampler, level, summary.moments, summary.grain)


def _completed(sampler: Sampler, level: Level, moments: Moments, grains: Floats) -> Level:
    """Add to a pilot while that is cheap, and while it may have missed a rare outcome."""
    while n := _larger_pilot(sampler, moments, level.cost):
        more = sampler.summarise(level, range(moments.n, n))
        level = replace(level, cost=more.tally.work / more.moments.n)
        moments, grains = moments + more.moments, np.minimum(grains, more.grain)
    changes = sampler.variation.least_change(level.jumps, grains) / sampler.goal
    unseen = _UNSEEN * float(changes[moments.variance[0] == 0].max(initial=0))
    variance = max(sampler.worst_variance(moments), unseen)
    return replace(level, variance=variance, least_change=float(changes.max()))


def _larger_pilot(sampler: Sampler, moments: Moments, cost: float) -> int:
    """Return a larger size for a pilot that is small, or that rests on one rare outcome; or 0."""
    fewest = sampler.cheap_paths(cost)
    if sampler.worst_variance(moments) < fewest and 2 * moments.n <= fewest:
        return fewest
    matters = np.sqrt(moments.variance[0]) > sampler.goal
    cheap = moments.n * cost <= min(CHEAP_WORK, _RARE_SHARE * sampler.account.left)
    return 4 * moments.n if cheap and (moments.heavy_tailed[0] & matters).any() else 0


def _worth_controlling(sampler: Sampler, plain: Level, needs: Floats) -> NDArray[np.int64]:
    """Return the quantities that should get controls, the neediest first. There may be none."""
    fewest = max(FEWEST_CONTROLLED, sampler.cheap_paths(plain.cost))
    saving = (needs.max() - 1.5 * fewest) * plain.cost  # a half more is for the fitting
    worthwhile = saving >= _ADJOINT_WORK * plain.job.program.n_species**3
    count = (needs > _WORTH_CONTROLLING).sum() if worthwhile else 0
    return np.argsort(-needs, kind="stable")[:count]


def _controlled_level(
    sampler: Sampler, plain: Level, weights: Weights, columns: NDArray[np.int64]
) -> Level:
    """Fit controls on ever more paths, and keep them if they pay."""
    job, runs = replace(plain.job, weights=weights), list[PilotPaths]()
    room = MOST_VALUES // (len(job.times) * job.program.n_slots)
    most = min(_MOST_FITTING, room, PILOT_SHARE * sampler.account.limit / plain.cost)
    n, wanted = 0, 2 * PATHS
    while wanted >= 2 * n:
        runs.append(sampler.keep(job, range(PATHS + n, PATHS + wanted), plain.cost))
        n = wanted
        states = np.concatenate([x.states for x in runs])
        martingales = np.concatenate([x.martingales for x in runs])
        f = observe(sampler.observables, job, range(PATHS, PATHS + n), states)
        controls = plain.controls.fitted(columns, f, martingales)
        left = Moments.of(controls.samples(f, martingales))
        wanted = int(min(_FITTING_SHARE * sampler.worst_variance(left), most))
        wanted -= wanted % (2 * PATHS)
    plain_variance = sampler.worst_variance(Moments.of(controls.samples(f, None)))
    level = replace(plain, job=job, controls=controls, cost=runs[-1].cost)
    level = _completed(sampler, replace(level, plain_variance=plain_variance), left, grain(f))
    if level.size(level.variance) * level.cost < _CONTROLS_PAY * plain_variance * plain.cost:
        return level
    return replace(plain, variance=plain_variance)
