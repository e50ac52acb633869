"""Errors and orders from `convergence`."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.lib.stride_tricks import sliding_window_view

from splitlib._checks import unknown
from splitlib._output import step_label
from splitlib.plots.canvas import GREY, axes, look, plain, series, step_axis

Studies = xr.Dataset | Mapping[str, xr.Dataset]
"""One result of `convergence`, or several by label."""

MSE_LABEL = r"mean-square error $\mathrm{E}\,\Vert Y - X\Vert^2$"


def _each(studies: Studies, time: float | None) -> Iterator[tuple[int, str, xr.Dataset]]:
    """Yield each study at `time`, by default its last, without h = 0."""
    if isinstance(studies, xr.Dataset):
        studies = {f"{studies.attrs['model']}, {studies.attrs['method']}": studies}
    for i, (label, study) in enumerate(studies.items()):
        if "time" in study.dims:
            if time is not None and time not in study.time:
                raise ValueError(f"time={time} is not one of the study's output times")
            study = study.isel(time=-1) if time is None else study.sel(time=time)
        yield i, label, study.isel(h=study.h.values > 0)


def label_log_log(ax: Axes, h: xr.DataArray, y_label: str, slopes: Mapping[float, str]) -> Axes:
    """Label log–log axes, and draw lines of the given slopes under the data."""
    points = np.concatenate(
        [x.get_xydata() for x in ax.lines if x.get_transform() == ax.transData], dtype=float
    )
    x, y = points[points[:, 1] > 0].T
    if not len(x):
        ax.set_ylim(1e-3, 1)
    ax.set_yscale("log")
    step_axis(ax, h)
    steps = np.unique(x)
    lowest = np.array([y[x == step].min() for step in steps])
    for (slope, label), dashes in zip(slopes.items(), ("--", ":", "-."), strict=False):
        if len(steps) > 1:  # under the five steps over which the data come closest to this slope
            levels = sliding_window_view(np.log(lowest / steps**slope), min(5, len(steps)))
            start = np.ptp(levels, axis=1).argmin()
            ends = steps[[start, start + levels.shape[1] - 1]]
            below = 0.6 * np.exp(levels[start].min())
            ax.plot(ends, below * ends**slope, dashes, color=GREY, linewidth=1, label=label)
    ax.set_ylabel(y_label)
    ax.legend()
    return ax


def strong_error(
    studies: Studies,
    *,
    time: float | None = None,
    orders: Sequence[float] = (0.5,),
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean-square error against h, with reference lines for strong `orders`."""
    ax = axes(ax)
    for i, label, study in _each(studies, time):
        series(
            ax,
            study.h,
            study.mse,
            study.mse_se,
            label=label,
            names=("h", "mse"),
            resolved=study.mse_resolved,
            heavy_tailed=study.heavy_tailed,
            **look(i),
        )
    slopes = {2 * q: f"strong order {Fraction(q).limit_denominator(100)}" for q in orders}
    return label_log_log(ax, study.h, MSE_LABEL, slopes)


def weak_error(
    studies: Studies,
    observable: str | None = None,
    *,
    time: float | None = None,
    orders: Sequence[float] = (1,),
    exact: Studies | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot |E f(Y) − E f(X)| against h for one observable, by default the first.

    `exact` holds errors from the master equation, which are drawn as lines under the points.
    """
    ax = axes(ax)
    for i, label, study in _each(studies, time):
        known = study.observable.values.tolist()
        observable = known[0] if observable is None else observable
        if observable not in known:
            raise ValueError(unknown("observable", observable, known))
        study = study.sel(observable=observable)
        series(
            ax,
            study.h,
            study.bias,
            study.bias_se,
            label=label,
            names=("h", f"bias of {observable}"),
            resolved=study.bias_resolved,
            magnitude=True,
            markerfacecolor="none",  # weak errors often coincide
            markersize=5 if i % 2 else 9,
            linestyle="" if exact else "-",
            **look(i),
        )
    for i, label, curve in _each(exact or {}, time):
        series(
            ax,
            curve.h,
            curve.bias.sel(observable=observable),
            label=f"{label}, master equation",
            names=("h", f"bias of {observable}"),
            magnitude=True,
            color=look(i)["color"],
            linewidth=1 if i % 2 else 2.5,
            zorder=1.5,
        )
    ax.set_title(f"$f$ = {plain(observable)}")
    y_label = r"weak error $|\mathrm{E}f(Y) - \mathrm{E}f(X)|$"
    return label_log_log(ax, study.h, y_label, {q: f"weak order {q:g}" for q in orders})


def orders(studies: Studies, *, time: float | None = None, ax: Axes | None = None) -> Axes:
    """Plot the local strong order between neighbouring steps."""
    ax = axes(ax)
    for i, label, study in _each(studies, time):
        between = np.sqrt(study.h.values[1:] * study.h.values[:-1])
        order, se = study.order[1:], study.order_se[1:]
        series(ax, between, order, se, label=label, names=("h", "order"), **look(i))
    ax.axhline(0.5, color=GREY, linestyle="--", linewidth=1, label="strong order 1/2")
    step_axis(ax, study.h)
    ax.set_ylabel("local strong order")
    ax.legend()
    return ax


def error_over_time(study: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the mean-square error against time, a curve for each step."""
    ax = axes(ax)
    study = study.isel(time=study.time > 0, h=study.h > 0)
    shades = mpl.colormaps["viridis"](np.linspace(0, 0.85, study.sizes["h"]))
    for h, shade in zip(study.h.values, shades, strict=True):
        one = study.sel(h=h)
        series(
            ax,
            one.time,
            one.mse,
            one.mse_se,
            label=f"h = {step_label(h)}",
            names=("time", "mse"),
            resolved=one.mse_resolved,
            color=shade,
        )
    if not study.mse.any():
        ax.set_ylim(1e-3, 1)
    ax.set(yscale="log", xlabel="time $t$", ylabel=MSE_LABEL)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
