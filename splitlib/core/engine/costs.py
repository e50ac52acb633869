"""What exact paths cost on each engine.

Work is counted and not timed, so that a seed decides it. Its unit is a second on the CPU of our
benchmarks, and the weights, in nanoseconds, are good to a factor of about 2.
"""

from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Program
from splitlib.core.engine.sizes import UNROLLED, WIDTH, fits_in_a_row, width
from splitlib.core.engine.tables import tables_of

COUPLED_SAVING = 0.9
"""A split into exact groups has all the events of the exact run, and a little more to do."""
MANY = 1024
"""Enough paths to fill all the lanes."""


def in_lanes(job: Job, paths: int) -> float:
    """Return the rough nanoseconds of an event. For many paths it is the same on every CPU."""
    program = job.program
    channels, lanes = len(program.channels), width(program, paths)
    if channels <= UNROLLED:
        cost = 3 + channels * (0.4 + _terms(program) / 15)
    else:
        updated = min(channels, WIDTH * tables_of(program).reach)
        cost = 12 + 0.15 * channels + updated * (0.25 + _terms(program) / 30)
    return (cost + 2 * bool(job.weights)) * max(1, lanes / paths)


def in_a_queue(job: Job) -> float:
    program, in_space = job.program, bool(job.model.cell_dims)
    if not in_space and fits_in_a_row(program):
        return 22 + program.size / 4
    cost = 30 + tables_of(program).reach * (5 + _terms(program))
    return 2 * cost if in_space else cost


def _terms(program: Program) -> float:
    return program.size / max(len(program.channels), 1)


def lanes_are_cheaper(job: Job, paths: int) -> bool:
    """Only the queue has space, and only the lanes have a ledger."""
    if job.model.cell_dims:
        return False
    return bool(job.weights) or in_lanes(job, paths) < in_a_queue(job)


def event_work(job: Job) -> float:
    """Return the work of an event on an exact path, among many others."""
    return 1e-9 * (in_lanes(job, MANY) if lanes_are_cheaper(job, MANY) else in_a_queue(job))


def exact_work(job: Job, events: float) -> float:
    return fixed_work(job) + events * event_work(job)


def fixed_work(job: Job) -> float:
    """Return the work of starting a path, of sampling it, and of its ledger."""
    size = len(job.program.channels) * 10 + len(job.times) * job.program.n_slots * 3
    ledger = job.weights.work(*job.weights.values.shape) if job.weights else 0
    return 1e-9 * (50 + size * job.model.cells) + ledger


def block_work(job: Job, paths: int) -> tuple[float, float]:
    """Return the work of a block of exact or split paths: what is fixed, and that of an event."""
    saving = COUPLED_SAVING if job.schedule.h else 1
    return paths * fixed_work(job) / saving, event_work(job) / saving
