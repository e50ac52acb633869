"""What `estimate` and `Leap` gain on published models with many events.

`python -m benchmarks.heavy FOLDER LIST.csv RESULTS.jsonl [NUMBER ...]` measures each listed model
that the results lack, so it can be stopped and resumed. The folder holds the BioModels files, and
the list has the columns biomd, molecules_per_unit, t_end and events. `python -m benchmarks heavy`
sums up the results that are kept in `benchmarks/heavy.jsonl`.

The *gain*: take the species with the largest variance at the end time, and ask for its mean to a
300th of its deviation. Divide the CPU time of 90,000 exact paths by that of the whole call, on one
thread and with kernels already compiled. A call that needs over `BUDGET` is instead made for a
larger error, which understates the gain. The *everyday* gain is that for the error of 1,000 paths.

The speed of `Leap("*")`, at a hundredth of the end time, is the median over a few pairs of runs.
"""

import contextlib
import csv
import json
import math
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import splitlib as sl
from benchmarks.reading import first_reading
from benchmarks.timing import markdown
from splitlib.core.compiler import jit
from splitlib.extensions.advice.sampler import TooMuchWork

BUDGET = 4.0
"""In counted work, or as many as 600 exact paths take."""
EVENTS_FOR_A_GAIN, EVENTS_FOR_A_LEAP, OUT_OF_REACH = 3e6, 1e7, 1e8
"""A gain can take a thousand exact paths to measure, and the speed of a leap takes a hundred."""
GROWING = 742, 884, 886, 1021
"""The list understates their events: an exact path passes 10⁸."""
EVERYDAY, PATIENCE = 1000, 900
SHORT_CALL = 20
"""In seconds. Compilation is a small part of a longer call."""
FEWEST_PAIRS, MOST_PAIRS, SECONDS_FOR_PAIRS = 3, 7, 15
"""Pairs of an exact run and a leap. Once the time is spent, only the fewest are made."""
QUIET = {"threads": 1, "progress": False}


def load(folder: Path, row: dict[str, str]) -> sl.Model:
    scale: Any = row["molecules_per_unit"] or None
    scale = scale if scale in (None, "declared") else float(scale)
    return first_reading(folder / f"BIOMD{int(row['biomd']):010d}.xml", scale)


