"""Pick a compiled engine for a job. The lanes and the queue give the same paths."""

from functools import singledispatch

from splitlib.core.engine.costs import lanes_are_cheaper
from splitlib.core.engine.driver import Machine
from splitlib.core.engine.job import Engine, Job, Rows
from splitlib.core.engine.lanes import LaneMachine
from splitlib.core.engine.queue import QueueMachine
from splitlib.core.engine.sizes import width


@singledispatch
def own_engine(method_or_model: object, job: Job) -> Engine | None:
    """Return the engine that an extension has registered for a kind of method or model."""
    return None


def compiled_engine(job: Job) -> Engine:
    """Return an extension's engine, which checks that it suits the job, or else the exact one."""
    if own := own_engine(job.schedule.method, job) or own_engine(job.model, job):
        return own
    if not job.schedule.coupled:
        raise ValueError(
            'coupled=False needs Leap, or a spatial model, Lie or Strang(["diffusion"]) and h > 0'
        )
    if job.visits_switches:
        job.check_steps()
    lanes = width(job.program)
    return Engine(exact_machine, lanes if pick(job, lanes) is LaneMachine else 1)


def pick(job: Job, paths: int) -> type[LaneMachine | QueueMachine]:
    return LaneMachine if lanes_are_cheaper(job, paths) else QueueMachine


def exact_machine(job: Job, paths: range, rows: Rows) -> Machine:
    """Prepare exact paths, or those of a split into exact groups."""
    return pick(job, len(paths))(job, paths, rows)
