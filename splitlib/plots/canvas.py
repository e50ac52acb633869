"""The style, the one way a data series is drawn, and saving a figure with its numbers."""

import io
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator
from numpy.typing import ArrayLike

from splitlib.core.output import csv_bytes, step_label, write_whole
from splitlib.core.sampling.moments import RESOLVED

COLORS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
"""From Okabe and Ito's palette, which readers with any common colour blindness can tell apart."""
GREY = "0.4"
METHOD_COLORS = {"exact": "black", "Lie": COLORS[0], "Strang": COLORS[1], "Leap": COLORS[2]}
METHOD_COLORS |= {"Hybrid": "#7B3294", "ODE": "#B2182B"}
"""Each method has one colour in every figure."""
MODEL_MARKERS = {"birth–death": "o", "dimerization": "s", "bimolecular": "^", "ill-posed": "D"}
MODEL_MARKERS |= {"gene": "P", "virus": "X", "epidemic": "p"}
"""Each example model has one marker in every figure."""
SPARE_COLORS = [*COLORS[3:5], "#882255", COLORS[5], "#999933", "#888888"]
"""For what is not a method, and for the further curves of one."""
LINE_STYLES: tuple[Any, ...] = "-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1))

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLORS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.0, 4.0),
    "font.size": 10,
    "grid.color": "0.92",
    "image.cmap": "cividis",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
}

_COLUMNS = ("panel", "series", "x_name", "x", "y_name", "y", "standard_error", "note")
_drawn: WeakKeyDictionary[Axes, list[tuple[Any, ...]]] = WeakKeyDictionary()


def use_style() -> None:
    """Give all later matplotlib figures the project's style."""
    mpl.rcParams.update(STYLE)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # chooses a backend, which the explorers do without

        return plt.subplots()[1]
    return ax


