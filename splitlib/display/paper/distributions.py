"""Experiments on the master equation, which have no sampling noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from splitlib.core.methods import Split
from splitlib.core.network import Model, evaluate
from splitlib.core.theory.master import master_equation
from splitlib.plots.canvas import LINE_STYLES, MODEL_MARKERS, SPARE_COLORS, axes, series


def expected(model: Model, solution: xr.Dataset, expression: str) -> float:
    """Return E f at the last time of a result of `master_equation`."""
    counts = dict(zip(model.species, solution.counts.values.T, strict=True))
    p = solution.probability.values[-1]
    return float(
        (p * evaluate(model.expression(expression), {**model.parameters, **counts})).sum() / p.sum()
    )


def weak_errors(
    model: Model, t: float, method: Split, h: Sequence[float], observables: Sequence[str]
) -> xr.Dataset:
    """Return the exact ``bias`` and ``weak_order``, laid out as `convergence` does."""
    solutions = (master_equation(model, t, method, h=step) for step in (0, *h))
    means = np.array([[expected(model, s, f) for f in observables] for s in solutions])
    return as_study(means[1:] - means[0], h, t, observables)


def as_study(
    errors: ArrayLike, h: Sequence[float], t: float, observables: Sequence[str]
) -> xr.Dataset:
    """Lay out weak errors over (h, observable) as `convergence` does, with their local orders."""
    coords = {"h": np.array(h, float), "time": [t], "observable": list(observables)}
    bias = xr.DataArray(np.reshape(errors, (len(h), 1, -1)), coords, list(coords))
    order = np.log(abs(bias / bias.shift(h=1))) / np.log(bias.h / bias.h.shift(h=1))
    return xr.Dataset({"bias": bias, "weak_order": order})


def second_moments(
    model: Model, method: Split, t: float, caps: Sequence[int]
) -> dict[str, xr.DataArray]:
    """Return E‖X(t)‖² against the cap, for each group run on its own."""
    square = " + ".join(f"{s}^2" for s in model.species)
    moments = {}
    for label, group in zip(("first group", "second group"), method.groups(model), strict=True):
        alone = Model(model.species, model.parameters, {r: model.reactions[r] for r in group})
        values = [expected(alone, master_equation(alone, t, cap=cap), square) for cap in caps]
        moments[f"{label} alone"] = xr.DataArray(values, {"cap": list(caps)})
    return moments


def plot_second_moments(moments: Mapping[str, xr.DataArray], *, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    for i, (label, moment) in enumerate(moments.items()):
        style: dict[str, Any] = {"color": SPARE_COLORS[i], "linestyle": LINE_STYLES[i]}
        style["marker"] = MODEL_MARKERS["ill-posed"]
        series(ax, moment.cap, moment, label=label, names=("cap", "second moment"), **style)
    ax.set(xscale="log", xlabel="cap $P$", ylabel=r"second moment $\mathrm{E}\,X_t^2$")
    ax.set_xticks(moment.cap.values, map(str, moment.cap.values))
    ax.minorticks_off()
    ax.legend()
    return ax
