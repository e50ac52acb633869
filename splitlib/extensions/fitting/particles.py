"""Live paths that also know their firings since the last row of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine import failures
from splitlib.core.network import TIME, Expr, Model, evaluate
from splitlib.core.sampling.live import Paths
from splitlib.core.sampling.moments import Floats

_FIRED = "(fired "
_EVENT_WORK = 5e-9
"""A flow has no events, so its work is held to what so cheap ones would be allowed."""


def fired(reaction: str) -> str:
    """Return the name of a reaction's firings in a formula, and of a species that totals them."""
    return f"{_FIRED}{reaction})"


def with_totals(model: Model, reactions: list[str]) -> Model:
    """A flowing reaction has no firings, so let each of these make a species that totals it."""
    changed = dict(model.reactions)
    for label in reactions:
        changed[label] = replace(
            changed[label], products={**changed[label].products, fired(label): 1}
        )
    return model.with_channels(changed, map(fired, reactions)) if reactions else model


class Particles(Paths):
    """What an observation's function is handed. It has all that `Paths` has, and `fired`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.warnings: set[str] = set()
        super().__init__(*arguments, progress=False, **options)

    def _warn(self, messages: frozenset[str]) -> None:
        self.warnings |= messages

    def next_row(self, time: float, counting: bool) -> None:
        """Run on to the time of a row. Without `counting`, `fired` cannot be asked of it."""
        if counting:
            self._before = self._state["count"] + self._state["extra"], self._slots.copy()
        self.run(time)
        job = self._job
        if job.model.flow and self._tally.work > len(self) * job.max_events * _EVENT_WORK:
            raise failures.too_many_events(job, 0)

    def fired(self, reaction: str) -> Floats:
        """Return how often a reaction has fired on each path since the row before."""
        (firings, slots), total = self._before, fired(reaction)
        if total in self.model.species:
            return np.maximum(self[total] - slots[:, self._job.slots[total]], 0)
        now, r = self.firings[reaction], list(self.model.reactions).index(reaction)
        return _over_cells(now - firings.reshape(*now.shape, -1)[..., r])

    def evaluate(self, expr: Expr) -> Floats:
        """Return a formula's value on each path, or one for all. In space, counts are totals."""
        job, slots = self._job, self._slots

        def value(key: str) -> Floats | float:
            if key == TIME.value:
                return self._time
            if key.startswith(_FIRED):
                return self.fired(key[len(_FIRED) : -1])
            if key in job.slots:
                return _over_cells(slots[..., job.slots[key]])
            return job.by_path.get(key, job.model.parameters[key])

        return evaluate(expr, {key: value(key) for key in expr.names()})


def _over_cells(values: NDArray[Any]) -> Floats:
    return values.sum(axis=1) if values.ndim > 1 else values
