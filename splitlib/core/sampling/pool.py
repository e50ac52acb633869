"""Run stored paths on: on this thread, or on several where that pays."""

import math
import os
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import chain

from splitlib.core.engine.driver import Machine
from splitlib.core.engine.job import Engine, Job, Tally, Tick
from splitlib.core.engine.state import State
from splitlib.core.sampling.blocks import Progress

_WORTH_THREADS = 5e-4
"""The counted work of a run that repays the tenth of a millisecond that a handover takes."""


@cache
def _threads(process: int, threads: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process has its own pool."""
    return ThreadPoolExecutor(threads, "splitlib")


class WorkerPool:
    """The kernels of a job, bound to a state's rows. They are made when first needed."""

    def __init__(
        self, job: Job, engine: Engine, state: State, threads: int, progress: bool
    ) -> None:
        self.job, self.state, self.progress = job, state, progress
        self.engine = engine
        self.most = max(1, min(threads, len(state.rows) // self.engine.granule))
        self._pace = math.inf
        """The work of a unit of time, in the last run."""
        self._machines: dict[int, list[tuple[range, Machine]]] = {}

    def run(self, since: float, time: float, tick: Tick | None) -> Tally:
        """Take the paths on from one time to another. A `tick` replaces the bar."""
        work = (time - since) * self._pace if time > since else 0.0
        machines = self._machines_for(self.most if work > _WORTH_THREADS else 1)
        jumps = self.state.column("jumps")
        for rows, machine in machines:
            machine.aim(since, time, int(jumps[rows.start : rows.stop].sum()))
        (rows, machine), *others = machines
        meter, futures = Progress(len(jumps), self.progress), []
        try:
            for their_rows, other in others:
                pool = _threads(os.getpid(), len(others))
                futures.append(pool.submit(other.go, meter.tick(their_rows, draw=False)))
            tally = machine.go(tick or meter.tick(rows, draw=True)).tally
            for future in futures:
                meter.wait_for(future)
                tally = tally.plus(future.result().tally)
        finally:
            meter.close()  # which stops the other threads at their next pause
            if futures:
                wait(futures)
        if time > since:
            self._pace = tally.work / (time - since)
        return tally

    def adopt(self, job: Job) -> None:
        """Hand the machines another job, and forget the last run."""
        self.job, self._pace = job, math.inf
        for _, machine in chain(*self._machines.values()):
            machine.adopt(job)

    def _machines_for(self, size: int) -> list[tuple[range, Machine]]:
        if size not in self._machines:
            n, first, machines = len(self.state.rows), self.job.first_path, []
            for i in range(size):
                rows = range(i * n // size, (i + 1) * n // size)
                paths = range(first + rows.start, first + rows.stop)
                own = self.state.rows[rows.start : rows.stop]
                machine = self.engine.prepare(self.job, paths, own)
                assert isinstance(machine, Machine)
                machines.append((rows, machine))
            self._machines[size] = machines
        return self._machines[size]
