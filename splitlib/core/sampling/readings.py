"""What is read from an engine's slots: values by name, and a labelled result."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from splitlib.core.checks import are_counts
from splitlib.core.engine.job import NOTHING_STEERED, Job, Steered, Tally, once
from splitlib.core.methods import Method
from splitlib.core.network import TIME, Model, evaluate
from splitlib.core.network.reactions import STOPPED, TAKEN
from splitlib.core.network.record import RUN, Attrs, run_number
from splitlib.core.results import steps_taken
from splitlib.core.sampling.arguments import attrs


def named_values(
    job: Job,
    paths: range,
    states: NDArray[np.float64],
    times: NDArray[np.float64],
    steered: Steered = NOTHING_STEERED,
) -> dict[str, Any]:
    """Return what expressions are evaluated on. The last axis of `states` is the slots."""
    slots = {name: states[..., i] for name, i in job.slots.items()}
    own = {name: x for name, x in job.only(paths).by_path.items() if name not in slots}
    return {
        **job.model.parameters,
        **{name: x.reshape(-1, *[1] * (states.ndim - 2)) for name, x in own.items()},
        **{name: x.reshape(*x.shape, *[1] * (states.ndim - 3)) for name, x in steered.items()},
        **slots,
        TIME.value: times.reshape(-1, *[1] * len(job.model.cell_shape)),
    }


@dataclass(frozen=True)
class Readings:
    """Counts, with the species last, and the values of the rules and of changing parameters."""

    job: Job
    counts: NDArray[Any]
    extras: dict[str, NDArray[np.float64]]

    @staticmethod
    def width(job: Job) -> int:
        """The numbers kept for each state."""
        extra = len(job.model.rules) + len(job.model.odes) + len(job.model.derived_species)
        return math.prod(job.state_shape) + extra * job.model.cells

    @classmethod
    def empty(cls, job: Job, *shape: int) -> Self:
        model, shape = job.model, (*shape, *job.model.cell_shape)
        kind = float if model.real_valued else np.int64
        counts = np.empty((*shape, len(model.species) + len(model.derived_species)), kind)
        names = [*model.variables, *model.odes, *model.rules]
        if model.structure.until:
            names.append(STOPPED)
        return cls(job, counts, {name: np.empty(shape) for name in names})

    def fill(
        self,
        part: slice,
        paths: range,
        states: NDArray[np.float64],
        times: NDArray[np.float64],
        steered: Steered = NOTHING_STEERED,
    ) -> None:
        """Set the `part` of the first axis."""
        model = self.job.model
        self.counts[part, ..., : len(model.species)] = states[..., : len(model.species)]
        for name in steered.keys() - self.extras.keys():  # other blocks may have left it alone
            first = self.job.by_path.get(name, model.parameters[name])
            self.extras[name] = np.full(self.counts.shape[-2::-1], first).T
        values = named_values(self.job, paths, states, times, steered) if self.extras else {}
        for name, array in self.extras.items():
            array[part] = (
                evaluate(model.rules[name], values) if name in model.rules else values[name]
            )

    def labelled(
        self, dims: tuple[str, ...], said: Attrs | None = None, **coords: Any
    ) -> xr.DataArray:
        """Return the counts with the extras as coordinates. A name that is taken gains a _.

        A result that is to have the attrs `said` also gets the number of its run.
        """
        model = self.job.model
        coords["species"] = once(_species_index, model)
        run_dims, run_shape = dims, self.counts.shape[: len(dims)]
        dims, coords = (*dims, *model.cell_dims), {**coords, **model.cell_coordinates()}
        if STOPPED in self.extras and "path" in dims:
            coords["stopped"] = "path", self.extras[STOPPED][:, -1].copy()
        others = [(name, dims, array) for name, array in self.extras.items() if name != STOPPED]
        for name, array in self.job.by_path.items():
            if name not in self.job.carried and not (
                name in self.extras and name not in self.job.slots
            ):
                others.append((name, ("path", *model.cell_dims)[: array.ndim], array.copy()))
        for name, own_dims, array in others:
            while name in TAKEN or name in coords:
                name += "_"
            coords[name] = own_dims, array
        if said:
            numbers = np.broadcast_to(run_number(coords, said), run_shape)
            coords[RUN] = run_dims, numbers
        counts = xr.Variable((*dims, "species"), self._with_derived_species(), fastpath=True)
        if model.cell_dims:
            counts = counts.transpose(..., *model.cell_dims)
        return _array(counts, coords)

    def _with_derived_species(self) -> NDArray[Any]:
        """Return the counts, as doubles if the rule of a species is not whole."""
        model, counts = self.job.model, self.counts
        for i, name in enumerate(model.derived_species, len(model.species)):
            values = self.extras[name]
            if model.real_valued or not are_counts(values):
                counts = counts.astype(float, copy=False)
            else:
                values = np.round(values)
            counts[..., i] = values
        return counts

    def result(
        self, highest: NDArray[np.float64], tally: Tally, method: Method | None, **settings: Any
    ) -> xr.DataArray:
        """Label all the paths of a run, and say how they were made."""
        job, n, events = self.job, len(self.counts), tally.events + tally.batched
        coords: dict[str, Any] = {"path": pd.RangeIndex(n, name="path"), "time": job.times}
        if job.cap is not None:
            paths = range(job.first_path, job.first_path + n)
            coords["capped"] = "path", job.capped(paths, highest)
        said = attrs(job, method, **settings, work=float(f"{tally.work:.3g}"))
        result = self.labelled(("path", "time"), said, **coords)
        result.attrs = said
        result.attrs["events"] = events if events < 2**63 else float(events)
        result.attrs |= {"paths": n, "last_time": float(job.times[-1])}
        result.attrs |= steps_taken(method, tally)
        return result


def _species_index(model: Model) -> pd.Index:
    return pd.Index([*model.species, *model.derived_species], name="species")


def _array(counts: xr.Variable, coords: dict[str, Any]) -> xr.DataArray:
    """Assemble a result. xarray's own checks and copies would take longer than a small run.

    A coordinate is a pair of dimensions and values, or the labels of the dimension that it names.
    """
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, xr.Index] = {}
    for name, given in coords.items():
        dims, values = given if isinstance(given, tuple) else (name, given)
        if dims == name:
            labels = values if isinstance(values, pd.Index) else pd.Index(values, name=name)
            indexes[name] = xr.indexes.PandasIndex(labels, name, fastpath=True)
            variables |= indexes[name].create_variables()
        else:
            encoding = {"zlib": True} if name == RUN else None  # one number, many times
            variables[name] = xr.Variable(dims, np.asarray(values), None, encoding, fastpath=True)
    return xr.DataArray(counts, variables, name="count", indexes=indexes, fastpath=True)
