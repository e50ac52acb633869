"""Recommend a step for a split."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splitlib._checks import positive, whole
from splitlib._output import Table
from splitlib.engine import dispatch
from splitlib.engine.job import MAX_EVENTS, Job, SimulationError
from splitlib.methods import Split, check_method, schedule
from splitlib.network.reactions import Model
from splitlib.network.values import Initial, Parameters
from splitlib.results import warn_overruled
from splitlib.sampling.arguments import make_job
from splitlib.sampling.blocks import ignore, thread_count
from splitlib.sampling.convergence import Study, step_list
from splitlib.sampling.moments import RESOLVED, Floats, Moments

_FIRST_PATHS = 32


@dataclass(frozen=True)
class Trial:
    """One step on some paths. The errors are root mean squares, at the worst of the times."""

    h: float
    n: int
    rms: float
    upper: float
    """The upper confidence bound on `rms`."""
    verdict: str
    seed: int


@dataclass(frozen=True, repr=False)
class StepChoice:
    """What `choose_step` found. `h` is None if no tried step will do."""

    h: float | None
    method: Split
    tolerance: float
    confidence: float
    seed: int
    evidence: tuple[Trial, ...]
    """Every trial in order. If there is an `h`, the last is its confirmation."""

    @property
    def summary(self) -> str:
        goal = f"a root-mean-square error of {self.tolerance:.4g}"
        goal += f" at {100 * self.confidence:g}% confidence"
        if self.h is not None:
            return f"{self.method.name} with h = {self.h:.10g} meets {goal}."
        advice = "try smaller steps with h="
        if any(trial.verdict == "undecided" for trial in self.evidence):
            advice = "some were undecided, so allow more paths or a larger error"
        return f"No tried step of {self.method.name} is shown to meet {goal}; {advice}."

    def table(self) -> Table:
        rows = [
            (f"{t.h:.6g}", f"{t.n:,}", f"{t.rms:.4g}", f"{t.upper:.4g}", t.verdict)
            for t in self.evidence
        ]
        return Table(("h", "paths", "error", "upper bound", "verdict"), rows, self.summary)

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def choose_step(
    model: Model,
    times: ArrayLike,
    method: Split,
    *,
    rms: float,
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
) -> StepChoice:
    """Find the largest step whose error √E‖Y − X‖² is at most `rms` at every one of `times`.

    Steps are tried from the largest down. Each gets more paths only until it clearly passes or
    fails. One that passes is then tested on fresh noise, with a number of paths fixed
    beforehand, so that the search cannot bias the stated confidence. Arguments that are not
    listed here are those of `simulate`.

    Parameters
    ----------
    rms
        The tolerance, in molecules.
    h
        The steps to try. By default they halve 30 times from about the last time, and include
        the spacing of evenly spaced times.
    confidence
        The probability that the returned step does meet the tolerance, by the normal
        approximation and with an allowance for errors too rare to have been seen. A rare
        mismatch that the model then amplifies can still escape it.
    max_paths
        The most paths that one trial may use.
    """
    exact = make_job(model, times, None, None, seed, parameters, cap, max_events, initial)
    check_method(method).groups(model)
    if positive(confidence, "confidence") >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, but is {confidence}")
    steps = _ladder(exact.times) if h is None else [positive(x, "h") for x in step_list(h)]
    most = whole(max_paths, "max_paths", least=2, most=2**32)
    search = _Search(
        exact, method, positive(rms, "rms"), most, thread_count(threads), executor, progress
    )
    evidence, risk, found = [], 1 - confidence, None
    for step in sorted(steps, reverse=True):
        # Confirmation number k may err with probability (1 − confidence)/2ᵏ.
        evidence.append(trial := search.trial(step, exact.seed, risk / 2))
        n, promising = max(4 * trial.n, 256), trial.verdict == "passes"
        while promising:
            risk, fresh = risk / 2, (exact.seed + len(evidence) * 0x9E3779B97F4A7C15) % 2**64
            trial = search.trial(step, fresh, risk, n=min(n, most))
            found = step if trial.verdict == "passes" else None
            evidence.append(replace(trial, verdict="confirmed" if found else "not confirmed"))
            n, promising = 8 * n, trial.verdict == "undecided" and n < most
        # With no error seen, or too few paths to rule out a rare one, no smaller step does better.
        hopeless = not trial.rms or -math.log(risk / 2) * search.jump / most > search.goal
        if found or (trial.verdict == "undecided" and hopeless):
            break
    warn_overruled(search.overruled)
    return StepChoice(found, method, float(rms), confidence, exact.seed, tuple(evidence))


def _ladder(times: Floats) -> list[float]:
    end = positive(times[-1], "the last of the times")
    spacing = np.diff(np.unique([0, *times])).min()
    if end / spacing > 1e6 or not np.allclose(
        times / spacing, np.round(times / spacing), rtol=0, atol=1e-6
    ):
        spacing = end
    count = round(end / spacing)
    return [float(end / count * 2.0 ** (count.bit_length() - 1 - k)) for k in range(31)]


class _Search:
    def __init__(
        self,
        exact: Job,
        method: Split,
        rms: float,
        most: int,
        threads: int,
        executor: Any,
        progress: bool,
    ) -> None:
        self.exact, self.method, self.goal, self.most = exact, method, rms**2, most
        self.how = threads, executor, progress
        self.overruled: set[str] = set()
        changes = (r.change.values() for r in exact.model.reactions.values())
        self.jump = max(
            2 if exact.model.hops else 1, *(sum(by**2 for by in change) for change in changes)
        )
        # At a large step one group may explode on its own. That need only be followed so far.
        busiest = int(dispatch.run(exact, range(4), ignore).events.max())
        self.max_events = min(exact.max_events, 100 * busiest + 10**6)

    def trial(self, h: float, seed: int, risk: float, n: int | None = None) -> Trial:
        """Test a step on `n` paths, or else on twice as many each time until it is decided."""
        exact = replace(self.exact, seed=seed)
        split = replace(
            exact, schedule=schedule(exact.model, self.method, h), max_events=self.max_events
        )
        paths, total = range(n or min(_FIRST_PATHS, self.most)), None
        while True:
            try:
                summary = Study(exact, [split], {}).run(paths, *self.how)
            except SimulationError as error:
                Study(exact, [exact], {}).run(paths, *self.how)  # raises if the model is to blame
                verdict = f"breaks down: {error.cause}"
                return Trial(h, paths.stop, math.nan, math.nan, verdict, seed)
            self.overruled |= summary.overruled
            total = total + summary.moments if total else summary.moments
            lower, mean, upper = self.bounds(total, risk)
            verdict = (
                "passes"
                if upper <= self.goal
                else "too large"
                if lower > self.goal
                else "undecided"
            )
            if verdict != "undecided" or n or total.n >= self.most:
                return Trial(h, total.n, math.sqrt(mean), math.sqrt(upper), verdict, seed)
            paths = range(total.n, min(2 * total.n, self.most))

    def bounds(self, moments: Moments, risk: float) -> tuple[float, float, float]:
        """Return a lower bound, the estimate and an upper bound for the worst mean-square error.

        An outcome of probability −log(risk)/n may well have been missed. The upper bound allows
        for one as large as the largest seen, and at least as large as any one jump.
        """
        times = len(self.exact.times)
        mean, se, largest = (
            x[0, :times] for x in (moments.mean, moments.standard_error, moments.largest)
        )
        unseen = -math.log(risk) / moments.n * np.maximum(largest, self.jump)
        upper = mean - NormalDist().inv_cdf(max(risk, 1e-300)) * se + unseen
        return float((mean - RESOLVED * se).max()), float(mean.max()), float(upper.max())
