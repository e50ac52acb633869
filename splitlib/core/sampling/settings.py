"""Checks on what is handed to live paths. Each error names what was being set."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.checks import BadArgument, at, by_name, number_array, shaped, unknown
from splitlib.core.methods import matching
from splitlib.core.network import Model
from splitlib.core.network.model import check_settable, checked_values

_FASTEST = 1e50
"""No rate that is taken to be safe overflows at a speed up to this."""


def new_value(model: Model, key: str, given: Any, n: int) -> NDArray[np.float64]:
    """Return a checked count or parameter, which broadcasts over the paths and any cells."""
    check_settable(model, key)
    shapes: list[tuple[int, ...]]
    if key in model.parameters:
        what, shapes, grids = f"parameter {key!r}", [(n,)], []
    elif key in model.species:
        cells, grids = model.cell_shape, [model.space.shape] if model.space else []
        what, shapes = f"the count of {key!r}", [(n, *cells), *grids, *filter(None, [cells])]
    else:
        raise KeyError(unknown("species or parameter", key, [*model.species, *model.parameters]))
    value = shaped(number_array(given, what), what, *shapes).astype(float)
    value = checked_values(model, key, model.rounded(key, value), what)
    return (value.ravel() if value.shape in grids else value).astype(float)


def read_speeds(model: Model, speeds: Any, n: int) -> list[tuple[list[int], NDArray[np.float64]]]:
    """Return some channels and their speeds, for each name or pattern in `speeds`."""
    numbers, found = {name: r for r, name in enumerate(model.reactions)}, []
    for key, given in by_name(speeds, "speeds").items():
        names = [key] if key in numbers else matching(model, [key], "speeds")
        if twice := [name for name in names if numbers[name] < 0]:
            raise BadArgument("speeds", f" names the reaction {twice[0]!r} twice")
        what = f"the speed of {key!r}"
        speed = shaped(number_array(given, what), what, (n,)).astype(float)
        for place in np.argwhere(~((speed >= 0) & (speed <= _FASTEST))).tolist():
            raise ValueError(f"{what}{at(place)} must be from 0 to 1e50, not {speed[tuple(place)]}")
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