def cpu(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def compiled_cpu(run: Callable[[], Any]) -> tuple[float, Any]:
    """Time a run, and time it again if it had to compile and is short enough for that to show."""
    kernels = len(jit._kernels)
    seconds, result = cpu(run)
    if len(jit._kernels) > kernels and seconds < SHORT_CALL:
        return cpu(run)
    return seconds, result


def finest(ask: Callable[..., Any], deviation: float, budget: float) -> tuple[float, float, Any]:
    """Ask for a 300th of the deviation, or as few parts as the budget allows; time that call."""
    parts = 300.0
    while True:
        try:
            return parts, *compiled_cpu(partial(ask, se=deviation / parts, max_work=budget))
        except TooMuchWork as error:
            parts *= 0.85 * math.sqrt(budget / error.needed)
            if parts < 2:  # the fewest paths that it will take are over the budget
                raise


def few_paths(events: float) -> int:
    return 32 * max(1, min(8, int(2e6 / events)))


def leap_speed(model: sl.Model, t_end: float, events: float) -> dict[str, Any]:
    exact = partial(sl.simulate, model, n=few_paths(events), seed=1, **QUIET)
    leap = partial(exact, method=sl.Leap("*"), h=t_end / 100, coupled=False)
    exact(0), leap(0)  # to compile
    pairs: list[list[float]] = []
    while len(pairs) < (MOST_PAIRS if np.sum(pairs) < SECONDS_FOR_PAIRS else FEWEST_PAIRS):
        pairs.append([cpu(partial(run, t_end))[0] for run in (exact, leap)])
    return {"leap": float(np.median([plain / leaping for plain, leaping in pairs]))}


def gains(model: sl.Model, t_end: float, events: float) -> dict[str, Any]:
    n = few_paths(events)
    exact = partial(sl.simulate, model, n=n, seed=1, **QUIET)
    exact(0)  # to compile
    seconds, x = cpu(partial(exact, t_end))
    deviations = x.isel(time=0).std("path", ddof=1).sel(species=list(model.species))
    species, deviation = deviations.idxmax().item(), deviations.max().item()
    ask = partial(sl.estimate, model, observables=[species], seed=2, **QUIET)
    warm_up = partial(ask, t_end / 1000, se=deviation / 3000, max_work=0.5)
    for method in None, sl.Leap("*"):
        with contextlib.suppress(TooMuchWork):
            warm_up(method=method)
    budget = max(BUDGET, 600 * x.attrs["work"] / n)
    parts, took, found = finest(partial(ask, t_end), deviation, budget)
    # The deviation of a few paths is rough, so the plain paths are counted from the better one.
    plain = (parts * found.sd.item() / deviation) ** 2
    everyday = partial(ask, t_end, se=found.sd.item() / math.sqrt(EVERYDAY))
    return {
        "species": species,
        "everyday": EVERYDAY * seconds / n / compiled_cpu(everyday)[0],
        "gain": plain * seconds / n / took,
        "parts": parts,
        "seconds": took,
        "z": ((found["mean"] - x.sel(species=species).mean()) / deviation).item() * math.sqrt(n),
        "summary": found.attrs["summary"],
    }


def reach(model: sl.Model, t_end: float, _: float) -> dict[str, Any]:
    """Ask for the mean of the species that varies most to 1%, on two threads."""
    options = {"seed": 1, "progress": False}
    start = time.perf_counter()
    x = sl.simulate(model, t_end, sl.Leap("*"), h=t_end / 100, n=16, coupled=False, **options)
    x = x.isel(time=0).sel(species=list(model.species))
    species = x.var("path").idxmax().item()
    se, start = x.sel(species=species).mean().item() / 100, time.perf_counter()
    found = sl.estimate(model, t_end, [species], se=se, threads=2, max_work=60, **options)
    return {
        "species": species,
        "error": (found.mean_se / found["mean"]).item(),
        "seconds": time.perf_counter() - start,
        "summary": found.attrs["summary"],
    }


def tasks(row: dict[str, Any]) -> list[Callable[..., Any]]:
    """Return what is measured on a model of this size."""
    events = float(row["events"])
    if events > OUT_OF_REACH or int(row["biomd"]) in GROWING:
        return [reach]
    limits = {leap_speed: EVENTS_FOR_A_LEAP, gains: EVENTS_FOR_A_GAIN}
    return [task for task, most in limits.items() if events <= most]


def examine(task: Callable[..., Any], folder: Path, row: dict[str, str]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    try:
        return task(load(folder, row), float(row["t_end"]), float(row["events"]))
    except (ValueError, sl.SimulationError) as error:
        return {"failed": str(error)[:300]}


def measure(folder: Path, listing: Path, results: Path, *numbers: str) -> None:
    """Each model has a process of its own, so that one that takes too long can be given up."""
    results.touch()
    done = {row["biomd"] for row in read(results)}
    rows = csv.DictReader(listing.read_text().splitlines())
    for row in sorted(rows, key=lambda row: float(row["events"])):
        found = {"biomd": int(row["biomd"]), "events": float(row["events"])}
        wanted = row["biomd"] in numbers if numbers else bool(tasks(row))
        if found["biomd"] in done or not wanted:
            continue
        chosen = tasks(row) or [reach]  # a model between the sizes is measured only if it is named
        with multiprocessing.Pool(1) as pool:
            limit = 90 if reach in chosen else PATIENCE
            try:
                for task in chosen:
                    found |= pool.apply_async(examine, (task, folder, row)).get(limit)
            except multiprocessing.TimeoutError:
                found["failed"] = f"over {limit} s"
        with results.open("a") as log:
            print(json.dumps(found), file=log)


def read(results: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in results.read_text().splitlines()]


def report(picture: Path) -> str:
    """Return the totals, and draw every gain."""
    rows = read(Path(__file__).with_suffix(".jsonl"))
    small = sorted((r for r in rows if gains in tasks(r)), key=lambda r: r.get("gain", 0))
    large = [r for r in rows if reach in tasks(r)]
    gain = [r.get("gain", math.nan) for r in small]
    leap = np.array([r.get("leap", math.nan) for r in rows if leap_speed in tasks(r)])
    reached = [r for r in large if r.get("error", 1) <= 0.011 and r["seconds"] <= 60]
    median = np.median(np.nan_to_num(gain))
    everyday = [r.get("everyday", 0) for r in small]
    at_1000 = f"{np.median(everyday):.1f}, {min(filter(None, everyday)):.2f}"
    leaping = f"{np.nanmedian(leap):.1f}, {np.nanmin(leap):.2f}"
    tenfold = (np.array(gain) >= 10).sum()
    doubled = f"{(leap >= 2).sum()} of {len(leap)}"
    draw(small, picture)
    totals = {
        "Up to 3·10⁶ events: a gain of 10 or more": f"{tenfold} of {len(small)}",
        "Their median gain, and their worst": f"{median:.0f}, {np.nanmin(gain):.2f}",
        "The same at the error of 1,000 paths": at_1000,
        'Up to 10⁷ events: `Leap("*")` is at least twice as fast as exact': doubled,
        "Its median speed over exact, and its worst": leaping,
        "Over 10⁸ events: a mean to 1% within a minute": f"{len(reached)} of {len(large)}",
    }
    return markdown(("BioModels with many events", ""), list(totals.items()))


def draw(rows: list[dict[str, Any]], picture: Path) -> None:
    sl.plots.use_style()
    figure, ax = plt.subplots(figsize=(10, 3.8))
    gain = np.array([row.get("gain", math.nan) for row in rows])
    full, x = np.array([row.get("parts") == 300 for row in rows]), np.arange(len(rows))
    ax.plot(x[full], gain[full], "o", color="C0", label="mean to a 300th of the deviation")
    ax.plot(x[~full], gain[~full], "o", color="C0", mfc="none", label="to less, to save time")
    if len(failed := x[np.isnan(gain)]):
        ax.plot(failed, np.full(len(failed), 0.2), "x", color="C1", label="no result")
    ax.axhline(1, color="black", linewidth=1, label="plain exact sampling")
    ax.set_xticks(x, [row["biomd"] for row in rows], rotation=90, fontsize=7)
    ax.set(yscale="log", xlabel="BioModels number", ylabel="gain of estimate", xmargin=0.01)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.22))
    figure.savefig(picture, dpi=150, metadata={"Software": None})


if __name__ == "__main__":
    measure(*map(Path, sys.argv[1:4]), *sys.argv[4:])
