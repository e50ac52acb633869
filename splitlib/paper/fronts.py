"""The reaction–diffusion notebook's epidemic, and its pictures."""

import time
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from splitlib._output import Table, estimate, step_label
from splitlib.diffusion.space import Space
from splitlib.diffusion.transport import spatial
from splitlib.methods import Lie, Split, Strang
from splitlib.network.reactions import Model
from splitlib.plots import field, series
from splitlib.plots.canvas import GREY, axes, look
from splitlib.sampling.moments import RESOLVED
from splitlib.sampling.paths import simulate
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


def _front(run: xr.DataArray, t: float, top: float, ax: Axes) -> Axes:
    name = f"{run.attrs['method']}, h = {step_label(run.attrs['h'])}" if run.attrs["h"] else "exact"
    return field(
        run.sel(path=0, time=t, species="I"), label=f"{name}, t = {t:g}", ax=ax, vmin=0, vmax=top
    )


def explore_fronts(
    model: Model, t_end: float, *, h: Sequence[float], seed: int, live: bool = True
) -> Explorer:
    """Show the exact front beside the split one, with sliders for h and for the time."""
    times = np.linspace(0, t_end, 17)

    @cache
    def run(step: float, seed: int) -> xr.DataArray:
        return simulate(model, times, Lie(["diffusion"]), h=step, seed=seed)

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        t, seed = now["time"], read_seed(now["seed"])
        exact, split = run(0, seed), run(now["h"], seed)
        left, middle, right = figure.subplots(1, 3)
        top = max(exact.sel(species="I")[0, 4:].max().item(), 1)  # once the seed has spread
        _front(exact, t, top, left)
        _front(split, t, top, middle)
        difference = (split - exact).sel(path=0, time=t, species="I")
        field(difference, label="split − exact", ax=right, cmap="PuOr_r", vmin=-top, vmax=top)
        rms = np.sqrt((difference**2).mean().item())
        return f"h = {step_label(now['h'])}, t = {t:g}: the rms difference in a cell is {rms:.3f}"

    controls = {"h": slider("h", h), "time": slider("time", times.tolist()), "seed": seed_box(seed)}
    return Explorer(draw, controls, live)


def work_precision(
    model: Model, t: float, *, h: Sequence[float], n: int, seed: int
) -> dict[str, xr.Dataset]:
    """Return the fast splits' relative error in the mean of total I, and their cost.

    The cost is processor time for a path, over that of an exact one.
    """

    def measure(method: Split | None, step: float, seed: int) -> tuple[float, float, float]:
        options: dict[str, Any] = {"h": step, "seed": seed, "coupled": method is None}
        simulate(model, 0, method, **options)  # compile
        start = time.process_time()
        total = simulate(model, t, method, n=n, **options).sel(species="I").sum("cell").values
        return total.mean(), total.std(ddof=1) / np.sqrt(n), time.process_time() - start

    truth, truth_se, full_cost = measure(None, 0, seed)
    results = {}
    for method in Lie(["diffusion"]), Strang(["diffusion"]):
        mean, se, cost = np.array([measure(method, step, seed) for step in h]).T
        data = {
            "error": mean / truth - 1,
            "se": np.hypot(se, truth_se * mean / truth) / truth,
            "cost": cost / full_cost,
        }
        results[method.name] = xr.Dataset({k: ("h", x) for k, x in data.items()}, {"h": list(h)})
    return results


def list_precision(results: Mapping[str, xr.Dataset]) -> Table:
    """Tabulate the errors, without the timings, which differ from run to run."""
    columns = [
        list(map(estimate, 100 * r.error.values, 100 * r.se.values)) for r in results.values()
    ]
    steps = map(step_label, next(iter(results.values())).h.values)
    return Table(
        ("h", *(f"{name}, error in %" for name in results)), list(zip(steps, *columns, strict=True))
    )


def plot_work_precision(results: Mapping[str, xr.Dataset], *, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    for i, (name, r) in enumerate(results.items()):
        clear = abs(r.error) > RESOLVED * r.se
        names = "relative cost", "relative error"
        series(
            ax,
            r.cost,
            r.error,
            r.se,
            label=f"fast {name}",
            names=names,
            resolved=clear,
            magnitude=True,
            **look(i),
        )
        for at in (r.sel(h=h) for h in r.h.values):
            height = abs(at.error) + (0 if clear.sel(h=at.h) else RESOLVED * at.se)
            ax.annotate(
                step_label(at.h.item()),
                (at.cost.item(), height.item()),
                (5, 5) if i else (-5, -10),
                textcoords="offset points",
                ha="left" if i else "right",
                color=look(i)["color"],
                fontsize=8,
            )
    ax.margins(0.1)
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1, label="the exact run")
    ax.set(
        title="each point is labelled with its step",
        xscale="log",
        yscale="log",
        xlabel="cost, as a fraction of the exact run's",
        ylabel="relative error in the mean of total I",
    )
    ax.legend(loc="upper right", bbox_to_anchor=(0.9, 1))
    return ax
