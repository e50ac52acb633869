"""Every jump of many paths, for the notebook that measures the paper's lemmas."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine import queue
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Split
from splitlib.core.network import Model
from splitlib.core.sampling.arguments import make_job
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.paths import jump_log

_LOGGED_AT_ONCE = 10**6
"""The jumps in one call. A call for each path would spend most of its time on setting up."""


class Jumps(NamedTuple):
    """The arrays of a result of `trajectory`, without their labels."""

    time: NDArray[np.float64]
    reaction: NDArray[Any]
    state: NDArray[np.float64]


def trajectories(
    model: Model, t: float, method: Split, *, h: float, n: int, seed: int, cap: int | None = None
) -> Iterator[Jumps]:
    """Yield `trajectory` for the first `n` paths of a well-mixed model, several times as fast."""
    names = np.array([*model.reactions, *model.events, ""], dtype=object)
    job = make_job(model, t, method, h, seed, None, cap, MAX_EVENTS)
    jumps = queue.run(job, range(n), ignore).events
    size = max(1, _LOGGED_AT_ONCE // (1 + jumps.max()))
    for first in range(0, n, size):
        paths, counts = range(n)[first : first + size], jumps[first : first + size]
        log = jump_log(job, paths, counts.sum())[0]
        for own in np.split(log[1:], np.cumsum(counts[:-1])):
            rows = np.concatenate([log[:1], own])  # the paths share the row of their start
            yield Jumps(rows[:, 0], names[rows[:, 1].astype(int)], rows[:, 2:])
