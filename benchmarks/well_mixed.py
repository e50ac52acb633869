"""splitlib beside its peers, warm, on one thread; then its own splits, threads and scaling."""

import json
import math
import os
import platform
import subprocess
import sys
from functools import partial

import numpy as np

import splitlib as sl
from benchmarks.cases import Case, cases, ring
from benchmarks.timing import markdown, race

_SECONDS_FOR_A_PEER = 1.0


def against_peers(case: Case) -> dict[str, float]:
    """Return the nanoseconds per event of each simulator, having checked that their means agree.

    A peer's cost is the same for every path, so it runs only as many as fit in its time.
    """
    from benchmarks.peers import PEERS

    reference = sl.simulate(case.model, case.times, n=max(case.n, 256), seed=2, progress=False)
    events = reference.attrs["events"] / reference.sizes["path"]
    averages = reference.sel(species=list(case.model.species)).values.mean(axis=1)
    runs = {("splitlib", ""): lambda: case.run().values[..., : len(case.model.species)]}
    timings = {}
    for peer, configure in PEERS.items():
        for configuration, run in configure(case).items():
            n, seconds = 1, race({0: partial(run, 1)}, 1)[0]
            while n < case.n and seconds[0] < _SECONDS_FOR_A_PEER / 2:
                n = min(case.n, 30 * n, math.ceil(n * _SECONDS_FOR_A_PEER / seconds[0]))
                seconds = race({0: partial(run, n)}, 1)[0]
            runs[peer, configuration], timings[peer, configuration] = partial(run, n), seconds
    # Those that have a chance of being the fastest take turns with us, several times.
    per_path = {key: seconds / len(x) for key, (seconds, x) in timings.items()}
    close = {
        key: run for key, run in runs.items() if per_path.get(key, 0) < 2 * min(per_path.values())
    }
    timings |= race(close, 8 if case.n > 1 else 15)
    cost: dict[str, float] = {}
    for (name, _), (seconds, x) in ((key, timings[key]) for key in runs):
        # Five standard errors, and one molecule for species too rare for the normal law.
        se = averages.std(axis=0) * np.sqrt(1 / len(x) + 1 / len(averages))
        gap = abs(x.mean(axis=(0, 1)) - averages.mean(axis=0))
        assert all(gap <= 5 * se + 1 / len(x)), f"{name} disagrees on {case.name}"
        cost[name] = min(cost.get(name, np.inf), 1e9 * seconds / len(x) / events)
    return cost


def own_costs(runs: dict, rounds: int = 3) -> dict:
    """Return the nanoseconds per event of runs of `simulate`."""
    return {
        name: 1e9 * seconds / x.attrs["events"] for name, (seconds, x) in race(runs, rounds).items()
    }


def with_avx2() -> dict[str, float]:
    """Time ourselves in a process that may not use AVX-512."""
    if platform.machine() != "x86_64":
        return {}
    command = [sys.executable, "-m", "benchmarks.well_mixed"]
    return json.loads(
        subprocess.check_output(command, env={**os.environ, "SPLITLIB_CPU": "x86-64-v3"})
    )


def compare() -> tuple[str, dict[str, dict[str, float]]]:
    costs, avx2, rows = {case.name: against_peers(case) for case in cases()}, with_avx2(), []
    for name, cost in costs.items():
        ours, *peers = cost.values()
        narrow = f"{avx2[name]:.1f}" if avx2 else ""
        rows.append(
            (
                name,
                f"{ours:.1f}",
                narrow,
                *(f"{x:,.0f}" for x in peers),
                f"**{min(peers) / ours:.2f}**",
            )
        )
    header = (
        "ns per event",
        "splitlib",
        "with AVX2 alone",
        *list(cost)[1:],
        "fastest peer over splitlib",
    )
    return markdown(header, rows), costs


def splits_and_threads() -> str:
    rows = []
    for case in cases():
        method = sl.Lie(list(case.model.reactions)[::2])
        runs = {h: partial(case.run, method, h) for h in (0, 1, 2**-10, 2**-20)}
        cost = own_costs(runs | {"two": partial(case.run, threads=2)}, 4 if case.n > 1 else 9)
        speed_up = f"{cost[0] / cost['two']:.2f}" if case.n > 1 else ""
        rows.append((case.name, *(f"{cost[h] / cost[0]:.2f}" for h in list(runs)[1:]), speed_up))
    return markdown(
        ("cost per event over exact", "h = 1", "h = 2⁻¹⁰", "h = 2⁻²⁰", "speed-up on two threads"),
        rows,
    )


def scaling() -> str:
    cost = own_costs(
        {size: Case("", ring(size), 10, 10**5 // size).run for size in (100, 1000, 10_000)}
    )
    return markdown(
        ("hops in the ring", *(f"{size:,}" for size in cost)),
        [("ns per event", *(f"{x:.0f}" for x in cost.values()))],
    )


if __name__ == "__main__":
    print(json.dumps(own_costs({case.name: case.run for case in cases()})))
