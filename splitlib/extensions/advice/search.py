"""The search of `choose_step`: trials of steps, and bounds on their errors."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from splitlib.core.engine.job import Job, SimulationError
from splitlib.core.methods import Method
from splitlib.core.sampling import observables as readings
from splitlib.core.sampling.arguments import another_seed, refinement, twin
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.convergence import Study, Summary
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.sampling.stepped import turn_ends
from splitlib.extensions.advice.choice import Trial
from splitlib.extensions.advice.controls import DropControls
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.refined import Refinement
from splitlib.extensions.advice.sampler import Account, Sampler, TooMuchWork
from splitlib.extensions.advice.variation import Variation
from splitlib.extensions.leap import Leap
from splitlib.extensions.ode import Hybrid

Where = Literal["times", "multiples", "anywhere"]

_FIRST_PATHS, _FEWEST_TO_CONFIRM = 32, 256
_SCATTERED = 64
"""So many steps are checked, if the tolerance is to hold at all multiples of one."""
_FAR_SLOWER = 1 / 100
"""The search for a leap's step ends where it has this share of the exact run's speed."""
_LEAST_BUDGET = 10.0
"""The work that a refined search may always take."""
_REFERENCE_SHARE = 1 / 5
"""The error of a refined reference, as a share of the tolerance."""
_EXPLODING, _ALWAYS_ALLOWED = 200, 10**6
"""A split path is followed for so many times the exact path's events, and then so many more."""
_STALLED = 0.75
"""An error that keeps this share of its size at a smaller step has all but stopped falling."""
_FINE_STEPS = 128, 2**13
"""That is checked where there are about four steps to a jump, within these limits on the steps."""


class _Bounds(NamedTuple):
    """On the worst of some errors."""

    lower: float
    estimate: float
    upper: float
    worst: int = 0
    """Which error has the largest estimate."""


class Outcome(NamedTuple):
    evidence: list[Trial]
    h: float | None = None
    saving: float | None = None
    has_floor: bool = False


