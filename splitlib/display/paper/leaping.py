"""The drawings and the table of the notebook on leaping."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.moments import RESOLVED
from splitlib.display.plots import sample_paths, series
from splitlib.display.plots.canvas import GREY, axes, shade
from splitlib.display.plots.errors import bias_series, label_log_log


def plot_twins(exact: xr.DataArray, leaped: xr.DataArray, species: Sequence[str]) -> Figure:
    figure, panels = plt.subplots(1, len(species), figsize=(9, 3.5), squeeze=False)
    for name, ax in zip(species, panels[0], strict=True):
        sample_paths([exact, leaped], name, ax=ax).set_title("")
    what = f"{exact.attrs['model']} up to t = {exact.time.values[-1]:g}"
    figure.suptitle(f"{what}: an exact and a leaping path on one noise")
    return figure


def _title(studies: Mapping[int, xr.Dataset]) -> str:
    study = next(iter(studies.values()))
    return f"{study.attrs['model']} at t = {study.time.values[-1]:g}, every reaction leaping"


def plot_errors_by_size(studies: Mapping[int, xr.Dataset]) -> Figure:
    """Draw the strong and the weak error, each over the system's size, against h."""
    figure, (strong, weak) = plt.subplots(1, 2, figsize=(9.5, 4))
    for i, (size, study) in enumerate(studies.items()):
        at, label = study.isel(time=-1, observable=0), f"N = {size:,}"
        rms = np.sqrt(at.mse)
        error = at.mse_se / (2 * rms)
        style = shade("Leap", study.attrs["model"], i, len(studies))
        series(strong, at.h, rms / size, error / size, label=label, names=("h", "rms/N"), **style)
        _bias(weak, at.h, at, size, "h", style)
    label_log_log(strong, at.h, r"strong error $\sqrt{\mathrm{E}\,\Vert Y - X\Vert^2}\,/N$", {})
    label_log_log(weak, at.h, "bias of the infected, over $N$", {2: "order 2"})
    figure.suptitle(_title(studies))
    return figure


def plot_error_against_saving(
    studies: Mapping[int, xr.Dataset], savings: Mapping[int, Sequence[float]]
) -> Axes:
    ax = axes(None)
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
    ax.set(xlabel="work, as a share of the exact run's", ylabel="bias of the infected, over $N$")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _bias(ax: Axes, x: Any, at: xr.Dataset, size: int, name: str, style: dict[str, Any]) -> None:
    scaled = at.assign(bias=at.bias / size, bias_se=at.bias_se / size)
    bias_series(ax, x, scaled, f"N = {size:,}", (name, "bias/N"), **style)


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
