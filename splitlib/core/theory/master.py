"""The chemical master equation and its splittings (sections 3.1 and 4.3.3 of the paper)."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.checks import fits_in_memory, output_times, positive, whole
from splitlib.core.methods import Schedule, Split, require_jumps, schedule, written_out
from splitlib.core.network.definition import check_cap
from splitlib.core.network.model import Model, check_model
from splitlib.core.network.values import Initial, Parameters, overrides
from splitlib.core.results import provenance, warn_overruled
from splitlib.core.theory.flow import Floats, Flow
from splitlib.core.theory.states import StateSpace

MAX_STATES = 200_000
_MOST_ROUNDING = 1e-6
_SECONDS_PER_STATE = 3e-3
"""With the default limit, a solution that would take over about ten minutes is refused."""


def master_equation(
    model: Model,
    times: ArrayLike,
    method: Split | None = None,
    *,
    h: float | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    tolerance: float = 1e-12,
    max_states: int = MAX_STATES,
) -> xr.Dataset:
    """Return the distribution of what `simulate` samples, free of sampling noise.

    Only reachable states are used, and their set grows wherever probability leaks out of it
    (the finite state projection of Munsky and Khammash, J. Chem. Phys. 124 (2006), 044104).
    Arguments that are not listed here are those of `simulate`.

    Parameters
    ----------
    tolerance
        The most probability that the truncation may lose.
    max_states
        A problem that needs more states is refused. So is one that is too stiff: the work that
        is allowed grows in proportion to this number.

    Returns
    -------
    xarray.Dataset
        ``expectation`` and ``variance`` over (time, species); ``probability`` over
        (time, state), with each state's ``counts`` over (state, species); and the probability
        ``lost`` over (time). The moments are conditional on not being lost. ``rounding`` is how
        far the total is from 1, and above 1e-6 it is an error. A spatial model
        of a few cells adds the dimension cell after species.
    """
    model = check_model(model).with_values(overrides(model, parameters, initial))
    require_jumps(method, "master_equation", "measure its error with convergence()")
    model.refuse_tables_and_draws("master_equation")
    if model.timed:
        raise ValueError("master_equation does not handle events, or rates that depend on time")
    flat, flat_method = written_out(model, method)
    at, plan, cap = output_times(times), schedule(flat, flat_method, h), check_cap(model, cap)
    if positive(tolerance, "tolerance") >= 1:
        raise ValueError(f"tolerance is a probability and must be below 1, but is {tolerance}")
    space = StateSpace(flat, cap)
    solved, lost = _solve(space, at, plan, tolerance, whole(max_states, "max_states", least=1))
    warn_overruled(space.overruled)

    counts = np.array(space.states)
    kept = np.setdiff1d(np.arange(len(space)), list(space.frontier))
    kept = kept[np.lexsort(counts[kept].T[::-1])]
    counts = counts[kept]
    p = np.array([np.pad(x, (0, len(space) - len(x)))[kept] for x in solved])
    weights = p / p.sum(axis=1, keepdims=True)
    mean = weights @ counts
    variance = [w @ (counts - m) ** 2 for w, m in zip(weights, mean, strict=True)]
    coords = {"time": at, "species": list(model.species), **model.cell_coordinates()}
    dims, shape = ["species", *model.cell_dims], [-1, len(model.species), *model.cell_shape]
    return xr.Dataset(
        {
            "expectation": (("time", *dims), mean.reshape(shape)),
            "variance": (("time", *dims), np.reshape(variance, shape)),
            "probability": (("time", "state"), p),
            "counts": (("state", *dims), counts.reshape(shape)),
            "lost": ("time", lost),
            "rounding": ("time", abs(p.sum(axis=1) + lost - 1)),
        },
        coords,
        provenance(model, method, h=plan.h, cap=cap, tolerance=tolerance),
    )


def _solve(
    space: StateSpace, times: Floats, plan: Schedule, tolerance: float, max_states: int
) -> tuple[list[Floats], list[float]]:
    """March through the times. Where a stride loses more than its share, grow and repeat it."""
    advice = "lower cap=, raise tolerance= or max_states=, or sample with simulate()"

    def grow(seeds: list[int], escaping: bool = False) -> Flow:
        space.grow(seeds, min(int(1.4 * len(space)) + 32, max_states))
        if len(space) > max_states:
            raise ValueError(
                f"the master equation needs at least {len(space):,} states, which is past the "
                f"limit of {max_states:,}; {advice}"
            )
        fits_in_memory(24 * len(space) * len(times), "the distribution", "ask for fewer times")
        flow = Flow(space.generators(plan.group), plan, times)
        # While much of the probability escapes, the states must at least double again.
        if flow.seconds * (8 if escaping else 1) > _SECONDS_PER_STATE * max(max_states, MAX_STATES):
            raise ValueError(
                f"the master equation is past the limit on work: at least {len(space):,} states, "
                f"with rates up to {max(flow.rates):.3g}, until time {times[-1]:g}; {advice}"
            )
        return flow

    flow = grow([0])
    p, now, gone = np.ones(1), 0.0, 0.0
    solved, lost = [], []
    for time in times:
        while now < time:
            stop = min(time, now + flow.stride)
            later = np.maximum(flow(np.pad(p, (0, len(space) - len(p))), now, stop), 0)
            frontier = np.array(sorted(space.frontier), int)
            if not abs(later.sum() + gone - 1) <= _MOST_ROUNDING:
                raise ValueError(
                    f"rounding errors change the total probability by over {_MOST_ROUNDING:g}: the "
                    "rates are too far apart, or h is too small; sample with simulate()"
                )
            leaks, allowed = later[frontier], tolerance * (stop / times[-1]) - gone
            if leaks.sum() > allowed:
                flow = grow(
                    frontier[leaks >= min(allowed / len(leaks), leaks.max())].tolist(),
                    leaks.sum() > 1e-3,
                )
            else:
                later[frontier] = 0
                p, now, gone = later, stop, gone + leaks.sum()
        solved.append(p)
        lost.append(gone)
    return solved, lost
