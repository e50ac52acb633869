"""How everything here is timed and reported."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def race(runs: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, tuple[float, Any]]:
    """Return each run's best time and its result. The runs take turns, so they share any load."""
    best: dict[Any, tuple[float, Any]] = {}
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            result = run()
            seconds = time.perf_counter() - start
            if name not in best or seconds < best[name][0]:
                best[name] = seconds, result
    return best


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
