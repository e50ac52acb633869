"""Solve every model in a folder of SBML files by its rate equations, beside libRoadRunner.

`python -m benchmarks.solutions FOLDER RESULTS.jsonl` adds a line to the results for each file that
they lack, so it can be stopped and resumed. It then prints the totals, and the models that differ.
"""

import json
import sys
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import roadrunner

import splitlib as sl
from benchmarks.reading import first_reading
from benchmarks.timing import markdown, timed
from splitlib.extensions.files.units import NoScale

TIMES = np.linspace(0, 100, 201) * (1 - 1e-6 * np.e)
"""They keep off the round times of events, which the two tools sample on different sides."""
LARGEST_COUNT = 1e14
"""The largest first amount is scaled to about this many molecules."""
SAME = 1e-3
"""Solutions agree if no value differs by over this share of that quantity's largest."""
FLOOR = 1e-9
"""A species that stays below this share of the largest is judged by that size."""
WINDOW = 1e-3
"""For how long an equality is made to hold."""

Courses = dict[str, Any]


def peer(file: Path, tolerance: float = 1e-10, widened: bool = False) -> Courses:
    """Return the course of each amount, and of each other target of a rate rule."""
    document = libsbml.readSBMLFromFile(str(file))
    for event in document.getModel().getListOfEvents() if widened else ():
        event.getTrigger().setMath(widen(event.getTrigger().getMath()))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    names = list(dict.fromkeys([*species_of(file), *runner.getRateRuleIds()]))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, 1e-14
    runner.integrator.maximum_num_steps = 10**6
    if widened:
        runner.integrator.maximum_time_step = WINDOW / 2
    courses = runner.simulate(times=TIMES, selections=["time", *names])
    return dict(zip(names, np.array(courses)[:, 1:].T, strict=True))


def widen(node: Any) -> Any:
    """Let each equality hold for a short while, since libRoadRunner steps over an instant."""
    if node.getType() == libsbml.AST_RELATIONAL_EQ:
        a, b = (libsbml.formulaToL3String(node.getChild(i)) for i in (0, 1))
        return libsbml.parseL3Formula(f"({a}) >= ({b}) && ({a}) < ({b}) + {WINDOW}")
    copy = node.deepCopy()
    for i in range(node.getNumChildren()):
        copy.replaceChild(i, widen(node.getChild(i)))
    return copy


@cache
def species_of(file: Path) -> list[str]:
    document = libsbml.readSBMLFromFile(str(file))
    return [species.getId() for species in document.getModel().getListOfSpecies()]


def scale_for(file: Path) -> float:
    """Leave room for the counts to be exact at the start."""
    runner = roadrunner.RoadRunner(str(file))
    ruled = runner.getAssignmentRuleIds()
    largest = np.nanmax([0, *(abs(runner[s]) for s in species_of(file) if s not in ruled)])
    largest = largest or runner.model.getCompartmentVolumes().max(initial=0)
    return 10.0 ** np.floor(np.log10(LARGEST_COUNT / (largest if 0 < largest < np.inf else 1)))


def distance(ours: Courses, theirs: Courses, species: list[str]) -> tuple[float, str]:
    sizes = {key: np.nanmax(abs(x), initial=0) for key, x in theirs.items()}
    floor = FLOOR * max((sizes[s] for s in species if sizes.get(s, np.inf) < np.inf), default=0)
    errors = [(0.0, "")]
    for key, x in ours.items():
        size = max(sizes[key], floor if key in species else FLOOR, 1e-300)
        same = (x == theirs[key]) | (np.isnan(x) & np.isnan(theirs[key]))
        errors.append(
            (
                np.nan_to_num(np.where(same, 0, abs(x - theirs[key]) / size), nan=1).max(initial=0),
                key,
            )
        )
    return max(errors)


