"""Pick an engine, and count its work. The lanes and the queue give the same paths.

Work is counted and not timed, so that a seed decides it. Its unit is a second on the CPU of our
benchmarks, and the weights, in nanoseconds, are good to a factor of about 2.
"""

from dataclasses import replace
from types import ModuleType

from splitlib.core.engine import lanes, queue
from splitlib.core.engine.job import Block, Engine, Job, Tick

COUPLED_SAVING = 0.9
"""A split into two exact groups has all the events of the exact run, and a little more to do."""


def engine_for(job: Job) -> Engine:
    """Return the method's own engine, which checks that it suits the job, or else the exact one."""
    method = job.schedule.method
    if own := method.engine(job) if method else None:
        return own
    if not job.schedule.coupled:
        return job.model.fast_engine(job)
    width = lanes.width(job.program)
    return Engine(run, width if pick(job, width) is lanes else 1)


def pick(job: Job, paths: int) -> ModuleType:
    if job.model.cell_dims:
        return queue
    if job.weights:
        return lanes
    return min(queue, lanes, key=lambda engine: engine.event_cost(job, paths))


def run(job: Job, paths: range, tick: Tick) -> Block:
    """Run exact paths, or those of a split into two exact groups."""
    block = pick(job, len(paths)).run(job, paths, tick)
    work = len(paths) * exact_work(job, block.events.mean())
    return replace(block, work=work / (COUPLED_SAVING if job.schedule.h else 1))


def exact_work(job: Job, events: float) -> float:
    """Return the work of an exact path with this many events, among many others."""
    return fixed_work(job) + 1e-9 * events * pick(job, 1024).event_cost(job, 1024)


def fixed_work(job: Job) -> float:
    """Return the work of starting a path, of sampling it, and of its ledger."""
    size = len(job.program.channels) * 10 + len(job.times) * job.program.n_slots * 3
    ledger = job.weights.work(*job.weights.values.shape) if job.weights else 0
    return 1e-9 * (50 + size * job.model.cells) + ledger
