"""The columns of the conformance table: the ways to run a model.

Each takes a `Case`. It returns samples of X at the end, or the mean and the variance as `Found`.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import engines
import xarray as xr
from features import END

import splitlib as sl

N = 4000
FINE, LEAP = 2**-11, 2**-4
"""At these steps the bias of a split, and of a leap, is far below the standard error."""


class Found(NamedTuple):
    mean: float
    mean_se: float
    variance: float
    variance_se: float


def last(run):
    return run.sel(species="X").isel(time=-1).values


def run(case, method=None, model=None, n=N, **options):
    options = case.options(n) | {"n": n, "seed": 1} | options
    return sl.simulate(model or case.model(), END, method, **options)


def on_engine(engine, case):
    with engines.using(engine):
        return last(run(case))


def split(method, case):
    return last(run(case, method, h=FINE))


def leap(coupled, case):
    x = run(case, sl.Leap("*"), case.model(busy=True), h=LEAP, coupled=coupled)
    assert x.attrs["leaped"] > 0.1 or "cap" in case.names
    return last(x)


def estimate(case, **options):
    model = case.model(busy=True)
    found = sl.estimate(model, END, ["X"], se=0.1, seed=1, **case.options(N), **options).squeeze()
    return Found(found["mean"], found.mean_se, found.sd**2, 2 * found.sd * found.sd_se)


def trajectory(case):
    model, n = case.model(), 150
    paths = [sl.trajectory(model, END, seed=1, path=i, **case.options(n)) for i in range(n)]
    ends = [path.state.values[-1, 0] for path in paths]
    assert ends == last(run(case, model=model, n=n)).tolist()
    return ends


def resumed(case):
    """The cut is at the very time of an event, and the first part goes through a file."""
    model, options = case.model(), case.options(N)
    with tempfile.TemporaryDirectory() as folder:
        sl.simulate(model, [0.5, 1], n=N, seed=2, **options).to_netcdf(Path(folder, "x.nc"))
        first = xr.load_dataarray(Path(folder, "x.nc"))
    kept = {key: x for key, x in options.items() if key in ("until", "cap")}
    return last(sl.simulate(model, END, resume=first, seed=3, **kept))


def saved(case):
    with tempfile.TemporaryDirectory() as folder:
        sl.save(case.model(), Path(folder, "model.xml"))
        return last(run(case, model=sl.load(Path(folder, "model.xml"))))


def master_equation(case):
    model = case.model().with_parameters({"c": 0})
    law = sl.master_equation(model, END, **case.options(N)).sel(species="X")
    return Found(law.expectation.item(), 1e-4, law.variance.item(), 1e-3)  # the reference's errors


def in_space(case, method=None, **options):
    """X stays in its cell, while B hops."""
    model = sl.spatial(case.model(), sl.Space.grid(2), diffusion={"B": 1})
    return last(run(case, method, model, n=N // 2, **options)).ravel()


WAYS = {
    **{engine: partial(on_engine, engine) for engine in engines.ENGINES},
    "Lie": partial(split, sl.Lie("make")),
    "Strang": partial(split, sl.Strang("lose")),
    "coupled Leap": partial(leap, True),
    "drawn Leap": partial(leap, False),
    "estimate": partial(estimate, method=sl.Leap("*"), h=LEAP),
    "refined": partial(estimate, reference="refined"),
    "trajectory": trajectory,
    "resumed": resumed,
    "saved": saved,
    "master equation": master_equation,
    "space": in_space,
    "fast split": partial(in_space, method=sl.Strang("diffusion"), h=0.25, coupled=False),
}
