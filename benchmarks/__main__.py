"""Take the measurements, all or those named, and write them into docs/performance.md."""

import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding as llvm
import matplotlib.pyplot as plt
import numpy as np

from benchmarks import baseline, processes, spatial, well_mixed
from splitlib import plots
from splitlib._output import write_whole
from splitlib.plots.canvas import png
from splitlib.sampling.blocks import thread_count

PAGE = Path(__file__).parent.parent / "docs/performance.md"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    packages = "llvmlite", "numba", "rebop", "bngsim", "libroadrunner", "gillespy2", "spatialpy"
    return (
        f"{found[1] if found else platform.processor()} ({llvm.get_host_cpu_name()}), "
        f"{thread_count(None)} cores, {platform.system()}, Python {platform.python_version()}; "
        + ", ".join(f"{name} {version(name)}" for name in packages)
        + "."
    )


def peers() -> str:
    table, costs = well_mixed.compare()
    plots.use_style()
    figure, ax = plt.subplots(figsize=(8.5, 3.6))
    for name, marker in zip(next(iter(costs.values())), "os^DP", strict=True):
        ns = [cost[name] for cost in costs.values()]
        ax.plot(ns, np.arange(len(ns)), marker, markersize=8, label=name)
    ax.set_yticks(range(len(costs)), list(costs))
    ax.set(xscale="log", xlabel="nanoseconds per event, on one thread (less is better)")
    ax.invert_yaxis()
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    write_whole(PAGE.with_suffix(".png"), png(figure, 150))
    return table


SECTIONS = {
    "hardware": hardware,
    "peers": peers,
    "baseline": baseline.measure,
    "splits": well_mixed.splits_and_threads,
    "scaling": well_mixed.scaling,
    "start": processes.first_results,
    "memory": processes.study_memory,
    "spatialpy": spatial.against_spatialpy,
    "fast": spatial.fast_split,
    "cells": spatial.growth,
}

for name in sys.argv[1:] or SECTIONS:
    text = SECTIONS[name]()
    print(text, end="\n\n", flush=True)
    before, _, rest = PAGE.read_text("utf-8").partition(start := f"<!-- {name} -->\n")
    write_whole(PAGE, f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}".encode())
