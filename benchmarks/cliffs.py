"""What an ordinary feature adds to the cost of an event, on one thread."""

from functools import partial

import numpy as np
import pandas as pd

import splitlib as sl
from benchmarks.timing import markdown, own_costs

PATHS, SETS = 2**15, 1000

simulate = partial(sl.simulate, times=np.linspace(0, 100, 11), seed=1, threads=1, progress=False)


def birth_death(birth: str = "k", event: sl.Event | None = None, **rules: object) -> sl.Model:
    parameters = {"k": 5.0, "mu": 0.05, "K": 100.0, "n": 2.0}
    reactions = {"birth": ("-> X", birth), "death": ("X ->", "mu * X")}
    events = {"cull": event} if event else {}
    return sl.Model({"X": 50}, parameters, reactions, rules=rules, events=events)


def ratios(plain: partial, others: dict[str, partial], rounds: int = 7) -> dict[str, tuple]:
    """Return each run's cost per event, and its ratio to that of `plain` in the same race."""
    cost = own_costs({None: plain} | others, rounds)
    return {name: (cost[name], cost[name] / cost[None]) for name in others}


def measure() -> str:
    def paths(birth: str = "k", event: sl.Event | None = None) -> partial:
        return partial(simulate, birth_death(birth, event), n=PATHS)

    halve = {"X": "floor(X / 2)"}
    timed = {
        "One timed event": paths(event=sl.Event("time >= 45", halve)),
        "One event on the state": paths(event=sl.Event("X > 100", halve)),
        "A rate that steps in time": paths("k if time < 45 else 1.5 * k"),
        "A stop that never comes": partial(paths(), until="X > 999"),
        "A sinusoidal rate": paths("k * (1 + sin(2 * pi * time / 24) / 2)"),
    }
    hill = {
        "A Hill exponent that is a parameter, n = 2": paths("2 * k / (1 + (X / K)^n)"),
        "A Hill exponent of 2.6": paths("2 * k / (1 + (X / K)^2.6)"),
        "The same with `exp` and `log`": paths("2 * k / (1 + exp(2.6 * log(X / K)))"),
    }
    one_set = partial(simulate, birth_death(), n=SETS)
    sweep = {
        f"{SETS:,} parameter sets": partial(one_set, parameters={"k": np.linspace(4, 6, SETS)})
    }
    table = pd.Series(4000.0 + 300 * (np.arange(10_000) % 7), np.arange(10_000) / 100)
    constant, tabled = (partial(simulate, birth_death("r", r=r), n=64) for r in (4900, table))
    races = {
        "constant rates, no event": ratios(paths(), timed),
        "a literal square": ratios(paths("2 * k / (1 + (X / K)^2)"), hill),
        f"{SETS:,} paths of one set": ratios(one_set, sweep, rounds=50),
        "a constant rate": ratios(constant, {"A table of 10⁴ rows, 10⁶ events a path": tabled}),
    }
    rows = [
        (name, f"{ns:.1f}", plain, f"**{ratio:.2f}**")
        for plain, results in races.items()
        for name, (ns, ratio) in results.items()
    ]
    return markdown(("birth–death with", "ns per event", "compared with", "ratio"), rows)


def smooth_splits() -> str:
    """A split visits its switches where a rate is smooth in time, so its cost grows as h falls."""
    rates = {
        "k (1 + sin(2πt/24)/2)": "k * (1 + sin(2 * pi * time / 24) / 2)",
        "2k/(1 + X/K + sin(2πt/24)/2), which is no product": (
            "2 * k / (1 + X / K + sin(2 * pi * time / 24) / 2)"
        ),
    }
    steps, rows = {"h = 1": 1, "h = 1/16": 1 / 16, "h = 1/256": 1 / 256}, []
    for label, rate in rates.items():
        exact = partial(simulate, birth_death(rate), n=1024)
        splits = {key: partial(exact, method=sl.Strang("birth"), h=h) for key, h in steps.items()}
        cost = own_costs({None: exact} | splits)
        rows.append((label, f"{cost[None]:.0f}", *(f"{cost[x] / cost[None]:.1f}" for x in steps)))
    return markdown(("birth rate", "exact, ns per event", *steps), rows)
