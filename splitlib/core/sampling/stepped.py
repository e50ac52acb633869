"""The engine for a method of one's own: its `step` is called on a block of live paths."""

from dataclasses import replace

import numpy as np

from splitlib.core.engine.costs import fixed_work
from splitlib.core.engine.dispatch import compiled_engine
from splitlib.core.engine.job import Block, Engine, Job, Rows, Tally, Tick
from splitlib.core.sampling.live import Paths
from splitlib.core.sampling.moments import Floats
from splitlib.core.schedule import WHOLE_STEP

_CALL_WORK = 5e-5
"""What Python spends on each `run` in a step, for a whole block."""
_FEWEST = 1024
"""With so many paths in a block, that is small beside the kernel's work."""
_ALWAYS_ALLOWED = 10**6


def engine_for(job: Job) -> Engine:
    """Return the engine for any job. It refuses one that does not suit it."""
    method, h = job.schedule.method, job.schedule.h
    if not (method and method.by_hand):
        return compiled_engine(job)
    if (steps := (job.times[-1] - job.start) / h) > max(job.max_events, _ALWAYS_ALLOWED):
        raise ValueError(
            f"with {method.name}, h={h:g} means {steps:,.0f} steps, which is past max_events="
        )
    if method.stepwise:
        job.schedule.whole_steps(job.times, f"with {method.name}", "other times", job.start)
    return Engine(_Sampled, granule=1, fewest=_FEWEST)


class _AllTaken(BaseException):
    """Ends a step that would go on past the last output time. A step must not catch it."""

    def __init__(self, block: Block) -> None:
        self.block = block


class _Sampled(Paths):
    """A block of paths, which are sampled as their clock passes the output times."""

    def __init__(self, job: Job, paths: range, rows: Rows) -> None:
        self._samples = np.empty((len(paths), len(job.times), *job.state_shape))
        self._outputs, self._taken = job.times.tolist(), 0
        self._steered: dict[str, Floats] = {}
        self._method, self._said = job.schedule.method, {}
        self._run_work = Tally(work=_CALL_WORK + len(paths) * fixed_work(job) / len(job.times))
        own = replace(job.only(paths), first_path=paths.start)
        self._begin(own, len(paths), threads=1, progress=False)

    def go(self, tick: Tick) -> Block:
        start, h, last = self._job.start, self._schedule.h, self._outputs[-1]
        self._tick = lambda _: tick(len(self) * (self._time - start) / (last - start or 1))
        step = 0
        try:
            self._sample(self._time)
            while True:
                step += 1
                self._tick(0)
                self._step(self._end_of_step(start + step * h))
                self._sample(self._time)
        except _AllTaken as taken:
            return taken.block

    def _end_of_step(self, end: float) -> float:
        """An output time that is a whole step but for rounding takes its place."""
        slack = WHOLE_STEP * (end - self._job.start)
        near = np.searchsorted(self._job.times, end + min(slack, self._schedule.h / 2), "right") - 1
        return self._outputs[near] if near >= 0 and self._outputs[near] >= end - slack else end

    def _set(self, key: str, value: Floats) -> None:
        if key not in self._job.slots and key not in self._steered:
            self._steered[key] = np.repeat(self[key][:, None], len(self._outputs), axis=1)
        super()._set(key, value)

    def _sample(self, time: float) -> None:
        while self._outputs[self._taken] <= time:
            for key, values in self._steered.items():
                values[:, self._taken] = self[key]
            self._samples[:, self._taken] = self._slots[..., : self._job.program.n_slots]
            self._taken += 1
            if self._taken == len(self._outputs):
                jumps, highest = self._state.column("jumps"), self._state.column("highest")
                block = Block(self._samples, jumps.astype(np.int64), highest.copy(), self._tally)
                raise _AllTaken(block._replace(steered=self._steered))

    def _advance(self, time: float, speeds: list[tuple[list[int], Floats]] | None) -> None:
        """An output at `time`, but for rounding, is taken now, unless the step ends there."""
        last = time + self._rounding(time) if self._step_end else time
        while (output := self._outputs[self._taken]) < min(last, self._step_end or time):
            super()._advance(min(output, time), speeds)
            self._sample(output)
        super()._advance(time, speeds)
        self._tally = self._tally.plus(self._run_work)

    def _warn(self, messages: frozenset[str]) -> None:
        """They go to the caller with the block."""


def turn_ends(job: Job) -> list[float]:
    """Return the shares of a step at which its groups change turns."""
    rehearsal = _Rehearsal(replace(job, start=0.0, schedule=replace(job.schedule, group=())))
    assert job.schedule.method
    job.schedule.method.step(rehearsal, job.schedule.h)
    return [time / job.schedule.h for time in rehearsal.stops if time]


class _Rehearsal(Paths):
    """One path, which notes where it is asked to stop, and does not move."""

    def __init__(self, job: Job) -> None:
        self.stops: list[float] = []
        self._begin(job.only(range(1)), 1, threads=1, progress=False)
        self._slots[..., : job.program.n_slots] = job.initial(range(1))
        self._step_end = job.schedule.h

    def _advance(self, time: float, speeds: list[tuple[list[int], Floats]] | None) -> None:
        self._time = time
        self.stops.append(time)