@dataclass(frozen=True)
class Search:
    pilot: Pilot
    method: Method
    rms: float | None
    bias: Floats | None
    observables: readings.Observed
    where: Where
    most: int
    """The paths that one trial may use."""
    workers: Workers
    warnings: set[str] = field(default_factory=set)

    @property
    def exact(self) -> Job:
        return self.pilot.exact

    @cached_property
    def jump(self) -> int:
        """The largest square of a jump."""
        changes = (r.change.values() for r in self.exact.model.reactions.values())
        squares = (sum(by**2 for by in change) for change in changes)
        return max([2 if self.exact.model.hops else 1, *squares])

    def run(self, reference: str, steps: list[float], risk: float, default: bool) -> Outcome:
        """Find the first step to be confirmed.

        On the `default` ladder, Leap passes over steps that its own rule would shorten to the last
        one tried, and gives up where it is far slower than the exact run.
        """
        if reference == "exact" or not isinstance(self.method, Leap):
            return self._against_twins(steps, risk, default)
        try:
            return self._against_finer_leaps(steps, risk, default, aided=True)
        except DropControls:
            return self._against_finer_leaps(steps, risk, default, aided=False)

    def _against_twins(self, steps: list[float], risk: float, default: bool) -> Outcome:
        """Confirmation number k may err with probability risk/2ᵏ."""
        evidence: list[Trial] = []
        probed: set[float] = set()
        for step in self.pilot.distinct(self.method, steps) if default else steps:
            may_give_up = default and isinstance(self.method, Leap) and evidence
            if may_give_up and (saving := self.saving(step)) and saving < _FAR_SLOWER:
                return Outcome(evidence, saving=saving)
            trial, unseen_bias = self.trial(step, self.exact.seed, risk / 2)
            evidence.append(trial)
            n, promising = max(4 * trial.n, _FEWEST_TO_CONFIRM), trial.verdict == "passes"
            while promising:
                risk, fresh = risk / 2, another_seed(self.exact.seed, len(evidence))
                trial, unseen_bias = self.trial(step, fresh, risk, n=min(n, self.most))
                if trial.verdict == "passes":
                    evidence.append(replace(trial, verdict="confirmed"))
                    return Outcome(evidence, step, self.saving(step))
                refuted = trial.verdict != "undecided"
                evidence.append(trial if refuted else replace(trial, verdict="not confirmed"))
                n, promising = 8 * n, not refuted and n < self.most
            if trial.verdict == "undecided" and self.is_hopeless(trial, unseen_bias, risk / 2):
                break
            if self.flows and (self.has_stalled(evidence) or step == steps[-1]):
                fine = self.resolving(step)
                n = trial.n if fine == step else min(_FEWEST_TO_CONFIRM, self.most)
                if fine not in probed and (last := self.floor(fine, n, risk / 2)):
                    return Outcome([*evidence, last], has_floor=last.verdict == "too large")
                probed.add(fine)
        return Outcome(evidence)

    def _against_finer_leaps(
        self, steps: list[float], risk: float, default: bool, aided: bool
    ) -> Outcome:
        """There is no evidence if those do not settle."""
        assert self.bias is not None
        bias, evidence = self.bias.ravel(), list[Trial]()
        limit = 4 * self.most * self.pilot.costs(self.method, steps[0]).fast + _LEAST_BUDGET
        account = Account(limit, warnings=self.warnings)
        variation = Variation(self.exact, self.observables)
        sampler = Sampler(variation, _REFERENCE_SHARE * bias, self.workers, account)
        with contextlib.suppress(TooMuchWork):
            refinement = Refinement(self.pilot, sampler, self.exact.seed, self.method, None, aided)
            if (found := refinement.settle()).settled.all():
                tried = self.pilot.distinct(self.method, steps) if default else steps
                for trial in refinement.trials(found.sample.means, tried, bias, risk):
                    evidence.append(trial)
                    if trial.verdict == "confirmed":
                        return Outcome(evidence, trial.h, self.saving(trial.h))
        return Outcome(evidence)

    def is_hopeless(self, trial: Trial, unseen_bias: float, risk: float) -> bool:
        """With no error seen, or too few paths for a rare one, no smaller step will pass."""
        if self.rms and -math.log(risk) * self.jump / self.most > self.rms**2:
            return True
        return not trial.rms or unseen_bias > 1

    @property
    def flows(self) -> bool:
        return isinstance(self.method, Hybrid)

    def excess(self, trial: Trial) -> float:
        """Return the worse of the two errors over its tolerance. Each falls as h, or faster."""
        return float(np.fmax((trial.rms / (self.rms or math.nan)) ** 2, trial.bias))

    def has_stalled(self, evidence: list[Trial]) -> bool:
        errors = list({trial.h: self.excess(trial) for trial in evidence}.values())
        return len(errors) > 1 and errors[-1] > _STALLED * errors[-2]

    def resolving(self, h: float) -> float:
        """Halve a step until it resolves the jumps. An error also stalls where none is resolved."""
        jumps = 0.0
        with contextlib.suppress(SimulationError):
            jumps = self.pilot.sample(self.method, h).events.mean()
        ratio = np.clip(4 * jumps, *_FINE_STEPS) * h / self.pilot.end
        return h / 2 ** max(math.ceil(math.log2(ratio)), 0)

    def floor(self, h: float, n: int, risk: float) -> Trial | None:
        """Return a trial of half a step, if it shows that no smaller one will pass."""
        coarse, fine = (self.trial(step, self.exact.seed, risk, n)[0] for step in (h, h / 2))
        before, error = self.excess(coarse), self.excess(fine)
        stays_too_large = fine.verdict == "too large" and 2 * error - before > 1
        stays_undecided = fine.verdict == "undecided" and n >= self.most
        stalled = error > _STALLED * before
        return fine if stalled and (stays_too_large or stays_undecided) else None

    def saving(self, h: float) -> float | None:
        """What a method of one's own does in Python cannot be counted. An ODE has no exact run."""
        if self.exact.model.odes or (self.method.by_hand and not self.flows):
            return None
        return self.pilot.costs(self.method, h).saving

    def times(self, h: float) -> Floats:
        """Return the times at which to check a step."""
        end = self.exact.times[-1]
        if self.where == "times":
            return self.exact.times
        last = max(math.floor(end / h * (1 + 1e-12)), 1)
        steps = np.unique(
            np.round([*np.linspace(1, last, _SCATTERED - 8), *np.geomspace(1, last, 8)])
        )
        if self.where == "multiples":
            return steps * h
        split = twin(self.exact, self.method, h)
        shares = np.unique(np.round([0.25, 0.5, 0.75, 1, *turn_ends(split)], 12))
        turns = (steps[:, None] - 1 + shares).ravel() * h
        return np.unique([*turns[turns <= end], *np.linspace(0, end, 2 * _SCATTERED + 1)[1:]])

    def trial(self, h: float, seed: int, risk: float, n: int | None = None) -> tuple[Trial, float]:
        """Test a step on `n` paths, or else on twice as many each time until it is decided.

        Second comes the bias that even the most paths could miss, as a share of its tolerance.
        """
        exact = replace(self.exact, seed=seed, times=self.times(h))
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
        paths, total = range(n or min(_FIRST_PATHS, self.most)), None
        while True:
            try:
                summary = study.run(paths, self.workers)
            except SimulationError as error:
                Study(exact, [], {}).run(paths, self.workers)  # raises if the model is to blame
                verdict = f"breaks down: {error.cause}"
                return Trial(h, paths.stop, math.nan, math.nan, verdict, seed), 0.0
            self.warnings.update(summary.tally.warnings)
            total = total + summary if total else summary
            squared = self.squared_error(total, len(exact.times), risk)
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
            if verdict != "undecided" or n or in_vain or paths.stop >= self.most:
                rms, upper = math.sqrt(squared.estimate), math.sqrt(squared.upper)
                trial = Trial(h, paths.stop, rms, upper, verdict, seed, bias.estimate, bias.upper)
                if exact.model.cell_dims and self.observables:
                    trial = replace(trial, worst=study.labels[bias.worst % len(study.labels)])
                return trial, unseen
            paths = range(paths.stop, min(2 * paths.stop, self.most))

    def squared_error(self, summary: Summary, n_times: int, risk: float) -> _Bounds:
        """An error too rare to have been seen is taken to be at least as large as any one jump."""
        return _bounds(summary, slice(n_times), risk, self.jump, 1.0)

    def relative_bias(
        self, study: Study, summary: Summary, risk: float, least: Floats
    ) -> tuple[_Bounds, float]:
        """Such an error is here at least as large as the exact paths' spread, or the `least`."""
        n_times = len(study.exact.times)
        if self.bias is None:
            return _Bounds(math.nan, math.nan, math.nan), 0.0
        if study.exact.model.odes:  # whose values have units of their own, perhaps tiny ones
            sizes = summary.exact.largest[0].reshape(n_times, -1).max(axis=0)
            least = np.minimum(least, np.tile(sizes, n_times))
        spread = np.maximum(np.sqrt(summary.exact.variance[0]), least)
        scale = np.broadcast_to(self.bias, (n_times, len(self.observables)))
        scale = np.repeat(scale, readings.widths(self.observables, study.cells), axis=1).ravel()
        unseen = -math.log(risk) / self.most * (spread / scale).max()
        return _bounds(summary, slice(n_times + 1, None), risk, spread, scale, study.cells), unseen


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
