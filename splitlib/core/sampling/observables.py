"""Observables: the functions of the state whose means are asked for."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import check_known, located, positive
from splitlib.core.engine.job import NOTHING_STEERED, Job, Steered
from splitlib.core.network import Expr, Model, evaluate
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


def widths(observables: Observed, cells: int) -> list[int]:
    """Return how many values each observable has, if an expression is read in each of `cells`."""
    return [cells if isinstance(f, Expr) else 1 for f in observables.values()]


def labels(observables: Observed, cells: int) -> list[str]:
    """Name each of those values."""
    return [
        label if width == 1 else f"{label} in cell {k}"
        for label, width in zip(observables, widths(observables, cells), strict=True)
        for k in range(width)
    ]


def grain(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the least difference that each observable is seen to make, or infinity."""
    some = values[:64, -1]
    gaps = np.diff(np.sort(some, axis=0), axis=0)
    return np.where(gaps > 1e-9 * abs(some).max(axis=0), gaps, np.inf).min(axis=0, initial=np.inf)


def observe(
    observables: Observed,
    job: Job,
    paths: range,
    samples: NDArray[np.float64],
    check: bool = True,
    steered: Steered = NOTHING_STEERED,
    cells: int = 1,
) -> NDArray[np.float64]:
    """Evaluate on samples: (path, time, observable).

    An expression is summed over space, unless `cells` is the model's number of cells.
    """
    values = named_values(job, paths, samples, job.times, steered)
    sizes, shape = widths(observables, cells), samples.shape[:2]
    result = np.empty((*shape, sum(sizes)))
    parts = np.split(result, np.cumsum(sizes, dtype=int), axis=2)
    for (label, f), part in zip(observables.items(), parts, strict=False):
        if isinstance(f, Expr):
            found = np.broadcast_to(evaluate(f, values), samples.shape[:-1])
            part[:] = found.reshape(*shape, cells, -1).sum(axis=3)
        else:
            found = call(f, job, paths, samples, steered)
            if found.shape != shape:
                raise ValueError(
                    f"observable {label!r} must return the shape (path, time), here "
                    f"{shape}, not {found.shape}"
                )
            part[..., 0] = found
    if check and not np.isfinite(result).all():
        path, time, i = np.argwhere(~np.isfinite(result))[0]
        where = f"at time {job.times[time]:g} (path {paths[path]}, seed {job.seed})"
        label = labels(observables, cells)[i]
        raise ValueError(f"observable {label!r} is {result[path, time, i]} {where}")
    return result


def call(
    f: Function, job: Job, paths: range, samples: Floats, steered: Steered = NOTHING_STEERED
) -> NDArray[Any]:
    """Apply a function to samples, labelled as a result of `simulate` is."""
    readings = Readings.empty(job.only(paths), *samples.shape[:2])
    readings.fill(slice(None), paths, samples, job.times, steered)
    return np.asarray(f(readings.labelled(("path", "time"), path=list(paths), time=job.times)))


def tolerances(given: Any, what: str, observables: Collection[str], n_times: int) -> Floats:
    """Return an array over (time, observable), from one number, one each, or such an array."""
    if not observables:
        raise ValueError(f"{what} needs at least one observable")
    if isinstance(given, Mapping | pd.Series):
        check_known("observable", given.keys(), observables, what)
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
