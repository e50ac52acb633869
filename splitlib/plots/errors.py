"""Errors and orders from `convergence`."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.lib.stride_tricks import sliding_window_view

from splitlib.core.checks import unknown
from splitlib.core.output import step_label
from splitlib.plots import canvas
from splitlib.plots.canvas import GREY, LINE_STYLES, axes, plain, series

Studies = xr.Dataset | Mapping[str, xr.Dataset]
"""One result of `convergence`, or several by label."""

MSE_LABEL = r"mean-square error $\mathrm{E}\,\Vert Y - X\Vert^2$"

Curve = tuple[dict[str, Any], str, xr.Dataset]


def _each(studies: Studies, time: float | None) -> list[Curve]:
    """Return each study's style, label, and errors at `time`, by default its last, for h > 0."""
    if isinstance(studies, xr.Dataset):
        studies = {f"{studies.attrs['model']}, {studies.attrs['method']}": studies}
    if not isinstance(studies, Mapping):
        raise TypeError(f"pass a result of convergence(), or a dict of them, not {studies!r:.40}")
    curves, styles = [], canvas.looks([study.attrs for study in studies.values()])
    for style, (label, study) in zip(styles, studies.items(), strict=True):
        if "time" in study.dims:
            at = -1 if time is None else abs(study.time.values - time).argmin()
            if time is not None and not np.isclose(study.time[at], time, rtol=1e-9, atol=0):
                raise ValueError(f"time={time} is not one of the study's output times")
            study = study.isel(time=at)
        curves.append((style, str(label), study.isel(h=study.h.values > 0)))
    return curves


def _name(ax: Axes, curves: Sequence[Curve]) -> None:
    """Title `ax` with the models, and with the method and the time if the curves share them."""
    studies = [study for *_, study in curves]
    methods = {study.attrs.get("method", "") for study in studies}
    times = {
        f"$t$ = {x.time.item():g}" if "time" in x.coords and x.time.size == 1 else ""
        for x in studies
    }
    shared = [values.pop() for values in (methods, times) if len(values) == 1]
    canvas.name_axes(ax, [study.attrs for study in studies], *shared)


def _order_label(order: float) -> str:
    return f"strong order {Fraction(order).limit_denominator(100)}"


def label_log_log(ax: Axes, h: xr.DataArray, y_label: str, slopes: Mapping[float, str]) -> Axes:
    """Label log–log axes, and draw lines of the given slopes below and above the data in turn."""
    points = np.concatenate(
        [x.get_xydata() for x in ax.lines if x.get_transform() == ax.transData], dtype=float
    )
    x, y = points[points[:, 1] > 0].T
    if not len(x):
        ax.set_ylim(1e-3, 1)
    ax.set_yscale("log")
    canvas.step_axis(ax, h)
    steps = np.unique(x)
    for slope, side, dashes in zip(slopes, (1, -1, 1), LINE_STYLES[1:], strict=False):
        if len(steps) > 1:  # along the five steps over which the data come closest to this slope
            edge = [np.min(side * np.log(y[x == step] / step**slope)) for step in steps]
            levels = sliding_window_view(edge, min(5, len(steps)))
            start = np.ptp(levels, axis=1).argmin()
            ends = steps[[start, start + levels.shape[1] - 1]]
            heights = (0.6 * np.exp(levels[start].min())) ** side * ends**slope
            ax.plot(ends, heights, linestyle=dashes, color=GREY, linewidth=1, label=slopes[slope])
    ax.set_ylabel(y_label)
    ax.legend()
    return ax


def mse_series(ax: Axes, at: xr.Dataset, label: str, x: str = "h", **style: Any) -> None:
    """Draw the mean-square errors of a study against one of its coordinates."""
    style.update(resolved=at.mse_resolved, heavy_tailed=at.get("heavy_tailed", False))
    series(ax, at[x], at.mse, at.mse_se, label=label, names=(x, "mse"), **style)


