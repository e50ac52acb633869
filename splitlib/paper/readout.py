"""How the error depends on where in a step the solution is read."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from splitlib._output import Table, estimate, step_label
from splitlib.engine.job import MAX_EVENTS
from splitlib.methods import Lie, Split, Strang
from splitlib.network.reactions import Model
from splitlib.plots import series, strong_error
from splitlib.plots.canvas import GREY, look
from splitlib.plots.errors import MSE_LABEL
from splitlib.sampling.arguments import make_job, path_count
from splitlib.sampling.blocks import thread_count
from splitlib.sampling.convergence import Study, study_dataset
from splitlib.sampling.observables import read_observables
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
    errors = study_dataset(
        study, study.run(range(path_count(n, 2)), thread_count(None), None, True)
    )
    kept = ["mse", "mse_se", "mse_resolved", "heavy_tailed", "bias", "bias_se"]
    return errors[kept].sel(h=steps, time=wanted)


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


def _floor(ax: Axes, x: xr.DataArray, at: xr.Dataset) -> None:
    style: dict[str, Any] = {"color": "black", "linestyle": ":", "magnitude": True, "zorder": 3}
    bias = at.bias.isel(observable=0)
    series(ax, x, bias, label="Lie's floor, |bias|", names=(str(x.name), "bias"), **style)


def plot_phases(phases: Phases, h: float, ax: Axes) -> Axes:
    """Plot the errors of a one-species model through one step."""
    for i, (label, study) in enumerate(phases.items()):
        at = study.sel(h=h)
        series(ax, at.phase, at.mse, at.mse_se, label=label, names=("phase", "mse"), **look(i))
    _floor(ax, at.phase, phases[LIE].sel(h=h))
    ax.set(xlabel="phase $(t - nh)/h$", ylabel=MSE_LABEL, title=f"h = {step_label(h)}")
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(ncols=2, loc="upper center")
    return ax


def plot_readout(phases: Phases, phase: float, ax: Axes) -> Axes:
    """Plot Lie read at `phase` against h, beside Lie and Strang read on the grid."""
    _floor(ax, phases[LIE].h, phases[LIE].sel(phase=0))
    curves = {
        "Lie at nh": phases[LIE].sel(phase=0),
        "Strang at nh": phases[STRANG].sel(phase=0),
        f"Lie at nh + {phase:g}h, later X": phases[LATER].sel(phase=phase),
        f"Lie at nh + {phase:g}h, same time": phases[LIE].sel(phase=phase),
    }
    strong_error(curves, ax=ax)
    ax.set_ylim(top=50 * ax.get_ylim()[1])  # room for the legend
    ax.legend(loc="upper left", fontsize=8)
    return ax


def explore_phase(phases: Phases, *, live: bool = True) -> Explorer:
    """Show `plot_phases` and `plot_readout` with sliders for the phase and for h."""

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        phase, h = now["phase"], now["h"]
        left, right = figure.subplots(1, 2)
        plot_phases(phases, h, left).axvline(phase, color=GREY, linewidth=4, alpha=0.3, ymax=0.78)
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
    rows = []
    for label, (model, first, t) in cases.items():
        phases = measure(model, t, first, h=h, n=n, seed=seed, phases=[0, 0.25])
        for step in h:
            read = (LIE, 0), (LIE, 0.25), (LATER, 0.25), (STRANG, 0)
            *_, late, best = cells = [phases[name].sel(h=step, phase=p) for name, p in read]
            ratio = (late.mse / best.mse).where(late.mse_resolved & best.mse_resolved)
            se = ratio * np.hypot(late.mse_se / late.mse, best.mse_se / best.mse)
            rows.append(
                (label, step_label(step), *map(_cell, cells), estimate(ratio.item(), se.item()))
            )
    header = "", "h", "Lie at nh", "at nh + h/4", "the same, later X", "Strang at nh", "ratio"
    return Table(header, rows)


def _cell(at: xr.Dataset) -> str:
    return estimate(at.mse.item(), at.mse_se.item()) if at.mse_resolved else "not resolved"
