"""What takes a new process to measure: the time to a first result, and peak memory."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.timing import markdown, race

SMALL = "import splitlib as sl; sl.simulate(sl.models.birth_death(), range(0, 101, 10), n=1000)"
LARGE = """
import splitlib as sl
laws = ["k * X{0}", "k * X{0} * X{1} / 10", "k * X{0} * 9 / (3 + X{1})"]
laws += ["X{0} / (1 + (X{1} / 9)^2.5)"]
lines = [f"X{i} => X{(i + 1) % 300}; " + laws[i % 4].format(i, 7 * i % 300) for i in range(300)]
sl.simulate(sl.load("\\n".join([*lines, "k = 1", *(f"X{i} = 10" for i in range(300))])), 10, n=10)
"""
GILLESPY2 = """
import gillespy2 as g
model = g.Model()
model.add_species(g.Species("X", 50))
model.add_reaction(g.Reaction("birth", {}, {"X": 1}, propensity_function="5"))
model.add_reaction(g.Reaction("death", {"X": 1}, {}, propensity_function="0.05 * X"))
model.timespan(g.TimeSpan.linspace(100, 11))
model.run(solver=g.SSACSolver(model=model), number_of_trajectories=1000)
"""


def python(code: str, cache: str | None = None) -> str:
    """Run code in a new process, by default with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as empty:
        settings = {"SPLITLIB_CACHE_DIR": cache or empty, "SPLITLIB_PROGRESS": "0"}
        return subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | settings, text=True
        )


def peak_megabytes(code: str, cache: str | None = None) -> float:
    """Run code and return the peak resident memory, which Linux keeps for each process."""
    status = python(code + "\nprint(open('/proc/self/status').read())", cache)
    return int(status.split("VmHWM:")[1].split()[0]) / 1000


def first_results() -> str:
    with tempfile.TemporaryDirectory() as cache:
        python(SMALL, cache)
        runs = {
            "Birth–death, 1,000 paths, empty kernel cache": partial(python, SMALL),
            "The same with a warm cache": partial(python, SMALL, cache),
            "The same in GillesPy2's C++ solver": partial(python, GILLESPY2),
            "Load 300 reactions and run 10 paths, empty cache": partial(python, LARGE),
        }
        rows = [(name, f"{seconds:.2f}") for name, (seconds, _) in race(runs, 3).items()]
    return markdown(("new process, import included", "seconds"), rows)


def study_memory() -> str:
    code = "import splitlib as sl; model = sl.models.birth_death()\n"
    code += "sl.convergence(model, [5, 10], sl.Lie('birth'), h=[1, 0.5], n={})"
    peaks = [f"{peak_megabytes(code.format(10**power)):.0f}" for power in (6, 7)]
    return markdown(("paths in a study", "10⁶", "10⁷"), [("peak memory, MB", *peaks)])
