"""Means to a requested standard error, by the cheapest plan that has no bias."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.checks import output_times, positive, warn
from splitlib.core.engine.job import MAX_EVENTS, Job
from splitlib.core.methods import Method, check_method
from splitlib.core.network import Initial, Model, Parameters, check_model
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import another_seed, attrs, make_job
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import (
    Observables,
    Observed,
    can_vary,
    read_observables,
    tolerances,
)
from splitlib.core.schedule import Schedule
from splitlib.extensions.advice.controls import DropControls
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.refined import Refinement
from splitlib.extensions.advice.sampler import Account, Sampler
from splitlib.extensions.advice.unbiased import Found, without_bias

MAX_WORK = 3600.0
_OVERSHOOT = 1.1
"""An error this many times the requested one is past what the sample's margins allow for."""


def estimate(
    model: Model,
    times: ArrayLike,
    observables: Observables = None,
    *,
    se: ArrayLike | Mapping[str, float],
    seed: int | None = None,
    method: Method | None = None,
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
    check_model(model).refuse_odes("estimate")
    exact = make_job(
        model,
        output_times(times),
        seed=seed,
        parameters=parameters,
        initial=initial,
        cap=cap,
        max_events=max_events,
    )
    functions = read_observables(exact.model, observables)
    goal = tolerances(se, "se", functions, len(exact.times))
    pilot = Pilot(replace(exact, seed=another_seed(exact.seed, 1)))
    if method is not None:
        check_method(method, exact.model)
        if not pilot.has_fast_form(method):
            raise ValueError(f"method must be a Leap, or a split of all diffusion, not {method!r}")
    if h is not None:
        Schedule(h := positive(h, "h")).whole_steps(exact.times, "with fast paths", "leave it out")
    account = Account(limit=positive(max_work, "max_work"))
    sampler = Sampler(functions, goal.ravel(), Workers(threads, executor, progress), account)

    def find(reference: str, aided: bool) -> Found:
        if reference == "refined":
            return Refinement(pilot, sampler, exact.seed, method, h, aided).settle()
        return without_bias(pilot, sampler, exact.seed, method, h, aided)

    def with_sound_controls(reference: str) -> Found:
        try:
            return find(reference, aided=True)
        except DropControls as reason:
            dropped = f"control variates were dropped, since {reason}"
        warn(f"the {dropped}")
        found = find(reference, aided=False)
        return found._replace(summary=f"{found.summary} The {dropped}.")

    found, reference = pilot.on_a_reference(reference, with_sound_controls)
    warn_each(account.warnings)
    _warn_of_doubts(found, exact, functions, goal)
    dims = "time", "observable"
    data = {name: (dims, x.reshape(goal.shape)) for name, x in found.means._asdict().items()}
    said = attrs(exact, found.method, h=found.h, n=found.counts[0], pairs=sum(found.counts[1:]))
    said |= {"work": account.spent, "reference": reference, "summary": found.summary}
    labels = np.array(list(functions), dtype=str)
    return xr.Dataset(data, {"time": exact.times, "observable": labels}, said)


def _warn_of_doubts(found: Found, job: Job, functions: Observed, goal: Floats) -> None:
    overshoot, n = (found.means.mean_se / goal.ravel()).max(), found.counts[0]
    if not found.settled:
        warn(
            "refining the leap did not settle the means, so their errors may be far too small; "
            "raise max_work= or max_events=, or se="
        )
        return
    if overshoot > _OVERSHOOT:
        warn(
            f"a standard error is {overshoot:.2g} times the one requested, because of a "
            "rare, large outcome; ask for a smaller se= to sample it better",
        )
    spreads = (found.means.mean_se + found.means.sd).reshape(goal.shape).T
    still = [
        repr(label)
        for (label, f), spread in zip(functions.items(), spreads, strict=True)
        if not spread.any() and job.times[-1] > 0 and can_vary(job.model, f)
    ]
    if still:
        warn(
            f"{', '.join(still)} did not vary in {n:,} paths, so the standard "
            f"error is given as 0. An outcome rarer than 1 in {n // 3:,} may have been "
            "missed; a smaller se= takes more paths"
        )
