"""The trial of one step: coupled paths, and bounds on their errors."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import Method
from splitlib.core.sampling.arguments import refinement, twin
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.convergence import Study, Summary
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.sampling.observables import Observed, widths
from splitlib.core.sampling.stepped import turn_ends
from splitlib.extensions.advice.choice import Trial
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.variation import Variation

Where = Literal["times", "multiples", "anywhere"]

_FIRST_PATHS = 32
_SCATTERED = 64
"""So many steps are checked, if the tolerance is to hold at all multiples of one."""
_EXPLODING, _ALWAYS_ALLOWED = 200, 10**6
"""A split path is followed for so many times the exact path's events, and then so many more."""
_CLOSE = 1 / 2
"""An undecided error is a close call if it is over this share of its tolerance, or known to it."""


class _Bounds(NamedTuple):
    """Confidence bounds on the worst of some errors."""

    lower: float
    estimate: float
    upper: float
    worst: int = 0
    """Which error has the largest estimate."""


@dataclass(frozen=True)
class Trials:
    """Tests steps of a method against the tolerances of `choose_step`."""

    pilot: Pilot
    method: Method
    rms: float | None
    bias: Floats | None
    observables: Observed
    where: Where
    max_paths: int
    workers: Workers
    warnings: set[str] = field(default_factory=set)

    @cached_property
    def jump(self) -> int:
        """The largest square of a jump."""
        changes = (r.change.values() for r in self.pilot.model.reactions.values())
        squares = (sum(by**2 for by in change) for change in changes)
        return max([2 if self.pilot.model.hops else 1, *squares])

    @cached_property
    def is_random(self) -> bool:
        """Whether paths can differ at all, so that an error may be rare."""
        model = self.pilot.model
        values = (x for event in model.events.values() for x in event.assignments.values())
        return bool(model.reactions) or any(x.of_kind("draw") for x in values)

    def times(self, h: float) -> Floats:
        """Return the times at which to check a step."""
        end = self.pilot.end
        if self.where == "times":
            return self.pilot.exact.times
        last = max(math.floor(end / h * (1 + 1e-12)), 1)
        steps = np.unique(
            np.round([*np.linspace(1, last, _SCATTERED - 8), *np.geomspace(1, last, 8)])
        )
        if self.where == "multiples":
            return steps * h
        split = self.pilot.with_step(self.method, h)
        shares = np.unique(np.round([0.25, 0.5, 0.75, 1, *turn_ends(split)], 12))
        turns = (steps[:, None] - 1 + shares).ravel() * h
        return np.unique([*turns[turns <= end], *np.linspace(0, end, 2 * _SCATTERED + 1)[1:]])

    def run(
        self, h: float, seed: int, risk: float, n: int | None = None, patient: bool = True
    ) -> tuple[Trial, bool]:
        """Test a step on `n` paths, or else on twice as many each time until it is decided.

        Only a `patient` trial goes on with a close call. Second comes whether no smaller step can
        pass either: no error was seen, or even the most paths could miss a rare one.
        """
        exact = replace(self.pilot.exact, seed=seed, times=self.times(h))
        finer, finer_h = refinement(exact.model, self.method, h, self.pilot.end)
        while finer_h > exact.schedule.h:  # which is known to resolve the ODEs
            finer_h /= 2
        exact = twin(exact, finer, finer_h) if finer else exact
        # At a large step one group may explode on its own. That need only be followed so far.
        limit = min(exact.max_events, int(_EXPLODING * self.pilot.events) + _ALWAYS_ALLOWED)
        split = replace(twin(exact, self.method, h), max_events=limit)
        study = Study(exact, [split], self.observables, cells=exact.model.cells)
        variation = Variation(exact, self.observables, study.cells)
        jumps = variation.jumps(variation.start)
        paths, total = range(n or min(_FIRST_PATHS, self.max_paths)), None
        while True:
            try:
                summary = study.run(paths, self.workers)
            except SimulationError as error:
                Study(exact, [], {}).run(paths, self.workers)  # raises if the model is to blame
                verdict = f"breaks down: {error.cause}"
                return Trial(h, paths.stop, math.nan, math.nan, verdict, seed), False
            self.warnings.update(summary.tally.warnings)
            total = total + summary if total else summary
            # An error too rare to have been seen is taken to be at least as large as any one jump.
            squared = _bounds(total, slice(len(exact.times)), risk, self.jump, 1.0)
            least = variation.least_change(jumps, total.grain)
            bias, unseen = self.relative_bias(study, total, risk, least)
            checks = [] if self.rms is None else [(squared, self.rms**2)]
            checks += [] if self.bias is None else [(bias, 1.0)]
            verdict = "undecided"
            if all(bounds.upper <= goal for bounds, goal in checks):
                verdict = "passes"
            elif any(bounds.lower > goal for bounds, goal in checks):
                verdict = "too large"
            in_vain = unseen > 2  # even the most paths could not show that it passes
            close = any(_is_close(bounds, goal) for bounds, goal in checks)
            given_up = in_vain or (close and not patient)
            if verdict != "undecided" or n or given_up or paths.stop >= self.max_paths:
                rms, upper = math.sqrt(squared.estimate), math.sqrt(squared.upper)
                trial = Trial(h, paths.stop, rms, upper, verdict, seed, bias.estimate, bias.upper)
                if exact.model.cell_dims and self.observables:
                    trial = replace(trial, worst=study.labels[bias.worst % len(study.labels)])
                rare = self.rms and -math.log(risk) * self.jump / self.max_paths > self.rms**2
                return trial, verdict == "undecided" and bool(rare or not rms or unseen > 1)
            paths = range(paths.stop, min(2 * paths.stop, self.max_paths))

    def relative_bias(
        self, study: Study, summary: Summary, risk: float, least: Floats
    ) -> tuple[_Bounds, float]:
        """Bound the bias, and what the most paths could miss: the exact spread, or the `least`."""
        n_times = len(study.exact.times)
        if self.bias is None:
            return _Bounds(math.nan, math.nan, math.nan), 0.0
        if study.exact.model.odes:  # whose values have units of their own, perhaps tiny ones
            sizes = summary.exact.largest[0].reshape(n_times, -1).max(axis=0)
            least = np.minimum(least, np.tile(sizes, n_times)) * self.is_random
        spread = np.maximum(np.sqrt(summary.exact.variance[0]), least)
        scale = np.broadcast_to(self.bias, (n_times, len(self.observables)))
        scale = np.repeat(scale, widths(self.observables, study.cells), axis=1).ravel()
        unseen = -math.log(risk) / self.max_paths * (spread / scale).max()
        return _bounds(summary, slice(n_times + 1, None), risk, spread, scale, study.cells), unseen


