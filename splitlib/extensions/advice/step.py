"""Recommend a step for a split."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from splitlib.core.checks import positive, unknown, whole
from splitlib.core.engine.job import MAX_EVENTS, Job, SimulationError
from splitlib.core.methods import Split, check_method, require_jumps, schedule
from splitlib.core.network import Initial, Model, Parameters
from splitlib.core.results import warn_each
from splitlib.core.sampling import observables as readings
from splitlib.core.sampling.arguments import another_seed, make_job
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.convergence import Study, Summary, step_list, warn_of_thinning
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.sampling.observables import least_change, read_observables, tolerances
from splitlib.extensions.advice.choice import StepChoice, Trial
from splitlib.extensions.advice.levels import Sampler, TooMuchWork
from splitlib.extensions.advice.pilot import Pilot, halvings, spacing
from splitlib.extensions.advice.refined import Refinement

Where = Literal["times", "multiples", "anywhere"]

_FIRST_PATHS = 32
_SCATTERED = 64
_FAR_SLOWER = 1 / 100
_LEAST_BUDGET = 10.0


def choose_step(
    model: Model,
    times: ArrayLike,
    method: Split,
    *,
    rms: float | None = None,
    bias: ArrayLike | Mapping[str, float] | None = None,
    observables: readings.Observables = None,
    where: Where = "times",
    seed: int | None = None,
    h: ArrayLike | None = None,
    confidence: float = 0.95,
    max_paths: int = 2**18,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    max_events: int = MAX_EVENTS,
    progress: bool = True,
    reference: str | None = None,
) -> StepChoice:
    """Find the largest step that meets `rms`, `bias` or both, at every one of `times`.

    Steps are tried from the largest down. Each gets more coupled paths only until it clearly
    passes or fails. One that passes is then tested on fresh noise, with a number of paths fixed
    beforehand, so that the search cannot bias the stated confidence. The choice also has the
    `saving` to expect. Arguments that are not listed here are those of `simulate`.

    Parameters
    ----------
    rms
        A tolerance on single paths: on √E‖Y − X‖², in molecules.
    bias
        A tolerance on means: on |E f(Y) − E f(X)|. It is one number, one for each observable in a
        list or a dict, or an array over (time, observable).
    observables
        The functions f, as for `convergence`. The default is each species.
    where
        Where the tolerance must hold: at the ``"times"`` themselves, at the ``"multiples"`` of the
        step up to the last time, or ``"anywhere"`` up to then. A Lie or Strang path zigzags
        within a step, so the last is the strictest. It is checked at the ends of the turns in 64
        steps, from the first step to the last, and at 128 evenly spaced times.
    h
        The steps to try. By default they halve 30 times from the largest step that divides all
        times. For `rms` alone with Lie or Strang, which can stop inside a step, they start from
        about the last time.
    confidence
        The probability that the returned step does meet the tolerance, by the normal
        approximation and with an allowance for errors too rare to have been seen. A rare
        mismatch that the model then amplifies can still escape it.
    max_paths
        The most paths that one trial may use. If they cannot tell, the choice is `undecided`.
    reference
        What errors are measured against, as in `estimate`. ``"refined"`` gives no twin paths, so it
        serves only a `Leap`, with `bias`, at the `times`.
    """
    exact = make_job(model, times, None, None, seed, parameters, cap, max_events, initial)
    check_method(method).groups(model)
    if rms is None and bias is None:
        raise TypeError("choose_step needs a tolerance: bias= on means, or rms= on single paths")
    if bias is None and observables is not None:
        raise ValueError("observables needs bias=, since rms= is a tolerance on all the species")
    if positive(confidence, "confidence") >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, but is {confidence}")
    if where not in get_args(Where):
        raise ValueError(unknown("value of where", where, get_args(Where)))
    if where == "anywhere":
        require_jumps(method, 'where="anywhere"', "it has no state inside a step")
    if where != "times":
        exact = replace(exact, times=exact.times[-1:])
    if h is None:
        steps = _ladder(exact.times, method, dividing=bias is not None)
    else:
        steps = sorted((positive(x, "h") for x in step_list(h)), reverse=True)
    functions = {} if bias is None else read_observables(exact.model, observables)
    search = _Search(
        exact,
        method,
        None if rms is None else positive(rms, "rms"),
        None if bias is None else tolerances(bias, "bias", functions, len(exact.times)),
        functions,
        where,
        whole(max_paths, "max_paths", least=2, most=2**32),
        Workers(threads, executor, progress),
    )
    refinable = method.stepwise and rms is None and where == "times"
    if reference == "refined" and not refinable:
        raise ValueError('reference="refined" serves only a Leap, with bias= and where="times"')
    reference = search.pilot.reference(reference if refinable else reference or "exact")
    if reference == "refined":
        found, saving = search.run_refined(steps, 1 - confidence, default=h is None)
    else:
        found, saving = search.run(steps, 1 - confidence, default=h is None)
    warn_each(search.warnings)
    if rms is not None:
        warn_of_thinning(exact.model)
    on_means: float | str | None = None
    if search.bias is not None:
        one = np.ptp(search.bias) == 0
        on_means = float(search.bias[0, 0]) if one else "the tolerances on the means"
    asked = method, search.rms, confidence, exact.seed
    return StepChoice(found, *asked, tuple(search.evidence), on_means, saving, where, reference)


def _ladder(times: Floats, method: Split, dividing: bool) -> list[float]:
    """Halve from the step that divides the times. One that need not starts near the last time."""
    end, unit = positive(times[-1], "the last of the times"), spacing(times)
    if unit is None and method.stepwise:
        raise ValueError(
            f"with {method.name}, times must be multiples of one step, as evenly spaced ones are"
        )
    return halvings(unit or end, unit if unit and (dividing or method.stepwise) else end)


class _Bounds(NamedTuple):
    """On the worst of some errors."""

    lower: float
    estimate: float
    upper: float


@dataclass
class _Search:
    exact: Job
    method: Split
    rms: float | None
    bias: Floats | None
    observables: readings.Observed
    where: Where
    most: int
    workers: Workers
    evidence: list[Trial] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        changes = (r.change.values() for r in self.exact.model.reactions.values())
        jumps = (sum(by**2 for by in change) for change in changes)
        self.jump = max(2 if self.exact.model.hops else 1, *jumps)
        self.pilot = Pilot(self.exact)

    def run(
        self, steps: list[float], risk: float, default: bool
    ) -> tuple[float | None, float | None]:
        """Return the first step to be confirmed, and its saving.

        On the `default` ladder, Leap passes over steps that its own rule would shorten to the last
        one tried, and gives up where it is far slower than the exact run.
        """
        for step in self.pilot.distinct(self.method, steps) if default else steps:
            if (
                default
                and self.method.stepwise
                and self.evidence
                and self.saving(step) < _FAR_SLOWER
            ):
                return None, self.saving(step)
            # Confirmation number k may err with probability (1 − confidence)/2ᵏ.
            self.evidence.append(trial := self.trial(step, self.exact.seed, risk / 2))
            n, promising = max(4 * trial.n, 256), trial.verdict == "passes"
            while promising:
                risk, fresh = risk / 2, another_seed(self.exact.seed, len(self.evidence))
                trial = self.trial(step, fresh, risk, n=min(n, self.most))
                if trial.verdict == "passes":
                    self.evidence.append(replace(trial, verdict="confirmed"))
                    return step, self.saving(step)
                refuted = trial.verdict != "undecided"
                self.evidence.append(trial if refuted else replace(trial, verdict="not confirmed"))
                n, promising = 8 * n, trial.verdict == "undecided" and n < self.most
            if trial.verdict == "undecided" and self.is_hopeless(trial, risk / 2):
                break
        return None, None

    def run_refined(
        self, steps: list[float], risk: float, default: bool
    ) -> tuple[float | None, float | None]:
        """The same, against ever finer leaps. There is no evidence if those do not settle."""
        assert self.bias is not None
        budget = 4 * self.most * self.pilot.costs(self.method, steps[0]).fast + _LEAST_BUDGET
        sampler = Sampler(self.observables, self.bias.ravel() / 5, self.workers, budget)
        self.warnings = sampler.warnings
        with contextlib.suppress(TooMuchWork):
            refinement = Refinement(self.pilot, sampler, self.exact.seed, self.method, None)
            if (found := refinement.settle()).settled:
                tried = self.pilot.distinct(self.method, steps) if default else steps
                for trial in refinement.trials(found.means, tried, self.bias.ravel(), risk):
                    self.evidence.append(trial)
                    if trial.verdict == "confirmed":
                        return trial.h, self.saving(trial.h)
        return None, None

    def is_hopeless(self, trial: Trial, risk: float) -> bool:
        """With no error seen, or too few paths for a rare one, no smaller step will pass."""
        if self.rms and -math.log(risk) * self.jump / self.most > self.rms**2:
            return True
        return not trial.rms or self.unseen_bias > 1

    def saving(self, h: float) -> float:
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
        turns = (steps[:, None] - [0.75, 0.5, 0.25, 0]).ravel() * h
        return np.unique([*turns[turns <= end], *np.linspace(0, end, 2 * _SCATTERED + 1)[1:]])

    def trial(self, h: float, seed: int, risk: float, n: int | None = None) -> Trial:
        """Test a step on `n` paths, or else on twice as many each time until it is decided."""
        exact = replace(self.exact, seed=seed, times=self.times(h))
        # At a large step one group may explode on its own. That need only be followed so far.
        limit = min(exact.max_events, int(200 * self.pilot.events) + 10**6)
        split = replace(exact, schedule=schedule(exact.model, self.method, h), max_events=limit)
        study = Study(exact, [split], self.observables)
        paths, total = range(n or min(_FIRST_PATHS, self.most)), None
        while True:
            try:
                summary = study.run(paths, self.workers)
            except SimulationError as error:
                Study(exact, [], {}).run(paths, self.workers)  # raises if the model is to blame
                verdict = f"breaks down: {error.cause}"
                return Trial(h, paths.stop, math.nan, math.nan, verdict, seed)
            self.warnings |= summary.warnings
            total = total + summary if total else summary
            squared, bias = (
                self.squared_error(total, len(exact.times), risk),
                self.relative_bias(study, total, risk),
            )
            checks = [] if self.rms is None else [(squared, self.rms**2)]
            checks += [] if self.bias is None else [(bias, 1.0)]
            verdict = "undecided"
            if all(bounds.upper <= goal for bounds, goal in checks):
                verdict = "passes"
            elif any(bounds.lower > goal for bounds, goal in checks):
                verdict = "too large"
            in_vain = self.unseen_bias > 2  # even the most paths could not show that it passes
            if verdict != "undecided" or n or in_vain or paths.stop >= self.most:
                rms, upper = math.sqrt(squared.estimate), math.sqrt(squared.upper)
                return Trial(h, paths.stop, rms, upper, verdict, seed, bias.estimate, bias.upper)
            paths = range(paths.stop, min(2 * paths.stop, self.most))

    def squared_error(self, summary: Summary, n_times: int, risk: float) -> _Bounds:
        """An error too rare to have been seen is taken to be at least as large as any one jump."""
        return _bounds(summary, slice(n_times), risk, self.jump, 1.0)

    def relative_bias(self, study: Study, summary: Summary, risk: float) -> _Bounds:
        """Such an error is here at least as large as the exact paths' spread, or one count."""
        self.unseen_bias, n_times = 0.0, len(study.exact.times)
        if self.bias is None:
            return _Bounds(math.nan, math.nan, math.nan)
        least = least_change(self.observables, study.exact, summary.grain)
        spread = np.maximum(np.sqrt(summary.exact.variance[0]), least)
        scale = np.broadcast_to(self.bias, (n_times, len(self.observables))).ravel()
        self.unseen_bias = -math.log(risk) / self.most * (spread / scale).max()
        return _bounds(summary, slice(n_times + 1, None), risk, spread, scale)


def _bounds(summary: Summary, columns: slice, risk: float, least: Any, scale: Any) -> _Bounds:
    """Bound the worst of some means, each over its `scale`.

    An outcome of probability −log(risk)/n may well have been missed. The upper bound allows for
    one as large as the largest seen, and no smaller than `least`.
    """
    moments = summary.moments
    mean, se = abs(moments.mean[0, columns]), moments.standard_error[0, columns]
    unseen = -math.log(risk) / moments.n * np.maximum(moments.largest[0, columns], least)
    upper = mean - NormalDist().inv_cdf(max(risk, 1e-300)) * se + unseen
    return _Bounds(*(float((x / scale).max()) for x in (mean - RESOLVED * se, mean, upper)))
