"""Means to a requested standard error, by the cheapest plan that has no bias."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import listed, output_times, positive, warn
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Method, check_method
from splitlib.core.network import Initial, Model, Parameters, check_model
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import another_seed, attrs, make_job
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.observables import Observables, read_observables, tolerances
from splitlib.core.schedule import Schedule
from splitlib.extensions.advice.controls import DropControls
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.refined import Refinement
from splitlib.extensions.advice.sample import Estimate, Means, spans, with_one_more
from splitlib.extensions.advice.sampler import Account, Sampler
from splitlib.extensions.advice.unbiased import without_bias
from splitlib.extensions.advice.variation import Variation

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
        what was done and why, and ``attrs["reference"]`` which reference was used. No error is
        below what one more path could change. It is 0 only where an observable cannot vary, and
        NaN where one with no limits never varied, where one path carries the variance, or
        where refining did not settle a mean.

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
    workers = Workers(threads, executor, progress)
    sampler = Sampler(Variation(exact, functions), goal.ravel(), workers, account)

    def find(reference: str, sampler: Sampler = sampler) -> Estimate:
        try:
            if reference == "refined":
                return Refinement(pilot, sampler, method, h).settle()
            return without_bias(pilot, sampler, method, h)
        except DropControls as reason:
            dropped = f"The control variates were dropped, since {reason}."
        found = find(reference, replace(sampler, controlled=False))
        return found._replace(summary=f"{found.summary} {dropped}")

    found, reference = pilot.on_a_reference(reference, find)
    warn_each(account.warnings)
    means, remarks = _final_errors(found, sampler)
    summary, (n, *pairs) = " ".join([found.summary, *remarks]), found.sample.counts
    dims = "time", "observable"
    data = {name: (dims, x.reshape(goal.shape)) for name, x in means._asdict().items()}
    said = attrs(exact, found.method, h=found.h, n=n, pairs=sum(pairs))
    said |= {"work": account.spent, "reference": reference, "summary": summary}
    labels = np.array(list(functions), dtype=str)
    return xr.Dataset(data, {"time": exact.times, "observable": labels}, said)


def _final_errors(found: Estimate, sampler: Sampler) -> tuple[Means, list[str]]:
    """Mend the errors that the sample cannot give, and say where the request is not met."""
    means, n, remarks = found.sample.means, found.sample.counts[0], []
    widths = spans(sampler, found.sample.still)
    unbounded = np.isinf(widths) & found.settled
    unknown = np.isinf(widths) | ~found.settled | found.sample.heavy
    means = with_one_more(means, np.where(unknown, np.nan, widths), n)
    free = sampler.variation.free  # any spread in the others is rounding
    means = Means(means.mean, *(np.where(free, x, 0.0) for x in means[1:]))

    def named(where: NDArray[np.bool_]) -> str:
        columns = where.reshape(-1, len(sampler.observables)).T
        return listed(map(repr, compress(sampler.observables, map(any, columns))))

    if unbounded.any():
        remarks.append(
            f"At some times {named(unbounded)} did not vary in {n:,} paths, and nothing limits "
            "what a rarer path could do, so the error there is NaN. If it can vary, a smaller se= "
            "takes more paths. If it is constant, write it as an expression that shows that, such "
            "as a sum of conserved species."
        )
    if found.sample.heavy.any():
        remarks.append(
            f"At some times one of the {n:,} paths carries the variance of "
            f"{named(found.sample.heavy)}, so the error there is NaN; a far smaller se= takes more "
            "paths, and a logarithm or a min(...) has a lighter tail."
        )
    if (over := means.mean_se > _OVERSHOOT * sampler.goal).any():
        remarks.append(
            f"The standard error of {named(over)} is up to "
            f"{np.nanmax(means.mean_se / sampler.goal):.2g} times the one requested, because of a "
            "rare, large outcome that was seen or may have been missed."
        )
        warn(remarks[-1])
    return means, remarks
