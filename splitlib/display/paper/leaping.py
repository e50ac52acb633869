"""The drawings and the table of the notebook on leaping."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.moments import RESOLVED
from splitlib.plots import sample_paths, series
from splitlib.plots.canvas import GREY, method_color, shade
from splitlib.plots.errors import bias_series, label_log_log


def plot_twins(exact: xr.DataArray, leaped: xr.DataArray, species: Sequence[str]) -> Figure:
    figure = plt.figure(figsize=(9, 4.4))
    for name, part in zip(
        species, figure.subfigures(1, len(species), squeeze=False)[0], strict=True
    ):
        plot_twin(part, exact, leaped, name).set_title("")
    what = f"{exact.attrs['model']} up to t = {exact.time.values[-1]:g}"
    figure.suptitle(f"{what}: an exact and a leaping path on one noise")
    return figure


def plot_twin(part: SubFigure, exact: xr.DataArray, leaped: xr.DataArray, species: str) -> Axes:
    """Draw the two paths above their difference, and return the upper axes."""
    above, below = part.subplots(2, sharex=True, height_ratios=[5, 2])
    label = f"leaping, Y, h = {step_label(leaped.attrs['h'])}"
    sample_paths({"exact, X": exact, label: leaped}, species, ax=above).set_xlabel("")
    x, y = (run.sel(species=species).isel(path=0) for run in (exact, leaped))
    gap = y.values - x.sel(time=y.time, method="nearest").values
    below.axhline(0, color="black", linewidth=0.7)
    look: dict[str, Any] = {"color": method_color("Leap"), "marker": "o", "linewidth": 0.7}
    series(below, y.time, gap, label="Y − X", names=("time", species), **look)
    reach = 1.3 * max(abs(gap).max(), 1)
    below.set(xlabel="time $t$", ylabel="Y − X", ylim=(-reach, reach))
    return above


def _title(studies: Mapping[int, xr.Dataset]) -> str:
    study = next(iter(studies.values()))
    return f"{study.attrs['model']} at t = {study.time.values[-1]:g}, leaping wherever that is safe"


def _label(size: int, study: xr.Dataset) -> str:
    low, high = (f"{x:.0%}" for x in (study.leaped.min(), study.leaped.max()))
    return f"N = {size:,}, {low if low == high else f'{low} to {high}'} leaped"


def plot_errors_by_size(studies: Mapping[int, xr.Dataset]) -> Figure:
    """Draw the strong and the weak error, each over the system's size, against h."""
    figure, (strong, weak) = plt.subplots(1, 2, figsize=(9.5, 4))
    for i, (size, study) in enumerate(studies.items()):
        at, label = study.isel(time=-1, observable=0), _label(size, study)
        rms = np.sqrt(at.mse.where(at.mse_resolved))
        error = at.mse_se / (2 * rms)
        style = shade("Leap", study.attrs["model"], i, len(studies))
        series(strong, at.h, rms / size, error / size, label=label, names=("h", "rms/N"), **style)
        _bias(weak, at.h, at, size, "h", style)
    label_log_log(strong, at.h, r"strong error $\sqrt{\mathrm{E}\,\Vert Y - X\Vert^2}\,/N$", {})
    label_log_log(weak, at.h, _bias_label(at), {2: "order 2"})
    weak.legend(loc="upper left")
    figure.suptitle(_title(studies))
    return figure


def plot_error_against_saving(
    studies: Mapping[int, xr.Dataset], savings: Mapping[int, Sequence[float]]
) -> Axes:
    ax = plt.subplots(figsize=(8.5, 4))[1]
    for i, (size, study) in enumerate(studies.items()):
        at, work = study.isel(time=-1, observable=0), 1 / np.array(savings[size])
        _bias(ax, work, at, size, "work", shade("Leap", study.attrs["model"], i, len(studies)))
    heights = (abs(at.bias) + RESOLVED * at.bias_se * ~at.bias_resolved).values / size
    for h, x, y in zip(at.h.values, work, heights, strict=True):
        label = f"h = {step_label(h)}"
        ax.annotate(label, (x, y), (-7, -3), textcoords="offset points", ha="right", fontsize=8)
    ax.margins(x=0.18)
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1, label="the exact run")
    ax.set(xscale="log", yscale="log", title=_title(studies))
    ax.set(xlabel="work, as a share of the exact run's", ylabel=_bias_label(at))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _bias_label(at: xr.Dataset) -> str:
    return f"bias of {at.observable.item()}, over $N$"


def _bias(ax: Axes, x: Any, at: xr.Dataset, size: int, name: str, style: dict[str, Any]) -> None:
    scaled = at.assign(bias=at.bias / size, bias_se=at.bias_se / size)
    bias_series(ax, x, scaled, _label(size, at), (name, "bias/N"), **style)


def compare_means(
    fast: xr.DataArray, unbiased: xr.Dataset, plain: xr.DataArray, species: str
) -> Table:
    def row(label: str, run: xr.DataArray) -> tuple[str, str, str]:
        x = run.sel(species=species).values[:, -1]
        return (
            label,
            estimate(x.mean(), x.std(ddof=1) / np.sqrt(len(x))),
            f"{run.attrs['work']:.2g}",
        )

    corrected = estimate(unbiased["mean"].item(), unbiased.mean_se.item())
    rows = [
        row(f"fast paths alone, h = {step_label(fast.attrs['h'])}", fast),
        ("estimate", corrected, f"{unbiased.attrs['work']:.2g}"),
        row("exact paths", plain),
    ]
    return Table(("", f"mean of {species}", "work"), rows, note=unbiased.attrs["summary"])
