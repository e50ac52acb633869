"""Live paths that also know their firings since the last row of the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from splitlib.core.checks import MAX_COUNT
from splitlib.core.engine.dispatch import compiled_engine
from splitlib.core.engine.job import Engine, SimulationError
from splitlib.core.network import TIME, Model
from splitlib.core.sampling.ensemble import Ensemble
from splitlib.core.sampling.live import Paths
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.pool import WorkerPool

_FIRED = "(fired "
_BATCH = 256
"""Once a particle has passed the limit, so many go on at a time, which makes a new start cheap."""


class Zero(Exception):
    """The likelihood is zero, or the model is not defined."""

    def __init__(self, kind: str, reason: str) -> None:
        self.kind, self.reason = kind, reason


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


class Dropping(Ensemble):
    """An ensemble that, if it `drops`, goes on without the paths that run away."""

    drops = False
    dropped: list[int]
    """Those that passed `max_events` since the row before. Each stands in line as a duplicate of
    another, so that all states are valid, and must be given no weight."""

    def drive(self, engine: Engine | None, time: float) -> None:
        try:
            super().drive(engine, time)
        except SimulationError as error:
            if engine or time == self.job.start or not (self.drops and error.runaways):
                raise
            self._pools = {}
            self._go_on_without(error, time)

    def _go_on_without(self, first: SimulationError, time: float) -> None:
        """Finish a run that some runaways have ended. A path that is done has been stored."""
        state, job, lost, broken = self.state, self.job, list(first.runaways), {first.argument}
        waiting = state.column("time") < np.minimum(state.column("end"), time)
        waiting |= (state.column("changed") != 0) | (state.column("copied") != 0)
        waiting |= state.column("jumps") - state.column("hops") > job.max_events
        waiting |= state.column("highest") > MAX_COUNT
        left = np.setdiff1d(np.flatnonzero(waiting), lost)
        while len(batch := left[:_BATCH]):
            own = state.holding(state.rows[batch])
            by_path = {key: x[batch] for key, x in job.by_path.items()}
            part = replace(job, times=np.array([self.time]), by_path=by_path)
            pool = WorkerPool(part, compiled_engine(part), own, 1, False)
            try:
                tally = pool.run(self.time, time, None)
                self.tally, left = self.tally.plus(tally), left[_BATCH:]
            except SimulationError as error:
                if not error.runaways:
                    raise
                broken.add(error.argument)
                lost += batch[list(error.runaways)].tolist()
                left = np.delete(left, list(error.runaways))
            state.rows[batch] = own.rows
        self.dropped = sorted({*self.dropped, *lost})
        if len(self.dropped) == len(self):
            limits = [f"max_events={job.max_events:,}"] * (broken != {"cap"})
            limits += [f"the largest count, {MAX_COUNT:,}"] * ("cap" in broken)
            raise Zero("too many events", f"every particle passed {' or '.join(limits)}")
        kept = np.arange(len(self))
        kept[lost] = np.setdiff1d(kept, self.dropped)[0]
        state.rows[lost] = state.rows[kept[lost]]
        self.job = replace(job, by_path={key: x[kept] for key, x in job.by_path.items()})


class Particles(Paths):
    """What an observation's function is handed. It has all that `Paths` has, and `fired`."""

    ensemble: Dropping
    counts_at_start = False
    """Whether the present row has a count, though no time has passed."""

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """A failure ends the filter, so nothing is kept to go back to. It gives any warnings."""
        yield

    def next_row(self, time: float, counting: bool) -> None:
        """Run on to the time of a row. Without `counting`, `fired` cannot be asked of it."""
        if counting:
            state = self.ensemble.state
            self._before = state["count"] + state["extra"], self.ensemble.slots.copy()
        self.ensemble.dropped = []
        if self.ensemble.schedule.by_hand:
            self.run(time)
        else:  # without the checks of `run`, which all the times have passed
            self.ensemble.advance(time, None)

    def fired(self, reaction: str) -> Floats:
        """Return how often a reaction has fired on each path since the row before."""
        if self.counts_at_start:
            raise ValueError(
                "no reaction has fired by the start, so fired() is 0 there; write NaN for that "
                "value, or give each row the time at which its period ends, as by data.index += 1"
            )
        (firings, slots), total = self._before, fired(reaction)
        if total in self.model.species:
            return np.maximum(self[total] - slots[:, self.ensemble.job.slots[total]], 0)
        now, r = self.firings[reaction], list(self.model.reactions).index(reaction)
        return (now - firings.reshape(*now.shape, -1)[..., r]).reshape(len(self), -1).sum(axis=1)

    def value(self, key: str) -> Floats | float:
        """Return a name's value on each path, or one for all. In space, counts are totals."""
        job = self.ensemble.job
        if key == TIME.value:
            return self.time
        if key.startswith(_FIRED):
            return self.fired(key[len(_FIRED) : -1])
        if (slot := job.slots.get(key)) is None:
            return job.by_path.get(key, job.model.parameters[key])
        if job.model.cell_dims:
            return self.ensemble.slots[..., slot].sum(axis=1)
        least = job.model.real_valued.get(key)  # below which a flow may end, by a rounding error
        values = self.ensemble.state.column("slots", slot)
        return values if least is None else np.maximum(values, least)
