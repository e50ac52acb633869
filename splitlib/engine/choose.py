"""Pick the faster engine. Both give the same paths, so the choice affects only the time taken."""

from types import ModuleType

from splitlib.engine import lanes, queue
from splitlib.engine.job import Block, Job, Tick

_QUEUE_NS = 70
"""The rough cost of an event in the queue engine, on the scale of `lanes_ns` below."""


def pick(job: Job, paths: int) -> ModuleType:
    program = job.program
    if program.timed or job.model.space:
        return queue
    lanes_ns = 3 + 0.7 * len(program.channels) + program.size / 10
    idle = max(1, lanes.LANES / paths)
    return lanes if lanes_ns * idle < _QUEUE_NS else queue


def granule(job: Job) -> int:
    """Return the multiple of paths that the job's engine likes in a block."""
    return lanes.LANES if pick(job, lanes.LANES) is lanes else 1


def run(job: Job, paths: range, tick: Tick) -> Block:
    return pick(job, len(paths)).run(job, paths, tick)
