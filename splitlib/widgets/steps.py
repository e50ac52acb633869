"""The explorer that sweeps h."""

from functools import lru_cache
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from splitlib import plots
from splitlib._checks import positive, seed_or_fresh
from splitlib._output import estimate, step_label
from splitlib.engine.job import MAX_EVENTS
from splitlib.methods import Leap, Lie, Split, Strang, check_method
from splitlib.network.reactions import Model, check_model
from splitlib.plots.canvas import COLORS
from splitlib.sampling.convergence import convergence, step_list
from splitlib.sampling.paths import simulate
from splitlib.widgets.explorer import Explorer, read_seed, seed_box, slider

SCHEMES = {"Lie": Lie, "Strang": Strang, "Leap": Leap}


def explore(
    model: Model,
    t_end: float,
    method: Split,
    *,
    h: ArrayLike,
    n: int = 4000,
    seed: int | None = None,
    cap: int | None = None,
    max_events: int = MAX_EVENTS,
    live: bool = True,
) -> Explorer:
    """Show coupled paths beside the error curve, with controls for h, scheme, seed and rates.

    The curve, from `n` paths at `t_end`, is computed once for each scheme, seed and set of
    rates, so moving the h slider simulates one path only.
    """
    steps = [positive(x, "h") for x in step_list(h)]
    times = np.linspace(0, positive(t_end, "t_end"), 2049)
    rates = {
        f"rate {name}": w.FloatText(value, description=name, layout={"width": "14em"})
        for name, value in check_model(model).parameters.items()
    }
    schemes = ["Lie", "Strang"] if check_method(method).groups(model)[1] or model.hops else []
    if isinstance(method, Leap):
        schemes.append("Leap")
    seed = seed_or_fresh(seed)
    first = simulate(model, times, seed=seed, cap=cap, max_events=max_events).values[0]
    totals = first.reshape(len(times), first.shape[1], -1).sum(axis=2)[:, : len(model.species)]
    liveliest = (
        0
        if totals[:, 0].std() > totals.std(axis=0).max() / 10
        else int(totals.std(axis=0).argmax())
    )
    controls = {
        "h": slider("h", steps),
        "scheme": w.Dropdown(
            options=schemes,
            value=check_method(method).name,
            description="scheme",
            layout={"width": "14em"},
        ),
        "seed": seed_box(seed),
        "species": w.Dropdown(
            options=list(model.species),
            value=list(model.species)[liveliest],
            description="species",
            layout={"width": "14em"},
        ),
        **rates,
    }

    @lru_cache(maxsize=16)
    def setting(split: Split, seed: int, *values: float) -> tuple[Model, xr.DataArray, xr.Dataset]:
        changed = model.with_parameters(dict(zip(model.parameters, values, strict=True)))
        options: dict[str, Any] = {"seed": seed, "cap": cap, "max_events": max_events}
        study = convergence(changed, t_end, split, h=steps, n=n, observables=[], **options)
        return changed, simulate(changed, times, **options), study

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        split, seed, h = SCHEMES[now["scheme"]](method.first), read_seed(now["seed"]), now["h"]
        changed, exact, study = setting(split, seed, *(now[key] for key in rates))
        at = times
        if isinstance(split, Leap):  # which has no state inside a step
            count = round(t_end / h)
            at = h * np.unique(np.linspace(0, count, len(times)).round())
        path = simulate(changed, at, split, h=h, seed=seed, cap=cap, max_events=max_events)
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        plots.sample_paths([exact, path], now["species"], ax=left).set_title("one path, same noise")
        plots.strong_error({split.name: study}, ax=right).set_title(f"{n:,} paths at t = {t_end:g}")
        right.axvline(h, color=COLORS[1], linewidth=4, alpha=0.5, zorder=0)
        right.minorticks_off()
        one = study.sel(h=h).isel(time=0)
        error = estimate(one.mse.item(), one.mse_se.item()) if one.mse_resolved else "not resolved"
        return f"{split.name}, h = {step_label(h)}: mean-square error {error}"

    return Explorer(draw, controls, live)
