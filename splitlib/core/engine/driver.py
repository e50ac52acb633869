"""What all kernels share: the memory of a run, and the loop that calls a kernel until it ends."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from splitlib.core.checks import MAX_COUNT
from splitlib.core.compiler import Argument, Array, Memory, Value, floats, holding, ints
from splitlib.core.engine import failures
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Block, Job, Tick
from splitlib.core.engine.ledger import Ledger
from splitlib.core.results import overruled

MAX_PENDING = 64
"""How many executions of one event may wait at once, if each keeps the values of its trigger."""
_STALLED = 0.005
"""If a larger share of the waits rounds to nothing, the clock is too coarse for them. Below it, a
count is biased by under 10⁻⁵ of itself."""


class Status(IntEnum):
    """What a kernel returns. It pauses every few milliseconds, which lets Python see Ctrl-C."""

    DONE = 0
    PAUSED = 1
    INVALID = 2  # a rate is negative, infinite or NaN
    BAD_ASSIGNMENT = 3
    CROWDED = 4  # an event has over MAX_PENDING executions waiting
    OVERDRAWN = 5  # against all odds, a batch of firings has made a count negative


class Run(Memory):
    """A job on one block of paths. Arrays by path count from the block's first."""

    def __init__(self, job: Job, paths: range, budget: int) -> None:
        """The `budget` is the work between two pauses, in the kernel's own unit."""
        constants, initial, n = job.constants(paths), job.initial(paths), len(paths)
        self.seed = Argument(job.seed)
        self.first_path, self.n_paths = Argument(paths.start), Argument(n)
        self.cells = Argument(job.model.cells)  # 1 in a well-mixed model
        self.slots = Argument(job.program.n_slots)  # in each cell
        self.h, self.lead = Argument(job.schedule.h), Argument(job.schedule.lead)
        self.start = Argument(job.start)
        self.clocks = holding(job.schedule.clocks(job.start))
        self.rows = holding(job.lowering.rows)  # of the tables
        self.cap = Argument(float(MAX_COUNT + 1 if job.cap is None else job.cap))
        self.budget = Argument(min(budget, max(job.max_events, 1000)) + 1)
        self.constants = holding(constants)  # by path, or one row for all
        self.constants_stride = Argument(constants[0].size if len(constants) > 1 else 0)
        self.initial = holding(initial)  # by cell and slot; likewise for each path or for all
        self.initial_stride = Argument(initial[0].size if len(initial) > 1 else 0)
        self.n_times = Argument(len(job.times))
        self.times = holding(np.append(job.times, np.inf))
        self.samples = holding(np.empty((n, len(job.times), *job.state_shape)))
        self.events = ints(n)  # how many each path has had
        self.hops = ints(n)  # how many of those are hops, which cannot explode
        self.peak = floats(n)  # each path's highest count, before the cap
        self.overruled = ints(len(job.program.channels))  # not 0 if it would make a count negative
        self.stalls = ints(len(job.program.channels))  # its firings that did not move the clock
        self.finished = ints(1)  # how many paths are done
        self.path = ints(1)  # the number of the present one, if they are run one at a time
        self.culprit = ints(3)  # the path, the event and the slot that stopped the kernel
        self.assigned = floats(1)  # the value of a bad assignment
        self.ledger = Ledger(job.weights, n) if job.weights else None

    def constants_of(self, path: Value) -> Array:
        """Return the constants of a path, which is counted from the block's first."""
        return self.constants.at(path * self.constants_stride)

    def initial_of(self, path: Value) -> Array:
        return self.initial.at(path * self.initial_stride)


def drive(
    job: Job,
    paths: range,
    run: Run,
    kernel: Callable[[], int],
    survey: Callable[[], list[Position]],
    tick: Tick,
) -> Block:
    """Call `kernel` until the paths are done. `survey` tells where those under way have got to."""
    pauses = 0
    while (status := kernel()) == Status.PAUSED:
        positions, pauses = survey(), pauses + 1
        busiest = max(positions, key=lambda at: at.events, default=None)
        if busiest and busiest.events > job.max_events:
            raise failures.too_many_events(job, busiest)
        if busiest and busiest.state[: job.program.n_species].max() > MAX_COUNT:
            raise failures.too_large(job, busiest.path)
        if busiest and pauses.bit_count() == 1:  # ever more rarely, since it takes a moment
            failures.check_for_a_pole(job, busiest)
        elapsed = sum(at.time - job.start for at in positions)
        tick(run.finished.numbers[0] + elapsed / (job.times[-1] - job.start or 1))
    if status == Status.DONE:
        return _block(job, paths, run)
    if status == Status.INVALID:
        at = next(at for at in survey() if failures.is_invalid(at.rates).any())
        raise failures.invalid_rate(job, at)
    path, event, slot = run.culprit.numbers
    at = next(at for at in survey() if at.path == path)
    if status == Status.OVERDRAWN:
        raise failures.overdrawn(job, at)
    if status == Status.CROWDED:
        raise failures.crowded(job, at, event, MAX_PENDING)
    raise failures.bad_assignment(job, at, event, slot, run.assigned.numbers[0])


def _block(job: Job, paths: range, run: Run) -> Block:
    """Collect and check what a finished kernel has left."""
    limited, peak = run.events.numbers - run.hops.numbers, run.peak.numbers
    if limited.max() > job.max_events:
        raise failures.too_many_events(job, paths[limited.argmax()])
    if peak.max() > MAX_COUNT:
        raise failures.too_large(job, paths[peak.argmax()])
    counts = run.initial.numbers[..., : job.program.n_species]
    at_first = counts.reshape(len(counts), -1).max(axis=1)
    capped = np.maximum(peak, at_first) >= (np.inf if job.cap is None else job.cap)
    sums = None
    if run.ledger and job.weights:
        sums = run.ledger.sums.numbers[..., : job.weights.values.shape[2]]
    return Block(
        run.samples.numbers, run.events.numbers, capped, _warnings(job, run), martingales=sums
    )


def _warnings(job: Job, run: Run) -> set[str]:
    names, stalls = list(job.model.reactions), run.stalls.numbers
    found = {overruled(names[r]) for r in np.flatnonzero(run.overruled.numbers)}
    if stalls.sum() > _STALLED * run.events.numbers.sum():
        # A burst that is over in an instant does no harm, but a whole run of such waits does.
        reaction, end = names[stalls.argmax()], job.times[-1]
        if run.events.numbers.max() * np.spacing(end) > _STALLED * (end - job.start):
            raise failures.coarse_clock(job, reaction)
        found.add(failures.rounded_waits(reaction))
    return found
