"""Sample paths, and the kernel that switches between the groups."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from splitlib._checks import unknown
from splitlib._output import step_label
from splitlib.methods import Lie, Split
from splitlib.plots.canvas import COLORS, axes, plain, series


def kernel(method: type[Split] | Split = Lie, *, steps: int = 2, ax: Axes | None = None) -> Axes:
    """Plot a method's kernel over `steps` steps, with a dot where each turn begins."""
    ax = axes(ax)
    switches = np.arange(1, 2 * steps + 1) / 2 - method.shift
    t = np.unique([0, *switches, steps])
    sigma = method.kernel(t, 1.0)
    label = method.name if isinstance(method, Split) else method.__name__
    series(ax, t, sigma, label=label, names=("t/h", "sigma"), drawstyle="steps-post", linestyle=":")
    color = ax.lines[-1].get_color()
    ax.hlines(sigma[:-1], t[:-1], t[1:], color=color, linewidth=2)
    jumps = np.flatnonzero(np.diff(sigma)) + 1
    ax.plot(t[jumps], -sigma[jumps], "o", color=color, markerfacecolor="white")
    ax.plot(t[[0, *jumps]], sigma[[0, *jumps]], "o", color=color)
    shift = f" + h/{1 / method.shift:g}" if method.shift else ""
    ax.set(title=label, xlabel="time $t/h$", ylabel=rf"$\sigma_h(t{shift})$", ylim=(-1.4, 1.4))
    ax.set_yticks([-1, 1], ["−1: second group", "+1: first group"])
    return ax


def sample_paths(
    paths: Iterable[xr.Dataset | xr.DataArray],
    species: str | None = None,
    *,
    window: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one species along results of `trajectory`, or the first paths of `simulate` results.

    `window` limits the plot to an interval of time. A spatial model shows its total.
    """
    ax = axes(ax)
    splits = 0
    for path in paths:
        counts = path.state if isinstance(path, xr.Dataset) else path.isel(path=0)
        counts = counts.sum("cell") if "cell" in counts.dims else counts
        known = counts.species.values.tolist()
        species = known[0] if species is None else species
        if species not in known:
            raise ValueError(unknown("species", species, known))
        t, x = counts.time.values, counts.sel(species=species).values
        start, end = window or (t[0], path.attrs.get("t_end", t[-1]))
        at = np.concatenate([[start], t[(t > start) & (t < end)], [end]])
        style: dict[str, Any] = {"drawstyle": "steps-post"}
        if path.attrs["h"] and path.attrs["method"] == "Leap":  # it has no state inside a step
            at, style = t[(t >= start) & (t <= end)], {"marker": "o", "linestyle": ""}
            style["markersize"] = 5 if len(at) < 50 else 2
        if h := path.attrs["h"]:
            label, color = (
                f"{path.attrs['method']}, h = {step_label(h)}",
                COLORS[splits % len(COLORS)],
            )
            splits += 1
        else:
            label, color = "exact", "black"
        series(
            ax,
            at,
            x[np.searchsorted(t, at, "right") - 1],
            label=label,
            names=("time", species),
            color=color,
            **style,
            linewidth=0.9 if h else 1.4,
        )
    ax.set(xlabel="time $t$", ylabel=f"molecules of {plain(species)}")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend()
    return ax
