"""How the error depends on where in a step the solution is read."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Lie, Split, Strang
from splitlib.core.network import Model
from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.arguments import make_job, path_count
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.convergence import Study, study_dataset
from splitlib.core.sampling.moments import Moments
from splitlib.core.sampling.observables import read_observables
from splitlib.plots import series
from splitlib.plots.canvas import (
    GREY,
    MARKERS,
    SPARE_COLORS,
    method_color,
    method_look,
    name_axes,
    step_axis,
)
from splitlib.plots.errors import MSE_LABEL, mse_series
from splitlib.widgets.explorer import Explorer, slider

EIGHTHS = tuple(i / 8 for i in range(8))
LIE, STRANG, LATER = "Lie", "Strang", "Lie, later X"

Phases = Mapping[str, xr.Dataset]


def by_phase(
    model: Model,
    t: float,
    method: Split,
    *,
    h: Sequence[float],
    n: int,
    seed: int,
    phases: Sequence[float] = EIGHTHS,
    lag: float = 0,
) -> xr.Dataset:
    """Return the errors of `convergence` over (h, phase), for Y at s = (⌊t/h⌋ + phase)h.

    Y(s) is compared with X(s + lag·h).
    """
    steps = xr.DataArray(np.array(h, float), {"h": np.array(h, float)})
    phase = xr.DataArray(np.array(phases, float), {"phase": np.array(phases, float)})
    wanted = (np.floor(t / steps) + phase + lag) * steps
    times = np.unique(wanted)
    exact, *splits = (
        make_job(model, np.maximum(times - lag * x, 0), method, x, seed, None, None, MAX_EVENTS)
        for x in (0, *h)
    )
    study = Study(exact, splits, read_observables(model, None))
    errors = study_dataset(study, study.run(range(path_count(n, 2)), Workers()))
    kept = ["mse", "mse_se", "mse_resolved", "heavy_tailed", "bias", "bias_se"]
    return (
        errors[kept]
        .sel(h=steps, time=wanted)
        .assign_attrs(model=model.name, method=method.name, t=t)
    )


def measure(
    model: Model, t: float, first: Sequence[str], *, n: int, seed: int, **where: Any
) -> Phases:
    """Run `by_phase` for Lie, for Strang, and for Lie against X a quarter of a step later.

    Plain Lie's error is large, and so easily measured that a quarter of the paths will do.
    """
    return {
        LIE: by_phase(model, t, Lie(first), n=n // 4, seed=seed, **where),
        STRANG: by_phase(model, t, Strang(first), n=n, seed=seed + 1, **where),
        LATER: by_phase(model, t, Lie(first), n=n, seed=seed, lag=0.25, **where),
    }


def summarise(
    differences: Iterable[tuple[str, float, NDArray[Any]]],
    phases: Sequence[float],
    model: Model,
    t: float,
) -> Phases:
    """Lay out as `measure` does the means of Y − X, given as (label, h, (path, phase, species))."""
    rows: dict[str, list[xr.Dataset]] = {}
    for label, h, difference in differences:
        squared = Moments.of([(difference.astype(float) ** 2).sum(axis=2)])
        variables = {
            "mse": (("h", "phase"), squared.mean),
            "mse_se": (("h", "phase"), squared.standard_error),
            "mse_resolved": (("h", "phase"), squared.resolved),
            "heavy_tailed": (("h", "phase"), squared.heavy_tailed),
            "bias": (("h", "phase", "observable"), difference.mean(axis=0)[None]),
        }
        coords = {"h": [float(h)], "phase": np.array(phases, float)}
        rows.setdefault(label, []).append(
            xr.Dataset(variables, coords, {"model": model.name, "t": t})
        )
    return {label: xr.concat(steps, "h") for label, steps in rows.items()}


def _floor(ax: Axes, x: str, at: xr.Dataset, label: str) -> None:
    """Shade all that lies under Lie's bias, which then can hide no curve."""
    bias = abs(at.bias.isel(observable=0))
    style: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "zorder": 1}
    series(ax, at[x], bias, label=label, names=(x, "|bias|"), **style)
    ax.fill_between(at[x], bias, color=GREY, alpha=0.12, linewidth=0, zorder=0.9)


def _name(ax: Axes, phases: Phases, *details: str) -> None:
    attrs = phases[LIE].attrs
    name_axes(ax, [attrs], f"$nh$ ≈ {attrs['t']:g}", *details)