def strong_error(
    studies: Studies,
    *,
    time: float | None = None,
    orders: Sequence[float] = (0.5,),
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean-square error against h, with reference lines for strong `orders`."""
    ax = axes(ax)
    curves = _each(studies, time)
    for style, label, study in curves:
        mse_series(ax, study, label, **style)
    _name(ax, curves)
    slopes = {2 * q: _order_label(q) for q in orders}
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
    curves = _each(studies, time)
    for i, (style, label, study) in enumerate(curves):
        known = study.observable.values.tolist()
        observable = known[0] if observable is None else observable
        if observable not in known:
            raise ValueError(unknown("observable", observable, known))
        study = study.sel(observable=observable)
        points = {**style, "markersize": 4 if i % 2 else 7.5}  # they often coincide
        points |= {"linestyle": ""} if exact else {}
        points |= {"resolved": study.bias_resolved, "magnitude": True}
        points["heavy_tailed"] = study.get("heavy_tailed", False)
        names = "h", f"bias of {observable}"
        series(ax, study.h, study.bias, study.bias_se, label=label, names=names, **points)
    sampled = {label: style for style, label, _ in curves}
    for i, (style, label, curve) in enumerate(_each(exact or {}, time)):
        style = sampled.get(label, style)
        # A difference of two means: its later digits are rounding, which varies with the BLAS.
        bias = [float(f"{x:.5g}") for x in curve.bias.sel(observable=observable).values]
        line = {"color": style["color"], "linestyle": style["linestyle"], "zorder": 1.5}
        line |= {"alpha": 1, "linewidth": 1.2} if i % 2 else {"alpha": 0.4, "linewidth": 3}
        label, names = f"{label}, master equation", ("h", f"bias of {observable}")
        series(ax, curve.h, bias, label=label, names=names, magnitude=True, **line)
    _name(ax, curves)
    ax.set_title(f"{ax.get_title()}\n$f$ = {plain(observable)}".lstrip())
    y_label = r"weak error $|\mathrm{E}f(Y) - \mathrm{E}f(X)|$"
    return label_log_log(ax, study.h, y_label, {q: f"weak order {q:g}" for q in orders})


def orders(
    studies: Studies,
    *,
    time: float | None = None,
    orders: Sequence[float] = (0.5,),
    ax: Axes | None = None,
) -> Axes:
    """Plot the local strong order between neighbouring steps, with lines at `orders`."""
    ax = axes(ax)
    curves = _each(studies, time)
    for style, label, study in curves:
        between = np.sqrt(study.h.values[1:] * study.h.values[:-1])
        order, se = study.order[1:], study.order_se[1:]
        heavy = np.broadcast_to(study.get("heavy_tailed", False), study.h.shape)
        style["heavy_tailed"] = heavy[1:] | heavy[:-1]
        series(ax, between, order, se, label=label, names=("h", "order"), **style)
    for q, dashes in zip(orders, LINE_STYLES[1:], strict=False):
        ax.axhline(q, color=GREY, linestyle=dashes, linewidth=1, label=_order_label(q))
    _name(ax, curves)
    canvas.step_axis(ax, study.h)
    ax.set_ylabel("local strong order ± standard error")
    ax.legend()
    return ax


def error_over_time(study: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Plot the mean-square error against time, a curve for each step."""
    ax = axes(ax)
    study = study.isel(time=study.time > 0, h=study.h > 0)
    method, steps = study.attrs.get("method", ""), sorted(study.h.values)
    for i, h in enumerate(study.h.values):
        color = canvas.method_color(method, steps.index(h) / max(1, len(steps) - 1))
        style = {"color": color, "linestyle": LINE_STYLES[i % len(LINE_STYLES)]}
        style["marker"] = "o" if len(study.time) == 1 else ""
        mse_series(ax, study.sel(h=h), f"h = {step_label(h)}", "time", **style)
    if not (study.mse > 0).any():
        ax.set_ylim(1e-3, 1)
    ax.set(yscale="log", xlabel="time $t$", ylabel=MSE_LABEL)
    canvas.name_axes(ax, [study.attrs], method)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
