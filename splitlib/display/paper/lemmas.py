"""Measurements to set beside the lemmas and theorems of the paper's sections 2 and 3."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from splitlib.core.engine import queue
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Split
from splitlib.core.network import Model, evaluate
from splitlib.core.output import Table, estimate, step_label
from splitlib.core.sampling.arguments import make_job
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.paths import jump_log, simulate
from splitlib.core.theory.assumptions import check_split
from splitlib.display.paper.claims import RULE, claim
from splitlib.plots.canvas import (
    GREY,
    MARKERS,
    SPARE_COLORS,
    method_look,
    series,
    step_axis,
)

_LOGGED_AT_ONCE = 10**6
"""The jumps in one call. A call for each path would spend most of its time on setting up."""


def _logs(
    model: Model, t: float, method: Split, h: float, n: int, seed: int, cap: int | None = None
) -> Iterator[Floats]:
    """Yield each path's rows (time, reaction, *state)."""
    job = make_job(model, t, method, h, seed, None, cap, MAX_EVENTS)
    jumps = queue.run(job, range(n), ignore).events
    size = max(1, _LOGGED_AT_ONCE // (1 + jumps.max()))
    for first in range(0, n, size):
        paths, counts = range(n)[first : first + size], jumps[first : first + size]
        log = jump_log(job, paths, counts.sum())[0]
        for own in np.split(log[1:], np.cumsum(counts[:-1])):
            yield np.concatenate([log[:1], own])


class Jumps(NamedTuple):
    """The arrays of a result of `trajectory`, without their labels."""

    time: Floats
    reaction: NDArray[Any]
    state: Floats


def trajectories(
    model: Model, t: float, method: Split, *, h: float, n: int, seed: int, cap: int | None = None
) -> Iterator[Jumps]:
    """Yield `trajectory` for the first `n` paths of a well-mixed model, several times as fast."""
    names = np.array([*model.reactions, *model.events, ""], dtype=object)
    for log in _logs(model, t, method, h, n, seed, cap):
        yield Jumps(log[:, 0], names[log[:, 1].astype(int)], log[:, 2:])


def curves(
    h: Sequence[float], labels: Sequence[str], values: ArrayLike, se: ArrayLike | None = None
) -> xr.Dataset:
    """Label arrays of the shape (h, curve), for `plot_curves` and `list_curves`."""
    given = {"value": values} if se is None else {"value": values, "se": se}
    data = {name: (("h", "curve"), np.asarray(x)) for name, x in given.items()}
    return xr.Dataset(data, {"h": np.array(h, float), "curve": list(labels)})


def plot_curves(
    curves: xr.Dataset,
    y_label: str,
    ax: Axes,
    level: float | None = None,
    *,
    title: str = "",
    method: str = "Lie",
    model: str = "birth–death",
    meaning: str = "",
) -> Axes:
    """Plot curves against h, with a dashed line at `level` that has a `meaning`.

    The first has the colour of the `method`, and the marker of the `model`.
    """
    for i, label in enumerate(curves.curve.values):
        other = {
            "color": SPARE_COLORS[(i - 1) % len(SPARE_COLORS)],
            "marker": MARKERS[i % len(MARKERS)],
        }
        one, style = curves.sel(curve=label), other if i else method_look(method, model)
        series(ax, one.h, one.value, one.get("se"), label=label, names=("h", y_label), **style)
    if level is not None:
        ax.axhline(level, color=GREY, linestyle="--", linewidth=1, zorder=1.8, label=meaning)
    step_axis(ax, curves.h)
    wide = curves.value.max() > 30 * curves.value.min()
    ax.set(title=title, ylabel=y_label, yscale="log" if wide else "linear")
    ax.legend()
    return ax


def stopping_identities(
    model: Model, t: float, method: Split, reaction: str, *, h: float, n: int, seed: int, cap: int
) -> Table:
    """Lemmas 2.2 and 2.3, at a reaction's operational times in the exact and the split process.

    The cap makes those stopping times bounded.
    """
    index = list(model.reactions).index(reaction)
    sign = 1 if reaction in method.groups(model)[0] else -1

    def stopped(log: Floats, step: float) -> tuple[float, float, float]:
        """Return T, Π(T), and the operational time of the last firing."""
        edges = np.append(log[:, 0], t)
        clock = edges + sign * method.kernel_integral(edges, step) if step else edges
        state = dict(zip(model.species, log[:, 2:].T, strict=True))
        rate = evaluate(model.reactions[reaction].propensity, {**model.parameters, **state})
        elapsed = np.append(0, np.cumsum(rate * np.diff(clock)))
        fired = np.flatnonzero(log[:, 1] == index)
        return elapsed[-1], len(fired), elapsed[fired.max(initial=0)]

    (t1, n1, last), (t2, n2, _) = (
        np.array([stopped(log, step) for log in _logs(model, t, method, step, n, seed, cap)]).T
        for step in (0, h)
    )
    apart, gap = abs(n2 - n1), abs(t2 - t1)
    identities = {
        "E Π(T) = E T": (n1, t1),
        "E Π(T)² = 2 E Π(T)T − E T² + E T": (n1**2, 2 * n1 * t1 - t1**2 + t1),
        "E|ΔΠ| = E|ΔT|": (apart, gap),
        "E ΔΠ² = 2 E|ΔΠ| max T − E|Δ(T²)| + E|ΔT|": (
            apart**2,
            2 * apart * np.maximum(t1, t2) - abs(t2**2 - t1**2) + gap,
        ),
        "E(|ΔΠ| − |ΔT|)² = E|ΔT|, a less noisy variant": ((apart - gap) ** 2, gap),
        "control: E Π(T) = E T at the last firing": (n1, last),
    }
    return list_identities(identities)


def list_identities(identities: Mapping[str, tuple[Floats, Floats]]) -> Table:
    """Tabulate the means of two sides, given path by path, and say whether they agree to 5%."""
    rows = []
    for label, (left, right) in identities.items():
        percent = 100 * (left - right) / (left.mean() or math.nan)
        se = percent.std(ddof=1) / np.sqrt(len(left))
        *_, agreement, found, verdict = claim(label, "", (-5, 5), percent.mean(), se)
        rows.append((label, f"{left.mean():.3f}", f"{right.mean():.3f}", found, agreement, verdict))
    header = "", "left", "right", "difference, % of left", "range that agrees", "holds?"
    return Table(header, rows, note=f"± is one standard error. {RULE}")


def kernel_ratios(edges: Floats, f: Floats, method: Split, h: float) -> tuple[float, float]:
    """Lemma 3.5 for the function that is f[i] from edges[i] to edges[i + 1].

    Return the left side over the right, with the total variation and with the root of the
    quadratic variation. The lemma says that neither is above 1.
    """
    left, jumps = abs(f @ np.diff(method.kernel_integral(edges, h))), np.diff(f)
    end = 0 if (edges[-1] / h).is_integer() else abs(f[-1])
    total, quadratic = abs(jumps).sum(), np.sqrt(jumps @ jumps)
    return left / (h / 2 * (end + total)), left / (h / 2 * (end + quadratic))


def kernel_bound(
    model: Model, t: float, method: Split, *, h: Sequence[float], n: int, seed: int
) -> xr.Dataset:
    """Return `kernel_ratios` for the worst of `n` exact paths, and for the kernel itself."""
    paths = [(np.append(log[:, 0], t), log[:, 2]) for log in _logs(model, t, method, 0, n, seed)]
    ratios = []
    for step in h:
        edges = np.append(np.arange(0, t, step / 2), t)
        kernel = method.kernel(edges[:-1] + step / 8, step)
        worst = np.max([kernel_ratios(*path, method, step) for path in paths], axis=0)
        ratios.append([*worst, *kernel_ratios(edges, kernel, method, step)])
    labels = [f"f = {f}, {v} variation" for f in ("X", "σ") for v in ("total", "quadratic")]
    return curves(h, labels, ratios)


def moment_bound(
    model: Model, t: float, method: Split, *, h: Sequence[float], n: int, seed: int
) -> Table:
    """Theorem 3.1: the least C with E‖Y(s)‖ᵖ + 1 ≤ (‖Y(0)‖ᵖ + 1) exp(Cs), and the proof's C."""
    report = check_split(model, method)
    if report.weights is None:
        raise ValueError(f"Theorem 3.1 does not apply. {report.summary}")
    weights = np.array(list(report.weights.values()))
    switches = [max(t - step * turn, 0) for step in h for turn in (0.25, 0.5, 0.75)]
    times = np.unique([0, *switches, *np.geomspace(min(*h, t) / 2, t, 200)])
    rows: dict[float, list[tuple[SupportsFloat, SupportsFloat]]] = {step: [] for step in h}
    for step in h:
        norm = simulate(model, times, method, h=step, n=n, seed=seed).values @ weights
        for p in 1, 2:
            mean, se = (norm**p).mean(axis=0), (norm**p).std(axis=0, ddof=1) / np.sqrt(n)
            rate = np.log((mean[1:] + 1) / (mean[0] + 1)) / times[1:]
            error = se[1:] / (mean[1:] + 1) / times[1:]
            peak, steepest = mean.argmax(), (rate - error).argmax()
            rows[step] += [(mean[peak], se[peak]), (rate[steepest], error[steepest])]
    # The drift of ‖x‖ᵖ in either group is at most C/2 × (1 + ‖x‖ᵖ), and a group runs at speed 2.
    a, alpha, b, beta1, beta2 = np.array(
        [[g.A, g.alpha, g.B, g.beta1, g.beta2] for g in (report.first, report.second)]
    ).T
    proved = (
        2 * np.maximum(a, alpha).max(),
        2 * (a + beta1 + 2 * np.maximum(b, alpha + beta2)).max(),
    )
    return list_moments(rows, proved)


def list_moments(
    rows: Mapping[float, Sequence[tuple[SupportsFloat, SupportsFloat]]], proved: Sequence[float]
) -> Table:
    """Tabulate each step's largest moment and least C, with their errors, for p = 1 and 2."""
    note = "For every h, the proof gives C = {:.4g} for p = 1 and C = {:.4g} for p = 2."
    header = "h", "largest E‖Y‖", "least C, p = 1", "largest E‖Y‖²", "least C, p = 2"
    cells = [
        [step_label(h) if h else "exact", *(estimate(*pair) for pair in row)]
        for h, row in rows.items()
    ]
    return Table(header, cells, note=note.format(*proved))


def path_errors(x: Floats, y: Floats, t: float) -> tuple[float, float]:
    """Return the sup and the time average of ‖Y − X‖², over every jump of two logs."""
    at = np.union1d(x[:, 0], y[:, 0])
    a, b = (log[np.searchsorted(log[:, 0], at, "right") - 1, 2:] for log in (x, y))
    squared = ((a - b) ** 2).sum(axis=1)
    return squared.max(), squared @ np.diff(at, append=t) / t


def sup_error(
    model: Model, t: float, method: Split, *, h: Sequence[float], n: int, seed: int
) -> xr.Dataset:
    """Return the means of `path_errors` over `n` paths."""
    logs = zip(*(_logs(model, t, method, step, n, seed) for step in (0, *h)), strict=True)
    errors = np.array([[path_errors(x, y, t) for y in split] for x, *split in logs])
    moments = Moments.of(errors.swapaxes(0, 1))
    labels = ["sup over every jump", "average over time"]
    return curves(h, labels, moments.mean, moments.standard_error)


def list_curves(curves: xr.Dataset) -> Table:
    """Tabulate a result of this module."""
    steps = zip(curves.h.values, curves.value.values, curves.se.values, strict=True)
    rows = [(f"{h:.3g}", *map(estimate, values, errors)) for h, values, errors in steps]
    return Table(("h", *curves.curve.values), rows)


def fast_switch() -> Model:
    """Return a model that meets the assumptions, but whose Lipschitz constants grow like 4ˣ."""
    reactions = {
        "birth": ("X -> 2 X", "X"),
        "on": ("A -> B", "A * 4^X"),
        "off": ("B -> A", "B * 4^X"),
    }
    return Model({"X": 1, "A": 1, "B": 0}, {}, reactions, name="fast switch")


def list_orders(study: xr.Dataset) -> Table:
    """Tabulate a study at its last time."""
    rows = []
    for i, h in enumerate(study.h.values):
        at = study.isel(time=-1, h=i)
        order = estimate(at.order, at.order_se) if i else ""
        rows.append((step_label(h), estimate(at.mse, at.mse_se), order))
    return Table(("h", "mean-square error", "strong order"), rows)


def error_constants(by_phase: xr.Dataset, phases: Sequence[float]) -> xr.Dataset:
    """Theorem 3.7: the mean-square error over h, from a result of `readout.by_phase`."""
    chosen = by_phase.sel(phase=list(phases)).rename(phase="curve")
    labels = [f"t = nh + {phase:g}h" if phase else "t = nh" for phase in phases]
    return xr.Dataset(
        {"value": chosen.mse / chosen.h, "se": chosen.mse_se / chosen.h}
    ).assign_coords(curve=labels)
