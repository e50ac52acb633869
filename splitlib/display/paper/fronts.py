"""The reaction–diffusion notebook's epidemic, and its pictures."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from splitlib.core.methods import Lie, Split, Strang
from splitlib.core.network import Model
from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.moments import RESOLVED
from splitlib.core.sampling.paths import simulate
from splitlib.extensions.space.space import Space
from splitlib.extensions.space.transport import spatial
from splitlib.plots import field
from splitlib.plots.canvas import GREY, axes, method_look, plain
from splitlib.plots.errors import bias_series
from splitlib.widgets.explorer import Explorer, read_seed, seed_box, slider


def epidemic(shape: Sequence[int], density: int, k: float, gamma: float, diffusion: float) -> Model:
    """Return `density` susceptibles in each unit cell, and as many infected in each central one."""
    reactions = {
        "infection": ("S + I -> 2 I", "k * S * I / (N * volume)"),
        "removal": ("I ->", "gamma * I"),
    }
    local = Model(
        {"S": density, "I": 0}, {"k": k, "gamma": gamma, "N": density}, reactions, name="epidemic"
    )
    infected = np.zeros(shape, int)
    infected[tuple(slice((n - 1) // 2, n // 2 + 1) for n in shape)] = density
    moving = {"S": diffusion, "I": diffusion}
    return spatial(local, Space.grid(shape), diffusion=moving, initial={"I": infected})


def plot_fronts(figure: Figure, runs: Sequence[xr.DataArray], times: Sequence[float]) -> None:
    """Draw the infected of each run in a row, on one colour scale."""
    panels = figure.subplots(len(runs), len(times), squeeze=False)
    top = max(run.sel(species="I", time=list(times)).max().item() for run in runs)
    for run, row in zip(runs, panels, strict=True):
        for t, ax in zip(times, row, strict=True):
            _front(run, t, top, ax).label_outer()
    figure.colorbar(ax.collections[0], ax=panels, label="infected in a cell", shrink=0.7)
    figure.suptitle(f"{plain(runs[0].attrs['model'])}: exact and split paths on one noise")


def _front(run: xr.DataArray, t: float, top: float, ax: Axes) -> Axes:
    name = f"{run.attrs['method']}, h = {step_label(run.attrs['h'])}" if run.attrs["h"] else "exact"
    infected = run.sel(path=0, time=t, species="I")
    return field(infected, label=f"{name}, t = {t:g}", ax=ax, colorbar=False, vmin=0, vmax=top)


def explore_fronts(
    model: Model, t_end: float, *, h: Sequence[float], seed: int, live: bool = True
) -> Explorer:
    """Show the exact front beside the split one, with sliders for h and for the time."""
    times = np.linspace(0, t_end, 17)

    @lru_cache(maxsize=32)
    def run(step: float, seed: int) -> xr.DataArray:
        return simulate(model, times, Lie(["diffusion"]), h=step, seed=seed)

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        t, seed = now["time"], read_seed(now["seed"])
        exact, split = run(0, seed), run(now["h"], seed)
        figure.set_size_inches(9, 3.9)
        figure.subplots_adjust(left=0.07, bottom=0.3)
        left, middle, right = figure.subplots(1, 3)
        top = max(exact.sel(species="I")[0, 4:].max().item(), 1)  # once the seed has spread
        _front(exact, t, top, left)
        _front(split, t, top, middle)
        difference = (split - exact).sel(path=0, time=t, species="I")
        colors: dict[str, Any] = {"cmap": "PuOr_r", "vmin": -top, "vmax": top}
        field(difference, label="split − exact", ax=right, colorbar=False, **colors)
        for ax, label in (
            (left, "infected in a cell"),
            (middle, "infected in a cell"),
            (right, "difference in a cell"),
        ):
            if ax.get_aspect() == 1:  # a map, and not a line
                bar = ax.inset_axes((0, -0.28, 1, 0.05))
                figure.colorbar(ax.collections[0], bar, orientation="horizontal", label=label)
        rms = np.sqrt((difference**2).mean().item())
        return f"h = {step_label(now['h'])}, t = {t:g}: the rms difference in a cell is {rms:.3f}"

    controls = {"h": slider("h", h), "time": slider("time", times.tolist()), "seed": seed_box(seed)}
    return Explorer(draw, controls, live)


def work_precision(
    model: Model, t: float, *, h: Sequence[float], n: int, seed: int
) -> dict[str, xr.Dataset]:
    """Return the fast splits' relative error in the mean of total I, and their cost.

    The cost is the counted work of a path, over that of an exact one.
    """

    def measure(method: Split | None, step: float) -> tuple[float, float, float]:
        run = simulate(model, t, method, h=step, n=n, seed=seed, coupled=method is None)
        total = run.sel(species="I").sum("cell").values
        return total.mean(), total.std(ddof=1) / np.sqrt(n), run.attrs["work"]

    truth, truth_se, full_cost = measure(None, 0)
    results = {}
    for method in Lie(["diffusion"]), Strang(["diffusion"]):
        mean, se, cost = np.array([measure(method, step) for step in h]).T
        data = {
            "error": mean / truth - 1,
            "se": np.hypot(se, truth_se * mean / truth) / truth,
            "cost": cost / full_cost,
        }
        results[method.name] = xr.Dataset({k: ("h", x) for k, x in data.items()}, {"h": list(h)})
    return results


def list_precision(results: Mapping[str, xr.Dataset]) -> Table:
    """Tabulate each method's error and work, at the steps that it was run with."""

    def cells(result: xr.Dataset, h: float) -> tuple[str, str]:
        if h not in result.h:
            return "", ""
        at = result.sel(h=h)
        return estimate(100 * at.error, 100 * at.se), f"{100 * at.cost.item():.1f}"

    steps = sorted({h for result in results.values() for h in result.h.values}, reverse=True)
    header = [f"{name}, {what} in %" for name in results for what in ("error", "work")]
    rows = [(step_label(h), *(x for r in results.values() for x in cells(r, h))) for h in steps]
    return Table(("h", *header), rows)


def plot_work_precision(
    results: Mapping[str, xr.Dataset], *, ax: Axes | None = None, title: str = "epidemic"
) -> Axes:
    """Plot each method's error against its counted work, with the step beside each point."""
    ax = axes(ax)
    for i, (name, r) in enumerate(results.items()):
        clear = abs(r.error) > RESOLVED * r.se
        style = method_look(name, "epidemic")
        style |= {"markersize": 9, "markerfacecolor": "none"} if i else {"markersize": 5}
        errors = xr.Dataset({"bias": r.error, "bias_se": r.se, "bias_resolved": clear})
        bias_series(
            ax, r.cost, errors, f"fast {name}", ("relative work", "relative error"), **style
        )
        for at in (r.sel(h=h) for h in r.h.values):
            height = abs(at.error) + (0 if clear.sel(h=at.h) else RESOLVED * at.se)
            offset, side = ((6, 5), "left") if i else ((0, -14), "center")
            text = {"textcoords": "offset points", "ha": side, "color": style["color"], "size": 8}
            ax.annotate(step_label(at.h.item()), (at.cost.item(), height.item()), offset, **text)
    ax.margins(0.1)
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1, label="the exact run")
    ax.set(title=f"{title}\neach point is labelled with its step", xscale="log", yscale="log")
    ax.set_xlabel("counted work, as a share of the exact run's")
    ax.set_ylabel("relative error in the mean of total I")
    ax.legend(loc="upper right", bbox_to_anchor=(0.9, 1))
    return ax
