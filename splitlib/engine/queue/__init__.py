"""The queue engine: the next reaction method of Gibson and Bruck, one path at a time.

A firing updates only the reactions that read a changed count, each in logarithmic time. Use it
for large networks, for a few paths, for models with events or space, and to log every jump.

In a spatial model, reaction r in cell k is channel k × reactions + r. A species' exits from a cell
are one channel, and the destination is a mark drawn with the firing.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler import jit
from splitlib.engine.draws import cumulative_rows
from splitlib.engine.formulas import first_invalid
from splitlib.engine.job import (
    BAD_ASSIGNMENT,
    CROWDED,
    INVALID,
    PAUSED,
    Block,
    Job,
    SimulationError,
    Tick,
)
from splitlib.engine.queue import events, lookahead, tournament
from splitlib.engine.queue.kernel import COUNT, GAPS, RATE, SETTLED, Kernel, batch_size
from splitlib.engine.tables import Tables

Log = NDArray[np.float64] | None


def run(job: Job, paths: range, tick: Tick, log: Log = None) -> Block:
    """Run the paths. Each jump adds a row (time, channel, *state) to `log`, if there is one."""
    return job.block(_run(job, paths, tick, log))


def firings(job: Job, path: int) -> NDArray[np.int64]:
    """Return how often each reaction fires on one path."""
    return (
        _run(job, range(path, path + 1), lambda done: None, None)
        .channels[..., COUNT]
        .sum(axis=0)
        .astype(int)
    )


def _run(job: Job, paths: range, tick: Tick, log: Log) -> SimpleNamespace:
    program = job.program
    tables, reactions, space = Tables.of(job.model), len(program.channels), job.model.space
    cells = len(space) if space else 1
    if space and "neighbours" not in job.model.compiled:
        job.model.compiled["neighbours"] = cumulative_rows(space.rates)
    groups = 2 if job.schedule.group else 1
    group = np.array(job.schedule.group or (0,) * reactions, np.int64)
    m = job.memory(
        paths,
        **tables.arrays,
        **tournament.allocate(group, groups, cells),
        **events.allocate(program),
        **lookahead.allocate(),
        **job.model.compiled.get("neighbours", {}),
        reactions=reactions,
        local=program.local_channels,
        budget=2**23 // (16 + tables.largest) + 1,  # updates between pauses
        group=group,
        state=tables.state(job.initial),
        channels=jit.zeros((cells, reactions, GAPS + batch_size(space))),
        clock=jit.zeros(groups),
        finished=jit.zeros(1, np.int64),
        sampled=jit.zeros(1, np.int64),  # how many outputs the path has; -1 before it starts
        stale=jit.zeros(1, np.int64),
        log=np.empty(0) if log is None else log,
    )
    m.sampled[0], m.stale[0] = -1, SETTLED
    rate = m.channels[..., RATE]

    def where(cell: Any = None) -> str:
        cell = rate.sum(axis=1).argmax() if cell is None else cell
        return job.where(paths[m.finished[0]], m.clock.mean(), m.state[cell], cell)

    write = partial(Kernel, program, tables, groups, log is not None)
    kernel = jit.bind(("queue", tables.key, groups, log is None, space is None), write, m)
    while (status := kernel()) == PAUSED:
        if (m.events - m.hops)[m.finished[0]] > job.max_events:
            raise job.too_many_events(where())
        tick(m.finished[0] + (m.sampled[0] >= 0) * m.clock.mean() / (job.times[-1] or 1))
    if status == INVALID:
        cell, reaction = first_invalid(rate)
        raise job.invalid_rate(reaction, rate[cell, reaction], where(cell))
    if status == BAD_ASSIGNMENT:
        event, slot = m.culprit
        raise job.bad_assignment(event, slot, m.assigned[0], where())
    if status == CROWDED:
        raise SimulationError(
            f"event {list(job.model.events)[m.culprit[0]]!r} was triggered over "
            f"{events.MAX_PENDING} times before it could fire, {where()}"
        )
    return m
