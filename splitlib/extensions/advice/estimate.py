"""Means to a requested standard error, without bias, from fast paths and a few coupled pairs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.checks import positive, warn
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Split, check_method
from splitlib.core.network.model import Model
from splitlib.core.network.values import Initial, Parameters
from splitlib.core.results import provenance, warn_overruled
from splitlib.core.sampling.arguments import another_seed, make_job
from splitlib.core.sampling.blocks import thread_count
from splitlib.core.sampling.observables import Observables, read_observables
from splitlib.extensions.advice.levels import Sampler, make_plan
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.sample import Sample
from splitlib.extensions.advice.tolerances import tolerances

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
) -> xr.Dataset:
    """Estimate means of the exact process to the standard error `se`, without bias.

    It uses E f(X) = E f(Y) + E[f(X) − f(Y)]: many fast paths Y give the first term, and a few
    coupled pairs the second. Pilot paths choose the leaping group, the step and the numbers of
    paths, by counted work, and are then set aside. Where plain exact sampling is cheaper, that is
    done. Arguments that are not listed here are those of `simulate`.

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

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``mean_se`` over (time, observable). Read the first as ``result["mean"]``,
        since ``result.mean`` is xarray's method. ``attrs["summary"]`` says what was done and why.

    References
    ----------
    D. F. Anderson and D. J. Higham, Multiscale Model. Simul. 10 (2012), 146–179.
    """
    exact = make_job(model, times, None, None, seed, parameters, cap, max_events, initial)
    functions = read_observables(exact.model, observables)
    goal = tolerances(se, "se", functions, len(exact.times))
    if method is not None:
        check_method(method).groups(exact.model)
        if not Pilot(exact).has_fast_form(method):
            raise ValueError(f"method must be a Leap, or a split of all diffusion, not {method!r}")
    how = thread_count(threads), executor, progress
    sampler = Sampler(functions, goal.ravel(), how, positive(max_work, "max_work"))
    pilot = replace(exact, seed=another_seed(exact.seed, 1))
    plan = make_plan(pilot, sampler, method, None if h is None else positive(h, "h"))
    sample = Sample(plan, sampler, exact.seed)
    sample.take()
    warn_overruled(sampler.overruled)
    errors, counts = sample.error.reshape(goal.shape), sample.counts
    if sample.overshoot > 1.1:
        warn(
            f"a standard error is {sample.overshoot:.2g} times the one requested, because of a "
            "rare, large outcome; ask for a smaller se= to sample it better",
        )
    still = ~errors.any(axis=0) & sampler.least_change.reshape(goal.shape).any(axis=0)
    if labels := [list(functions)[i] for i in np.flatnonzero(still)]:
        warn(
            f"{', '.join(map(repr, labels))} did not vary in {counts[0]:,} paths, so the standard "
            f"error is given as 0. An outcome rarer than 1 in {counts[0] // 3:,} may have been "
            "missed; a smaller se= takes more paths"
        )
    dims = "time", "observable"
    return xr.Dataset(
        {
            "mean": (dims, sample.mean.reshape(goal.shape)),
            "mean_se": (dims, errors),
        },
        {"time": exact.times, "observable": np.array(list(functions), dtype=str)},
        provenance(
            exact.model,
            plan.method,
            h=plan.h,
            seed=exact.seed,
            cap=exact.cap,
            n=counts[0],
            pairs=sum(counts[1:]),
            work=sampler.spent,
            summary=plan.summary(counts, sampler.spent, sample.variance),
        ),
    )
