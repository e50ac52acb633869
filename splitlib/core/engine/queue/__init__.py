"""The queue engine: the next reaction method of Gibson and Bruck, one path at a time.

Use it for large networks, for a few paths, for space, and to log every jump. The channels are kept
in order by a dependency `graph` and a tree, or if there are few, in one SIMD `row`.

In a spatial model, reaction r in cell k is channel k × reactions + r. A species' exits from a cell
are one channel, and the destination is a mark drawn with the firing.
"""

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import jit
from splitlib.core.engine.driver import drive
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Block, Job, Tick
from splitlib.core.engine.queue import row
from splitlib.core.engine.queue.kernel import Kernel, Log, QueueMemory
from splitlib.core.engine.queue.records import COUNT, NOTE, RATE
from splitlib.core.engine.tables import tables_of


def run(job: Job, paths: range, tick: Tick, log: Log = None) -> Block:
    """Run the paths. Each jump adds a row to `log`, if there is one."""
    return _drive(job, paths, QueueMemory(job, paths, in_a_row(job), log), tick)


def firings(job: Job, path: int) -> NDArray[np.int64]:
    """Return how often each reaction fires on one path."""
    paths = range(path, path + 1)
    m = QueueMemory(job, paths, in_a_row(job), None)
    _drive(job, paths, m, lambda done: None)
    records = m.records.fields.numbers.sum(axis=0)
    thinned = [channel.varies for channel in job.program.channels]
    return (records[:, COUNT] - np.where(thinned, records[:, NOTE], 0)).astype(int)


def in_a_row(job: Job) -> bool:
    return not job.model.cell_dims and row.suits(job.program)


def event_cost(job: Job, paths: int) -> float:
    """Return the rough nanoseconds of an event."""
    size, reach = job.program.size, tables_of(job.program).reach
    if in_a_row(job):
        return 22 + size / 4
    cost = 30 + reach * (5 + size / max(len(job.program.channels), 1))
    return 2 * cost if job.model.cell_dims else cost


def _drive(job: Job, paths: range, m: QueueMemory, tick: Tick) -> Block:
    program = job.program
    if isinstance(m.order, row.RowMemory):
        rates = m.order.rate.numbers[None]
    else:
        rates = m.records.fields.numbers[..., RATE]

    def survey() -> list[Position]:
        if m.sampled.numbers[0] < 0:
            return []
        done = m.run.finished.numbers[0]
        events = m.run.events.numbers[done] - m.run.hops.numbers[done]
        # Show the cell with an invalid rate, or else the busiest.
        cell = int(np.where(rates < 0, np.inf, rates).sum(axis=1).argmax())
        state, shown = m.state.numbers[cell], cell if job.model.cell_dims else None
        time = state[program.time_slot] if program.timed else m.clock.numbers.mean()
        window = m.timing.width.numbers[0]
        return [Position(paths[done], time, events, state, rates[cell], shown, window)]

    kernel = jit.bind(Kernel, m, program, job.schedule.group)
    return drive(job, paths, m.run, kernel, survey, tick)
