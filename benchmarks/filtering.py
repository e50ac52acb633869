"""`Likelihood` beside a plain numba filter, on the school epidemic and one thread.

The data are boys in bed with influenza, from the British Medical Journal 1 (1978), 587.
"""

import math
from functools import partial

import numba
import numpy as np
import pandas as pd

import splitlib as sl
from benchmarks.timing import markdown, race

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
BETA, GAMMA, SIZE, BOYS = 1.8, 0.48, 10.0, 763
CALLS = 10


@numba.njit
def by_hand(n: int, rng: np.random.Generator) -> float:
    """The direct method, with systematic resampling."""
    susceptible, infected, weights = np.full(n, BOYS - 1), np.full(n, 1), np.empty(n)
    total = 0.0
    for y in IN_BED:
        ways = math.lgamma(y + SIZE) - math.lgamma(SIZE) - math.lgamma(y + 1)
        for k in range(n):
            s, i, t = susceptible[k], infected[k], 0.0
            while i > 0:
                infect = BETA / BOYS * s * i
                rate = infect + GAMMA * i
                t += rng.standard_exponential() / rate
                if t > 1:
                    break
                if rng.random() * rate < infect:
                    s, i = s - 1, i + 1
                else:
                    i -= 1
            susceptible[k], infected[k], mean = s, i, i + 1e-6
            weights[k] = SIZE * math.log(SIZE / (SIZE + mean)) + y * math.log(mean / (SIZE + mean))
        highest = weights.max()
        edges = np.exp(weights - highest).cumsum()
        total += ways + highest + math.log(edges[-1] / n)
        points = (np.arange(n) + rng.random()) * (edges[-1] / n)
        kept = np.minimum(np.searchsorted(edges, points), n - 1)
        susceptible, infected = susceptible[kept], infected[kept]
    return total


def ours(n: int) -> sl.Likelihood:
    reactions = {"infect": ("S + I -> 2 I", "beta / N * S * I"), "recover": ("I ->", "gamma * I")}
    model = sl.Model({"S": BOYS - 1, "I": 1}, {"beta": 1, "gamma": 1, "N": BOYS}, reactions)
    data = pd.Series(IN_BED, range(1, len(IN_BED) + 1))
    return sl.Likelihood(model, data, f"negative_binomial(I + 1e-6, {SIZE})", n=n, threads=1)


def measure() -> str:
    rows = []
    for n in 200, 2000, 20_000:
        like = partial(ours(n), {"beta": BETA, "gamma": GAMMA})
        calls = {"ours": like, "numba": lambda seed, n=n: by_hand(n, np.random.default_rng(seed))}
        best = race({k: lambda f=f: [f(seed=i) for i in range(CALLS)] for k, f in calls.items()}, 7)
        (mine, found), (theirs, expected) = best["ours"], best["numba"]
        error = math.sqrt((np.var(found) + np.var(expected)) / (CALLS - 1))
        assert abs(np.mean(found) - np.mean(expected)) < 5 * error
        each = (f"{1e3 * seconds / CALLS:.1f}" for seconds in (mine, theirs))
        rows.append((f"{n:,}", *each, f"**{theirs / mine:.2f}**"))
    return markdown(("particles", "splitlib, ms", "numba, ms", "our speed over numba's"), rows)
