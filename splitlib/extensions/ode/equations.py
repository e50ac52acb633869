"""The rate equations of a whole model, with the deviation by linear noise."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import fits_in_memory, listed, output_times, warn
from splitlib.core.engine.job import Job
from splitlib.core.network import Expr, Initial, Model, Parameters, check_model
from splitlib.core.results import overruled, provenance, warn_each
from splitlib.core.sampling.arguments import make_job
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Observables, Observed, observe, read_observables
from splitlib.extensions.ode.depths import TooShallow
from splitlib.extensions.ode.field import Field
from splitlib.extensions.ode.growth import DEEPEST, SMALL
from splitlib.extensions.ode.integration import Integration
from splitlib.extensions.ode.mean_field import Whole
from splitlib.extensions.ode.noise import Noise, gradient, read_by_jumps
from splitlib.extensions.ode.validity import Validity

_MOST_NOISY = 60
"""The covariances of more values than this take many seconds, so they must be asked for."""
_MOST_EVENTS = 10**6


def rate_equations(
    model: Model,
    times: ArrayLike,
    observables: Observables = None,
    *,
    sd: bool | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    start: float | None = None,
) -> xr.Dataset:
    """Solve the model's ODE, and find the deviation by the linear noise approximation.

    Both are exact for a network of first order, and otherwise approximations that need large
    counts. A random draw is taken at its mean, and adds its variance. Arguments that are not
    listed here are those of `simulate`, but counts need not be whole.

    Parameters
    ----------
    observables
        The functions f, as for `convergence`. The default is each species, and whatever else has
        an ODE. The mean is f at the ODE's solution.
    sd
        Whether to find the deviation. By default it is found for up to 60 species, and is NaN from
        where linear noise is known not to hold. With True it is the approximation as it is.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` over (time, observable). Where linear noise has no meaning, as after
        an event that the counts trigger, ``sd`` is NaN, and a warning says why.

    References
    ----------
    N. G. van Kampen, Stochastic Processes in Physics and Chemistry, chapter X.
    """
    if sd not in (None, True, False):
        raise TypeError(f"sd must be True or False, not {sd!r}")
    options: dict[str, Any] = {"parameters": parameters, "initial": initial, "start": start}
    options["seed"] = 0  # for events that tie
    if check_model(model).cell_dims:
        shown = make_job(model, output_times(times), **options)
        job = make_job(shown.model.written_out()[0], shown.times, Whole(), h=1, seed=0)
    else:
        shown = job = make_job(model, output_times(times), Whole(), h=1, **options)
    functions = read_observables(shown.model, observables)
    solution = _integrate(replace(job, max_events=_MOST_EVENTS), sd, len(functions))
    flow = solution.field.flow
    noisy, reason = flow.noisy, solution.lost
    places = solution.field.places[: len(noisy)]
    slots = np.array(solution.slots)
    read, x = _reader(functions, shown, slots, places), slots[:, places].T
    mean = read(x)
    deviation = np.full(mean.shape, np.nan if noisy or reason else 0.0)
    if solution.covariances.size:
        spread = np.sqrt(abs(np.nan_to_num(solution.covariances.diagonal(axis1=1, axis2=2)))).T
        slopes = gradient(lambda z: read(z).T, x, spread).T
        variance = (slopes @ solution.covariances * slopes).sum(axis=2)
        deviation = np.sqrt(np.maximum(variance, 0))
        if abrupt := _thresholds(functions, {*noisy, *shown.model.changing}):
            deviation[:, [label in abrupt for label in functions]] = np.nan
            reason = reason or f"for {listed(map(repr, abrupt))}, since it is not smooth"
    fading = compress(flow.fluxes[flow.fading], solution.fading)
    warn_each({overruled(flux.reaction) for flux in fading})
    if reason:
        warn(f"the deviation by linear noise is NaN {reason}")
    said = provenance(shown.model, None, start=job.start or None) | {"method": "ODE"}
    dims, labels = ("time", "observable"), np.array(list(functions), dtype=str)
    data = {"mean": (dims, mean), "sd": (dims, deviation)}
    return xr.Dataset(data, {"time": job.times, "observable": labels}, said)


def _integrate(
    job: Job, sd: bool | None, observables: int, least: Floats | None = None, depth: float = SMALL
) -> Integration:
    """Solve again if the first solution shows that it did not follow some value far enough down.

    That may be for the units of one that starts at zero, or because one returns from a trough.
    """
    field = Field(job, least)
    noisy = len(field.flow.noisy)
    too_slow = sd is None and noisy > _MOST_NOISY
    if wanted := noisy > 0 and sd is not False and not too_slow:
        size = 24 * noisy * (noisy + observables) * len(job.times) + 100 * noisy**3
        fits_in_memory(size, "the linear noise", "pass sd=False")
    noise = Noise(field, Validity(field) if sd is None else None) if wanted else None
    solution = Integration(field, noise, depth)
    try:
        solution.run()
    except TooShallow:
        return _integrate(job, sd, observables, least, DEEPEST)
    if least is None and (finer := solution.depths.finer_sizes(solution.time)) is not None:
        return _integrate(job, sd, observables, finer, depth)
    if too_slow:
        solution.lost = f"since {noisy:,} species make it slow; pass sd=True, or sd=False"
    return solution


def _reader(
    functions: Observed, job: Job, slots: Floats, places: NDArray[np.int64]
) -> Callable[[Floats], Floats]:
    """Return the observables over time, as a function of the values in some `places`."""

    def read(values: Floats) -> Floats:
        states = slots.copy()
        states[:, places] = values.T
        if job.model.cell_dims:  # whose species were written out cell by cell
            counts = states[:, : len(job.model.species) * job.model.cells]
            counts = counts.reshape(len(states), -1, job.model.cells).transpose(0, 2, 1)
            states = np.repeat(job.initial(range(1)), len(states), axis=0)
            states[..., : counts.shape[-1]] = counts
        return observe(functions, job, range(1), states[None], check=False)[0]

    return read


def _thresholds(functions: Observed, noisy: set[str]) -> list[str]:
    return [key for key, f in functions.items() if isinstance(f, Expr) and read_by_jumps(f) & noisy]
