"""Reading results for a plot: their labels, and the values of a name over (path, time)."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from splitlib.core.checks import unknown
from splitlib.core.network.record import RUN
from splitlib.core.output import step_label
from splitlib.core.sampling.arguments import Result
from splitlib.plots.canvas import METHOD_COLORS, SPARE_COLORS, method_color, plain

_FEW = 6
_SD = "linear noise"
"""The coordinate that holds an ODE's deviation. No rule can have its name."""
Runs = Result | Iterable[Result] | Mapping[Any, Result]
"""One result, several, or several by label."""


@dataclass(frozen=True)
class Run:
    """A result over (path, time, species) and perhaps cell, with its label and colour."""

    data: xr.DataArray
    label: str
    color: str

    @property
    def times(self) -> NDArray[np.float64]:
        return self.data["time"].values

    @property
    def paths(self) -> int:
        return self.data.sizes["path"]

    @property
    def species(self) -> list[str]:
        return [str(name) for name in self.data["species"].values]

    @property
    def rules(self) -> list[str]:
        """The coordinates that have a value at each time."""
        coords = self.data.coords.items()
        return [str(name) for name, x in coords if name not in ("time", _SD) and "time" in x.dims]

    @property
    def is_ode(self) -> bool:
        return _SD in self.data.coords

    def deviation(self, name: str) -> NDArray[np.float64]:
        """Return that of an ODE's linear noise."""
        return self.data[_SD].sel(species=name).values

    def values(self, name: str) -> NDArray[Any]:
        """Return a species or a rule over (path, time), summed over any cells."""
        if name in self.species:
            chosen = self.data.variable.isel(species=self.species.index(name))
        elif name in self.rules:
            chosen = self.data[name].variable
        else:
            raise ValueError(unknown("species", name, [*self.species, *self.rules]))
        if "cell" in chosen.dims:
            chosen = chosen.sum("cell", skipna=False)
        return chosen.set_dims({"path": self.paths, "time": len(self.times)}).values


def read_runs(runs: Runs, *, jumps: bool = False, odes: bool = False) -> list[Run]:
    """Check and label `runs`. Those of `trajectory` need `jumps`, and of an ODE `odes`."""
    if isinstance(runs, xr.DataArray | xr.Dataset) or not isinstance(runs, Iterable):
        runs = [runs]
    given = runs.values() if isinstance(runs, Mapping) else runs
    results = [_standard(_solution(x, odes), jumps) for x in given]
    if not results:
        raise ValueError("there are no runs to plot")
    labels = [str(key) for key in runs] if isinstance(runs, Mapping) else _labels(results)
    return [Run(*run) for run in zip(results, labels, _colors(results), strict=True)]


def swept(run: xr.DataArray) -> list[str]:
    """Return the parameters that differ between its paths, or else the starting counts that do."""
    names = [str(k) for k, x in run.coords.items() if x.dims == ("path",) and x.dtype.kind in "iuf"]
    names = [k for k in names if k not in ("path", "stopped") and np.ptp(run[k].values)]
    return [k for k in names if k not in run.species] or names


def read_populations(runs: Runs, *, odes: bool = False) -> list[Run]:
    """Read runs for statistics. A sweep over a few values gives a run for each."""
    given, parts = read_runs(runs, odes=odes), []
    for run in given:
        names = swept(run.data)
        titles = [f"{k}(0)" if k in run.species else k for k in names]
        table = np.reshape([run.data[k].values for k in names], (len(names), run.paths)).T
        if not names or len(values := np.unique(table, axis=0)) > _FEW:
            pooled = f", pooled over {', '.join(titles[:3])}" if names else ""
            parts.append((run.data, run.label + pooled))
            continue
        for row in values:
            marks = [f"{k} = {x:.6g}" for k, x in zip(titles, row, strict=True)][:3]
            label = ", ".join([run.label] * (len(given) > 1) + marks)
            parts.append((run.data.isel(path=(table == row).all(axis=1)), label))
    colors = _colors([data for data, _ in parts])
    return [Run(*part, color) for part, color in zip(parts, colors, strict=True)]


def _colors(results: list[xr.DataArray]) -> list[str]:
    """Colour by method, paler for its larger steps.

    A run that repeats a method and a step, as in a sweep, takes a colour that no method has.
    """
    keys = [
        ("exact" if x.attrs.get("h") == 0 else x.attrs.get("method", ""), x.attrs.get("h", 0))
        for x in results
    ]
    colors, spare = [], cycle(SPARE_COLORS)
    for i, (method, h) in enumerate(keys):
        if method not in METHOD_COLORS or (method, h) in keys[:i]:
            colors.append(next(spare))
        else:
            steps = sorted({step for other, step in keys if other == method})
            colors.append(method_color(method, steps.index(h) / max(1, len(steps) - 1)))
    return colors


def one_name(runs: list[Run], species: str | None) -> str:
    """Return the name that a plot of one species is of, by default the first."""
    if species is None:
        return [*runs[0].species, *runs[0].rules][0]
    if not isinstance(species, str):
        raise TypeError(f"species must be one name, not {species!r}")
    return str(species)


