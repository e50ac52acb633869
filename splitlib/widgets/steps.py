"""The explorer that sweeps h.

Every cut is decided from counted work and events, never from the clock, so a seed decides it.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from splitlib.core.checks import positive, seed_or_fresh, whole
from splitlib.core.engine.job import MAX_EVENTS, SimulationError
from splitlib.core.methods import Lie, Method, Split, Strang, check_method
from splitlib.core.network import Model, check_model
from splitlib.core.output import estimate, step_label
from splitlib.core.sampling.arguments import make_job, path_count, refinement, resolved
from splitlib.core.sampling.convergence import convergence, step_list
from splitlib.core.sampling.paths import simulate
from splitlib.plots.canvas import GREY, METHOD_COLORS, method_color, plain, series
from splitlib.plots.errors import MSE_LABEL, label_log_log, mse_series
from splitlib.widgets.explorer import Explorer, RateBox, read_seed, seed_box, slider

_SAMPLES = 2049
CURVE_WORK = 8.0
"""The most work for all the error curves of one setting. The unit is about a second."""
PATH_WORK = 1.0
"""The most work for one of the paths that are drawn."""
PATH_EVENTS = 5_000_000
"""The most events of any one path."""
FEWEST_PATHS = 16


def explore(
    model: Model,
    t_end: float,
    method: Method,
    *,
    h: ArrayLike,
    n: int = 4000,
    seed: int | None = None,
    cap: int | None = None,
    max_events: int = MAX_EVENTS,
    live: bool = True,
    threads: int | None = None,
) -> Explorer:
    """Show coupled paths beside the error curves, with controls for h, scheme, seed and rates.

    The curves of all the schemes, from `n` paths at `t_end`, are computed once for each seed and
    set of rates, so a change of h or of scheme simulates one path only and keeps the axes. A
    setting that would take more than several seconds gets fewer paths, then no curves, and then
    a shorter time. The caption says what was cut.
    """
    steps = [positive(x, "h") for x in step_list(h)]
    t_end, n = positive(t_end, "t_end"), path_count(n, least=2)
    max_events, seed = whole(max_events, "max_events", least=1), seed_or_fresh(seed)
    rates = {f"rate {k}": RateBox(k, x) for k, x in check_model(model).parameters.items()}
    splits = _schemes(check_method(method, model), model)
    schemes, (reference, finer) = list(splits), refinement(model, method, min(steps), t_end)
    if not model.species:
        raise ValueError("the explorer draws species, and the model has none")

    @lru_cache(maxsize=8)
    def results_for(seed: int, *values: float) -> _Results:
        changed = model.with_parameters(dict(zip(model.parameters, values, strict=True)))
        job, doubt = resolved(make_job(changed, t_end, reference, finer, seed, cap=cap))
        setting = Setting(changed, seed, cap, max_events, reference, job.schedule.h, threads, doubt)
        return _Results(setting, t_end, splits, steps, n)

    first = results_for(seed, *model.parameters.values()).exact
    spread = first.std(["path", "time"]).values
    liveliest = 0 if spread[0] > spread.max() / 10 else int(spread.argmax())
    menu, species = partial(w.Dropdown, layout={"width": "14em"}), list(model.species)
    controls = {
        "h": slider("h", steps),
        "scheme": menu(options=schemes, value=method.name, description="scheme"),
        "seed": seed_box(seed),
        "species": menu(options=species, value=species[liveliest], description="species"),
        **rates,
    }

    def draw(figure: Figure, now: dict[str, Any]) -> str:
        scheme, h = now["scheme"], now["h"]
        results = results_for(read_seed(now["seed"]), *(now[key] for key in rates))
        figure.set_size_inches(9, 4.8)
        figure.subplots_adjust(left=0.125, bottom=0.22, top=0.94, wspace=0.3, hspace=0.1)
        grid = figure.add_gridspec(2, 2, width_ratios=[4, 3], height_ratios=[2, 1])
        above = figure.add_subplot(grid[0, 0])
        below, right = figure.add_subplot(grid[1, 0], sharex=above), figure.add_subplot(grid[:, 1])
        _draw_paths(above, below, results, scheme, h, now["species"])
        curves, paths, cut = results.curves(scheme)
        error = "not measured"
        if curves:
            _draw_curves(right, curves, scheme, h).set_title(f"{paths:,} paths at t = {t_end:g}")
            one = curves[scheme].sel(h=h)
            error = estimate(one.mse, one.mse_se) if one.mse_resolved else "not resolved"
        else:
            right.text(0.5, 0.5, "no error curves", ha="center", color=GREY)
            right.set_axis_off()
        notes = [cut] if cut else []
        exact, split = results.twins(scheme, h)
        if split.size < exact.size:
            notes.append(
                f"The split path stops early, to stay below {results.setting.limit:,} events"
            )
        caption = f"At t = {t_end:g}, summed over the species, for "
        caption += f"{scheme}, h = {step_label(h)}: mean-square error {error}"
        return ". ".join([caption, *notes]) + ("." if notes else "")

    return Explorer(draw, controls, live)


def _schemes(method: Method, model: Model) -> dict[str, Method]:
    """Return the method, and Lie and Strang on its groups if it has some."""
    schemes: list[Method] = []
    if isinstance(method, Split) and (method.groups(model)[1] or model.hops):
        schemes += [Lie(*method.named), Strang(*method.named)]
    return {scheme.name: scheme for scheme in [*schemes, method]}


@dataclass(frozen=True)
class Setting:
    """A model with its rates, and the noise and the limits that it runs with."""

    model: Model
    seed: int
    cap: int | None
    max_events: int
    reference: Method | None = None
    """For a model with no exact run, the method that stands in for it, at the step `fine`."""
    fine: float = 0.0
    threads: int | None = None
    unresolved: str = ""
    """Why no affordable step can stand in for it, if none can."""

    @property
    def options(self) -> dict[str, Any]:
        limits = {"cap": self.cap, "max_events": self.limit, "threads": self.threads}
        return {"seed": self.seed, "progress": False, **limits}

    def run(self, times: Any, method: Method | None = None, **options: Any) -> xr.DataArray:
        """Simulate, by default the exact process or its stand-in, and sum over any cells."""
        if method is None and self.reference:
            method, options["h"] = self.reference, self.fine
            times = np.unique(np.round(np.divide(times, self.fine))) * self.fine
        paths = simulate(self.model, times, method, **options, **self.options)
        return paths.sum("cell", keep_attrs=True) if "cell" in paths.dims else paths

    @property
    def limit(self) -> int:
        return min(self.max_events, PATH_EVENTS)

    def is_cut(self, error: SimulationError) -> bool:
        """Whether a path met the explorer's own limit, which is no fault of the model's."""
        return self.limit < self.max_events and error.argument == "max_events"

    def within_limit(
        self, run: Callable[[float], xr.DataArray], t: float
    ) -> tuple[float, xr.DataArray]:
        """Return `t` and ``run(t)``, or both for an earlier time if the path meets the limit."""
        try:
            return t, run(t)
        except SimulationError as error:
            earlier = min(t, t if error.time is None else error.time) / 3
            if not (self.is_cut(error) and earlier > 0):
                raise
        return self.within_limit(run, earlier)


_Curves = tuple[dict[str, xr.Dataset], int, str]
"""The errors of each scheme, the number of their paths, and a note of what was cut."""


class _Results:
    """The paths and the curves of one setting. Each is computed when it is first wanted."""

    def __init__(
        self, setting: Setting, t_end: float, splits: Mapping[str, Method], h: list[float], n: int
    ) -> None:
        self.setting, self.t_end, self.splits, self.h, self.n = setting, t_end, splits, h, n
        # The path is run for longer and longer, since hops escape the limit on events.
        for t in (t_end / 4**i for i in range(12 if setting.model.hops else 0, -1, -1)):
            self.end, path = setting.within_limit(setting.run, t)
            self._work = path.attrs["work"]
            if self.end < t or 4 * self._work > PATH_WORK:
                break
        self.exact = setting.run(np.linspace(0, self.end, _SAMPLES))
        self.twins, self._curves = cache(self._twins), cache(self._attempt)

    def _twins(self, scheme: str, h: float) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the exact and the split path at the same times, though the split may end early."""
        method, exact, times = self.splits[scheme], self.exact, self.exact.time.values
        if method.stepwise:  # which has no state inside a step
            count = int(self.end / h * (1 + 1e-9))
            times = h * np.unique(np.linspace(0, count, _SAMPLES).round())
            exact = self.setting.run(times).assign_coords(time=times)
        _, split = self.setting.within_limit(
            lambda end: self.setting.run(times[times <= end], method, h=h), times[-1]
        )
        return exact, split

    def curves(self, scheme: str) -> _Curves:
        """Return the curves of every scheme or, if one of them fails, that of `scheme` alone."""
        cut = f"The curves are left out: a path took over {self.setting.limit:,} events"
        return self._curves(*self.splits) or self._curves(scheme) or ({}, 0, cut)

    def _attempt(self, *schemes: str) -> _Curves | None:
        try:
            return self._measure([self.splits[name] for name in schemes])
        except SimulationError as error:
            if len(schemes) == 1 and not self.setting.is_cut(error):
                raise
        return None

    def _measure(self, splits: Sequence[Method]) -> _Curves:
        if self.setting.unresolved:
            return {}, 0, f"There is no X, since {self.setting.unresolved}"
        if self.end < self.t_end:
            where = f"t = {self.end:.3g} of {self.t_end:g}"
            return {}, 0, f"To save time, the paths stop at {where} and the curves are left out"
        n = self._affordable(splits)
        if not n:
            return {}, 0, "To save time, the curves are left out"
        notes = [f"To save time, {n:,} of the {self.n:,} paths were run"] if n < self.n else []
        if len(splits) < len(self.splits):
            notes.append("The other curves are left out, since a path of one could not finish")
        options = {"h": self.h, "n": n, "observables": [], **self.setting.options}
        studies = {
            x.name: convergence(self.setting.model, self.t_end, x, **options) for x in splits
        }
        return {name: x.isel(time=0) for name, x in studies.items()}, n, ". ".join(notes)

    def _affordable(self, splits: Sequence[Method]) -> int:
        """Return how many of the paths the curves can have, or 0."""
        run, h, n = partial(self.setting.run, self.t_end), self.h, self.n
        guess = min(n, int(CURVE_WORK / (self._work * len(splits) * (1 + len(h)))))
        if guess < min(n, FEWEST_PATHS):
            return 0
        pilot, ends = max(guess // 32, min(n, FEWEST_PATHS) // 2), sorted({min(h), max(h)})
        total = len(splits) * run(n=pilot).attrs["work"]
        for split in splits:
            costs = [run(split, h=step, n=pilot).attrs["work"] for step in ends]
            total += len(h) * sum(costs) / len(costs)
        paths = int(CURVE_WORK * pilot / total)
        return n if paths >= n else paths - paths % FEWEST_PATHS


def _draw_paths(
    above: Axes, below: Axes, results: _Results, scheme: str, h: float, species: str
) -> None:
    one = {"path": 0, "species": species}
    exact, stepwise = results.exact.sel(one), results.splits[scheme].stepwise
    x, y = xr.align(*(run.sel(one) for run in results.twins(scheme, h)))
    steps: dict[str, Any] = {"drawstyle": "steps-post", "linewidth": 1}
    dots = {"marker": "o", "linestyle": "", "markersize": 5 if len(y) < 50 else 2}
    style = {**(dots if stepwise else steps), "color": method_color(scheme)}
    wide = {**steps, "linewidth": 2.6, "color": METHOD_COLORS["exact"], "alpha": 0.45}
    label = "refined, X" if results.setting.reference else "exact, X"
    if results.setting.unresolved:
        exact, x = exact * np.nan, x * np.nan
    series(above, exact.time, exact, label=label, **wide)
    series(above, y.time, y, label=f"{scheme}, h = {step_label(h)}, Y", **style)
    below.axhline(0, color=GREY, linewidth=0.6)
    series(below, y.time, y.values - x.values, label="Y − X", **style)

    # Each scheme's path at the largest step sets the scales, so that a gain is seen as one.
    counts, gaps = [exact.values, y.values], [abs(y.values - x.values).max(), 1.0]
    for name, split in results.splits.items():
        with suppress(SimulationError):
            x, y = xr.align(*(run.sel(one) for run in results.twins(name, max(results.h))))
            counts.append(y.values)
            # A leap has no zigzag, and would vanish on the scale of one.
            if split.stepwise == stepwise:
                gaps.append(abs(y.values - x.values).max())
    low, high = np.nanmin(np.concatenate(counts)), np.nanmax(np.concatenate(counts))
    margin = max(0.05 * (high - low), 0.5)
    above.set(ylim=(low - margin, high + margin), ylabel=f"molecules of {plain(species, 20)}")
    above.set_title(f"{plain(results.setting.model.name, 28)}: one path, same noise")
    above.tick_params(labelbottom=False)
    below.legend(handles=above.lines, loc="upper left", bbox_to_anchor=(0, -0.41), fontsize=8)
    below.set(ylim=np.array([-1.15, 1.15]) * np.nanmax(gaps), xlabel="time $t$", ylabel="Y − X")
    for ax, ticks in (above, 6), (below, 4):
        ax.yaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(lambda y, _: _tick(y))
    below.ticklabel_format(axis="x", scilimits=(-2, 5))


def _tick(count: float) -> str:
    """Write a count briefly enough to leave room for the axis's label."""
    return f"{count:g}".replace("e+0", "e").replace("-", "−")


def _draw_curves(ax: Axes, curves: Mapping[str, xr.Dataset], scheme: str, h: float) -> Axes:
    for name, at in curves.items():
        thick: dict[str, Any] = {"markersize": 5.5, "linewidth": 2.4}
        thin = {"markersize": 3, "linewidth": 0.9, "zorder": 2.5}  # which lies on the thick line
        style = thick if name == scheme else thin
        mse_series(ax, at, name, color=method_color(name), marker="o", **style)
    label_log_log(ax, at.h, MSE_LABEL, {1: "strong order 1/2"})
    ax.legend(loc="upper right", bbox_to_anchor=(1.05, -0.13), ncols=3, fontsize=8)
    ax.axvline(h, color=GREY, linewidth=5, alpha=0.25, zorder=0)
    ax.minorticks_off()
    return ax
