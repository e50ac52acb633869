"""The explorer of the reaction–diffusion notebook, for an epidemic whose infected are I."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from splitlib.core.methods import Lie
from splitlib.core.network import Model
from splitlib.core.output import step_label
from splitlib.core.sampling.paths import simulate
from splitlib.plots import field
from splitlib.widgets.explorer import Explorer, read_seed, seed_box, slider


def explore_fronts(
    model: Model, t_end: float, *, h: Sequence[float], seed: int, live: bool = True
) -> Explorer:
    """Show the exact front beside the split one, with sliders for h and for the time."""
    times = np.linspace(0, t_end, 17)

    @lru_cache(maxsize=32)
    def infected(step: float, seed: int) -> xr.DataArray:
        run = simulate(model, times, Lie(["diffusion"]), h=step, seed=seed)
        return run.sel(path=0, species="I")

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        t, step, seed = now["time"], now["h"], read_seed(now["seed"])
        exact, split = (infected(x, seed).sel(time=t) for x in (0, step))
        top = max(infected(0, seed)[4:].max().item(), 1)  # once the outbreak has spread
        figure.set_size_inches(10, 2.8)
        figure.subplots_adjust(left=0.06, right=0.94, bottom=0.17, top=0.88, wspace=0.45)
        left, middle, right = figure.subplots(1, 3)
        field(exact, label=f"exact, t = {t:g}", ax=left, vmin=0, vmax=top)
        field(split, label=f"Lie, h = {step_label(step)}", ax=middle, vmin=0, vmax=top)
        field(split - exact, label="split − exact", ax=right, cmap="PuOr_r", vmin=-top, vmax=top)
        rms = np.sqrt(((split - exact) ** 2).mean().item())
        return f"h = {step_label(step)}, t = {t:g}: the rms difference in a cell is {rms:.3f}"

    controls = {"h": slider("h", h), "time": slider("time", times.tolist()), "seed": seed_box(seed)}
    return Explorer(draw, controls, live)
