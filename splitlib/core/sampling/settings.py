"""Checks on what is handed to live paths. Each error names what was being set."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.checks import MAX_COUNT, BadArgument, by_name, nearly_whole, real, unknown, whole
from splitlib.core.methods import matching
from splitlib.core.network import Model

_FASTEST = 1e50
"""No rate that is taken to be safe overflows at a speed up to this."""


def _numbers(given: Any, what: str, shapes: list[tuple[int, ...]]) -> NDArray[np.float64]:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(given):
        raise TypeError(f"{what} must be a number or an array of numbers, not {given!r}")
    if array.shape not in ((), *shapes):
        allowed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"{what} must be one value or have the shape {allowed}, not {array.shape}")
    return array.astype(float)


def _first_fault(array: NDArray[np.float64], good: NDArray[np.bool_]) -> tuple[float, str]:
    place = np.argwhere(~good)[0].tolist()
    return float(array[tuple(place)]), f" at {place}" if place else ""


def new_value(model: Model, key: str, given: Any, n: int) -> NDArray[np.float64]:
    """Return a checked count or parameter, which broadcasts over the paths and any cells."""
    if key in model.fixed:
        raise ValueError(f"{key!r} cannot be changed, since it is {model.fixed[key]}")
    if key in model.rules:
        raise ValueError(f"{key!r} is a rule, so it follows from other values")
    if key in model.parameters or key in model.real_valued:
        what = f"parameter {key!r}" if key in model.parameters else f"the amount of {key!r}"
        value, least = _numbers(given, what, [(n,)]), model.real_valued.get(key, -np.inf)
        if not (good := np.isfinite(value) & (value >= least)).all():
            bad, place = _first_fault(value, good)
            real(bad, what + place, least=least)
        return value
    if key not in model.species:
        raise KeyError(unknown("species or parameter", key, [*model.species, *model.parameters]))
    cells, grids = model.cell_shape, [model.space.shape] if model.space else []
    value = _numbers(given, f"the count of {key!r}", [(n, *cells), *grids, *filter(None, [cells])])
    if not (good := nearly_whole(value) & (value >= 0) & (value <= MAX_COUNT)).all():
        bad, place = _first_fault(value, good)
        whole(bad, f"the count of {key!r}{place}")
    return np.round(value.ravel() if value.shape in grids else value) + 0.0


def read_speeds(model: Model, speeds: Any, n: int) -> list[tuple[list[int], NDArray[np.float64]]]:
    """Return some channels and their speeds, for each name or pattern in `speeds`."""
    numbers, found = {name: r for r, name in enumerate(model.reactions)}, []
    for key, given in by_name(speeds, "speeds").items():
        names = [key] if key in numbers else matching(model, [key], "speeds")
        if twice := [name for name in names if numbers[name] < 0]:
            raise BadArgument("speeds", f" names the reaction {twice[0]!r} twice")
        speed = _numbers(given, f"the speed of {key!r}", [(n,)])
        if not (good := (speed >= 0) & (speed <= _FASTEST)).all():
            bad, place = _first_fault(speed, good)
            raise ValueError(f"the speed of {key!r}{place} must be from 0 to 1e50, not {bad}")
        found.append(([numbers[name] for name in names], speed[..., None]))
        numbers |= dict.fromkeys(names, -1)
    return found


def read_indices(given: Any, n: int) -> NDArray[np.intp]:
    """Return the paths that `given` lists, or that it marks."""
    indices = np.asarray(given)
    if indices.dtype.kind == "b" and indices.shape == (n,):
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or not indices.size:
        raise BadArgument("indices", " must be a flat sequence that keeps at least one path")
    if indices.dtype.kind not in "iu":
        raise TypeError(f"indices must be integers, or {n:,} truth values, not {indices.dtype}")
    if indices.min() < 0 or indices.max() >= n:
        bad = indices[(indices < 0) | (indices >= n)][0]
        raise BadArgument("indices", f" must lie between 0 and {n - 1:,}, and {bad} does not")
    return indices
