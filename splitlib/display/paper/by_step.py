"""Tables and plots of what a notebook has measured at each of several steps."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.moments import RESOLVED
from splitlib.plots.canvas import series


def estimates(values: ArrayLike, se: ArrayLike) -> list[str]:
    """Write each value with its standard error, as a column for `table`."""
    return list(map(estimate, np.ravel(values), np.ravel(se)))


def table(h: Sequence[float], columns: Mapping[str, Iterable[object]], note: str = "") -> Table:
    """Return a table with a row for each step. A column may end before the last steps."""
    rows = zip_longest(map(step_label, h), *columns.values(), fillvalue="")
    return Table(("h", *columns), [list(map(str, row)) for row in rows], note=note)


def as_study(
    errors: ArrayLike, h: Sequence[float], t: float, observables: Sequence[str]
) -> xr.Dataset:
    """Lay out weak errors over (h, observable) as `convergence` does, with their local orders."""
    coords = {"h": np.array(h, float), "time": [t], "observable": list(observables)}
    bias = xr.DataArray(np.reshape(errors, (len(h), 1, -1)), coords, list(coords))
    order = np.log(abs(bias / bias.shift(h=1))) / np.log(bias.h / bias.h.shift(h=1))
    return xr.Dataset({"bias": bias, "weak_order": order})


def plot_against_work(
    ax: Axes,
    h: Sequence[float],
    work: NDArray[Any],
    error: NDArray[Any],
    se: NDArray[Any],
    offset: tuple[float, float] = (5, 4),
    **style: Any,
) -> None:
    """Plot the size of an error against the work, with each step written at `offset` points.

    The work is a share of the exact run's, and `style` goes to `series`.
    """
    resolved = abs(error) > RESOLVED * se
    series(ax, work, error, se, resolved=resolved, magnitude=True, **style)
    heights = abs(error) + np.where(resolved, 0, RESOLVED * se)  # where `series` draws them
    text = {"textcoords": "offset points", "color": style["color"], "size": 8}
    for step, x, y in zip(h, work, heights, strict=True):
        ax.annotate(step_label(step), (x, y), offset, **text)
    ax.set(xscale="log", yscale="log", xlabel="counted work, as a share of the exact run's")
