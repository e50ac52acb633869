"""Counts over space."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from splitlib.plots.canvas import axes, plain, record, series


def field(
    counts: xr.DataArray,
    *,
    label: str = "",
    ax: Axes | None = None,
    colorbar: bool = True,
    **colors: Any,
) -> Axes:
    """Plot an array over the cells alone, such as ``x.sel(path=0, time=1, species="A")``.

    One dimension, or a graph, gives a line, and two give a map, to which `colors` such as
    ``vmax`` go. For three, first pick a slice, as in ``counts.where(counts.z == 0.5, drop=True)``.
    A map has a colour bar, unless `colorbar` is false, as for maps that share one.
    """
    if counts.dims != ("cell",):
        raise ValueError(f"select all dimensions but cell, from {counts.dims}")
    names = [c for c in "xyz" if c in counts.coords and counts[c].ndim and np.ptp(counts[c].values)]
    if len(names) == 3:
        raise ValueError("the cells fill three dimensions: pick a slice")
    ax, quantity = axes(ax), str(counts.species.item()) if "species" in counts.coords else "count"
    if len(names) < 2:
        line = counts.sortby(along := names[0] if names else "cell")
        series(ax, line[along], line, label=label, names=(along, quantity), drawstyle="steps-mid")
        ax.set(xlabel=along, ylabel=f"molecules of {plain(quantity)}")
        return ax
    x, y = (counts[name].values for name in names)
    columns, rows = np.unique(x), np.unique(y)
    if len(columns) * len(rows) == len(x):
        image = counts.values[np.lexsort((x, y))].reshape(len(rows), -1)
        ax.pcolormesh(columns, rows, image, rasterized=True, **colors)
    else:
        ax.tripcolor(x, y, counts.values, shading="gouraud", **colors)
    if colorbar:
        what = f"molecules of {plain(quantity)}" if "species" in counts.coords else quantity
        ax.figure.colorbar(ax.collections[-1], ax=ax, label=what)
    record(ax, label, ("cell", quantity), counts.cell.values, counts.values)
    ax.set(xlabel=names[0], ylabel=names[1], title=plain(label), aspect="equal")
    ax.grid(False)
    return ax
