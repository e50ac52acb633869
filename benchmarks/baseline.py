"""Birth–death against a numba loop and `plain`, and a slider's redraw."""

from itertools import cycle

import numba
import numpy as np

import splitlib as sl
from benchmarks.cases import Case, cases
from benchmarks.timing import markdown, race
from splitlib import plain

PLAIN_PATHS = 4000


@numba.njit
def next_reaction(n: int, times: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """The modified next reaction method for birth–death, as one would write it."""
    out, events = np.empty((n, len(times)), np.int64), 0
    change, rate, left = np.array([1, -1]), np.empty(2), np.empty(2)
    for path in range(n):
        x, t, done = 50, 0.0, 0
        for r in range(2):
            left[r] = rng.standard_exponential()
        while done < len(times):
            rate[0], rate[1] = 5.0, 0.05 * x
            wait, winner = np.inf, 0
            for r in range(2):
                if rate[r] > 0 and left[r] / rate[r] < wait:
                    wait, winner = left[r] / rate[r], r
            t += wait
            while done < len(times) and times[done] < t:
                out[path, done] = x
                done += 1
            for r in range(2):
                left[r] -= rate[r] * wait
            left[winner] = rng.standard_exponential()
            x += change[winner]
            events += 1
    return out, events - n


def rates(x: np.ndarray) -> np.ndarray:
    return np.stack([np.full(len(x), 5.0), 0.05 * x[:, 0]], axis=1)


def in_plain(case: Case, h: float) -> int:
    """Run plain paths, and return their events. The engine counts those, in a moment."""
    options = {"n": PLAIN_PATHS, "seed": 1, "h": h}
    plain.simulate([50], [[1], [-1]], rates, case.times, first=[0], shift=0.25, **options)
    return sl.simulate(case.model, case.times, sl.Strang("birth"), **options).attrs["events"]


def measure() -> str:
    case, rng = cases()[0], np.random.default_rng(1)
    runs = {
        "splitlib": lambda: case.run().attrs["events"],
        "a numba loop": lambda: next_reaction(case.n, case.times, rng)[1],
        f"`plain.simulate`, {PLAIN_PATHS:,} paths": lambda: in_plain(case, 0),
        "the same for Strang, h = 1/2": lambda: in_plain(case, 0.5),
    }
    best = race(runs)
    cost = {name: 1e9 * seconds / events for name, (seconds, events) in best.items()}
    rows = [
        (name, f"{best[name][0]:.2f}", f"{ns:.1f}", f"{ns / cost['splitlib']:.1f}")
        for name, ns in cost.items()
    ]
    table = markdown(("birth–death", "seconds", "ns per event", "over splitlib"), rows)

    explorer = sl.widgets.explore(case.model, 100, sl.Lie("birth"), h=2.0 ** -np.arange(8), seed=1)
    steps = cycle([0.5, 0.25])
    seconds, _ = race({0: lambda: setattr(explorer.controls["h"], "value", next(steps))})[0]
    return f"{table}\n\nA warm move of the h slider redraws in {1000 * seconds:.0f} ms."
