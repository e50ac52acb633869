"""Many paths at a glance: their mean over time, in a band, and their distribution at one time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from splitlib.core.checks import real, whole
from splitlib.plots.canvas import COLORS, GREY, LINE_STYLES, axes, name_axes, plain, record
from splitlib.plots.runs import Run, Runs, axis_label, one_name, read_populations, swept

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
        each, and a wider one is pooled. A result of `rate_equations` has the band of its linear
        noise, which is normal.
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
    every, limit = read_populations(runs, odes=True), whole(limit, "limit", least=1)
    are_means = any(run.paths > 1 or run.is_ode for run in every)
    meaning = _meaning(band)
    notes = [meaning if are_means else "one path"]
    if len(every) == 1 and swept(every[0].data) and not isinstance(species, str):
        notes.append(plain(every[0].label))
    if species is None:
        names = _shared_species(every)
        if len(names) > limit:
            notes.append(f"the {limit} of {len(names):,} species that vary most")
            names = _most_varied(names, [every[0].values(name).std() for name in names], limit)
    else:
        names = _given_names(species)
    bands = [[_band(run, name, band) for name in names] for run in every]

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
            _draw(ax, run.times, bands[i][j], name, label, meaning, outlined, style)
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
    if isinstance(species, str) or not isinstance(species, Iterable):
        return [str(species)]
    names = list(dict.fromkeys(map(str, species)))
    if not names:
        raise ValueError("species is empty: name at least one, or leave it out")
    return names


def _shared_species(runs: list[Run]) -> list[str]:
    """What has an ODE is a rule of paths, and is drawn by default only for want of species."""
    for kinds in [run.species for run in runs], [run.species + run.rules for run in runs]:
        if shared := set(kinds[0]).intersection(*kinds):
            return [name for name in kinds[0] if name in shared]
    raise ValueError("the runs have no species in common")


def liveliest(result: xr.DataArray, limit: int) -> list[str]:
    """Return the species that vary most over paths and times, in their own order."""
    totals = result.sum("cell") if "cell" in result.dims else result
    with np.errstate(all="ignore"):
        spread = totals.std(["path", "time"]).values
    return _most_varied(result.species.values.tolist(), spread, limit)


def _most_varied(names: list[str], spreads: ArrayLike, limit: int) -> list[str]:
    return [names[i] for i in np.sort(np.argsort(-np.array(spreads), kind="stable")[:limit])]


class _Band(NamedTuple):
    mean: NDArray[np.float64]
    error: NDArray[np.float64]
    edges: Sequence[NDArray[np.float64]]
    """The lower and the upper one, or none."""


def _band(run: Run, name: str, band: str | float | None) -> _Band:
    values, unknown = run.values(name), np.full(len(run.times), np.nan)
    with np.errstate(all="ignore"):  # a rule that is not finite leaves a gap
        mean = values.mean(axis=0, dtype=float)
        if run.is_ode and band not in (None, "se"):
            width = ndtri((1 + band) / 2) if isinstance(band, float) else 1
            half = width * run.deviation(name)
            return _Band(mean, unknown, [mean - half, mean + half])
        if run.paths == 1:
            return _Band(mean, unknown, [])
        deviation = values.std(axis=0, ddof=1)
        error = deviation / np.sqrt(run.paths)
        if isinstance(band, float):
            shares = [(1 - band) / 2, (1 + band) / 2]
            return _Band(mean, error, list(np.quantile(values.astype(float), shares, axis=0)))
        half = error if band == "se" else deviation
        return _Band(mean, error, [mean - half, mean + half] if band else [])


def _draw(
    ax: Axes,
    t: NDArray[np.float64],
    band: _Band,
    name: str,
    label: str,
    meaning: str,
    outlined: bool,
    style: dict[str, Any],
) -> None:
    """Draw one mean and its band, and keep their numbers."""
    mean, error, edges = band
    record(ax, label, ("time", name), t, mean, error, "mean")
    ax.plot(t, mean, label=plain(label), marker="o" if len(t) == 1 else "", zorder=3, **style)
    if not edges:
        return
    low, high = edges
    for edge, side in ((low, "lower"), (high, "upper")):
        record(ax, label, ("time", name), t, edge, note=f"{side} edge of {meaning}")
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


_MOST_BINS = 60


def histogram(
    runs: Runs,
    species: str | None = None,
    *,
    time: float | None = None,
    bins: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the density of a species over the paths, at one time.

    Parameters
    ----------
    runs
        A result of `simulate`, a list of them, or a dict of them by label. Their paths and times
        may differ. A spatial run shows its totals. A sweep over up to six values is drawn for
        each, and a wider one is pooled.
    species
        A species or a rule. The default is the first species.
    time
        An output time of every run. The default is the last that they share.
    bins
        The most bins to use. The runs share them. For whole numbers, each bin spans equally many
        possible values.
    ax
        The axes to draw on.
    """
    every = read_populations(runs)
    name = one_name(every, species)
    time = _last_shared(every) if time is None else real(time, "time")
    bins = None if bins is None else whole(bins, "bins", least=1, most=10_000)
    samples = [_finite_values(run, name, time) for run in every]
    counted = all(not np.any(x % 1) and np.abs(x).max() < 2**51 for x in samples)
    edges = _edges(samples, bins, counted)
    widths = np.diff(edges)

    ax = axes(ax)
    for i, (run, x) in enumerate(zip(every, samples, strict=True)):
        share = np.histogram(x, edges)[0] / len(x)
        label = run.label
        if len(x) < run.paths:
            label += f" (without {run.paths - len(x):,} that are not finite)"
        error = np.sqrt(share * (1 - share) / len(x)) / widths
        note = f"at time {time:.10g}, in a bin of width {widths[0]:.10g}"
        record(ax, label, (name, "density"), edges[:-1] + widths / 2, share / widths, error, note)
        alpha = 0.25 if len(every) == 1 else 0.1
        ax.stairs(share / widths, edges, fill=True, color=run.color, alpha=alpha, linewidth=0)
        line = {"color": run.color, "linestyle": LINE_STYLES[i % len(LINE_STYLES)], "zorder": 3}
        ax.stairs(share / widths, edges, linewidth=1.4, label=plain(label), **line)
    ax.set(xlabel=f"{axis_label(every, [name])} at $t$ = {time:g}", ylabel="probability density")
    name_axes(ax, [run.data.attrs for run in every])
    if counted:
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
        )
    ax.legend()
    return ax