def plot_phases(phases: Phases, h: float, ax: Axes) -> Axes:
    """Plot the errors of a one-species model through one step."""
    for label in LIE, STRANG:
        at = phases[label].sel(h=h)
        mse_series(ax, at, label, "phase", **method_look(label, at.attrs.get("model", "")))
    _floor(ax, "phase", phases[LIE].sel(h=h), "|bias| of Lie")
    ax.set(xlabel="phase $(t - nh)/h$", ylabel=MSE_LABEL)
    _name(ax, phases, f"h = {step_label(h)}")
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(ncols=3, loc="upper center", handlelength=1.5)
    return ax


def plot_readout(phases: Phases, phase: float, ax: Axes) -> Axes:
    """Plot three ways to read Lie against h, each over the error of Strang on the grid."""
    read, best = f"at nh + {phase:g}h", phases[STRANG].sel(phase=0)
    curves = {
        "Lie at nh": (phases[LIE].sel(phase=0), method_color(LIE)),
        f"{read}, against X then": (phases[LIE].sel(phase=phase), SPARE_COLORS[0]),
        f"{read}, against X later": (phases[LATER].sel(phase=phase), SPARE_COLORS[1]),
    }
    for (label, (at, color)), marker in zip(curves.items(), MARKERS, strict=False):
        ratio, se = _ratio(at, best)
        series(ax, at.h, ratio, se, label=label, names=("h", "ratio"), color=color, marker=marker)
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=1)
    step_axis(ax, best.h)
    ax.set(yscale="log", ylabel="mean-square error, over Strang's at nh")
    _name(ax, phases)
    ax.set_ylim(top=5 * ax.get_ylim()[1])  # room for the legend
    ax.legend(loc="upper left", fontsize=8)
    return ax


def _ratio(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    ratio = (a.mse / b.mse).where(a.mse_resolved & b.mse_resolved)
    return ratio, ratio * np.hypot(a.mse_se / a.mse, b.mse_se / b.mse)


def explore_phase(phases: Phases, *, live: bool = True) -> Explorer:
    """Show `plot_phases` and `plot_readout` with sliders for the phase and for h."""

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        phase, h = now["phase"], now["h"]
        left, right = figure.subplots(1, 2)
        plot_phases(phases, h, left).axvline(phase, color=GREY, linewidth=4, alpha=0.3, ymax=0.85)
        plot_readout(phases, phase, right).minorticks_off()
        errors = (
            f"{label}: {_cell(study.sel(h=h, phase=phase))}" for label, study in phases.items()
        )
        return f"h = {step_label(h)}, read at nh + {phase:g}h. " + "; ".join(errors)

    axes = phases[LIE]
    controls = {
        "phase": slider("phase", axes.phase.values.tolist(), 0.125),
        "h": slider("h", axes.h.values.tolist()),
    }
    return Explorer(draw, controls, live)


def compare(
    cases: Mapping[str, tuple[Model, Sequence[str], float]],
    *,
    h: Sequence[float],
    n: int,
    seed: int,
) -> Table:
    """Set Lie at nh + h/4 against Strang at nh, for cases of (model, first group, time)."""
    where: dict[str, Any] = {"h": h, "n": n, "seed": seed, "phases": [0, 0.25]}
    return table({label: measure(m, t, first, **where) for label, (m, first, t) in cases.items()})


def table(cases: Mapping[str, Phases]) -> Table:
    """List the errors of each case at the phases 0 and 1/4."""
    rows = []
    for label, phases in cases.items():
        for step in phases[LIE].h.values.tolist():
            read = (LIE, 0), (LIE, 0.25), (LATER, 0.25), (STRANG, 0)
            *_, late, best = cells = [phases[name].sel(h=step, phase=p) for name, p in read]
            ratio, se = _ratio(late, best)
            rows.append(
                (label, step_label(step), *map(_cell, cells), estimate(ratio.item(), se.item()))
            )
    header = "", "h", "Lie at nh", "at nh + h/4", "the same, later X", "Strang at nh", "ratio"
    return Table(header, rows, note="The ratio's ± treats its two errors as independent.")


def _cell(at: xr.Dataset) -> str:
    return estimate(at.mse.item(), at.mse_se.item()) if at.mse_resolved else "not resolved"
