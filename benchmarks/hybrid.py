"""`Hybrid` beside the hybrid solvers of COPASI and GillesPy2, on 1,000 paths and one thread.

The accuracy is that of `accuracy.py`, for one species at the last time. The reference is the hybrid
process itself, at a very fine step, since all the solvers share its multiscale error. A peer is
judged as in `approximate.py`. Those that take a partition are given ours.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import gillespy2
import numpy as np

import splitlib as sl
from benchmarks.accuracy import Accuracy, of_pairs
from benchmarks.approximate import against
from benchmarks.approximate_peers import EPSILONS, Method, Run, copasi_hybrids
from benchmarks.cases import Case
from benchmarks.timing import markdown, timed
from splitlib.core.network import number

PATHS, PAIRS, FINE_STEPS = 1000, 40_000, 2048


@dataclass(frozen=True)
class Problem:
    label: str
    case: Case
    flowing: list[str]
    species: str
    pairs = PAIRS

    def paths(self, h: float, n: int, **options: int) -> np.ndarray:
        method, case = sl.Hybrid(self.flowing), self.case
        x = sl.simulate(case.model, case.t_end, method, h=h, n=n, seed=1, progress=False, **options)
        return x.sel(species=self.species).values[:, 0]

    @cached_property
    def exact(self) -> np.ndarray:
        return self.paths(self.case.t_end / FINE_STEPS, PAIRS)

    @cached_property
    def step(self) -> tuple[float, Accuracy]:
        """The largest step from which on pairs show the accuracy to hold."""
        found = []
        for h in self.case.t_end / 2.0 ** np.arange(9, 0, -1):
            if not (accuracy := of_pairs(self.paths(h, PAIRS), self.exact)).within(-2):
                break
            found.append((h, accuracy))
        return found[-1]

    def timer(self, h: float) -> partial:
        return partial(timed, partial(self.paths, h, PATHS, threads=1))


def problems() -> Iterator[Problem]:
    reactions = {
        "on": ("Off -> On", "2 * Off"),
        "off": ("On -> Off", "3 * On"),
        "make": ("On -> On + P", "1000 * On"),
        "decay": ("P ->", "P"),
    }
    gene = Case("", sl.Model({"Off": 1, "On": 0, "P": 0}, {}, reactions), 10, PATHS, points=2)
    yield Problem("The switching gene, P(10)", gene, ["make", "decay"], "P")
    file = Path(os.environ.get("SPLITLIB_TEST_DATA", ""), "models/BIOMD0000000012.xml")
    if file.exists():  # the repressilator, whose proteins flow
        case = Case("", sl.load(file), 100, PATHS, points=2, file=file)
        proteins = [r for r, x in case.model.reactions.items() if {*x.change} < {"PX", "PY", "PZ"}]
        yield Problem("BIOMD 12, PX(100)", case, proteins, "PX")


def gillespy2_hybrid(problem: Problem, partitioned: bool) -> Run:
    ours, model = problem.case.model, gillespy2.Model()
    flowing = {s for r in problem.flowing for s in ours.reactions[r].change}
    for s, n in ours.species.items():
        mode = ("continuous" if s in flowing else "discrete") if partitioned else "dynamic"
        model.add_species(gillespy2.Species(s, n, mode=mode))
    values = {p: number(x) for p, x in ours.parameters.items()}
    for key, r in ours.reactions.items():
        sides = ({s: abs(by) for s, by in r.change.items() if by * sign > 0} for sign in (-1, 1))
        law = str(r.propensity.substitute(values)).replace("^", "**")
        model.add_reaction(gillespy2.Reaction(f"r_{key}", *sides, propensity_function=law))
    model.timespan(gillespy2.TimeSpan(problem.case.times))
    solver = gillespy2.TauHybridCSolver(model=model, variable=False)

    def run(tolerance: float, n: int) -> np.ndarray:
        options = {"tau_tol": tolerance, "integrator_options": {"rtol": 1e-3, "atol": 1e-3}}
        results = solver.run(number_of_trajectories=n, seed=1, **options)
        return np.array([[path[s] for s in ours.species] for path in results]).swapaxes(1, 2)

    return run


def measure() -> str:
    rows = []
    for problem in problems():
        peers = copasi_hybrids(problem.case, problem.flowing)
        for name, partitioned in ("our partition", True), ("its own partition", False):
            set_up = partial(gillespy2_hybrid, problem, partitioned)
            peers[f"GillesPy2, hybrid with {name}"] = Method(set_up, "`tau_tol`", EPSILONS)
        lost = of_pairs(problem.exact, problem.paths(0, PAIRS))
        label, *peer = against(problem, problem.case, peers, "splitlib, hybrid")
        rows.append((label, lost.cells()[1], f"{problem.step[0]:.3g}", *peer))
    header = (
        "",
        "deviation of the hybrid process over exact",
        "our h",
        "fastest accurate peer",
        "setting",
    )
    return markdown((*header, "its time over ours"), rows)
