"""How often the error bars of `estimate` cover what the master equation gives."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

import splitlib as sl
from benchmarks.timing import markdown

_SWITCH = {"make": ("-> X", "3 + 40 * X^4 / (20^4 + X^4)"), "decay": ("X ->", "X")}
CASES = {
    "birth and death": (sl.models.birth_death(), 20, "X"),
    "dimerization": (sl.models.dimerization(), 20, "X"),
    "a bistable switch": (sl.Model({"X": 30}, {}, _SWITCH), 4, "X"),
    "an epidemic that dies out on 4% of paths": (sl.models.epidemic(100, 3), 15, "R"),
}
"""Each model, the time, and the species."""


@cache
def truth(case: str) -> tuple[float, float]:
    model, time, species = CASES[case]
    solution = sl.master_equation(model, time).sel(species=species)
    return solution.expectation.item(), solution.variance.item() ** 0.5


def scores(case: str, seeds: int) -> NDArray[np.float64]:
    """Return for each seed the errors of the mean and the deviation, in standard errors.

    A third column says whether control variates were used.
    """
    (model, time, species), (mean, sd), rows = CASES[case], truth(case), []
    for seed in range(seeds):
        r = sl.estimate(model, time, [species], se=sd / 150, seed=seed, threads=1).squeeze()
        errors = (r["mean"] - mean) / r.mean_se, (r.sd - sd) / r.sd_se
        rows.append([*map(float, errors), "Control variates" in r.attrs["summary"]])
    return np.array(rows)


def measure(seeds: int = 1500) -> str:
    rows = []
    for case in CASES:
        found = scores(case, seeds)
        shares = *(abs(found[:, :2]) < 1.96).mean(axis=0), found[:, 2].mean()
        rows.append((case, *(f"{100 * share:.1f}%" for share in shares)))
    return markdown((f"Over {seeds:,} seeds", "mean covered", "sd covered", "controlled"), rows)
