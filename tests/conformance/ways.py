"""The columns of the conformance table: the ways to run a model.

Each takes a `Case`. It returns samples of X at the end, or the mean and the variance as `Found`.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import engines
import numpy as np
import pandas as pd
import xarray as xr
from features import END
from scipy import stats

import splitlib as sl

N = 4000
FINE, LEAP, HYBRID = 2**-11, 2**-4, 1 / 200
"""At these steps the bias of a split, of a leap and of a hybrid is far below the standard error."""
CUTS = 0.3, 0.6, 0.6, 0.7001, 1, 1.2, 1.55, 1.9, END
"""Most are times at which something happens."""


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


def twins(case):
    """Return the squared distances of the twins at two steps. An ODE's twin has a far finer one."""
    method, finest = (sl.Hybrid(), 2**-10) if case.merged("odes") else (sl.Lie("make"), 0)
    steps = (2**-3, 2**-6) if finest else (2**-7, 2**-10)
    x, *ys = (last(run(case, method, n=N // 2, h=h)) for h in (finest, *steps))
    return [(y - x) ** 2.0 for y in ys]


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


def resumed(case, method=None, h=None):
    """The cut is at the very time of an event, and the first part goes through a file."""
    model, options = case.model(), case.options(N)
    with tempfile.TemporaryDirectory() as folder:
        first = sl.simulate(model, [0.5, 1], method, h=h, n=N, seed=2, **options)
        first.to_netcdf(Path(folder, "x.nc"))
        first = xr.load_dataarray(Path(folder, "x.nc"))
    until = options.get("until")
    return last(sl.simulate(model, END, method, h=h, resume=first, seed=3, until=until))


def in_pieces(case):
    model, options = case.model(), case.options(N) | {"n": N, "seed": 1}
    paths = sl.Paths(model, **options)
    for time in CUTS:
        paths.run(time)
    xr.testing.assert_identical(paths.result(), sl.simulate(model, END, **options))
    return paths["X"]


def copied(case):
    """Half of the paths are copies. Each pair shares only its past, so one of each is read."""
    paths = sl.Paths(case.model(), n=N, seed=1, **case.options(N))
    paths.run(1)
    paths.keep(np.arange(N).repeat(2))
    paths.run(END)
    assert (paths["X"][::2] == paths["X"][1::2]).mean() < (0.9 if "stop" in case.names else 0.3)
    return paths["X"][1::2]


def steps_in_pieces(method, h, case):
    options = {"h": h, "n": N, "seed": 1, "coupled": False, **case.options(N)}
    paths = sl.Paths(case.model(busy=True), method, **options)
    for time in 0.5, 1, 1 + h, END:
        paths.run(time)
        paths.keep(np.arange(N).repeat(2))
        paths.keep(np.arange(1, 2 * N, 2))
    return paths["X"]


class OwnLie(sl.Method):
    def step(self, paths, h):
        first = dict.fromkeys(["make", "beside"], 2)
        paths.run(paths.time + h / 2, speeds=first)
        paths.run(paths.time + h / 2, {r: 2 for r in paths.model.reactions if r not in first})


def own_method(case):
    """It has the paths of the built-in split, whose bias is then removed by a fine step."""
    own, built_in = OwnLie(), sl.Lie(["make", "beside"])
    coarse = run(case, own, n=500, h=LEAP)
    np.testing.assert_array_equal(coarse, run(case, built_in, n=500, h=LEAP))
    return last(run(case, own, n=1000, h=2**-8))


def saved(case, method=None, h=None):
    with tempfile.TemporaryDirectory() as folder:
        sl.save(case.model(), Path(folder, "model.xml"))
        return last(run(case, method, sl.load(Path(folder, "model.xml")), h=h))


def master_equation(case):
    model = case.model().with_parameters({"c": 0})
    law = sl.master_equation(model, END, **case.options(N)).sel(species="X")
    return Found(law.expectation.item(), 1e-4, law.variance.item(), 1e-3)  # the reference's errors


def in_space(case, method=None, **options):
    """X stays in its cell, while B hops."""
    model = sl.spatial(case.model(), sl.Space.grid(2), diffusion={"B": 1})
    return last(run(case, method, model, n=N // 2, **options)).ravel()


def hybrid(names, case):
    return last(run(case, sl.Hybrid(names), h=HYBRID))


def rate_equations(case):
    """Where a rate is not linear in X, they are off by about a molecule's share in 200."""
    found = sl.rate_equations(case.model(), END, ["X"], **case.options(N)).squeeze()
    slack = 0.05 if "rules" in case.names else 1e-4
    return Found(found["mean"].item(), slack, found.sd.item() ** 2, 10 * slack)


def filtered(case, method=None, h=None, n=N // 4):
    """The particles are weighed and copied by B, which tells nothing of X."""
    model, options = case.model(busy=isinstance(method, sl.Leap)), case.options(n)
    values = {key: options.pop(key) for key in ("parameters", "initial") if key in options}
    if model.odes and not method:
        method, h = sl.Hybrid(), HYBRID
    data = pd.Series([0, np.nan, 1, 2], [0.5, 1, 1.4, END])
    law = "poisson(fired(beside) % 5)"
    like = sl.Likelihood(model, data, law, n=n, method=method, h=h, **options)
    runs = [like.filter(seed=seed, **values).sel(species="X", time=END) for seed in range(30)]
    means, variances = np.array([(x["mean"], x.sd**2) for x in runs]).T
    return Found(means.mean(), stats.sem(means), variances.mean(), stats.sem(variances))


BESIDE = sl.Hybrid("beside")
WAYS = {
    **{engine: partial(on_engine, engine) for engine in engines.ENGINES},
    "coupling": twins,
    "Lie": partial(split, sl.Lie("make")),
    "Strang": partial(split, sl.Strang("lose")),
    "three groups": partial(split, sl.Strang("make", "lose")),
    "own method": own_method,
    "coupled Leap": partial(leap, True),
    "drawn Leap": partial(leap, False),
    "in pieces": in_pieces,
    "copied": copied,
    "Leap in pieces": partial(steps_in_pieces, sl.Leap("*"), LEAP),
    "estimate": partial(estimate, method=sl.Leap("*"), h=LEAP),
    "refined": partial(estimate, reference="refined"),
    "trajectory": trajectory,
    "resumed": resumed,
    "saved": saved,
    "master equation": master_equation,
    "space": in_space,
    "fast split": partial(in_space, method=sl.Strang("diffusion"), h=0.25, coupled=False),
    "Hybrid": partial(hybrid, "beside"),
    "X flows": partial(hybrid, ["make", "lose"]),
    "Hybrid in pieces": partial(steps_in_pieces, BESIDE, HYBRID),
    "Hybrid resumed": partial(resumed, method=BESIDE, h=HYBRID),
    "Hybrid saved": partial(saved, method=BESIDE, h=HYBRID),
    "rate equations": rate_equations,
    "Likelihood": filtered,
    "leaping Likelihood": partial(filtered, method=sl.Leap("*"), h=0.05),
    "hybrid Likelihood": partial(filtered, method=BESIDE, h=HYBRID, n=N // 16),
}