def examine(file: Path) -> dict[str, Any]:
    document, species = libsbml.readSBMLFromFile(str(file)), species_of(file)
    has_rate_rule = any(rule.isRate() for rule in document.getModel().getListOfRules())
    found: dict[str, Any] = {"file": file.name, "rate_rule": has_rate_rule}
    scale, theirs = 1e6, Courses()
    with suppress(RuntimeError):
        scale = scale_for(file)
    try:
        model = first_reading(file, scale)
    except (ValueError, NoScale) as error:
        return found | {"outcome": "refused on loading", "error": str(error)}
    with suppress(RuntimeError):
        theirs = peer(file)
    names = [key for key in theirs if key in {*model.species, *model.parameters, *model.rules}]

    def solve(**options: Any) -> Courses:
        means = sl.rate_equations(model, TIMES, names or None, sd=False, **options)["mean"].values
        return {
            key: x / (scale if key in species else 1)
            for key, x in zip(names, means.T, strict=False)
        }

    try:
        seconds, ours = timed(solve)
    except (sl.SimulationError, ValueError) as error:
        outcome = "only splitlib fails" if theirs else "neither tool reaches the end"
        return found | {"outcome": outcome, "error": str(error)[:300]}
    found |= {"seconds": seconds, "species": len(model.species)}
    found["distance"], found["worst"] = distance(ours, theirs, species)

    def agree(first: Courses, second: Courses) -> bool:
        return distance(first, second, species)[0] <= SAME

    def unrounded() -> Courses:
        free = model.changing - model.assigned
        return solve(initial={s: theirs[s][0] * scale for s in free if s in theirs})

    def until_negative() -> bool:
        """Whether libRoadRunner takes an amount below zero, and they agree until then."""
        below = np.any([theirs[s] < -FLOOR * abs(theirs[s]).max() for s in model.changing], axis=0)
        parts = ({key: x[: below.argmax()] for key, x in c.items()} for c in (ours, theirs))
        return bool(below.any()) and agree(*parts)

    controls = {
        "only libRoadRunner fails": lambda: not theirs,
        "the solutions agree": lambda: agree(ours, theirs),
        "they agree if the start is not rounded": lambda: agree(unrounded(), theirs),
        "they agree until libRoadRunner takes an amount below zero": until_negative,
        "they agree once libRoadRunner sees its triggers of equality": lambda: (
            bool(model.events) and agree(ours, peer(file, widened=True))
        ),
        "they agree at a tighter tolerance of libRoadRunner's": lambda: agree(
            ours, peer(file, 1e-13)
        ),
        "libRoadRunner differs from itself at another tolerance": lambda: (
            not agree(peer(file, 1e-8), theirs)
        ),
    }
    for outcome, holds in controls.items():
        with suppress(RuntimeError, ValueError):
            if holds():
                return found | {"outcome": outcome}
    return found | {"outcome": "they differ otherwise"}


def totals(results: list[dict[str, Any]]) -> str:
    rows = []
    for kind in sorted({x["outcome"] for x in results}):
        found = [x for x in results if x["outcome"] == kind]
        numbers = [x["file"].removeprefix("BIOMD").removesuffix(".xml").lstrip("0") for x in found]
        listed = ", ".join(numbers) if len(found) < 30 else ""
        rows.append((kind, len(found), sum(x["rate_rule"] for x in found), listed))
    rows.sort(key=lambda row: -row[1])
    return markdown(("Outcome", "Models", "With a rate rule", "Which"), rows)


def measure(folder: Path, results: Path) -> str:
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    results.touch()
    done = {json.loads(line)["file"] for line in results.read_text().splitlines()}
    for file in sorted(folder.glob("*.xml")):
        if file.name not in done:
            with warnings.catch_warnings(action="ignore"):
                line = json.dumps(examine(file))
            with results.open("a") as log:
                print(line, file=log)
    return totals([json.loads(line) for line in results.read_text().splitlines()])


if __name__ == "__main__":
    print(measure(Path(sys.argv[1]), Path(sys.argv[2])))
