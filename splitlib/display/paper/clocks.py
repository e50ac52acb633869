"""A picture of the clocks that run through the Poisson processes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from splitlib.plots.canvas import GREY, axes, method_color, record, series

Moment = tuple[float, int | None, int, Sequence[float]]
"""A time, the reaction that fired then if any, the count, and each reaction's operational time."""


def plot_clocks(
    paths: Mapping[str, Sequence[Moment]],
    reaction: int,
    points: Sequence[float],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot a reaction's operational time on each path, by method, over its Poisson `points`."""
    ax = axes(ax)
    top = max(path[-1][3][reaction] for path in paths.values())
    reached = [point for point in points if point <= top]
    for i, point in enumerate(reached):
        label = None if i else "Poisson points"
        ax.axhline(point, color=GREY, linewidth=0.5, alpha=0.6, zorder=1, label=label)
    names = "time", "operational time"
    record(ax, "Poisson points", ("index", names[1]), np.arange(len(reached)), reached)
    for method, path in paths.items():
        t, clock = np.array([(t, clocks[reaction]) for t, _, _, clocks in path]).T
        style: dict[str, Any] = {"color": method_color(method), "marker": "o"}
        style["markevery"] = [fired == reaction for _, fired, _, _ in path]
        if method == "exact":
            style.update(linewidth=0.9, markersize=3, zorder=3)
        series(ax, t, clock, label=method, names=names, **style)
    ax.set(xlabel="time $t$", ylabel=names[1])
    ax.grid(False)
    ax.legend(loc="upper left", frameon=True, framealpha=1, edgecolor="none")
    return ax
