"""Birth–death against a plain numba loop, and a slider's redraw."""

from itertools import cycle

import numba
import numpy as np

import splitlib as sl
from benchmarks.cases import cases
from benchmarks.timing import markdown, race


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


def measure() -> str:
    case = cases()[0]
    runs = {
        "splitlib": lambda: case.run().attrs["events"],
        "a plain numba loop": lambda: next_reaction(case.n, case.times, np.random.default_rng(1))[
            1
        ],
    }
    cost = {name: 1e9 * seconds / events for name, (seconds, events) in race(runs).items()}
    rows = [(name, f"{ns:.1f}", f"{ns / cost['splitlib']:.2f}") for name, ns in cost.items()]
    table = markdown(("birth–death", "ns per event", "over splitlib"), rows)

    explorer = sl.widgets.explore(case.model, 100, sl.Lie("birth"), h=2.0 ** -np.arange(8), seed=1)
    steps = cycle([0.5, 0.25])
    seconds, _ = race({0: lambda: setattr(explorer.controls["h"], "value", next(steps))})[0]
    return f"{table}\n\nA warm move of the h slider redraws in {1000 * seconds:.0f} ms."
