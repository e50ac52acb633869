"""What is read from an engine's slots: named and labelled values, and functions of the state."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import located, nearly_whole, positive, unknown, warn
from splitlib.core.engine.job import Job
from splitlib.core.network import TIME, Expr, Model, evaluate
from splitlib.core.network.reactions import STOPPED, TAKEN
from splitlib.core.sampling.moments import Floats


def named_values(
    job: Job, paths: range, states: NDArray[np.float64], times: NDArray[np.float64]
) -> dict[str, Any]:
    """Return what expressions are evaluated on. The last axis of `states` is the slots."""
    slots = {name: states[..., i] for name, i in job.slots.items()}
    own = {name: x for name, x in job.only(paths).by_path.items() if name not in slots}
    return {
        **job.model.parameters,
        **{name: x.reshape(-1, *[1] * (states.ndim - 2)) for name, x in own.items()},
        **slots,
        TIME.value: times.reshape(-1, *[1] * len(job.model.cell_shape)),
    }


@dataclass(frozen=True)
class Readings:
    """Counts, with the species last, and the values of the rules and of changing parameters."""

    job: Job
    counts: NDArray[np.int64]
    extras: dict[str, NDArray[np.float64]]

    @staticmethod
    def width(job: Job) -> int:
        """The numbers kept for each state."""
        extra = len(job.model.rules) + len(job.model.derived_species)
        return math.prod(job.state_shape) + extra * job.model.cells

    @classmethod
    def empty(cls, job: Job, *shape: int) -> Self:
        model, shape = job.model, (*shape, *job.model.cell_shape)
        counts = np.empty((*shape, len(model.species) + len(model.derived_species)), np.int64)
        names = *model.variables, *model.rules, *[STOPPED] * bool(model.structure.until)
        return cls(job, counts, {name: np.empty(shape) for name in names})

    def fill(
        self, part: slice, paths: range, states: NDArray[np.float64], times: NDArray[np.float64]
    ) -> Self:
        """Set the `part` of the first axis."""
        model = self.job.model
        self.counts[part, ..., : len(model.species)] = states[..., : len(model.species)]
        values = named_values(self.job, paths, states, times) if self.extras else {}
        for name, array in self.extras.items():
            array[part] = (
                evaluate(model.rules[name], values) if name in model.rules else values[name]
            )
        for i, name in enumerate(model.derived_species, len(model.species)):
            exact = self.extras[name][part]
            if not nearly_whole(exact).all():
                warn(f"{name!r} is rounded among the species; its value as a rule is not")
            self.counts[part, ..., i] = np.round(np.nan_to_num(exact, posinf=0, neginf=0))
        return self

    def labelled(self, dims: tuple[str, ...], **coords: Any) -> xr.DataArray:
        """Return the counts with the extras as coordinates. A name that is taken gains a _."""
        model = self.job.model
        coords["species"] = [*model.species, *model.derived_species]
        dims, coords = (*dims, *model.cell_dims), {**coords, **model.cell_coordinates()}
        if STOPPED in self.extras and "path" in dims:
            coords["stopped"] = "path", self.extras[STOPPED][:, -1].copy()
        others = [(name, dims, array) for name, array in self.extras.items() if name != STOPPED]
        for name, array in self.job.by_path.items():
            if name not in self.job.carried:
                others.append((name, ("path", *model.cell_dims)[: array.ndim], array))
        for name, own_dims, array in others:
            while name in TAKEN or name in coords:
                name += "_"
            coords[name] = own_dims, array
        # Given bare arrays, xarray imports Dask to check them, which takes half a second.
        coords = {k: x if isinstance(x, tuple) else pd.Index(x) for k, x in coords.items()}
        counts = xr.Variable((*dims, "species"), self.counts, fastpath=True)
        result = xr.DataArray(counts, coords, counts.dims, name="count")
        return result.transpose(..., *model.cell_dims) if model.cell_dims else result


Function = Callable[[xr.DataArray], ArrayLike]
Observed = Mapping[str, Expr | Function]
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
    local = list(model.reactions.values())[: len(model.reactions) - model.hops]  # hops keep totals
    weights = {s: evaluate(f, start | {s: 1}) - evaluate(f, start) for s in changing}
    terms = ([by * weights.get(s, 0) for s, by in r.change.items()] for r in local)
    return any(abs(sum(x)) > 1e-12 * sum(map(abs, x)) for x in terms)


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
