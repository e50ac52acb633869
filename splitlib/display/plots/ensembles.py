"""The mean of many paths over time, in a band that shows their spread."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from splitlib.core.checks import whole
from splitlib.display.plots.canvas import COLORS, GREY, LINE_STYLES, axes, name_axes, plain, record
from splitlib.display.plots.runs import Run, Runs, axis_label, read_populations

_SPECIES_COLORS = [*COLORS, "black", "#882255", "#999933", "#888888"]


def ensemble(
    runs: Runs,
    species: str | Iterable[str] | None = None,
    *,
    band: str | float | None = "sd",
    limit: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean of the paths against time, in a band.

    Parameters
    ----------
    runs
        A result of `simulate`, a list of them, or a dict of them by label. Their paths and times
        may differ. A spatial run shows its totals. A sweep over up to six values is drawn for
        each, and a wider one is pooled.
    species
        A species or a rule, or a list of them. The default is every species that the runs share.
    band
        "sd" is one standard deviation to each side, and "se" one standard error of the mean.
        A share such as 0.9 is the middle 90% of the paths. None draws no band.
    limit
        The most species to draw by default. Of more, those that vary most are drawn, and the
        legend says so.
    ax
        The axes to draw on.
    """
    every, limit, meaning = read_populations(runs), whole(limit, "limit", least=1), _meaning(band)
    notes = [meaning if any(run.paths > 1 for run in every) else "one path"]
    if len(every) == 1 and "pooled" in every[0].label and not isinstance(species, str):
        notes.append(plain(every[0].label))
    if species is None:
        names = _shared_species(every)
        if len(names) > limit:
            notes.append(f"the {limit} of {len(names):,} species that vary most")
            names = _most_varied(every[0], names, limit)
    else:
        names = _given_names(species)
    values = [[run.values(name) for name in names] for run in every]

    ax = axes(ax)
    for i, run in enumerate(every):
        for j, name in enumerate(names):
            color = run.color if len(names) == 1 else _SPECIES_COLORS[j % len(_SPECIES_COLORS)]
            style = {"color": color, "linestyle": LINE_STYLES[i % len(LINE_STYLES)]}
            if len(names) == 1:
                label = run.label
            else:
                label = name if len(every) == 1 else f"{name}, {run.label}"
            outlined = len(names) == 1 and len(every) > 1
            _draw(ax, run.times, values[i][j], name, label, band, outlined, style)
    ax.set(xlabel="time $t$", ylabel=axis_label(every, names))
    name_axes(ax, [run.data.attrs for run in every])
    _legend(ax, every, names, "\n".join(notes))
    return ax


def _meaning(band: str | float | None) -> str:
    if band is None:
        return "mean"
    if band == "sd":
        return "mean ± standard deviation"
    if band == "se":
        return "mean ± standard error"
    if isinstance(band, float) and 0 < band <= 1:
        return f"mean, and the middle {100 * band:g}%"
    raise ValueError(f"band must be 'sd', 'se', None or a share such as 0.9, not {band!r}")


def _given_names(species: str | Iterable[str]) -> list[str]:
    if isinstance(species, str):
        return [str(species)]
    if not isinstance(species, Iterable):
        raise TypeError(f"species must be a name or a list of names, not {species!r}")
    names = list(dict.fromkeys(map(str, species)))
    if not names:
        raise ValueError("species is empty: name at least one, or leave it out")
    return names


def _shared_species(runs: list[Run]) -> list[str]:
    shared = set(runs[0].species).intersection(*(run.species for run in runs))
    if not shared:
        raise ValueError("the runs have no species in common")
    return [name for name in runs[0].species if name in shared]


def _most_varied(run: Run, names: list[str], limit: int) -> list[str]:
    with np.errstate(all="ignore"):
        spread = np.array([run.values(name).std() for name in names])
    return [names[i] for i in sorted(np.argsort(-spread, kind="stable")[:limit])]


def _draw(
    ax: Axes,
    t: NDArray[np.float64],
    values: NDArray[Any],
    name: str,
    label: str,
    band: str | float | None,
    outlined: bool,
    style: dict[str, Any],
) -> None:
    """Draw one mean and its band, and keep their numbers."""
    n = len(values)
    with np.errstate(all="ignore"):  # a rule that is not finite leaves a gap
        mean = values.mean(axis=0, dtype=float)
        deviation = values.std(axis=0, ddof=1) if n > 1 else np.full(len(t), np.nan)
        error = deviation / np.sqrt(n)
        if isinstance(band, float):
            low, high = np.quantile(values.astype(float), [(1 - band) / 2, (1 + band) / 2], axis=0)
        else:
            half = error if band == "se" else deviation
            low, high = mean - half, mean + half
    record(ax, label, ("time", name), t, mean, error, "mean")
    ax.plot(t, mean, label=plain(label), marker="o" if len(t) == 1 else "", zorder=3, **style)
    if band is None or n == 1:
        return
    for edge, side in ((low, "lower"), (high, "upper")):
        record(ax, label, ("time", name), t, edge, note=f"{side} edge of {_meaning(band)}")
        if outlined:  # where bands overlap, their fills alone cannot be told apart
            ax.plot(t, edge, linewidth=0.6, **style)
    if len(t) == 1:
        ax.vlines(t, low, high, **style)
    else:
        alpha = 0.1 if outlined else 0.18
        ax.fill_between(t, low, high, color=style["color"], alpha=alpha, linewidth=0)


def _legend(ax: Axes, runs: list[Run], names: list[str], title: str) -> None:
    """Name each line, or with several runs and species, each colour and each style of line."""
    handles = ax.get_legend_handles_labels()[0]
    if len(runs) > 1 and len(names) > 1:
        handles = handles[: -len(runs) * len(names)]
        for j, name in enumerate(names):
            color = _SPECIES_COLORS[j % len(_SPECIES_COLORS)]
            handles.append(Line2D([], [], color=color, label=plain(name)))
        for i, run in enumerate(runs):
            style: Any = LINE_STYLES[i % len(LINE_STYLES)]
            handles.append(Line2D([], [], color=GREY, linestyle=style, label=plain(run.label)))
    place: dict[str, Any] = {}
    if len(handles) > 5:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(handles=handles, title=title, title_fontsize="small", alignment="left", **place)
