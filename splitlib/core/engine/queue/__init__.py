"""The queue engine: the next reaction method of Gibson and Bruck, one path at a time.

Use it for large networks, for a few paths, for space, and to log every jump. The channels are kept
in order by a dependency `graph` and a tree, or if there are few, in one SIMD `row`.

In a spatial model, reaction r in cell k is channel k × reactions + r. A species' exits from a cell
are one channel, and the destination is a mark drawn with the firing.
"""

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import jit
from splitlib.core.engine.costs import block_work
from splitlib.core.engine.driver import Machine
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Block, Job, Rows, Tick
from splitlib.core.engine.queue.kernel import Kernel, Log, QueueMemory
from splitlib.core.engine.queue.records import COUNT, RATE
from splitlib.core.engine.queue.row import RowMemory
from splitlib.core.engine.sizes import fits_in_a_row


class QueueMachine(Machine):
    """Each jump adds a row to `log`, if there is one."""

    def __init__(self, job: Job, paths: range, rows: Rows, log: Log = None) -> None:
        self.m = QueueMemory(job, paths, rows, in_a_row(job), log)
        self.logs_jumps = log is not None
        self.fixed_work, self.event_work = block_work(job, len(paths))
        super().__init__(job, paths, self.m.run, jit.bind(Kernel, self.m, job.program))

    def survey(self) -> list[Position]:
        m, run, slot = self.m, self.run, self.job.program.time_slot
        if m.sampled.numbers[0] < 0:
            return []
        if isinstance(m.order, RowMemory):
            rates = m.order.rate.numbers[None]
        else:
            rates = m.records.fields.numbers[..., RATE]
        # Show the cell with an invalid rate, or else the busiest.
        cell = int(np.where(rates < 0, np.inf, rates).sum(axis=1).argmax())
        done, state = run.finished.numbers[0], m.state.numbers[cell]
        at = Position(
            path=self.paths[done],
            number=run.path.numbers[0],
            time=m.records.clock.numbers.mean() if slot is None else state[slot],
            events=run.events.numbers[done] - run.hops.numbers[done],
            state=state,
            rates=rates[cell],
            cell=cell if self.job.model.cell_dims else None,
            window=m.timing.width.numbers[0] if m.timing else 0.0,
        )
        return [at]


def run(job: Job, paths: range, tick: Tick, log: Log = None) -> Block:
    return QueueMachine(job, paths, None, log).go(tick)


def firings(job: Job, path: int) -> NDArray[np.int64]:
    """Return how often each reaction fires on one path."""
    machine = QueueMachine(job, range(path, path + 1), None)
    machine.go(lambda done: None)
    return machine.m.records.fields.numbers[..., COUNT].sum(axis=0).astype(int)


def in_a_row(job: Job) -> bool:
    return not job.model.cell_dims and fits_in_a_row(job.program)
