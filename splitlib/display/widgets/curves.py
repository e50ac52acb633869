"""What the explorer of steps computes, and how it keeps that to a few seconds.

Every cut is decided from counted work and events, never from the clock, so a seed decides it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import Split
from splitlib.core.network.model import Model
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.paths import simulate

CURVE_WORK = 8.0
"""The most work for all the error curves of one setting. The unit is about a second."""
PATH_WORK = 1.0
"""The most work for one of the paths that are drawn."""
PATH_EVENTS = 5_000_000
"""The most events of any one path."""
FEWEST_PATHS = 16


@dataclass(frozen=True)
class Setting:
    """A model with its rates, and the noise and the limits that it runs with."""

    model: Model
    seed: int
    cap: int | None
    max_events: int

    @property
    def options(self) -> dict[str, Any]:
        return {"seed": self.seed, "cap": self.cap, "max_events": self.limit, "progress": False}

    def run(self, times: Any, method: Split | None = None, **options: Any) -> xr.DataArray:
        return simulate(self.model, times, method, **options, **self.options)

    @property
    def limit(self) -> int:
        return min(self.max_events, PATH_EVENTS)

    def is_cut(self, error: SimulationError) -> bool:
        """Whether a path met the explorer's own limit, which is no fault of the model's."""
        return self.limit < self.max_events and error.argument == "max_events"


def horizon(setting: Setting, t_end: float) -> tuple[float, float]:
    """Return how far, up to `t_end`, one exact path can be afforded, and its work.

    The path is run for longer and longer, since hops escape the limit on events.
    """
    reached, work = 0.0, 0.0
    for t in (t_end / 4**i for i in range(12 if setting.model.hops else 0, -1, -1)):
        try:
            work, reached = setting.run(t).attrs["work"], t
        except SimulationError as error:
            if not setting.is_cut(error):
                raise
            return (reached, work) if reached else horizon(setting, _earlier(t, error))
        if 4 * work > PATH_WORK:
            break
    return reached, work


def as_far_as_allowed(setting: Setting, times: Floats, method: Split, h: float) -> xr.DataArray:
    """Return a split path at as many of `times` as the limit on events lets it reach."""
    try:
        return setting.run(times, method, h=h)
    except SimulationError as error:
        if not setting.is_cut(error):
            raise
        return as_far_as_allowed(setting, times[times <= _earlier(times[-1], error)], method, h)


def _earlier(t: float, error: SimulationError) -> float:
    """Return a time well before the one at which a path met the limit."""
    earlier = min(t, t if error.time is None else error.time) / 3
    if not earlier > 0:
        raise error
    return earlier


def affordable(
    setting: Setting, t: float, splits: Sequence[Split], h: Sequence[float], n: int, work: float
) -> int:
    """Return how many of `n` paths the curves can have, or 0. One exact path took `work`."""
    guess = min(n, int(CURVE_WORK / (work * len(splits) * (1 + len(h)))))
    if guess < min(n, FEWEST_PATHS):
        return 0
    pilot, ends = max(guess // 32, min(n, FEWEST_PATHS) // 2), sorted({min(h), max(h)})
    total = len(splits) * setting.run(t, n=pilot).attrs["work"]
    for split in splits:
        costs = [setting.run(t, split, h=step, n=pilot).attrs["work"] for step in ends]
        total += len(h) * sum(costs) / len(costs)
    paths = int(CURVE_WORK * pilot / total)
    return n if paths >= n else paths - paths % FEWEST_PATHS