def axis_label(runs: list[Run], names: list[str]) -> str:
    """Say what the values are. Only whole-numbered species are called molecules."""
    paths = [x for x in runs if not x.is_ode] or runs
    counts = all(x.data.dtype.kind in "iu" and set(names) <= set(x.species) for x in paths)
    if len(names) > 1:
        return "molecules" if counts else "value"
    if counts:
        return f"molecules of {plain(names[0])}"
    spatial = any("cell" in run.data.dims for run in runs)
    return f"total of {plain(names[0])}" if spatial else plain(names[0])


def _solution(result: object, allowed: bool) -> object:
    """Return a result of `rate_equations` as one path, and anything else unchanged."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("method") != "ODE":
        return result
    if not allowed:
        raise TypeError("the rate equations have no paths: draw them with ensemble()")
    for dim in ("time", "observable"):
        result = result if dim in result.dims else result.expand_dims(dim)
    result = result.rename(observable="species").transpose("time", "species")
    return result["mean"].assign_coords({_SD: result["sd"]}).assign_attrs(result.attrs)


def _standard(result: object, jumps: bool) -> xr.DataArray:
    """Give a result back the dimensions that a selection took from it."""
    if isinstance(result, xr.Dataset) and "state" in result and "jump" in result.dims:
        if not jumps:
            raise TypeError("a trajectory is one path: pass a result of simulate() with n= paths")
        result = result["state"].assign_attrs(result.attrs)
    if not isinstance(result, xr.DataArray):
        kind = type(result).__name__
        raise TypeError(f"expected a result of simulate(), or a list or dict of them, not {kind}")
    result = result.drop_vars(RUN, errors="ignore")
    if "time" not in result.coords:
        raise ValueError(f"a run needs the coordinate 'time', but has only {list(result.coords)}")
    if "jump" in result.dims:
        result = result.swap_dims(jump="time")
    if "species" not in result.coords:
        result = result.assign_coords(species=str(result.name or "value"))
    for dim in ("path", "time", "species"):
        if dim not in result.dims:
            result = _with_dimension(result, dim)
    if others := [dim for dim in result.dims if dim not in ("path", "time", "species", "cell")]:
        raise ValueError(f"a run is over (path, time, species): select one {others[0]!r} first")
    has_rules = any(len(x.dims) > 1 for x in result.coords.values())
    empty = [dim for dim, size in result.sizes.items() if not size]
    if empty and not (empty == ["species"] and has_rules):
        raise ValueError(f"a run is empty: its dimension {empty[0]!r} has length 0")
    return result


def _with_dimension(result: xr.DataArray, dim: str) -> xr.DataArray:
    wider = result.expand_dims(dim)
    if dim != "time":
        return wider
    declared = json.loads(result.attrs.get("model_values", "{}")).keys()
    shared = json.loads(result.attrs.get("parameters", "{}"))
    timeless = {"path", *(k for k in declared - shared.keys() if f"{k}_" not in result.coords)}
    rules = {
        k: x.variable for k, x in result.coords.items() if "path" in x.dims and k not in timeless
    }
    return wider.assign_coords({name: x.set_dims(("time", *x.dims)) for name, x in rules.items()})


def _labels(results: list[xr.DataArray]) -> list[str]:
    """Label by method and step, and where those are equal, by what else differs."""
    methods = [_method(x.attrs) for x in results]
    labels = list(methods)
    for method in dict.fromkeys(methods):
        alike = [i for i, other in enumerate(methods) if other == method]
        if len(alike) > 1:
            marks = _differences([results[i] for i in alike]) or [f"run {i + 1}" for i in alike]
            for i, mark in zip(alike, marks, strict=True):
                labels[i] = f"{method}, {mark}" if method else mark
    return [label or f"run {i + 1}" for i, label in enumerate(labels)]


def _method(attrs: Mapping[Any, Any]) -> str:
    if "h" not in attrs:
        return str(attrs.get("method", ""))
    return (
        f"{attrs.get('method', 'split')}, h = {step_label(attrs['h'])}" if attrs["h"] else "exact"
    )


def _differences(results: list[xr.DataArray]) -> list[str] | None:
    """Return the first setting, if it is short, that has another value in each result."""
    settings = [_settings(x) for x in results]
    for key in settings[0]:
        marks = [setting.get(key, "") for setting in settings]
        if all(0 < len(mark) <= 30 for mark in marks) and len(set(marks)) == len(marks):
            return marks
    return None


def _settings(result: xr.DataArray) -> dict[str, str]:
    attrs = result.attrs
    found = {"model": str(attrs.get("model", ""))}
    for name, value in json.loads(attrs.get("parameters", "{}")).items():
        found[f"parameter {name}"] = f"{name} = {value:.4g}"
    for name, value in json.loads(attrs.get("initial", "{}")).items():
        found[f"initial {name}"] = f"{name}(0) = {value}"
    found["first"] = ", ".join(json.loads(attrs.get("first", "[]")))
    for key in ("seed", "path"):
        if key in attrs and len(str(attrs[key])) < 10:  # a fresh seed tells a reader nothing
            found[key] = f"{key} {attrs[key]}"
    found["n"] = f"n = {result.sizes['path']:,}"
    return found
