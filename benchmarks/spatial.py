"""A + B ⇌ C on a square grid: against SpatialPy, the fast split, and growth with the cells."""

import contextlib
import io
import re
from collections.abc import Callable
from functools import partial

import numpy as np

import splitlib as sl
from benchmarks.processes import peak_megabytes
from benchmarks.timing import markdown, race, take_turns, timed
from benchmarks.worker import workers

STRANG = sl.Strang(["diffusion"])
BIND, PART, DENSITY = 0.05, 0.5, 10


def binding(side: int, diffusion: float, mixed: bool = True) -> sl.Model:
    """Unless they are `mixed`, A starts in the left half and B in the right."""
    reactions = {
        "bind": ("A + B -> C", f"{BIND} * A * B / volume"),
        "part": ("C -> A + B", f"{PART} * C"),
    }
    model = sl.Model({"A": DENSITY, "B": DENSITY, "C": 0}, {}, reactions)
    left = np.indices((side, side))[0] < side // 2
    initial = {} if mixed else {"A": 2 * DENSITY * left, "B": 2 * DENSITY * ~left}
    return sl.spatial(
        model,
        sl.Space.grid((side, side)),
        diffusion=dict.fromkeys("ABC", diffusion),
        initial=initial,
    )


def run(model: sl.Model, t: float, h: float = 0, n: int = 1, threads: int | None = 1) -> object:
    return sl.simulate(
        model, t, STRANG, h=h, n=n, seed=1, coupled=not h, threads=threads, progress=False
    )


def spatialpy_run(side: int, diffusion: float, t: float) -> Callable[[], int]:
    """Return a function that runs SpatialPy, and returns the number of events."""
    import spatialpy as sp

    model, ends = sp.Model(), (0.0, side - 1.0)
    model.add_domain(sp.Domain.create_2D_domain(ends, ends, side, side, fixed=True))
    model.add_species([sp.Species(name, diffusion) for name in "ABC"])
    model.add_parameter([sp.Parameter("k_on", BIND), sp.Parameter("k_off", PART)])
    model.add_reaction(sp.Reaction("bind", {"A": 1, "B": 1}, {"C": 1}, rate="k_on"))
    model.add_reaction(sp.Reaction("part", {"C": 1}, {"A": 1, "B": 1}, rate="k_off"))
    model.add_initial_condition([sp.UniformInitialCondition(name, DENSITY) for name in "AB"])
    model.timespan(sp.TimeSpan(np.linspace(0, t, 11), timestep_size=t / 10))
    with contextlib.redirect_stdout(io.StringIO()) as printed:  # only its debug mode counts them
        sp.Solver(model, debug_level=1).run(seed=1, number_of_threads=1)
    events = sum(map(int, re.findall(r"NSM: total # \w+ events (\d+)", printed.getvalue())))
    solver = sp.Solver(model)
    solver.compile()

    def solve() -> int:
        solver.run(seed=1, number_of_threads=1, verbose=False)
        return events

    return solve


def against_spatialpy() -> str:
    """Each side counts its own events. A run with few hops takes off the fixed costs."""
    t, timers, cost = 1, {}, {}
    with workers({d: partial(spatialpy_run, 32, d, t) for d in (30, 1)}, limit=60) as peers:
        for d, peer in peers.items():
            timers["splitlib", d] = partial(
                timed, lambda model: run(model, t).attrs["events"], binding(32, d)
            )
            timers["SpatialPy", d] = peer.time
        times = take_turns(timers, 3)
    for name in "splitlib", "SpatialPy":
        seconds, events = np.subtract(times[name, 30], times[name, 1])
        cost[name] = 1e9 * seconds / events
    rows = [(name, f"{ns:,.0f}", f"{ns / cost['splitlib']:.1f}") for name, ns in cost.items()]
    return markdown(("exact, 1,024 cells", "ns per further event", "over splitlib"), rows)


def fast_split() -> str:
    model, t, n = binding(32, 100, mixed=False), 1, 48
    exact = run(model, t, n=n, threads=None)
    steps = 1 / 4, 1 / 16
    times = race({h: partial(run, model, t, h) for h in (0, *steps)}, 3)
    truth, rows = exact.sel(species="C").sum("cell"), []
    for h in steps:
        fast = run(model, t, h, n=10 * n, threads=None)
        total, reactions = fast.sel(species="C").sum("cell"), fast.attrs["events"] / (10 * n)
        error = float(total.mean() / truth.mean() - 1)
        se = float(np.sqrt(total.var() / total.size + truth.var() / truth.size) / truth.mean())
        hops = exact.attrs["events"] / n / reactions - 1
        rows.append(
            (
                f"1/{1 / h:.0f}",
                f"{hops:,.0f}",
                f"{100 * error:.2f} ± {100 * se:.2f}",
                f"{times[0][0] / times[h][0]:.0f}",
            )
        )
    return markdown(
        ("fast Strang, h", "hops per reaction", "error in mean total C, %", "speed-up over exact"),
        rows,
    )


def growth() -> str:
    rows = []
    for side in 32, 100, 316:
        model = binding(side, 10)
        times = race({h: partial(run, model, 0.125, h) for h in (0, 1 / 16)}, 3)
        code = f"from benchmarks.spatial import *; model = binding({side}, 10)\n"
        code += "run(model, 0.125); run(model, 0.125, 1 / 16)"
        per_cell = (f"{1e6 * seconds / side**2:.1f}" for seconds, _ in times.values())
        rows.append((f"{side**2:,}", *per_cell, f"{peak_megabytes(code):.0f}"))
    return markdown(
        (
            "cells",
            "exact, µs per cell",
            "fast split, µs per cell",
            "peak memory of the process, MB",
        ),
        rows,
    )