def plain(text: object, most: int = 200) -> str:
    """Stop matplotlib from reading a name as mathematics, or hiding it; and cut a long one."""
    text = str(text)
    escaped = (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def method_color(method: str, shade: float = 0) -> str:
    """Return the colour of the method of this name, paler as `shade` goes from 0 to 1."""
    color = METHOD_COLORS.get(method, SPARE_COLORS[0])
    red, green, blue = (x + 0.55 * shade * (1 - x) for x in to_rgb(color))
    return to_hex((red, green, blue)) if shade else color


def method_look(method: str, model: str = "") -> dict[str, Any]:
    """Return the colour of a method and the marker of a model, both given by name."""
    return {"color": method_color(method), "marker": MODEL_MARKERS.get(model, "h")}


def looks(results: Sequence[Mapping[Any, Any]]) -> list[dict[str, Any]]:
    """Return `method_look` for each `attrs`, but dashes and a spare colour if a method repeats."""
    methods = [attrs.get("method", "") for attrs in results]
    styles, spare = [], cycle(SPARE_COLORS)
    for i, (method, attrs) in enumerate(zip(methods, results, strict=True)):
        style, repeat = method_look(method, attrs.get("model", "")), methods[:i].count(method)
        style["linestyle"] = LINE_STYLES[repeat % len(LINE_STYLES)]
        if repeat or method not in METHOD_COLORS:
            style["color"] = next(spare)
        styles.append(style)
    return styles


def name_axes(ax: Axes, results: Sequence[Mapping[Any, Any]], *details: str) -> None:
    """Title `ax` with the models in the `attrs` of some results, and with any details."""
    models = dict.fromkeys(plain(attrs["model"], 40) for attrs in results if attrs.get("model"))
    names = " and ".join(models) if len(models) < 3 else f"{len(models)} models"
    ax.set_title(", ".join(filter(None, [names, *details])))


def record(
    ax: Axes, label: str, names: Sequence[str], x: Any, y: Any, se: Any = np.nan, note: Any = ""
) -> None:
    """Keep the numbers behind something drawn on `ax`, for `save`."""
    columns = [column.ravel().tolist() for column in np.broadcast_arrays(x, y, se, note)]
    _drawn.setdefault(ax, []).append((label, names, columns))


def series(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    se: ArrayLike | None = None,
    *,
    label: str,
    names: Sequence[str] = ("x", "y"),
    resolved: ArrayLike = True,
    heavy_tailed: ArrayLike = False,
    magnitude: bool = False,
    **style: Any,
) -> None:
    """Draw `y`, or its `magnitude`, in a band of ± `se`, and keep the numbers for `save`.

    A point that is not `resolved` is off the line, and is drawn as an upper bound. A
    `heavy_tailed` one has no bound, since its `se` is too low, so its estimate is ringed.
    `names` say in the CSV what x and y are.
    """
    x, y, error = (np.asarray(np.nan if z is None else z, float) for z in (x, y, se))
    x, y, error, clear, heavy = np.broadcast_arrays(x, y, error, resolved, heavy_tailed)
    notes = np.array(["", "heavy-tailed", "not resolved", "not resolved, heavy-tailed"])
    record(ax, label, names, x, y, error, notes[2 * ~clear + heavy])
    height = abs(y) if magnitude else y
    shown = np.where(clear, height, np.nan)
    (line,) = ax.plot(x, shown, label=plain(label), **style)
    color = line.get_color()
    if se is not None:
        ax.fill_between(x, shown - error, shown + error, color=color, alpha=0.25, linewidth=0)
    hollow: dict[str, Any] = {"linestyle": "", "color": color, "markerfacecolor": "none"}
    bound = abs(y) + RESOLVED * error
    if (bounded := ~clear & ~heavy & (bound > 0)).any():
        ax.plot(x[bounded], bound[bounded], marker="v", markersize=7, **hollow)
        _explain(ax, "not resolved: upper bound", marker="v", markersize=7, **hollow)
    if (zero := ~clear & (bound == 0)).any():
        at_foot = np.full(zero.sum(), 0.02)
        ax.plot(x[zero], at_foot, marker="x", transform=ax.get_xaxis_transform(), **hollow)
        _explain(ax, "no difference seen", marker="x", **hollow)
    if (ringed := heavy & np.isfinite(height)).any():
        ax.plot(x[ringed], height[ringed], marker="o", markersize=11, **hollow)
        _explain(ax, "heavy-tailed", marker="o", markersize=11, **hollow)


def _explain(ax: Axes, label: str, **style: Any) -> None:
    if label not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], label=label, **{**style, "color": GREY})


def step_axis(ax: Axes, h: ArrayLike) -> None:
    """Make the x axis a logarithmic axis of steps, with ticks at up to seven of them."""
    steps = np.unique(h)
    ax.set_xscale("log")
    powers = steps[0] < 1 / 256 and not np.any(np.log2(steps) % 1)
    label = (lambda x: f"$2^{{{np.log2(x):.0f}}}$") if powers else step_label
    if np.any(np.log2(steps) % 1) and any("/" not in step_label(x) for x in steps[steps < 1]):
        label = "{:.4g}".format  # fractions and decimals do not mix
    most = 4 if not powers and max(len(label(x)) for x in steps) > 5 else 7  # long labels need room
    ax.xaxis.set_major_locator(FixedLocator(steps[:: -(1 + (len(steps) - 1) // most)].tolist()))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: label(float(x))))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel("step $h$")


def png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def save(figure: Figure, folder: str | Path | None, name: str) -> None:
    """Write `name`.png, .pdf and .csv in `folder`, each whole or not at all.

    The CSV has a row for each point drawn. With `folder` None, nothing is written.
    """
    if not folder:
        return
    pdf = io.BytesIO()
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    rows = [
        (panel, label, names[0], x, names[1], y, se, note)
        for panel, ax in enumerate(figure.axes, 1)
        for label, names, columns in _drawn.get(ax, [])
        for x, y, se, note in zip(*columns, strict=True)
    ]
    files = {"png": png(figure, 200), "pdf": pdf.getvalue(), "csv": csv_bytes(_COLUMNS, rows)}
    for suffix, content in files.items():
        write_whole(Path(folder, f"{name}.{suffix}"), content)
