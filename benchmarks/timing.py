"""How everything here is timed and reported."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

Timing = tuple[float, Any]  # seconds, and the result


def timed(run: Callable[..., Any], *arguments: Any) -> Timing:
    start = time.perf_counter()
    result = run(*arguments)
    return time.perf_counter() - start, result


def take_turns(timers: Mapping[Any, Callable[[], Timing]], rounds: int) -> dict[Any, Timing]:
    """Return the best timing of each timer. They take turns, so they share any load."""
    best: dict[Any, Timing] = {}
    for _ in range(rounds):
        for name, timer in timers.items():
            seconds, result = timer()
            if name not in best or seconds < best[name][0]:
                best[name] = seconds, result
    return best


def race(runs: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, Timing]:
    """Return each run's best time and its result."""
    return take_turns({name: partial(timed, run) for name, run in runs.items()}, rounds)


def fill(timer: Callable[[int], Timing], budget: float, n: int = 1, most: int = 10**7) -> Timing:
    """Time ever more paths, from `n` up to `most`, until they take over half of the budget."""
    seconds, result = timer(n)
    while n < most and seconds < budget / 2:
        n = min(most, 30 * n, math.ceil(n * budget / seconds))
        seconds, result = timer(n)
    return seconds, result


def per_path(timing: Timing) -> float:
    seconds, paths = timing
    return seconds / len(paths)


def own_costs(runs: Mapping[Any, Callable[[], Any]], rounds: int = 3) -> dict[Any, float]:
    """Return the nanoseconds per event of runs of `simulate`."""
    return {
        name: 1e9 * seconds / x.attrs["events"] for name, (seconds, x) in race(runs, rounds).items()
    }


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    head, *body = ("| " + " | ".join(map(str, line)) + " |" for line in (header, *rows))
    return "\n".join([head, "|---" * len(header) + "|", *body])
