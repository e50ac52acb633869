"""Paths in their stored state, and the engines that take them on."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.checks import fits_in_memory
from splitlib.core.engine.costs import block_work
from splitlib.core.engine.dispatch import compiled_engine
from splitlib.core.engine.job import Engine, Job, Tally, Tick
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.engine.state import State, layout
from splitlib.core.engine.uniforms import uniforms
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.pool import WorkerPool
from splitlib.core.schedule import WHOLE_STEP, Schedule

ChannelSpeeds = list[tuple[list[int], Floats]] | None
"""Some channels with their speeds. The others are at rest. None runs all at their own rates."""


class Ensemble:
    """What lies behind `Paths`. It trusts its arguments, which `Paths` has checked.

    A method that brings kernels of its own, as `Hybrid` does, runs them with `drive`.
    """

    def __init__(self, job: Job, n: int, threads: int = 1, progress: bool = False) -> None:
        self.schedule, self.threads, self.progress = job.schedule, threads, progress
        if job.schedule.by_hand:  # whose steps are made of exact runs
            job = replace(job, schedule=Schedule(job.schedule.h, coupled=job.schedule.coupled))
        shape = job.program, job.schedule.groups, job.model.cells
        fits_in_memory(16 * n * layout(*shape)[1], f"the state of {n:,} paths", "ask for fewer")
        self.state, self._fixed = State(*shape, n), Tally(work=block_work(job, n)[0])
        self.step_end: float | None = None
        """While a method's `step` is under way, the time at which that is to end."""
        self.tick: Tick | None = None
        """If set, it is told of the progress, in place of a bar."""
        self._pools: dict[Engine | None, WorkerPool] = {}
        self.start(job)

    def start(self, job: Job) -> None:
        """Start the paths. To do so again saves new machines, for a job that they can `adopt`."""
        self.job, self.time, self.tally = job, job.start, self._fixed
        self._next_number, self._uniforms = job.first_path + len(self), 0
        self.state.clear()
        for pool in self._pools.values():
            pool.adopt(job)
        self.advance(job.start, None)

    def __len__(self) -> int:
        return len(self.state.rows)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has rows of its own, and binds its own kernels to them."""
        return vars(self) | {"state": copy.deepcopy(self.state), "_pools": {}}

    @property
    def paths(self) -> range:
        return range(self.job.first_path, self.job.first_path + len(self))

    @property
    def slots(self) -> Floats:
        """A view over (path, slot), or (path, cell, slot). The working slots come last."""
        return self.state["slots"].reshape(len(self), *self.job.model.cell_shape, -1)

    def parameter(self, key: str) -> Floats:
        """Return a parameter that has no slot, for each path."""
        return np.full(len(self), self.job.by_path.get(key, self.job.model.parameters[key]))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Take back every change that is made inside, if one of them fails."""
        before, rows = vars(self).copy(), self.state.rows.copy()
        try:
            yield
        except BaseException:
            vars(self).update(before)
            self.state, self._pools = self.state.holding(rows), {}
            raise

    def advance(self, time: float, speeds: ChannelSpeeds) -> None:
        """Run the job's own engine on to a time."""
        if not self.job.bare:
            self.state["speed"].fill(speeds is None)
        for channels, speed in speeds or ():
            self.state["speed"][:, channels] = speed
        self.drive(None, time)
        self.time = time

    def drive(self, engine: Engine | None, time: float) -> None:
        """Run an engine towards a time, and leave `self.time` alone. None is the job's own."""
        if engine not in self._pools:
            job = replace(self.job, times=np.array([self.time]))
            own = engine or compiled_engine(job)
            self._pools[engine] = WorkerPool(job, own, self.state, self.threads, self.progress)
        self.tally = self.tally.plus(self._pools[engine].run(self.time, time, self.tick))

    def set(self, key: str, value: Floats) -> None:
        """Set a count or a parameter on the paths that have not stopped."""
        job, slots, stop = self.job, self.slots, self.job.program.stop_slot
        slot = job.slots.get(key)
        if stop is not None and (has_stopped := slots[:, stop] < np.inf).any():
            value = np.where(
                has_stopped, self.parameter(key) if slot is None else slots[:, slot], value
            )
        if slot is None:
            self._set_parameter(key, value)
        elif job.cap is not None and slot < job.program.n_species:
            highest, each = self.state.column("highest"), np.broadcast_to(value, slots.shape[:-1])
            np.maximum(highest, each.reshape(len(self), -1).max(axis=1), out=highest)
            slots[..., slot] = np.minimum(value, job.cap)
        else:
            slots[..., slot] = value
        self.state.column("changed")[:] = 1
        if job.program.events:  # with no rate running, since more values may be about to change
            self.advance(self.time, [])

    def _set_parameter(self, key: str, value: Floats) -> None:
        job, swept = self.job, {name: x for name, x in self.job.by_path.items() if name != key}
        if value.ndim:
            self.job = replace(job, by_path=swept | {key: value})
        else:
            model = job.model.with_present_value(key, float(value))
            self.job = replace(job, by_path=swept, model=model)
        self._pools = {}

    def keep(self, kept: NDArray[np.intp], copies: NDArray[np.intp]) -> None:
        """Keep some paths. The repeats, at the places `copies`, take new numbers and new noise."""
        if (end := self._next_number + len(copies)) > MAX_PATHS:
            raise ValueError(f"these paths have used up their {MAX_PATHS:,} numbers for copies")
        job, rows = self.job, self.state.rows.take(kept, axis=0)
        if job.by_path:
            self.job = replace(job, by_path={key: x[kept] for key, x in job.by_path.items()})
        if len(kept) == len(self) and job.model.parameters.keys().isdisjoint(job.by_path):
            self.state.rows[:] = rows
        else:
            self.state, self._pools = self.state.holding(rows), {}
        self.state.column("path")[copies] = np.arange(self._next_number, end, dtype=float)
        self.state.column("copied")[copies] = 1
        self._next_number = end

    def uniform(self) -> Floats:
        self._uniforms += 1
        return uniforms(self.job.seed, self.state.column("path"), self._uniforms - 1)

    def within_the_step(self, time: float) -> float:
        """Return a time, or the end of the present step if it is that but for rounding."""
        end, method = self.step_end, self.schedule.method
        assert end is not None and method
        if abs(time - end) <= self.rounding(end):
            return end
        if time > end:
            raise ValueError(f"{method.name}.step runs to time {time:g}, past its end at {end:g}")
        return time

    def rounding(self, time: float) -> float:
        """Return by how much the parts of a step may fail to add up, near a time."""
        return WHOLE_STEP * self.schedule.h + 8 * math.ulp(time)
