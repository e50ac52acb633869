"""The queue engine: the next reaction method of Gibson and Bruck, one path at a time.

A firing updates only the reactions that read a changed count, each in logarithmic time. Use it
for large networks, for a few paths, for models with events or space, and to log every jump.

In a spatial model, reaction r in cell k is channel k × reactions + r. A species' exits from a cell
are one channel, and the destination is a mark drawn with the firing.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler import jit
from splitlib.compiler.memory import Argument, floats, holding, ints
from splitlib.engine.cache import once
from splitlib.engine.draws import Choices
from splitlib.engine.driver import Run, drive
from splitlib.engine.failures import Position
from splitlib.engine.job import Block, Job, Tick
from splitlib.engine.queue import events, lookahead, tournament
from splitlib.engine.queue.kernel import COUNT, GAPS, RATE, SETTLED, Kernel, QueueMemory, batch_size
from splitlib.engine.tables import Tables, working_state
from splitlib.network.model import Model

Log = NDArray[np.float64] | None


def run(job: Job, paths: range, tick: Tick, log: Log = None) -> Block:
    """Run the paths. Each jump adds a row (time, channel, *state) to `log`, if there is one."""
    return _drive(job, paths, _memory(job, paths, log), tick)


def firings(job: Job, path: int) -> NDArray[np.int64]:
    """Return how often each reaction fires on one path."""
    paths = range(path, path + 1)
    m = _memory(job, paths, None)
    _drive(job, paths, m, lambda done: None)
    return m.channels.numbers[..., COUNT].sum(axis=0).astype(int)


def _neighbours(model: Model) -> Choices | None:
    return None if model.space is None else Choices.of(model.space.rates)


def _memory(job: Job, paths: range, log: Log) -> QueueMemory:
    program, tables, cells = job.program, once(Tables, job.model), job.model.cells
    reactions, neighbours = len(program.channels), once(_neighbours, job.model)
    groups = 2 if job.schedule.group else 1
    group = np.array(job.schedule.group or (0,) * reactions, np.int64)
    updates_between_pauses = 2**23 // (16 + tables.largest)
    return QueueMemory(
        run=Run.of(job, paths, updates_between_pauses),
        network=tables.network,
        trees=tournament.allocate(group, groups, cells),
        agenda=events.Agenda.of(program),
        neighbours=neighbours,
        leads=lookahead.allocate(),
        reactions=Argument(reactions),
        local=Argument(program.local_channels),
        group=holding(group),
        state=working_state(job.initial),
        channels=floats(cells, reactions, GAPS + batch_size(neighbours)),
        clock=floats(groups),
        sampled=ints(1, fill=-1),
        stale=ints(1, fill=SETTLED),
        log=None if log is None else holding(log),
    )


def _drive(job: Job, paths: range, m: QueueMemory, tick: Tick) -> Block:
    def survey() -> list[Position]:
        if m.sampled.numbers[0] < 0:
            return []
        done, rates = m.run.finished.numbers[0], m.channels.numbers[..., RATE]
        events = m.run.events.numbers[done] - m.run.hops.numbers[done]
        # Show the cell with an invalid rate, or else the busiest.
        cell = int(np.where(rates < 0, np.inf, rates).sum(axis=1).argmax())
        shown = None if m.neighbours is None else cell
        time = m.clock.numbers.mean()
        return [Position(paths[done], time, events, m.state.numbers[cell], rates[cell], shown)]

    tables, groups = once(Tables, job.model), len(m.clock.numbers)
    key = "queue", tables.key, groups, m.log is None, m.neighbours is None
    kernel = jit.bind(key, partial(Kernel, job.program, tables, groups), m)
    return drive(job, paths, m.run, kernel, survey, tick)
