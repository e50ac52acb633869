"""Load every model in a folder of SBML files, check its drift, and run it.

`python -m benchmarks.corpus FOLDER RESULTS.jsonl [SCALE]` adds a line to the results for each file
that they lack, so it can be stopped and resumed, and then prints the totals. The scale is the
`molecules_per_unit`, and is 1 by default.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import roadrunner

import splitlib as sl
from benchmarks.reading import first_reading
from benchmarks.timing import markdown, timed
from splitlib.core.network.expression import evaluate
from splitlib.extensions.files.units import NoScale

T_END, EVENTS, PATHS = 10_000, 200_000, 4
"""Each model is run until this time, or for this many events."""


def drift_error(file: Path, model: sl.Model, scale: float) -> float:
    """Return how far the first drift is from libRoadRunner's, over the rates that make it up."""
    runner = roadrunner.RoadRunner(str(file))  # which owns the model
    peer, start = runner.model, model.initial_values()
    for event in model.events.values():  # libRoadRunner has executed those at time 0
        if not event.initial_value and evaluate(event.trigger, start):
            start = start | {key: float(x) for key, x in event.outcome(start).items()}
    floating = peer.getFloatingSpeciesIds()
    for s in {*floating, *peer.getBoundarySpeciesIds()} & set(model.species):
        peer[s] = start[s] / scale  # which may have been rounded
    for key in model.sources().keys() & {*peer.getGlobalParameterIds()} - model.fixed.keys():
        peer[key] = start[key]
    net, traffic = dict.fromkeys(floating, 0.0), dict.fromkeys(floating, 0.0)
    for reaction in model.reactions.values():
        rate = float(evaluate(reaction.propensity, start)) / scale
        for s, by in reaction.change.items():
            net[s] += by * rate
            traffic[s] += abs(by * rate)
    errors = [0.0]
    for s in model.changing:
        theirs = peer[f"{s}'"]
        if np.isfinite(theirs) and theirs != net[s]:
            errors.append(abs(net[s] - theirs) / max(traffic[s], abs(theirs)))
    return float(np.max(errors))


def stop(model: sl.Model) -> str:
    """Return why a short run stopped, unless that was the limit on events."""
    for seed in range(PATHS):
        try:
            with warnings.catch_warnings(action="ignore"):
                sl.simulate(model, T_END, seed=seed, max_events=EVENTS, threads=1, progress=False)
        except ValueError as error:
            return str(error)
        except sl.SimulationError as error:
            if error.argument != "max_events":
                return error.cause
    return ""


def examine(file: Path, scale: float) -> dict[str, Any]:
    found: dict[str, Any] = {"file": file.name}
    try:
        seconds, model = timed(first_reading, file, scale)
    except (ValueError, NoScale) as error:
        return found | {"refused": str(error)}
    found |= {"seconds": seconds, "libsbml": timed(libsbml.readSBMLFromFile, str(file))[0]}
    found["channels"] = {key: str(r.propensity) for key, r in model.reactions.items()}
    try:
        found["drift"] = drift_error(file, model, scale)
    except RuntimeError as error:
        found["unchecked"] = str(error)
    return found | {"stopped": stop(model)}


def totals(results: list[dict[str, Any]]) -> str:
    loaded = [x for x in results if "refused" not in x]
    slowest = max(loaded, key=lambda x: x["seconds"])
    rows = [
        ("files", len(results)),
        ("loaded", len(loaded)),
        ("first drift as libRoadRunner's", sum(x.get("drift", 1) < 1e-9 for x in loaded)),
        ("stopped on a negative rate", sum("negative" in x["stopped"] for x in loaded)),
        ("stopped for any reason", sum(bool(x["stopped"]) for x in loaded)),
        ("slowest load, seconds", f"{slowest['seconds']:.1f} ({slowest['file']})"),
    ]
    return markdown(("", "models"), rows)


def measure(folder: Path, results: Path, scale: float = 1) -> str:
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    results.touch()
    done = {json.loads(line)["file"] for line in results.read_text().splitlines()}
    for file in sorted(folder.glob("*.xml")):
        if file.name not in done:
            line = json.dumps(examine(file, scale))
            with results.open("a") as log:
                print(line, file=log)
    return totals([json.loads(line) for line in results.read_text().splitlines()])


if __name__ == "__main__":
    print(measure(Path(sys.argv[1]), Path(sys.argv[2]), *map(float, sys.argv[3:])))
