"""The engine for a method of one's own: its `step` is called on a block of live paths."""

from dataclasses import replace

import numpy as np

from splitlib.core.engine.costs import fixed_work
from splitlib.core.engine.dispatch import compiled_engine
from splitlib.core.engine.job import Block, Engine, Job, Rows, Tally, Tick
from splitlib.core.sampling.ensemble import ChannelSpeeds, Ensemble
from splitlib.core.sampling.live import Paths, take_step
from splitlib.core.sampling.moments import Floats
from splitlib.core.schedule import WHOLE_STEP

_CALL_WORK = 5e-5
"""What Python spends on each `run` in a step, for a whole block."""
_FEWEST = 1024
"""With so many paths in a block, that is small beside the kernel's work."""


def engine_for(job: Job) -> Engine:
    """Return the engine for any job. It refuses one that does not suit it."""
    method = job.schedule.method
    if not (method and method.by_hand):
        return compiled_engine(job)
    job.check_steps()
    return Engine(_Sampled, granule=1, fewest=_FEWEST)


class _Sampled(Ensemble):
    """A block of paths, which are sampled as their clock passes the output times.

    Once the last sample is taken, the rest of that step moves only the clock.
    """

    def __init__(self, job: Job, paths: range, rows: Rows) -> None:
        self._samples = np.empty((len(paths), len(job.times), *job.state_shape))
        self._outputs, self._taken = job.times.tolist(), 0
        self._steered: dict[str, Floats] = {}
        self._block: Block | None = None
        self._run_work = Tally(work=_CALL_WORK + len(paths) * fixed_work(job) / len(job.times))
        super().__init__(replace(job.only(paths), first_path=paths.start), len(paths))

    def go(self, tick: Tick) -> Block:
        start, h, last = self.job.start, self.schedule.h, self._outputs[-1]
        self.tick = lambda _: tick(len(self) * (self.time - start) / (last - start or 1))
        paths, step = Paths.of(self), 0
        self._sample(start)
        while not self._block:
            step += 1
            self.tick(0)
            take_step(paths, self._end_of_step(start + step * h))
            self._sample(self.time)
        return self._block

    def _end_of_step(self, end: float) -> float:
        """An output time that is a whole step but for rounding takes its place."""
        slack = WHOLE_STEP * (end - self.job.start)
        near = np.searchsorted(self.job.times, end + min(slack, self.schedule.h / 2), "right") - 1
        return self._outputs[near] if near >= 0 and self._outputs[near] >= end - slack else end

    def set(self, key: str, value: Floats) -> None:
        if self._block:
            return
        if key not in self.job.slots and key not in self._steered:
            self._steered[key] = np.repeat(self.parameter(key)[:, None], len(self._outputs), axis=1)
        super().set(key, value)

    def _sample(self, time: float) -> None:
        while not self._block and self._outputs[self._taken] <= time:
            for key, values in self._steered.items():
                values[:, self._taken] = self.parameter(key)
            self._samples[:, self._taken] = self.slots[..., : self.job.program.n_slots]
            self._taken += 1
            if self._taken == len(self._outputs):
                jumps = self.state.column("jumps").astype(np.int64)
                highest = self.state.column("highest").copy()
                self._block = Block(self._samples, jumps, highest, self.tally, None, self._steered)

    def advance(self, time: float, speeds: ChannelSpeeds) -> None:
        """An output at `time`, but for rounding, is taken now, unless the step ends there."""
        before = min(time + self.rounding(time), self.step_end) if self.step_end else time
        while not self._block and (output := self._outputs[self._taken]) < before:
            super().advance(min(output, time), speeds)
            self._sample(output)
        if not self._block:
            super().advance(time, speeds)
            self.tally = self.tally.plus(self._run_work)
        self.time = time


def turn_ends(job: Job) -> list[float]:
    """Return the shares of a step at which its groups change turns."""
    one = replace(job.only(range(1)), start=0.0, schedule=replace(job.schedule, group=()))
    dry_run = _DryRun(one)
    take_step(Paths.of(dry_run), job.schedule.h)
    return [time / job.schedule.h for time in dry_run.stops if time]


class _DryRun(Ensemble):
    """One path, which notes where it is asked to stop, and does not move."""

    def __init__(self, job: Job) -> None:
        self.stops: list[float] = []
        super().__init__(job, 1)
        self.slots[..., : job.program.n_slots] = job.initial(range(1))

    def advance(self, time: float, speeds: ChannelSpeeds) -> None:
        self.time = time
        self.stops.append(time)
