"""Pick an engine. The lanes and the queue give the same paths, so either will do."""

from collections.abc import Callable
from functools import partial
from types import ModuleType

from splitlib.engine import lanes, leap, queue
from splitlib.engine.cache import once
from splitlib.engine.job import Block, Job, Tick
from splitlib.engine.tables import Tables

Engine = Callable[[Job, range, Tick], Block]


def costs(job: Job, paths: int) -> dict[ModuleType, float]:
    """Return each engine's rough cost of an event: nanoseconds, on the CPU of our benchmarks."""
    program, reach = job.program, once(Tables, job.model).reach
    channels, terms = len(program.channels), program.size / max(len(program.channels), 1)
    one_at_a_time = 22 + program.size / 4 if queue.in_a_row(job) else 30 + reach * (5 + terms)
    if job.model.cell_dims:
        return {queue: 2 * one_at_a_time}
    width = lanes.width(program, paths)
    if channels <= lanes.UNROLLED:
        side_by_side = 3 + channels * (0.4 + terms / 15)
    else:
        side_by_side = 12 + 0.15 * channels + min(channels, width * reach) * (0.25 + terms / 30)
    return {queue: one_at_a_time, lanes: side_by_side * max(1, width / paths)}


def pick(job: Job, paths: int) -> ModuleType:
    cost = costs(job, paths)
    return min(cost, key=cost.__getitem__)


def granule(job: Job) -> int:
    """Return the multiple of paths that the job's engine likes in a block."""
    if job.schedule.leaps:
        return leap.memory.WIDTH
    width = lanes.width(job.program)
    return width if pick(job, width) is lanes else 1


def engine_for(job: Job) -> Engine:
    """Return the function that runs blocks of a job, having checked that it suits the job."""
    if job.schedule.leaps:
        leap.output_steps(job)
        return leap.run
    if not job.schedule.coupled:
        from splitlib.engine import fast_split  # needs scipy, which is slow to import

        return partial(fast_split.run, fast_split.plan(job))
    return run


def run(job: Job, paths: range, tick: Tick) -> Block:
    """Run exact paths, or those of a split into two exact groups."""
    return pick(job, len(paths)).run(job, paths, tick)
