"""Pick a compiled engine for a job. The lanes and the queue give the same paths."""

from splitlib.core.engine.costs import lanes_are_cheaper
from splitlib.core.engine.driver import Machine
from splitlib.core.engine.job import Engine, Job, Rows
from splitlib.core.engine.lanes import LaneMachine
from splitlib.core.engine.queue import QueueMachine
from splitlib.core.engine.sizes import width


def compiled_engine(job: Job) -> Engine:
    """Return the method's own engine, which checks that it suits the job, or else the exact one."""
    method = job.schedule.method
    if own := method.engine(job) if method else None:
        return own
    if not job.schedule.coupled:
        return job.model.fast_engine(job)
    lanes = width(job.program)
    return Engine(exact_machine, lanes if pick(job, lanes) is LaneMachine else 1)


def pick(job: Job, paths: int) -> type[LaneMachine | QueueMachine]:
    return LaneMachine if lanes_are_cheaper(job, paths) else QueueMachine


def exact_machine(job: Job, paths: range, rows: Rows) -> Machine:
    """Prepare exact paths, or those of a split into exact groups."""
    return pick(job, len(paths))(job, paths, rows)
