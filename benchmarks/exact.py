"""Our exact run beside the peers', warm, on one thread."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import splitlib as sl
from benchmarks.cases import Case, cases
from benchmarks.peers import exact_peers
from benchmarks.timing import fill, markdown, own_costs, per_path, take_turns, timed
from benchmarks.worker import Refused, TooSlow, workers
from splitlib import plots
from splitlib.core.compiler.jit import cpu_and_features
from splitlib.core.output import write_whole
from splitlib.plots.canvas import png

SECONDS_FOR_A_PEER = 0.8
LIMIT = 4  # seconds, at which a run is ended
CLOSE = 1.5  # a configuration within this factor of the fastest is timed again
MARKERS = {
    "splitlib": "o",
    "rebop": "s",
    "bngsim": "^",
    "libRoadRunner": "D",
    "COPASI": "v",
    "GillesPy2": "P",
}
PEERS = list(MARKERS)[1:]


@dataclass
class Costs:
    """Nanoseconds per event on one case, by simulator."""

    measured: dict[str, float] = field(default_factory=dict)
    at_least: dict[str, float] = field(default_factory=dict)  # one path outran the limit
    reasons: dict[str, str] = field(default_factory=dict)  # why there is no figure

    def cell(self, peer: str) -> str:
        if peer in self.measured:
            return f"{self.measured[peer]:,.0f}"
        if peer in self.at_least:
            return f"over {self.at_least[peer]:,.0f}"
        return "–"


def agree(x: np.ndarray, reference: np.ndarray) -> bool:
    """Whether two sets of paths have the same mean of each species, averaged over time."""
    averages = reference.mean(axis=1)
    se = averages.std(axis=0) * np.sqrt(1 / len(x) + 1 / len(averages))
    gap = abs(x.mean(axis=(0, 1)) - averages.mean(axis=0))
    # Five standard errors, and one molecule for species too rare for the normal law.
    return all(gap <= 5 * se + 1 / len(x))


def against_peers(case: Case) -> Costs:
    """A peer's cost is the same for every path, so it runs only as many as fit in its time."""
    reference = sl.simulate(case.model, case.times, n=max(case.n, 256), seed=2, progress=False)
    events = reference.attrs["events"] / reference.sizes["path"]
    counts = reference.sel(species=list(case.model.species)).values
    costs, timings = Costs(), {}
    with workers(exact_peers(case), LIMIT) as running:
        for key, worker in running.items():
            peer = key[0]
            try:
                first = worker.time(1)
            except Refused as refusal:
                costs.reasons[peer] = str(refusal)
                continue
            except TooSlow:
                costs.at_least[peer] = 1e9 * LIMIT / events
                continue
            # A short first path is only a warm-up.
            if first[0] > SECONDS_FOR_A_PEER:
                timing = first
            else:
                timing = fill(worker.time, SECONDS_FOR_A_PEER, most=case.n)
            if agree(timing[1], counts):
                timings[key] = timing
            else:
                assert case.file, f"{peer} disagrees on {case.name}, which we restated for it"
                costs.reasons[peer] = "its means disagree with ours"
        # Those that have a chance of being the fastest take turns with us, several times.
        fastest = min(map(per_path, timings.values()))
        timers = {("splitlib", ""): partial(timed, case.run)}
        for key, timing in timings.items():
            if per_path(timing) < CLOSE * fastest:
                timers[key] = partial(running[key].time, len(timing[1]))
        timings |= take_turns(timers, 5 if case.n > 1 else 15)
    for (name, _), timing in timings.items():
        ns = 1e9 * per_path(timing) / events
        costs.measured[name] = min(ns, costs.measured.get(name, np.inf))
    return costs


def with_avx2() -> dict[str, float]:
    """If this CPU has AVX-512, time ourselves in a process that may not use it."""
    if "+avx512f" not in cpu_and_features()[1]:
        return {}
    command = [sys.executable, "-m", "benchmarks.exact"]
    return json.loads(
        subprocess.check_output(command, env={**os.environ, "SPLITLIB_CPU": "x86-64-v3"})
    )


def table(costs: dict[str, Costs], avx2: dict[str, float]) -> str:
    rows, notes = [], {}
    for name, cost in costs.items():
        ours = cost.measured["splitlib"]
        fastest = min(cost.measured.get(peer, np.inf) for peer in PEERS)
        narrow = [f"{avx2[name]:.1f}"] if avx2 else []
        cells = [cost.cell(peer) for peer in PEERS]
        rows.append((name, f"{ours:.1f}", *narrow, *cells, f"**{fastest / ours:.2f}**"))
        for peer, reason in cost.reasons.items():
            if peer not in cost.measured:
                notes.setdefault(peer, f"{peer} has a dash where {reason}.")
    own = ["splitlib", "with AVX2 alone"] if avx2 else ["splitlib"]
    header = "ns per event", *own, *PEERS, "fastest peer over splitlib"
    return "\n".join([markdown(header, rows), "", *notes.values()]).strip()


def draw(costs: dict[str, Costs], file: Path) -> None:
    """A hollow marker is a lower bound."""
    plots.use_style()
    figure, ax = plt.subplots(figsize=(8.5, 4.2))
    places = np.arange(len(costs))
    for name, marker in MARKERS.items():
        measured = [cost.measured.get(name, np.nan) for cost in costs.values()]
        (line,) = ax.plot(measured, places, marker, markersize=8, label=name)
        bounds = [cost.at_least.get(name, np.nan) for cost in costs.values()]
        bounds = np.where(np.isnan(measured), bounds, np.nan)
        ax.plot(bounds, places, marker, markersize=8, color=line.get_color(), fillstyle="none")
    ax.set_yticks(places, list(costs))
    ax.set(xscale="log", xlabel="nanoseconds per event, on one thread (less is better)")
    ax.invert_yaxis()
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    write_whole(file, png(figure, 150))


def compare(figure: Path) -> str:
    costs = {case.name: against_peers(case) for case in cases()}
    draw(costs, figure)
    return table(costs, with_avx2())


if __name__ == "__main__":
    print(json.dumps(own_costs({case.name: case.run for case in cases()})))
