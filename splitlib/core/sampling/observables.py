"""Observables: the functions of the state whose means are asked for."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import located, positive, unknown
from splitlib.core.engine.job import NOTHING_STEERED, Job, Steered
from splitlib.core.network import Expr, Model, evaluate
from splitlib.core.network.forms import is_linear
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.readings import Readings, named_values

Function = Callable[[xr.DataArray], ArrayLike]
Observed = Mapping[str, Expr | Function]
Observables = Mapping[str, str | Function] | Iterable[str] | str | None


def everything(model: Model) -> list[str]:
    """Return the species and what follows an ODE, or for want of those, all else that changes."""
    names = [*model.species, *model.derived_species, *model.odes]
    return list(dict.fromkeys(names or [*model.rules, *model.variables]))


def read_observables(model: Model, observables: Observables) -> dict[str, Expr | Function]:
    """Return the observables by label. An expression in a list is its own label."""
    sources = everything(model) if observables is None else observables
    if isinstance(sources, str):
        sources = [sources]
    if not isinstance(sources, Mapping):
        if not isinstance(sources, Iterable) or any(map(callable, sources := list(sources))):
            raise TypeError(
                "observables must be expressions, or a dict of expressions or functions"
            )
        sources = {source: source for source in sources}
    read: dict[str, Expr | Function] = {}
    for label, source in sources.items():
        with located(f"observable {label!r}"):
            read[str(label)] = source if callable(source) else model.expression(source)
    return read


def can_vary(model: Model, f: Expr | Function) -> bool:
    """Whether it may differ between paths. A total that every reaction conserves does not."""
    if not isinstance(f, Expr):
        return True
    names = set(f.names())
    if names & model.assigned.union(*(r.drawn for r in model.reactions.values())):
        return True
    changing = names & model.changing
    if not changing or not is_linear(f, changing) or names - {*model.species, *model.parameters}:
        return bool(changing)
    start = dict.fromkeys(model.species, 0) | dict(model.parameters)
    local = list(model.reactions.values())[: len(model.reactions) - model.hops]  # hops keep totals
    weights = {s: evaluate(f, start | {s: 1}) - evaluate(f, start) for s in changing}
    terms = ([by * weights.get(s, 0) for s, by in r.change.items()] for r in local)
    return any(abs(sum(x)) > 1e-12 * sum(map(abs, x)) for x in terms)


def grain(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the least difference that each observable is seen to make, or infinity."""
    some = values[:64, -1]
    gaps = np.diff(np.sort(some, axis=0), axis=0)
    return np.where(gaps > 1e-9 * abs(some).max(axis=0), gaps, np.inf).min(axis=0, initial=np.inf)


def least_change(
    observables: Observed, job: Job, grains: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return how much a rare outcome changes each observable at each time, at the least."""
    free = [can_vary(job.model, f) for f in observables.values()]
    return np.outer(job.times > 0, np.where(np.isfinite(grains), grains, 1.0) * free).ravel()


def observe(
    observables: Observed,
    job: Job,
    paths: range,
    samples: NDArray[np.float64],
    check: bool = True,
    steered: Steered = NOTHING_STEERED,
) -> NDArray[np.float64]:
    """Evaluate on samples, summing expressions over any cells: (path, time, observable)."""
    values = named_values(job, paths, samples, job.times, steered)
    result = np.empty((*samples.shape[:2], len(observables)))
    for i, (label, f) in enumerate(observables.items()):
        if isinstance(f, Expr):
            found = np.broadcast_to(evaluate(f, values), samples.shape[:-1])
            result[..., i] = found.reshape(*result.shape[:2], -1).sum(axis=2)
        else:
            readings = Readings.empty(job.only(paths), *samples.shape[:2]).fill(
                slice(None), paths, samples, job.times, steered
            )
            found = np.asarray(
                f(readings.labelled(("path", "time"), path=list(paths), time=job.times))
            )
            if found.shape != result.shape[:2]:
                raise ValueError(
                    f"observable {label!r} must return the shape (path, time), here "
                    f"{result.shape[:2]}, not {found.shape}"
                )
            result[..., i] = found
    if check and not np.isfinite(result).all():
        path, time, i = np.argwhere(~np.isfinite(result))[0]
        where = f"at time {job.times[time]:g} (path {paths[path]}, seed {job.seed})"
        raise ValueError(f"observable {list(observables)[i]!r} is {result[path, time, i]} {where}")
    return result


def tolerances(given: Any, what: str, observables: Collection[str], n_times: int) -> Floats:
    """Return an array over (time, observable), from one number, one each, or such an array."""
    if not observables:
        raise ValueError(f"{what} needs at least one observable")
    if isinstance(given, Mapping | pd.Series):
        if strangers := [key for key, _ in given.items() if key not in observables]:
            raise ValueError(f"{what}: " + unknown("observable", strangers[0], observables))
        if missing := [label for label in observables if label not in given]:
            raise ValueError(f"{what} has no value for the observable {missing[0]!r}")
        given = [given[label] for label in observables]
    array, shape = np.array(given, dtype=object), (n_times, len(observables))
    if array.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"{what} must be one number, or one for each of the {shape[1]} observables, but has "
            f"the shape {array.shape}"
        )
    checked = np.reshape([positive(x, what) for x in array.ravel()], array.shape)
    return np.broadcast_to(checked, shape)