def _matches(run: Run, time: float) -> NDArray[np.intp]:
    """Return where a run has this time, but for rounding, the closest first."""
    near = np.flatnonzero(np.isclose(run.times, time, rtol=1e-9, atol=0))
    return near[np.argsort(abs(run.times[near] - time), kind="stable")]


def _last_shared(runs: list[Run]) -> float:
    for time in np.sort(runs[0].times)[::-1]:
        if all(len(_matches(run, time)) for run in runs):
            return float(time)
    raise ValueError("the runs have no output time in common")


def _finite_values(run: Run, name: str, time: float) -> NDArray[np.float64]:
    matches = _matches(run, time)
    if not len(matches):
        nearest = run.times[abs(run.times - time).argmin()]
        raise ValueError(
            f"time={time:.12g} is not an output time of the run {run.label!r}; "
            f"the nearest is {nearest:.12g}"
        )
    values = run.values(name)[:, matches[0]].astype(float)
    if not np.isfinite(values).any():
        raise ValueError(f"{name!r} has no finite value at time {time:g} in the run {run.label!r}")
    return values[np.isfinite(values)]


def _edges(samples: list[NDArray[np.float64]], bins: int | None, counted: bool) -> NDArray[Any]:
    """Return bins of one width that hold all the samples."""
    pooled = np.concatenate(samples)
    low, high = pooled.min(), pooled.max()
    if not counted and high - low <= 1e-10 * abs(high):
        return np.array([low - abs(low) / 20, high + abs(high) / 20])
    most = bins or min(_bin_count(x, high - low) for x in samples)
    spacing = _spacing(np.unique(pooled) - low, counted)
    if spacing is None:
        return np.linspace(low, high, most + 1)
    possible = round((high - low) / spacing) + 1
    each = 1 if bins is None and possible <= 25 else math.ceil(possible / most)
    return low - spacing / 2 + spacing * each * np.arange(math.ceil(possible / each) + 1)


def _spacing(offsets: NDArray[np.float64], counted: bool) -> float | None:
    """Return the step between possible values, as of a species made in pairs or a concentration.

    Bins that ignored it would hold unequally many values, and show a comb.
    """
    if len(offsets) < 3:
        return 1 if counted else None
    if counted:
        return int(np.gcd.reduce(offsets.astype(np.int64)))
    gaps = np.diff(offsets)
    gaps = gaps[gaps > 1e-9 * offsets[-1]]
    steps = offsets / gaps.min()
    on_a_grid = steps[-1] < 1e5 and np.allclose(steps, steps.round(), rtol=0, atol=1e-4)
    return float(gaps.min()) if on_a_grid else None


def _bin_count(x: NDArray[np.float64], span: float) -> int:
    """Follow Freedman and Diaconis for one sample among others, within limits."""
    (lower, upper), n = np.quantile(x, [0.25, 0.75]), len(x)
    if upper == lower:
        return _MOST_BINS
    wanted = span / (2 * (upper - lower)) * n ** (1 / 3)
    return math.ceil(min(max(wanted, 10, n ** (1 / 3)), _MOST_BINS))
