"""How often the refined reference keeps its bound, on models where exact twins can be run."""

from functools import partial

import numpy as np

import splitlib as sl
from benchmarks.published import setups
from benchmarks.timing import markdown
from splitlib.commands.options import relaying

SEEDS, BUDGET = 3, 0.05
"""The error asked for is that of as many plain leaps as the budget of counted work buys."""


def measure() -> str:
    """For the species that varies most, force the route, and compare with the exact reference."""
    models, scores, unsettled = 0, [], 0
    for number, setup in setups():
        x = sl.simulate(setup.model, setup.t_end, n=32, seed=1).isel(time=0).std("path")
        x = x.sel(species=list(setup.model.species))
        ask = partial(sl.estimate, setup.model, setup.t_end, [x.idxmax().item()], threads=1)
        refine = partial(ask, reference="refined")
        cost = setup.probe.costs(sl.Leap("*"), setup.t_end / 8).fast
        parts = np.clip(np.sqrt(BUDGET / cost), 5, 300)
        with relaying(setup.note):
            exact = ask(se=x.max().item() / parts / 2, seed=SEEDS).squeeze()
        for seed in range(SEEDS):
            with relaying(setup.note):
                found = refine(se=x.max().item() / parts, seed=seed).squeeze()
            scores.append((found["mean"] - exact["mean"]) / np.hypot(found.mean_se, exact.mean_se))
            unsettled += "did not settle" in found.attrs["summary"]
        models += 1
        print(number, f"{parts:.0f}", np.round(scores[-SEEDS:], 1), flush=True)
    z = np.abs(scores)
    header = "models", "runs", "within one error", "within two", "worst, in errors", "unsettled"
    row = models, len(z), (z <= 1).sum(), (z <= 2).sum(), f"{z.max():.1f}", unsettled
    return markdown(header, [row])
