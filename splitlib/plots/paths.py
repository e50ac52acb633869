"""Sample paths, and the kernel that switches between the groups."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from splitlib.core.checks import whole
from splitlib.core.methods import Lie, Split
from splitlib.plots.canvas import axes, method_color, name_axes, plain, record, series
from splitlib.plots.runs import Run, Runs, axis_label, one_name, read_runs


def kernel(method: type[Split] | Split = Lie, *, steps: int = 2, ax: Axes | None = None) -> Axes:
    """Plot a method's kernel over `steps` steps, with a dot where each turn begins."""
    ax = axes(ax)
    switches = np.arange(1, 2 * steps + 1) / 2 - method.shift
    t = np.unique([0, *switches, steps])
    sigma = method.kernel(t, 1.0)
    label = method.name if isinstance(method, Split) else method.__name__
    color = method_color(label)
    style: dict[str, Any] = {"color": color, "drawstyle": "steps-post", "linestyle": ":"}
    series(ax, t, sigma, label=label, names=("t/h", "sigma"), **style)
    ax.hlines(sigma[:-1], t[:-1], t[1:], color=color, linewidth=2)
    jumps = np.flatnonzero(np.diff(sigma)) + 1
    ax.plot(t[jumps], -sigma[jumps], "o", color=color, markerfacecolor="white")
    ax.plot(t[[0, *jumps]], sigma[[0, *jumps]], "o", color=color)
    shift = f" + h/{1 / method.shift:g}" if method.shift else ""
    ax.set(title=label, xlabel="time $t/h$", ylabel=rf"$\sigma_h(t{shift})$", ylim=(-1.4, 1.4))
    ax.set_yticks([-1, 1], ["−1: second group", "+1: first group"])
    return ax


def sample_paths(
    paths: Runs,
    species: str | None = None,
    *,
    window: tuple[float, float] | None = None,
    limit: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Plot one species along each path.

    Parameters
    ----------
    paths
        A result of `simulate` or `trajectory`, a list of them, or a dict of them by label.
        A spatial run shows its totals.
    species
        A species or a rule. The default is the first species.
    window
        The interval of time to show.
    limit
        The most paths to draw of each result. The legend says how many of them are drawn.
    ax
        The axes to draw on.
    """
    runs, limit = read_runs(paths, jumps=True), whole(limit, "limit", least=1)
    name = one_name(runs, species)
    values = [run.values(name)[:limit] for run in runs]
    ax = axes(ax)
    for run, rows in zip(runs, values, strict=True):
        at, style = _times_and_style(run, window)
        rows = rows[:, np.searchsorted(run.times, at, "right") - 1]
        if run.paths == 1:
            series(ax, at, rows[0], label=run.label, names=("time", name), **style)
            continue
        style.update(linewidth=0.8, alpha=0.8 if len(rows) <= 5 else 0.45)
        lines = ax.plot(at, rows.T, **style)
        drawn = f"{len(rows):,} of {run.paths:,}" if len(rows) < run.paths else f"{len(rows):,}"
        lines[0].set_label(plain(f"{run.label} ({drawn} paths)"))
        for number, row in zip(run.data["path"].values, rows, strict=False):
            record(ax, f"{run.label}, path {number}", ("time", name), at, row)
    ax.set(xlabel="time $t$", ylabel=axis_label(runs, [name]))
    name_axes(ax, [run.data.attrs for run in runs])
    if all(rows.dtype.kind in "iu" for rows in values):
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend()
    return ax


def _times_and_style(
    run: Run, window: tuple[float, float] | None
) -> tuple[NDArray[np.float64], dict[str, Any]]:
    t, attrs = run.times, run.data.attrs
    known = t[0], attrs.get("t_end", t[-1])
    start, end = np.clip(window or known, *known)
    style: dict[str, Any] = {"color": run.color, "linewidth": 1.7}
    if not attrs.get("h"):  # thin and on top, so that it and a split that follows it both show
        style.update(linewidth=0.7, zorder=2.5)
    leaps = attrs.get("h") and attrs.get("method") == "Leap"  # it has no state inside a step
    if leaps or (len(t) == 1 and "t_end" not in attrs):
        at = t[(t >= start) & (t <= end)]
        size = 5 if len(at) < 50 and run.paths == 1 else 2
        return at, {**style, "marker": "o", "linestyle": "", "markersize": size}
    at = np.concatenate([[start], t[(t > start) & (t < end)], [end]])
    # The steps of many paths would lie on each other, so their samples are joined directly.
    return at, {**style, "drawstyle": "steps-post" if run.paths == 1 else "default"}
