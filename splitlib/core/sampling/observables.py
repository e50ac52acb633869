"""Functions of the state, for weak errors."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import located
from splitlib.core.engine.job import Job
from splitlib.core.network.expression import Expr, evaluate
from splitlib.core.network.model import Model
from splitlib.core.sampling.readings import Readings, named_values

Function = Callable[[xr.DataArray], ArrayLike]
Observables = Mapping[str, str | Function] | Iterable[str] | str | None


def read_observables(model: Model, observables: Observables) -> dict[str, Expr | Function]:
    """Return the observables by label. An expression in a list is its own label."""
    sources = [*model.species, *model.derived_species] if observables is None else observables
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
    if not changing or not _is_linear(f, changing) or names - {*model.species, *model.parameters}:
        return bool(changing)
    start = dict.fromkeys(model.species, 0) | dict(model.parameters)
    weights = {s: evaluate(f, start | {s: 1}) - evaluate(f, start) for s in changing}
    changes = [r.change for r in model.reactions.values()]
    for change in changes[: len(changes) - model.hops]:  # a hop keeps the total over the cells
        terms = [by * weights[s] for s, by in change.items() if s in weights]
        if abs(sum(terms)) > 1e-12 * sum(map(abs, terms)):
            return True
    return False


def _is_linear(f: Expr, counts: set[str]) -> bool:
    varying = [x for x in f.args if counts.intersection(x.names())]
    if f.op in ("add", "neg") or not varying:
        return all(_is_linear(x, counts) for x in varying)
    scaled = (f.op == "mul" and len(varying) == 1) or (f.op == "div" and f.args[1] not in varying)
    return scaled and _is_linear(varying[0], counts)


def grain(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the least difference that each observable is seen to make, or infinity."""
    some = values[:64, -1]
    gaps = np.diff(np.sort(some, axis=0), axis=0)
    return np.where(gaps > 1e-9 * abs(some).max(axis=0), gaps, np.inf).min(axis=0, initial=np.inf)


def least_change(
    observables: Mapping[str, Expr | Function], job: Job, grains: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return how much a rare outcome changes each observable at each time, at the least."""
    free = [can_vary(job.model, f) for f in observables.values()]
    return np.outer(job.times > 0, np.where(np.isfinite(grains), grains, 1.0) * free).ravel()


def observe(
    observables: Mapping[str, Expr | Function],
    job: Job,
    paths: range,
    samples: NDArray[np.float64],
    check: bool = True,
) -> NDArray[np.float64]:
    """Evaluate on samples, summing expressions over any cells: (path, time, observable)."""
    values = named_values(job, paths, samples, job.times)
    result = np.empty((*samples.shape[:2], len(observables)))
    for i, (label, f) in enumerate(observables.items()):
        if isinstance(f, Expr):
            found = np.broadcast_to(evaluate(f, values), samples.shape[:-1])
            result[..., i] = found.reshape(*result.shape[:2], -1).sum(axis=2)
        else:
            readings = Readings.empty(job.only(paths), *samples.shape[:2]).fill(
                slice(None), paths, samples, job.times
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
