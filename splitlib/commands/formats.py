"""A result of `simulate` or `rate_equations` as CSV, as netCDF and as a picture."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from tqdm import tqdm

from splitlib.commands.drafts import uninterrupted
from splitlib.core.checks import warn
from splitlib.core.network.record import RUN
from splitlib.core.output import csv_bytes, step_label
from splitlib.core.sampling.arguments import Result

_CELLS_AT_ONCE = 200_000
Columns = dict[str, NDArray[Any]]


def write_csv(result: Result, progress: bool, path: Path) -> None:
    """Write a row for each path and time. Numbers read back exactly."""
    columns = _solution_columns(result) if isinstance(result, xr.Dataset) else _path_columns(result)
    views = np.broadcast_arrays(*columns.values())
    size, row = max(1, _CELLS_AT_ONCE // len(views)), ",".join(["%r"] * len(views)) + "\n"
    starts, layout = range(0, views[0].size, size), "writing {l_bar}{bar}| [{elapsed}<{remaining}]"
    with path.open("wb") as file:
        file.write(csv_bytes(list(columns), []))
        for start in tqdm(starts, bar_format=layout, delay=2, leave=False, disable=not progress):
            rows = zip(*(x.flat[start : start + size].tolist() for x in views), strict=True)
            file.write("".join(row % numbers for numbers in rows).encode())


def _solution_columns(result: xr.Dataset) -> Columns:
    """Return the time, then each mean and each deviation."""
    own = [
        ("solution", title.format(name), values)
        for variable, title in (("mean", "{}"), ("sd", "sd({})"))
        for name, values in zip(result["observable"].values, result[variable].values.T, strict=True)
    ]
    return _named_apart({"time": result["time"].values}, own, {})


def _path_columns(result: xr.DataArray) -> Columns:
    """Return columns that broadcast over (path, time), each under a name of its own."""
    first = {"path": result["path"].values[:, None], "time": result["time"].values}
    last = {"capped": result["capped"].values[:, None].astype(int)} if "cap" in result.attrs else {}
    species = {str(s): result.values[..., i] for i, s in enumerate(result["species"].values)}
    own = [("species", name, x) for name, x in species.items()]
    for name, rule in result.drop_vars(RUN, errors="ignore").coords.items():
        repeated = name in species and np.array_equal(rule.values, species[str(name)])
        if rule.dims == ("path", "time") and not repeated:
            own.append(("rule", str(name), rule.values))
    return _named_apart(first, own, last)


def _named_apart(
    first: Columns, own: list[tuple[str, str, NDArray[Any]]], last: Columns
) -> Columns:
    """Put the model's `own` columns, each a kind, a name and values, between the fixed ones."""
    columns, wanted = dict(first), {name for _, name, _ in own}
    for kind, name, values in own:
        column = name
        if name in columns or name in last:
            while column in columns or column in last or column in wanted:
                column += "_"
            warn(f"the column of the {kind} {name!r} is {column!r}, since that name is taken")
        columns[column] = values
    return columns | last


def write_netcdf(result: Result, path: Path) -> None:
    # An interrupt can leave xarray waiting for its own lock.
    uninterrupted(lambda: result.to_netcdf(path, engine="h5netcdf"))


def write_picture(result: Result, names: list[str] | None, suffix: str, path: Path) -> None:
    """Draw the one path, or the mean of several in a band, with a panel for each species."""
    import matplotlib as mpl  # slow to import
    from matplotlib.figure import Figure

    from splitlib.plots import canvas
    from splitlib.plots.ensembles import ensemble, liveliest
    from splitlib.plots.runs import read_runs

    (run,), attrs = read_runs(result, odes=True), result.attrs
    title = [attrs["method"]]
    if attrs.get("h"):
        title.append(f"h = {step_label(attrs['h'])}")
    if run.paths > 1:
        title.append(f"mean ± standard deviation of {run.paths:,} paths")
    if run.is_ode:
        title.append("± the deviation by linear noise")
    species = run.species
    if not names:
        names = liveliest(run.data, 10) or run.rules[:10]
        title += [f"the 10 of {len(species)} species that vary most"] * (len(species) > 10)
    with mpl.rc_context(canvas.STYLE):
        columns = 1 if len(names) < 4 else 2
        rows = math.ceil(len(names) / columns)
        figure = Figure(figsize=(9, 1.5 + 1.7 * rows))
        for i, name in enumerate(names):
            ax = ensemble(result, name, ax=figure.add_subplot(rows, columns, i + 1))
            ax.set(
                title=canvas.plain(name, 50),
                ylabel="molecules" * (name in species and not run.is_ode),
            )
            ax.legend().remove()
        figure.suptitle(f"{canvas.plain(attrs['model'], 60)}\n{', '.join(title)}")
        figure.savefig(path, format=suffix[1:].lower(), dpi=150)
