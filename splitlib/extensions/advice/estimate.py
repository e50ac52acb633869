"""Means to a requested standard error, by the cheapest plan that has no bias."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.checks import positive, warn
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Schedule, Split, check_method
from splitlib.core.network import Initial, Model, Parameters
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import another_seed, attrs, make_job
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Observables, read_observables, tolerances
from splitlib.extensions.advice.levels import Sampler
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.plan import Found, Sample, make_plan
from splitlib.extensions.advice.refined import Refinement

MAX_WORK = 3600.0


def estimate(
    model: Model,
    times: ArrayLike,
    observables: Observables = None,
    *,
    se: ArrayLike | Mapping[str, float],
    seed: int | None = None,
    method: Split | None = None,
    h: float | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    max_events: int = MAX_EVENTS,
    max_work: float = MAX_WORK,
    progress: bool = True,
    reference: str | None = None,
) -> xr.Dataset:
    """Estimate means of the exact process to the standard error `se`, and deviations with them.

    Control variates take from each path the noise that its own martingales explain. Where leaps
    pay, it also uses E f(X) = E f(Y) + E[f(X) − f(Y)]: many fast paths Y give the first term, and a
    few coupled pairs the second. Neither has a bias. Pilot paths fit the controls, choose the plan
    by counted work, and are then set aside. Other arguments are those of `simulate`.

    Parameters
    ----------
    observables
        The functions f, as for `convergence`. The default is each species.
    se
        The standard error to reach at every time: one number, or one for each observable.
    method, h
        The `Leap` and the step to use, in place of those that the pilot would choose.
    max_work
        A request that needs more work than this is refused once the pilot shows it. The unit is
        about a second on one core, but work is counted and not timed.
    reference
        ``"exact"`` has no bias. ``"refined"`` runs ever finer leaps until the means settle, and
        adds the bias that is left to the errors. It is the default where an exact path has about
        `max_events` events, or more.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``mean_se``, ``sd`` and ``sd_se`` over (time, observable). Read the first as
        ``result["mean"]``, since ``result.mean`` is xarray's method. ``attrs["summary"]`` says
        what was done and why, and ``attrs["reference"]`` which reference was used.

    References
    ----------
    D. F. Anderson and D. J. Higham, Multiscale Model. Simul. 10 (2012), 146–179.
    """
    exact = make_job(model, times, None, None, seed, parameters, cap, max_events, initial)
    functions = read_observables(exact.model, observables)
    goal = tolerances(se, "se", functions, len(exact.times))
    pilot = Pilot(replace(exact, seed=another_seed(exact.seed, 1)))
    if method is not None:
        check_method(method).groups(exact.model)
        if not pilot.has_fast_form(method):
            raise ValueError(f"method must be a Leap, or a split of all diffusion, not {method!r}")
    if h is not None:
        Schedule(h := positive(h, "h")).whole_steps(exact.times, "with fast paths", "leave it out")
    workers, max_work = Workers(threads, executor, progress), positive(max_work, "max_work")
    reference = pilot.reference(reference)
    sampler = Sampler(functions, goal.ravel(), workers, max_work)
    if reference == "refined":
        found = Refinement(pilot, sampler, exact.seed, method, h).settle()
    else:
        found = _without_bias(pilot, sampler, exact.seed, method, h)
    _warn_of_doubts(found, sampler, goal)
    dims = "time", "observable"
    data = {name: (dims, x.reshape(goal.shape)) for name, x in found.means._asdict().items()}
    said = attrs(exact, found.method, h=found.h, n=found.counts[0], pairs=sum(found.counts[1:]))
    said |= {"work": sampler.spent, "reference": reference, "summary": found.summary}
    labels = np.array(list(functions), dtype=str)
    return xr.Dataset(data, {"time": exact.times, "observable": labels}, said)


def _without_bias(
    pilot: Pilot, sampler: Sampler, seed: int, method: Split | None, h: float | None
) -> Found:
    plan = make_plan(pilot, sampler, method, h)
    sample = Sample(plan, sampler, seed)
    sample.take()
    plain = float((sample.means.sd / sampler.goal).max()) ** 2
    summary = plan.summary(sample.counts, sampler.spent, sample.variance, plain)
    return Found(sample.means, plan.method, plan.h, sample.counts, summary)


def _warn_of_doubts(found: Found, sampler: Sampler, goal: Floats) -> None:
    warn_each(sampler.warnings)
    overshoot, n = (found.means.mean_se / goal.ravel()).max(), found.counts[0]
    if not found.settled:
        warn(
            f"refining the leap did not settle the means, so an error is {overshoot:.2g} times the "
            "one requested, and may be too small; raise max_work= or max_events=, or se="
        )
    elif overshoot > 1.1:
        warn(
            f"a standard error is {overshoot:.2g} times the one requested, because of a "
            "rare, large outcome; ask for a smaller se= to sample it better",
        )
    varied = (found.means.mean_se + found.means.sd).reshape(goal.shape).any(axis=0)
    still = ~varied & sampler.least_change.reshape(goal.shape).any(axis=0)
    if labels := np.array(list(sampler.observables))[still].tolist():
        warn(
            f"{', '.join(map(repr, labels))} did not vary in {n:,} paths, so the standard "
            f"error is given as 0. An outcome rarer than 1 in {n // 3:,} may have been "
            "missed; a smaller se= takes more paths"
        )
