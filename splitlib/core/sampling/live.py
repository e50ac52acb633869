"""Live paths, which can be run on, read, set and copied."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import BadArgument, fits_in_memory, real, unknown
from splitlib.core.engine.clocks import IDLE
from splitlib.core.engine.costs import block_work
from splitlib.core.engine.dispatch import compiled_engine
from splitlib.core.engine.integral import left_on_paths
from splitlib.core.engine.job import MAX_EVENTS, Engine, Job, Tally, Tick
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.engine.state import State, layout
from splitlib.core.engine.uniforms import uniforms
from splitlib.core.methods import Method
from splitlib.core.network import Expr, Initial, Model, Parameters, evaluate
from splitlib.core.network.reactions import FLOWING
from splitlib.core.network.restart import seeds_of
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import Result, make_job, path_count, read_ending
from splitlib.core.sampling.blocks import thread_count
from splitlib.core.sampling.crew import Crew
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.readings import Readings, named_values
from splitlib.core.sampling.settings import new_value, read_indices, read_speeds
from splitlib.core.schedule import WHOLE_STEP, Schedule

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
        executor: None = None,
        coupled: bool = True,
        max_events: int = MAX_EVENTS,
        progress: bool = True,
        start: float | None = None,
        resume: Result | None = None,
        until: str | None = None,
    ) -> None:
        if executor is not None:
            raise ValueError("Paths live in this process, so they do not take executor=")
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
        self._method, self._said = method, {"coupled": int(coupled), "until": until}
        self._begin(job, n, thread_count(threads), progress)

    def _begin(self, job: Job, n: int, threads: int, progress: bool) -> None:
        self._schedule, self._threads, self._progress = job.schedule, threads, progress
        if job.schedule.by_hand:  # whose steps are made of exact runs
            job = replace(job, schedule=Schedule(job.schedule.h, coupled=job.schedule.coupled))
        shape = job.program, job.schedule.groups, job.model.cells
        fits_in_memory(16 * n * layout(*shape)[1], f"the state of {n:,} paths", "ask for fewer")
        self._job, self._state, self._time = job, State(*shape, n), job.start
        self._tally = Tally(work=block_work(job, n)[0])
        self._next_number, self._uniforms = job.first_path + n, 0
        self._crews: dict[Engine | None, Crew] = {}
        self._paces: dict[Engine | None, float] = {}
        """The work of a unit of time, in each engine's last run."""
        self._step_end: float | None = None
        """While a method of one's own takes a step, the time at which that is to end."""
        self._tick: Tick | None = None
        self._whole(partial(self._advance, job.start, None))

    @property
    def time(self) -> float:
        return self._time

    @property
    def model(self) -> Model:
        return self._job.model

    def __len__(self) -> int:
        return len(self._state.rows)

    def __repr__(self) -> str:
        return f"<{len(self):,} live paths of {self.model.name!r} at time {self.time:g}>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy has rows of its own, and binds its own kernels to them."""
        return vars(self) | {"_state": copy.deepcopy(self._state), "_crews": {}}

    def run(self, time: float, speeds: Speeds = None) -> None:
        """Run on to `time`. In any number of pieces, the paths are those of one `simulate`.

        With `speeds`, only the reactions that it names run, each at that multiple of its rate: one
        number, or one for each path. They stay on their Poisson processes. Names may be patterns.
        """
        time, schedule = real(time, "time"), self._schedule
        if self._step_end is not None:
            time = self._within_the_step(time)
        if not self._time <= time <= 1e100:
            raise BadArgument("time", f" must be from {self._time} to 1e100, but is {time}")
        if self._step_end is not None or not schedule.method:
            chosen = None if speeds is None else read_speeds(self.model, speeds, len(self))
            return self._whole(partial(self._advance, time, chosen))
        if speeds is not None:
            raise ValueError(f"speeds= takes the place of a method, here {schedule.method!r}")
        schedule.check_pauses(np.array([time]), "another time", self._job.start)
        if schedule.by_hand:
            return self._whole(partial(self._take_steps, time))
        return self._whole(partial(self._advance, time, None))

    def __getitem__(self, key: str) -> NDArray[Any]:
        model, slot = self.model, self._job.slots.get(key)
        if key in model.species:
            return self._slots[..., slot].astype(np.int64 if model.is_count(key) else float)
        if key in model.rules:
            return self._evaluate(model.rules[key])
        if key not in model.parameters:
            known = [*model.species, *model.parameters, *model.rules]
            raise KeyError(unknown("species, parameter or rule", key, known))
        if slot is not None:
            return self._slots[..., slot].copy()
        return np.full(len(self), self._job.by_path.get(key, model.parameters[key]))

    def __setitem__(self, key: str, value: ArrayLike) -> None:
        seeds = seeds_of({key: value}) if isinstance(value, xr.DataArray) else ()
        if self._job.seed in seeds and np.any(getattr(value, "time", 0) > self.time):
            raise ValueError(
                f"the values of {key!r} come from noise that these paths have yet to use; give "
                "them to Paths(initial=...), or take another seed"
            )
        self._whole(partial(self._set, key, new_value(self.model, key, value, len(self))))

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
        if self._step_end is not None:
            raise ValueError("keep() cannot be part of a method's step")
        kept, n = read_indices(indices, len(self)), len(self)
        places, first = np.arange(len(kept)), np.empty(n, np.intp)
        first[kept[::-1]] = places[::-1]
        copies = np.flatnonzero(first[kept] != places)
        if self._next_number + len(copies) > MAX_PATHS:
            raise ValueError(f"these paths have used up their {MAX_PATHS:,} numbers for copies")
        self._whole(partial(self._keep, kept, copies))

    def uniform(self) -> Floats:
        """Return a fresh uniform number in (0, 1) for each path. The seed decides it."""
        self._uniforms += 1
        return uniforms(self._job.seed, self._state.column("path"), self._uniforms - 1)

    def result(self) -> xr.DataArray:
        """Return what `simulate` would for the present time."""
        job = replace(self._job, times=np.array([self._time]), schedule=self._schedule)
        readings = Readings.empty(job, len(self), 1)
        readings.fill(slice(None), self._range, self._slots[:, None], job.times)
        highest = self._state.column("highest")
        return readings.result(highest, self._tally, self._method, **self._said)

    # The rest is how that is done.

    @property
    def _range(self) -> range:
        return range(self._job.first_path, self._job.first_path + len(self))

    @property
    def _slots(self) -> Floats:
        """A view over (path, slot), or (path, cell, slot). The working slots come last."""
        return self._state["slots"].reshape(len(self), *self.model.cell_shape, -1)

    def _evaluate(self, expr: Expr) -> Floats:
        slots = self._slots
        values = named_values(self._job, self._range, slots[:, None], np.array([self._time]))
        return np.full(slots[:, None, ..., 0].shape, evaluate(expr, values))[:, 0]

    def _whole(self, change: Callable[[], None]) -> None:
        """Make a change, or if it fails, none of it."""
        before, rows = vars(self).copy(), self._state.rows.copy()
        try:
            change()
        except BaseException:
            vars(self).update(before)
            self._state, self._crews = self._state.holding(rows), {}
            raise
        if self._step_end is None and self._tally.warnings != before["_tally"].warnings:
            self._warn(self._tally.warnings - before["_tally"].warnings)

    def _warn(self, messages: frozenset[str]) -> None:
        warn_each(messages)

    def _advance(self, time: float, speeds: list[tuple[list[int], Floats]] | None) -> None:
        table = self._state["speed"]
        table.fill(speeds is None)
        for channels, speed in speeds or ():
            table[:, channels] = speed
        self._drive(None, time)
        self._time = time

    def _drive(self, engine: Engine | None, time: float) -> None:
        """Run an engine on the rows, towards a `time`. None is the engine of the job itself."""
        if engine not in self._crews:
            job = replace(self._job, times=np.array([self._time]))
            own = engine or compiled_engine(job)
            self._crews[engine] = Crew(job, own, self._state, self._threads, self._progress)
        length = time - self._time
        work = length and length * self._paces.get(engine, math.inf)
        tally = self._crews[engine].run(self._time, time, work, self._tick)
        self._tally = self._tally.plus(tally)
        if length:
            self._paces[engine] = tally.work / length

    def _set(self, key: str, value: Floats) -> None:
        job, program = self._job, self._job.program
        if key in job.slots:
            self._set_slot(job.slots[key], value)
        else:
            if (stop := program.stop_slot) is not None and (self._slots[:, stop] < np.inf).any():
                value = np.where(self._slots[:, stop] < np.inf, self[key], value)
            swept = {name: x for name, x in job.by_path.items() if name != key}
            if value.ndim:
                job = replace(job, by_path=swept | {key: value})
            else:
                job = replace(
                    job, by_path=swept, model=job.model.with_present_value(key, float(value))
                )
            self._job, self._crews = job, {}
        self._state.column("changed")[:] = 1
        if program.events:  # with no rate running, since more values may be about to change
            self._advance(self._time, [])

    def _set_slot(self, slot: int, value: Floats) -> None:
        job, slots, stop = self._job, self._slots, self._job.program.stop_slot
        if stop is not None:
            value = np.where(slots[:, stop] < np.inf, slots[:, slot], value)
        if job.cap is not None and slot < job.program.n_species:
            highest, each = self._state.column("highest"), np.broadcast_to(value, slots.shape[:-1])
            np.maximum(highest, each.reshape(len(self), -1).max(axis=1), out=highest)
            value = np.minimum(value, job.cap)
        slots[..., slot] = value

    def _keep(self, kept: NDArray[np.intp], copies: NDArray[np.intp]) -> None:
        job, rows = self._job, self._state.rows.take(kept, axis=0)
        if job.by_path:
            self._job = replace(job, by_path={key: x[kept] for key, x in job.by_path.items()})
        if len(kept) == len(self) and not any(key in self.model.parameters for key in job.by_path):
            self._state.rows[:] = rows
        else:
            self._state, self._crews = self._state.holding(rows), {}
        first, self._next_number = self._next_number, self._next_number + len(copies)
        self._state.column("path")[copies] = np.arange(first, self._next_number)
        self._state.column("copied")[copies] = 1

    def _take_steps(self, time: float) -> None:
        start, h = self._job.start, self._schedule.h
        done, last = round((self._time - start) / h), round((time - start) / h)
        for step in range(done + 1, last + 1):
            self._step(time if step == last else start + step * h)

    def _step(self, end: float) -> None:
        method, h, self._step_end = self._schedule.method, self._schedule.h, end
        assert method
        began = self._time
        method.step(self, h)
        if self._time != end:
            raise ValueError(
                f"{method.name}.step must take the paths on by h={h:g}, but took them from time "
                f"{began:g} to {self._time:g}; run(time, speeds={{}}) moves only the clock"
            )
        self._step_end = None

    def _within_the_step(self, time: float) -> float:
        """The parts of a step add up to it only but for rounding."""
        end, method = self._step_end, self._schedule.method
        assert end is not None and method
        if abs(time - end) <= self._rounding(end):
            return end
        if time > end:
            raise ValueError(f"{method.name}.step runs to time {time:g}, past its end at {end:g}")
        return time

    def _rounding(self, time: float) -> float:
        return WHOLE_STEP * self._schedule.h + 8 * math.ulp(time)

    def _channel(self, part: str, r: int) -> Floats:
        if self.model.cell_dims and not self._schedule.coupled:
            raise ValueError("with coupled=False, a spatial run keeps no firings or clocks")
        label, reaction = list(self.model.reactions.items())[r]
        if self.model.flow and reaction == FLOWING:
            raise ValueError(
                f"reaction {label!r} flows, so it has no firings and no clock; to total it, let "
                "it make a species that does nothing else"
            )
        return self._state[part].reshape(len(self), *self.model.cell_shape, -1)[..., r]

    def _firings(self, r: int) -> NDArray[np.int64]:
        return (self._channel("count", r) + self._channel("extra", r)).astype(np.int64)

    def _operational_time(self, r: int) -> Floats:
        job, stop = self._job, self._job.program.stop_slot
        time = self._time if stop is None else np.minimum(self._slots[:, stop], self._time)
        clock = job.schedule.clocks(time)[job.schedule.group[r] if job.schedule.group else 0]
        rate = self._channel("rate", r)
        left = np.maximum(self._channel("due", r) - clock, 0) * rate
        if r in job.program.integrals:
            left = np.where(rate > IDLE, left_on_paths(job.program, self._slots, r, time), left)
        return np.maximum(self._channel("reach", r) - left, 0)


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
