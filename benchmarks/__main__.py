"""Take the measurements, all or those named, and write them into the pages that hold them."""

import platform
import re
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding as llvm

from benchmarks import (
    approximate,
    baseline,
    batches,
    cliffs,
    coverage,
    exact,
    filtering,
    heavy,
    hybrid,
    leaping,
    live,
    processes,
    published,
    refined,
    spatial,
    well_mixed,
)
from benchmarks.timing import timed
from splitlib.core.output import write_whole
from splitlib.core.sampling.blocks import thread_count

PAGE = Path(__file__).parent.parent / "docs/performance.md"
PACKAGES = (
    "llvmlite",
    "numba",
    "rebop",
    "bngsim",
    "libroadrunner",
    "python-copasi",
    "copasi-basico",
    "gillespy2",
    "batss",
    "spatialpy",
)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{found[1] if found else platform.processor()} ({llvm.get_host_cpu_name()}), "
        f"{thread_count(None)} cores, {platform.system()}, Python {platform.python_version()}; "
        + ", ".join(f"{name} {version(name)}" for name in PACKAGES)
        + "."
    )


SECTIONS = {
    "hardware": hardware,
    "peers": partial(exact.compare, PAGE.with_suffix(".png")),
    "batches": batches.measure,
    "baseline": baseline.measure,
    "cliffs": cliffs.measure,
    "smooth": cliffs.smooth_splits,
    "leap": leaping.measure,
    "published": published.measure,
    "heavy": partial(heavy.report, PAGE.with_name("gains.png")),
    "refined": refined.measure,
    "coverage": coverage.measure,
    "approximate": approximate.measure,
    "hybrid": hybrid.measure,
    "filter": filtering.measure,
    "splits": well_mixed.splits_and_threads,
    "scaling": well_mixed.scaling,
    "calls": live.measure,
    "start": processes.first_results,
    "memory": processes.study_memory,
    "spatialpy": spatial.against_spatialpy,
    "fast": spatial.fast_split,
    "cells": spatial.growth,
}

for name in sys.argv[1:] or SECTIONS:
    seconds, text = timed(SECTIONS[name])
    print(f"{name}, measured in {seconds:.0f} s\n\n{text}\n", flush=True)
    for page in PAGE, Path(__file__).with_name("README.md"):
        before, start, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
        if start:
            after = rest[rest.index("<!-- end -->") :]
            write_whole(page, f"{before}{start}{text}\n{after}".encode())