def _is_close(bounds: _Bounds, goal: float) -> bool:
    margin = bounds.upper - bounds.estimate
    return bounds.upper > goal and not bounds.estimate - margin < _CLOSE * goal < margin


def _bounds(
    summary: Summary,
    columns: slice,
    risk: float,
    least: Floats | float,
    scale: Floats | float,
    cells: int = 1,
) -> _Bounds:
    """Bound the worst of some means, each over its `scale`.

    An outcome of probability −log(risk)/n may well have been missed. The upper bound allows for
    one as large as the largest seen, and no smaller than `least`.

    A step passes only if every bound does, so one that is too large passes with no more than the
    `risk`, however many there are. Any one can fail it, so the lower bound widens with the `cells`.
    """
    moments = summary.moments
    mean, se = abs(moments.mean[0, columns]), moments.standard_error[0, columns]
    unseen = -math.log(risk) / moments.n * np.maximum(moments.largest[0, columns], least)
    upper = mean - NormalDist().inv_cdf(max(risk, 1e-300)) * se + unseen
    lower = mean - math.sqrt(RESOLVED**2 + 2 * math.log(cells)) * se
    low, middle, high = (float((x / scale).max()) for x in (lower, mean, upper))
    return _Bounds(low, middle, high, int((mean / scale).argmax()))
