"""What splits, threads and the size of a network do to our own cost, warm."""

from functools import partial

import numpy as np

import splitlib as sl
from benchmarks.cases import Case, cases, ring
from benchmarks.timing import markdown, own_costs, timed

PAIRS = 9


def on_two_threads(case: Case) -> str:
    """Return the median of some paired ratios, with half the range of their middle half."""
    ratios = [timed(case.run)[0] / timed(partial(case.run, threads=2))[0] for _ in range(PAIRS)]
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return f"{middle:.1f} ± {max((high - low) / 2, 0.1):.1f}"


def splits_and_threads() -> str:
    rows, all_cases = [], cases()
    for case in all_cases:
        method = sl.Lie(list(case.model.reactions)[::2])
        runs = {h: partial(case.run, method, h) for h in (0, 1, 2**-10, 2**-20)}
        cost = own_costs(runs, 7)
        rows.append((case.name, *(f"{cost[h] / cost[0]:.1f}" for h in list(runs)[1:])))
    table = markdown(("cost per event over exact", "h = 1", "h = 2⁻¹⁰", "h = 2⁻²⁰"), rows)
    # Only this case has enough paths for a speed-up that repeats on a shared machine.
    speed_up = on_two_threads(max(all_cases, key=lambda case: case.n))
    return f"{table}\n\nOn two threads, the run with the most paths is {speed_up} times as fast."


def scaling() -> str:
    cost = own_costs(
        {size: Case("", ring(size), 10, 10**5 // size).run for size in (100, 1000, 10_000)}
    )
    return markdown(
        ("hops in the ring", *(f"{size:,}" for size in cost)),
        [("ns per event", *(f"{x:.0f}" for x in cost.values()))],
    )
