"""Live paths, which can be run on, read, set and copied."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import BadArgument, real, unknown
from splitlib.core.engine.clocks import IDLE
from splitlib.core.engine.integral import left_on_paths
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Method
from splitlib.core.network import Initial, Model, Parameters, evaluate
from splitlib.core.network.reactions import FLOWING
from splitlib.core.network.restart import seeds_of
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import Result, make_job, path_count, read_ending
from splitlib.core.sampling.blocks import thread_count
from splitlib.core.sampling.ensemble import Ensemble
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.readings import Readings, named_values
from splitlib.core.sampling.settings import new_value, read_indices, read_speeds

Speeds = Mapping[str, ArrayLike] | None


class Paths:
    """`n` paths at one `time`, at first the start. The arguments are those of `simulate`.

    ``paths["X"]`` gives a species, a parameter or a rule, as a new array over the paths and any
    cells. Assigning to it sets a count or a parameter, for all paths or for each. That is like an
    event's assignment: triggers are then looked at, and a path that has stopped keeps its state.

    A call that fails or is interrupted leaves the paths as they were.
    """

    def __init__(
        self,
        model: Model,
        method: Method | None = None,
        *,
        h: float | None = None,
        n: int = 1,
        seed: int | None = None,
        parameters: Parameters = None,
        initial: Initial = None,
        cap: int | None = None,
        threads: int | None = None,
        coupled: bool = True,
        max_events: int = MAX_EVENTS,
        progress: bool = True,
        start: float | None = None,
        resume: Result | None = None,
        until: str | None = None,
    ) -> None:
        n, ending = path_count(n), read_ending(model, resume)
        n = ending.paths if ending and n == 1 else n
        job = make_job(
            model,
            None,
            method,
            h,
            seed,
            parameters=parameters,
            initial=initial,
            cap=cap,
            max_events=max_events,
            n=n,
            start=start,
            until=until,
            ending=ending,
            coupled=coupled,
        )
        self.ensemble = Ensemble(job, n, thread_count(threads), progress)
        """The stored paths, for a method that brings kernels of its own."""
        self._method, self._said = method, {"coupled": int(coupled), "until": until}
        warn_each(self.ensemble.tally.warnings)

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        """Return the paths of an ensemble that is already there."""
        paths = cls.__new__(cls)
        paths.ensemble, paths._method = ensemble, ensemble.schedule.method
        paths._said = {"coupled": int(ensemble.schedule.coupled)}
        return paths

    @property
    def time(self) -> float:
        return self.ensemble.time

    @property
    def model(self) -> Model:
        return self.ensemble.job.model

    __iter__ = None  # or `in` and `for` would ask for paths[0]

    def __len__(self) -> int:
        return len(self.ensemble)

    def __repr__(self) -> str:
        return f"<{len(self):,} live paths of {self.model.name!r} at time {self.time:g}>"

    def __getstate__(self) -> dict[str, Any]:
        """Even a shallow copy has paths of its own."""
        return vars(self) | {"ensemble": copy.copy(self.ensemble)}

    def run(self, time: float, speeds: Speeds = None) -> None:
        """Run on to `time`. In any number of pieces, the paths are those of one `simulate`.

        With `speeds`, only the reactions that it names run, each at that multiple of its rate: one
        number, or one for each path. They stay on their Poisson processes. Names may be patterns.
        """
        time, ensemble, schedule = real(time, "time"), self.ensemble, self.ensemble.schedule
        if is_in_a_step := ensemble.step_end is not None:
            time = ensemble.within_the_step(time)
        if not self.time <= time <= 1e100:
            raise BadArgument("time", f" must be from {self.time} to 1e100, but is {time}")
        if schedule.method and not is_in_a_step:
            if speeds is not None:
                raise ValueError(f"speeds= takes the place of a method, here {schedule.method!r}")
            schedule.check_pauses(np.array([time]), "another time", ensemble.job.start)
            if ensemble.job.visits_switches:
                replace(ensemble.job, times=np.array([time])).check_steps()
        chosen = None if speeds is None else read_speeds(self.model, speeds, len(self))
        with self._changing():
            if schedule.by_hand and not is_in_a_step:
                self._take_steps(time)
            else:
                ensemble.advance(time, chosen)

    def __getitem__(self, key: str) -> NDArray[Any]:
        model, job, slots = self.model, self.ensemble.job, self.ensemble.slots
        if key in model.rules:
            values = named_values(job, self.ensemble.paths, slots[:, None], np.array([self.time]))
            return np.full(slots[:, None, ..., 0].shape, evaluate(model.rules[key], values))[:, 0]
        if key not in model.species and key not in model.parameters:
            known = [*model.species, *model.parameters, *model.rules]
            raise KeyError(unknown("species, parameter or rule", key, known))
        if key not in job.slots:
            return self.ensemble.parameter(key)
        return slots[..., job.slots[key]].astype(np.int64 if model.is_count(key) else float)

    def __setitem__(self, key: str, value: ArrayLike) -> None:
        seeds = seeds_of({key: value}) if isinstance(value, xr.DataArray) else ()
        if self.ensemble.job.seed in seeds and np.any(getattr(value, "time", 0) > self.time):
            raise ValueError(
                f"the values of {key!r} come from noise that these paths have yet to use; give "
                "them to Paths(initial=...), or take another seed"
            )
        with self._changing():
            self.ensemble.set(key, new_value(self.model, key, value, len(self)))

    @property
    def firings(self) -> Mapping[str, NDArray[np.int64]]:
        """How often each reaction has fired so far, on each path and in any cells."""
        return _ByReaction(self.model, self._firings)

    @property
    def clocks(self) -> Mapping[str, Floats]:
        """Each reaction's operational time: the integral so far of its rate, times any speed."""
        return _ByReaction(self.model, self._operational_time)

    def keep(self, indices: ArrayLike) -> None:
        """Keep these paths, in this order. Each repeat is a copy, which goes on with new noise.

        `indices` may also be a truth value for each path.
        """
        if self.ensemble.step_end is not None:
            raise ValueError("keep() cannot be part of a method's step")
        kept = read_indices(indices, len(self))
        places, first = np.arange(len(kept)), np.empty(len(self), np.intp)
        first[kept[::-1]] = places[::-1]
        with self._changing():
            self.ensemble.keep(kept, np.flatnonzero(first[kept] != places))

    def uniform(self) -> Floats:
        """Return a fresh uniform number in (0, 1) for each path. The seed decides it."""
        return self.ensemble.uniform()

    def result(self) -> xr.DataArray:
        """Return what `simulate` would for the present time."""
        ensemble = self.ensemble
        job = replace(ensemble.job, times=np.array([self.time]), schedule=ensemble.schedule)
        readings = Readings.empty(job, len(self), 1)
        readings.fill(slice(None), ensemble.paths, ensemble.slots[:, None], job.times)
        highest = ensemble.state.column("highest")
        return readings.result(highest, ensemble.tally, self._method, **self._said)

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Make a change or none of it. New warnings are given once no step is under way."""
        known = self.ensemble.tally.warnings
        with self.ensemble.transaction():
            yield
        if self.ensemble.step_end is None:
            warn_each(self.ensemble.tally.warnings - known)

    def _take_steps(self, time: float) -> None:
        start, h = self.ensemble.job.start, self.ensemble.schedule.h
        done, last = round((self.time - start) / h), round((time - start) / h)
        for step in range(done + 1, last + 1):
            take_step(self, time if step == last else start + step * h)

    def _channel(self, part: str, r: int) -> Floats:
        if self.model.cell_dims and not self.ensemble.schedule.coupled:
            raise ValueError("with coupled=False, a spatial run keeps no firings or clocks")
        label, reaction = list(self.model.reactions.items())[r]
        if self.model.flow and reaction == FLOWING:
            raise ValueError(
                f"reaction {label!r} flows, so it has no firings and no clock; to total it, let "
                "it make a species that does nothing else"
            )
        return self.ensemble.state[part].reshape(len(self), *self.model.cell_shape, -1)[..., r]

    def _firings(self, r: int) -> NDArray[np.int64]:
        return (self._channel("count", r) + self._channel("extra", r)).astype(np.int64)

    def _operational_time(self, r: int) -> Floats:
        job, slots = self.ensemble.job, self.ensemble.slots
        stop = job.program.stop_slot
        time = self.time if stop is None else np.minimum(slots[:, stop], self.time)
        clock = job.schedule.clocks(time)[job.schedule.group[r] if job.schedule.group else 0]
        rate = self._channel("rate", r)
        left = np.maximum(self._channel("due", r) - clock, 0) * rate
        if r in job.program.integrals:
            left = np.where(rate > IDLE, left_on_paths(job.program, slots, r, time), left)
        return np.maximum(self._channel("reach", r) - left, 0)


def take_step(paths: Paths, end: float) -> None:
    """Call the `step` of the paths' method, which must take them to the time `end`."""
    ensemble, began = paths.ensemble, paths.time
    method, h, ensemble.step_end = ensemble.schedule.method, ensemble.schedule.h, end
    assert method
    method.step(paths, h)
    if paths.time != end:
        raise ValueError(
            f"{method.name}.step must take the paths on by h={h:g}, but took them from time "
            f"{began:g} to {paths.time:g}; run(time, speeds={{}}) moves only the clock"
        )
    ensemble.step_end = None


class _ByReaction(Mapping[str, NDArray[Any]]):
    def __init__(self, model: Model, read: Callable[[int], NDArray[Any]]) -> None:
        self._names, self._read = list(model.reactions), read

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._names:
            raise KeyError(unknown("reaction", name, self._names))
        return self._read(self._names.index(name))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
