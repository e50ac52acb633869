"""The searches of `choose_step`: which steps each kind of method tries, and when it gives up."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.sampling.arguments import another_seed
from splitlib.extensions.advice.choice import Trial
from splitlib.extensions.advice.controls import DropControls
from splitlib.extensions.advice.refined import Refinement
from splitlib.extensions.advice.sampler import Account, Sampler, TooMuchWork
from splitlib.extensions.advice.trials import Trials
from splitlib.extensions.advice.variation import Variation
from splitlib.extensions.leap import Leap
from splitlib.extensions.ode import Hybrid

_FEWEST_TO_CONFIRM = 256
"""With fewer paths, the normal approximation to a mean-square error is poor."""
_FAR_SLOWER = 1 / 100
"""The search for a leap's step ends where it has this share of the exact run's speed."""
_LEAST_BUDGET = 10.0
"""The work that a refined search may always take."""
_REFERENCE_SHARE = 1 / 5
"""The error of a refined reference, as a share of the tolerance."""
_STALLED = 0.75
"""An error that keeps this share of its size at a smaller step has all but stopped falling."""
_FEWEST_STEPS, _MOST_STEPS = 128, 2**13
"""A stall is checked at about four steps to a jump, within these limits on the steps of a run."""


@dataclass
class Search:
    """Tries some `steps` from the largest down. The first that is confirmed ends the evidence."""

    trials: Trials
    steps: list[float]
    risk: float
    """Each confirmation may err with half of what is left of this probability."""
    default: bool
    """Whether the steps are the default ladder. Those that the user gave are all tried."""
    evidence: list[Trial] = field(default_factory=list)
    too_slow: float | None = None
    """The step at which a leap was given up."""
    has_floor: bool = False

    @property
    def h(self) -> float | None:
        return next((trial.h for trial in self.evidence if trial.verdict == "confirmed"), None)

    def run(self) -> None:
        for step in self.steps:
            if self._ends_at(step):
                return

    def saving(self, h: float | None) -> float | None:
        """Return the speed over the exact run's, if there is one and the work can be counted."""
        pilot, method = self.trials.pilot, self.trials.method
        if not h or pilot.model.odes or (method.by_hand and not isinstance(method, Hybrid)):
            return None
        return pilot.costs(method, h).saving

    def _ends_at(self, step: float, patient: bool = True) -> bool:
        """Try a step, and if it passes, confirm it. Return whether no smaller one need be tried."""
        trials, seed = self.trials, self.trials.pilot.exact.seed
        trial, hopeless = trials.run(step, seed, self.risk / 2, patient=patient)
        self.evidence.append(trial)
        n, promising = max(4 * trial.n, _FEWEST_TO_CONFIRM), trial.verdict == "passes"
        while promising:
            self.risk, fresh = self.risk / 2, another_seed(seed, len(self.evidence))
            trial, hopeless = trials.run(step, fresh, self.risk, n=min(n, trials.max_paths))
            verdict = {"passes": "confirmed", "undecided": "not confirmed"}.get(trial.verdict)
            self.evidence.append(replace(trial, verdict=verdict or trial.verdict))
            n *= 8
            promising = patient and trial.verdict == "undecided" and n < trials.max_paths
        return hopeless or self.h is not None


class LeapSearch(Search):
    """Gives up where a leap is far slower than the exact run."""

    def run(self) -> None:
        for step in self._distinct_steps():
            if self.default and self.evidence and (self.saving(step) or 1) < _FAR_SLOWER:
                self.too_slow = step
                return
            if self._ends_at(step):
                return

    def _distinct_steps(self) -> Iterable[float]:
        pilot, method = self.trials.pilot, self.trials.method
        return pilot.distinct(method, self.steps) if self.default else self.steps


class RefinedLeapSearch(LeapSearch):
    """Compares a leap's means with those of finer leaps. If those do not settle, it tries none."""

    def run(self, controlled: bool = True) -> None:
        trials, pilot = self.trials, self.trials.pilot
        assert trials.bias is not None
        bias, cost = trials.bias.ravel(), pilot.costs(trials.method, self.steps[0]).fast
        account = Account(4 * trials.max_paths * cost + _LEAST_BUDGET, warnings=trials.warnings)
        variation = Variation(pilot.exact, trials.observables)
        sampler = Sampler(variation, _REFERENCE_SHARE * bias, trials.workers, account, controlled)
        try:
            refinement = Refinement(pilot, sampler, trials.method, h=None)
            for trial in refinement.trials(self._distinct_steps(), bias, self.risk):
                self.evidence.append(trial)
                if self.h:
                    return
        except DropControls:
            self.evidence.clear()
            self.run(controlled=False)
        except TooMuchWork:
            return


class HybridSearch(Search):
    """Gives up where the error has stopped falling. Only flowing reactions give it a floor."""

    def run(self) -> None:
        pilot, method, probed = self.trials.pilot, self.trials.method, set()
        assert isinstance(method, Hybrid)
        for step in self.steps:
            is_last = step == self.steps[-1]
            # A refined reference makes paths dear, so the next step stands in for a close call.
            if self._ends_at(step, patient=is_last or not pilot.model.odes):
                return
            stalled = self._has_stalled(*{trial.h: trial for trial in self.evidence}.values())
            if not method.first:
                if stalled and self.default and pilot.end / step >= _MOST_STEPS:
                    return
            elif (stalled or is_last) and (fine := self._resolving(step)) not in probed:
                probed.add(fine)
                if self._ends_at_a_floor(fine):
                    return

    def _excess(self, trial: Trial) -> float:
        """Return the worse of the two errors over its tolerance. Each falls as h, or faster."""
        return float(np.fmax((trial.rms / (self.trials.rms or math.nan)) ** 2, trial.bias))

    def _has_stalled(self, *tried: Trial) -> bool:
        return len(tried) > 1 and self._excess(tried[-1]) > _STALLED * self._excess(tried[-2])

    def _resolving(self, h: float) -> float:
        """Halve a step until it resolves the jumps and any ODEs. Till then an error may stall."""
        pilot, jumps = self.trials.pilot, 0.0
        with suppress(SimulationError):
            jumps = pilot.sample(self.trials.method, h).events.mean()
        steps = np.clip(4 * jumps, _FEWEST_STEPS, _MOST_STEPS)
        fine = min(pilot.end / steps, pilot.exact.schedule.h or h)
        return h / 2 ** max(math.ceil(math.log2(h / fine)), 0)

    def _ends_at_a_floor(self, h: float) -> bool:
        """Whether a trial of half a step shows that no smaller one will pass."""
        trials, last, seed = self.trials, self.evidence[-1], self.trials.pilot.exact.seed
        n = last.n if last.h == h else min(_FEWEST_TO_CONFIRM, trials.max_paths)
        coarse, fine = (trials.run(x, seed, self.risk / 2, n)[0] for x in (h, h / 2))
        limit = 2 * self._excess(fine) - self._excess(coarse)
        stays_too_large = fine.verdict == "too large" and limit > 1
        stays_undecided = fine.verdict == "undecided" and n >= trials.max_paths
        if ends := self._has_stalled(coarse, fine) and (stays_too_large or stays_undecided):
            self.evidence.append(fine)
            self.has_floor = stays_too_large
        return ends


def search_for(trials: Trials, reference: str) -> type[Search]:
    """Return the kind of search that suits a method and its reference."""
    if isinstance(trials.method, Leap):
        return LeapSearch if reference == "exact" else RefinedLeapSearch
    return HybridSearch if isinstance(trials.method, Hybrid) else Search
