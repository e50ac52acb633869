"""Pick the faster engine. Both give the same paths, so the choice affects only the time taken."""

from splitlib.engine import lanes, queue
from splitlib.engine.job import Block, Job, Tick

_QUEUE_NS = 70
"""The rough cost of an event in the queue engine, on the scale of `lanes_ns` below."""


def run(job: Job, paths: range, tick: Tick) -> Block:
    program = job.program
    lanes_ns = 3 + len(program.channels) + program.size / 10
    idle = max(1, lanes.width(program) / len(paths))
    return (lanes if lanes_ns * idle < _QUEUE_NS else queue).run(job, paths, tick)
