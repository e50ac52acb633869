"""Run the leap kernel, and count its work."""

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import jit
from splitlib.core.engine import costs, failures
from splitlib.core.engine.driver import Machine
from splitlib.core.engine.job import Block, Job, Rows, Tick
from splitlib.core.engine.state import layout
from splitlib.extensions.leap.kernel import Kernel
from splitlib.extensions.leap.memory import LeapMemory

COUNTED_POINT = 3e-9
"""The work that a coupled leap spends on each firing."""


class LeapMachine(Machine):
    def __init__(self, job: Job, paths: range, rows: Rows, detail: float = 1.0) -> None:
        self.m, self.coupled = LeapMemory(job, paths, rows, detail), job.schedule.coupled
        program, named = job.program, job.schedule.group.count(0)
        self.fixed_work = len(paths) * costs.fixed_work(job)
        self.step_work = 1e-9 * (30 + named * (12 + program.size / len(program.channels)))
        self.round_work = 1.2e-9 * costs.in_lanes(job, costs.MANY)
        kernel = jit.bind(Kernel, self.m, program, self.coupled)
        super().__init__(job, paths, self.m.exact.run, kernel)

    def aim(self, since: float, time: float, events_before: int) -> None:
        super().aim(since, time, events_before)
        self.m.exact.clear()
        m, p = self.m, self.m.plans
        for counter in m.leaped, m.steps, m.rounds, p.leaps, p.leap_time:
            counter.numbers.fill(0)

    def go(self, tick: Tick) -> Block:
        block, p = super().go(tick), self.m.plans
        leaped = sum(map(int, self.m.leaped.numbers.tolist()))
        own = float(p.leaps.numbers.sum()), float(p.leap_time.numbers.sum())
        return block._replace(tally=block.tally._replace(batched=leaped, own=own))

    def counted(self) -> NDArray[np.float64]:
        """The same as `survey` counts. Only a stored path keeps its number of steps."""
        job, run = self.job, self.run
        work = run.events.numbers + self.m.leaped.numbers * self.coupled
        if not run.state:
            return work
        turns = run.state.numbers[:, layout(job.program, run.groups, 1)[0]["steps"] + 1]
        return np.maximum(work, turns - round((self.end - job.start) / job.schedule.h))

    def survey(self) -> list[failures.Position]:
        """The limit is on work: a leap is one piece of it, unless its points are counted."""
        v, p = self.m.exact.lanes, self.m.plans
        work = v.jumps.numbers + (p.tally.numbers.sum(axis=0) if self.coupled else 0)
        shortened = p.turns.numbers - (p.now.numbers - self.job.start) // self.job.schedule.h
        time = np.maximum(p.now.numbers, v.clock.numbers[0])
        return v.positions(self.paths, time, np.maximum(work, shortened))

    def work(self, events: int) -> float:
        """A path is charged for the time that it waits for the others in its vector."""
        m, points = self.m, self.m.leaped.numbers.sum() if self.coupled else 0
        own = m.steps.numbers[0] * self.step_work + m.rounds.numbers[0] * self.round_work
        return float(own + COUNTED_POINT * points)

    @property
    def steps(self) -> float:
        """Of the vector while a path is in it, on average."""
        return float(self.m.steps.numbers[0] / len(self.paths))

    @property
    def firings(self) -> NDArray[np.float64]:
        """Of each channel on a path. If uncoupled: a column outside leaps, and one within."""
        return self.m.firings.numbers / len(self.paths)
