"""The law of X for any features, by its master equation. It uses no code of splitlib's."""

from functools import cache

import numpy as np
from features import END, FIRST, RATE

STATES, STEP = 640, 5e-4
"""Every time at which a feature steps is a multiple of the step."""


@cache
def moments(case):
    """Return the mean and the variance of X at the end."""
    rates = case.merged("options").get("parameters", {"k": [RATE]})["k"]
    p, x = np.mean([distribution(case, k) for k in rates], axis=0), np.arange(STATES)
    assert abs(p.sum() - 1) < 1e-6 and p[-20:].sum() < 1e-6
    return p @ x, p @ (x - p @ x) ** 2


def distribution(case, k):
    features, options, x = case.features, case.merged("options"), np.arange(STATES)
    landing = np.minimum(np.arange(2 * STATES), options.get("cap", STATES - 1))
    stopped = np.any([feature.stops(x) for feature in features], axis=0)
    for feature in features:
        landing = np.where(stopped[landing], landing, feature.after(landing))
    bursts = sum(f.bursts(x[:200]) for f in features if f.bursts) + np.zeros(1)

    def arrive(q):
        return np.bincount(landing[: len(q)], q, STATES)

    def change(p, births):
        p = p * ~stopped
        arriving = np.append(np.convolve(p, bursts), 0)
        arriving[1 : STATES + 1] += births * p
        arriving[: STATES - 1] += (x * p)[1:]
        return arrive(arriving) - (births + x + bursts.sum()) * p

    p = arrive(x == options.get("initial", {"X": FIRST})["X"])
    moves = {round(t / STEP): move for t, move in case.merged("moves").items()}
    for i in range(round(options.get("start", 0) / STEP), round(END / STEP)):
        if i in moves:
            p = p * stopped + arrive((p * ~stopped) @ moves[i](x[:, None], x))
        births = k
        for feature in features:
            births = births * feature.scale(x, (i + 0.5) * STEP)
        term = p
        for order in 1, 2, 3, 4:  # of the exponential's series
            term = change(term, births) * (STEP / order)
            p = p + term
    return p


@cache
def flowed(case, n=2000):
    """Return samples of X at the end, if it is made and lost by its rate equation.

    A move is drawn from its chances at the nearest count.
    """
    rng, features, options = np.random.default_rng(1), case.features, case.options(n)
    x = np.full(n, float(options.get("initial", {"X": FIRST})["X"]))
    moves = {round(t / STEP): move for t, move in case.merged("moves").items()}
    sizes, going = np.arange(STATES), np.ones(n, bool)
    bursts = sum(f.bursts(sizes) for f in features if f.bursts) + np.zeros(STATES)
    for i in range(round(options.get("start", 0) / STEP), round(END / STEP)):
        before, births = x, options.get("parameters", {"k": RATE})["k"]
        if i in moves:
            chances = moves[i](x.round()[:, None], sizes).cumsum(axis=1)
            x = x - x.round() + (chances < rng.random((n, 1))).sum(axis=1)
        for feature in features:
            births = births * feature.scale(x, (i + 0.5) * STEP)
        x = births + (x - births) * np.exp(-STEP)
        if bursts.any():
            hit = rng.random(n) < bursts.sum() * STEP
            x[hit] += rng.choice(sizes, hit.sum(), p=bursts / bursts.sum())
        for feature in features:
            x = feature.after(x)
        x = np.where(going, x, before)
        going &= ~np.any([feature.stops(x) for feature in features], axis=0)
    return x
