"""The fast leap and `estimate`, over our exact run, on one thread."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import xarray as xr

import splitlib as sl
from benchmarks.accuracy import Accuracy, of_pairs
from benchmarks.timing import Timing, fill, markdown, per_path, take_turns, timed

RUNGS = 6
SECONDS_FOR_A_RUN = 0.4
PLAIN_PATHS = 40_000
"""`estimate` is asked for the standard error of this many exact paths."""


@dataclass
class Problem:
    """The mean and the deviation of one species at one time."""

    name: str
    model: sl.Model
    leaping: list[str]
    species: str
    t: float
    first_step: float  # the top of the halving ladder
    pairs: int

    @property
    def label(self) -> str:
        return f"{self.name}, {self.species}({self.t:g})"

    def sample(
        self, n: int, h: float = 0, coupled: bool = True, threads: int | None = 1
    ) -> np.ndarray:
        """Return the species' count on each path. With h = 0 the paths are exact."""
        options = {"method": sl.Leap(self.leaping), "h": h, "coupled": coupled} if h else {}
        x = sl.simulate(
            self.model, [self.t], n=n, seed=1, threads=threads, progress=False, **options
        )
        return x.sel(species=self.species).values.ravel()

    @cached_property
    def exact(self) -> np.ndarray:
        return self.sample(self.pairs, threads=None)

    @cached_property
    def step(self) -> tuple[float, Accuracy]:
        """The largest accurate step, and its accuracy on coupled pairs."""
        for h in self.first_step / 2 ** np.arange(RUNGS):
            accuracy = of_pairs(self.sample(self.pairs, h, threads=None), self.exact)
            if accuracy.within():
                return float(h), accuracy
        raise AssertionError(f"no step down to {h} is accurate on {self.label}: {accuracy}")

    def timer(self, h: float = 0) -> Callable[[], Timing]:
        """Return a timer of the fast leap, or with h = 0 of the exact run, with full SIMD lanes."""
        run = partial(timed, partial(self.sample, h=h, coupled=False))
        run(32)  # compiles
        _, paths = fill(run, SECONDS_FOR_A_RUN, n=32)
        return partial(run, len(paths) // 32 * 32)

    def estimate(self, se: float) -> xr.Dataset:
        return sl.estimate(
            self.model, self.t, [self.species], se=se, seed=1, threads=1, progress=False
        )


@cache
def problems() -> list[Problem]:
    models = sl.models
    return [
        Problem("Gene", models.gene(), ["translate", "dimerize", "decay"], "D", 1, 1 / 4, 32_768),
        Problem("Virus", models.virus(), ["express", "decay"], "V", 20, 2, 8192),
        Problem("Epidemic", models.epidemic(), ["infect", "recover"], "I", 70, 2, 1024),
    ]


def measure() -> str:
    rows = []
    for problem in problems():
        h, accuracy = problem.step
        se = problem.exact.std() / np.sqrt(PLAIN_PATHS)
        problem.estimate(se)  # compiles
        timers = {"exact": problem.timer(), "fast": problem.timer(h)}
        times = take_turns(timers | {"estimate": partial(timed, problem.estimate, se)}, 3)
        exact, fast = per_path(times["exact"]), per_path(times["fast"])
        gains = exact / fast, PLAIN_PATHS * exact / times["estimate"][0]
        rows.append((problem.label, f"{h:g}", *accuracy.cells(), *(f"**{x:,.0f}**" for x in gains)))
    header = "", "h", "bias, %", "deviation over exact", "speed of a leap", "gain of `estimate`"
    return markdown(header, rows)
