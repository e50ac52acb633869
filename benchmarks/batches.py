"""Our exact run and our leap beside batss, which batches mass-action reactions exactly.

The model is Lotka and Volterra's, from N/2 prey and N/2 predators, up to t = 1 and on one thread.
batss runs its paths one by one, so its time for an ensemble is that of one path.
"""

from functools import partial

import batss
import numpy as np

import splitlib as sl
from benchmarks.timing import markdown, race

SIZES = 10**5, 10**6, 10**7, 10**8
ENSEMBLE = 32
"""So many paths fill our lanes."""
STEP = 1 / 64


def ours(size: int, n: int, **method: object) -> np.ndarray:
    reactions = {
        "breed": ("R -> 2 R", "R"),
        "eat": ("R + F -> 2 F", "R * F / N"),
        "starve": ("F ->", "F"),
    }
    model = sl.Model({"R": size // 2, "F": size // 2}, {"N": size}, reactions)
    options = {"seed": 1, "threads": 1, "progress": False, "max_events": 10**10}
    return sl.simulate(model, 1, n=n, **options, **method).values[0, 0]


def theirs(size: int) -> np.ndarray:
    prey, predator = batss.species("R F")
    reactions = [prey >> 2 * prey, prey + predator >> 2 * predator, predator >> None]
    run = batss.Simulation({prey: size // 2, predator: size // 2}, reactions, volume=size, seed=1)
    run.run(1, history_interval=1, stopping_interval=1, timer=False)
    return np.array([run.config_dict[prey], run.config_dict[predator]])


def measure() -> str:
    rows, leap = [], {"method": sl.Leap("*"), "h": STEP, "coupled": False}
    for size in SIZES:
        runs = {
            "batss": partial(theirs, size),
            "one": partial(ours, size, 1),
            "many": partial(ours, size, ENSEMBLE),
            "leap": partial(ours, size, 1, **leap),
        }
        best = race(runs, 3)
        for _, counts in best.values():  # each count has a deviation of under √N
            assert (abs(counts - best["one"][1]) < 7 * np.sqrt(size)).all()
        seconds = {name: x for name, (x, _) in best.items()}
        seconds["many"] /= ENSEMBLE
        ratios = (f"**{seconds['batss'] / seconds[key]:.2f}**" for key in ("one", "many"))
        rows.append((f"{size:,}", *(f"{1e3 * x:,.1f}" for x in seconds.values()), *ratios))
    header = "ms for a path, at N", "batss", "ours, one path", f"ours, among {ENSEMBLE}", "our leap"
    return markdown((*header, "our speed over batss's, one path", "in an ensemble"), rows)
