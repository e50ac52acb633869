"""What a path costs, from its counted work and not from the clock, so that a seed decides it.

The unit is a second on the CPU of our benchmarks, and the weights, in nanoseconds, are good to a
factor of about 2.
"""

import numpy as np

from splitlib.engine import dispatch
from splitlib.engine.job import Block, Job

COUPLED_SAVING = 0.9
"""A split into two exact groups has all the events of the exact run, and a little more to do."""
COUNTED_POINT = 3e-9
"""What a coupled leap spends on each firing."""


def exact_cost(job: Job, events: float) -> float:
    """Return the cost of an exact path with this many events."""
    per_event = min(dispatch.costs(job, paths=1024).values())
    return 1e-9 * (_fixed_cost(job) + events * per_event)


def cost(job: Job, block: Block) -> float:
    """Return the mean cost of the paths in `block`."""
    program, schedule, jumps = job.program, job.schedule, block.events.mean()
    channels = len(program.channels)
    if schedule.leaps:
        per_turn = 30 + schedule.group.count(0) * (12 + program.size / channels)
        counted = COUNTED_POINT * block.leaped.mean() if schedule.coupled else 0
        own = block.turns.mean() * per_turn + jumps * (12 + 2 * channels)
        return 1e-9 * (_fixed_cost(job) + own) + counted
    if schedule.coupled:
        return exact_cost(job, jumps) / (COUPLED_SAVING if schedule.h else 1)
    moving = [hop.change[0][0] for hop in program.channels[program.local_channels :]]
    placed = np.minimum(block.samples[..., moving], 100).sum(axis=(2, 3)).mean()
    per_cell = 10 + 8 * program.local_channels
    order = (0, 1, 0) if schedule.shift else (0, 1)
    moves = order.count(schedule.group[-1]) * len(job.model.space.shape)
    turns = order.count(1 - schedule.group[-1])
    per_step = turns * job.model.cells * per_cell + moves * 12 * placed
    return 1e-9 * (_fixed_cost(job) + job.times[-1] / schedule.h * per_step + 2 * jumps * per_cell)


def _fixed_cost(job: Job) -> float:
    size = len(job.program.channels) * 10 + len(job.times) * len(job.program.slots) * 3
    return 50 + size * job.model.cells
