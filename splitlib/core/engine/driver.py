"""What all kernels share: the memory of a run, and the loop that calls a kernel until it ends."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.checks import MAX_COUNT
from splitlib.core.compiler import Argument, Array, Memory, Value, floats, holding, ints
from splitlib.core.engine import failures
from splitlib.core.engine.failures import Position
from splitlib.core.engine.integral import Integrals
from splitlib.core.engine.job import Block, Job, Rows, SimulationError, Tally, Tick
from splitlib.core.engine.ledger import Ledger
from splitlib.core.engine.program import Program
from splitlib.core.engine.rounding import FAST, RACING, TIMED, Notes
from splitlib.core.engine.state import Saved
from splitlib.core.results import overruled

MAX_PENDING = 64
"""How many executions of one event may wait at once, if each keeps the values of its trigger."""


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

    def __init__(self, job: Job, paths: range, rows: Rows, budget: int) -> None:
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
        self.peak = floats(n)  # each path's highest count after a jump, before the cap
        self.overruled = ints(len(job.program.channels))  # not 0 if it would make a count negative
        self.rounding = Notes(job)
        self.finished = ints(1)  # how many paths are done
        self.path = ints(1)  # the number of the present one, if they are run one at a time
        self.culprit = ints(3)  # the path, the event and the slot that stopped the kernel
        self.assigned = floats(1)  # the value of a bad assignment
        self.integrals = Integrals(job.program)
        self.ledger = Ledger(job.weights, n) if job.weights else None
        self.groups = job.schedule.groups
        self.state = None if rows is None else holding(rows)

    def constants_of(self, path: Value) -> Array:
        """Return the constants of a path, which is counted from the block's first."""
        return self.constants.at(path * self.constants_stride)

    def initial_of(self, path: Value) -> Array:
        return self.initial.at(path * self.initial_stride)

    def saved(self, path: Value, program: Program, cells: Value | int = 1) -> Saved:
        assert self.state
        return Saved(self.state, path, program, self.groups, cells)


class Machine(ABC):
    """A kernel with its memory. With the rows of a `State`, it can be run on again and again."""

    fixed_work: float
    """Of starting and sampling the paths."""
    event_work: float
    logs_jumps = False

    def __init__(self, job: Job, paths: range, run: Run, kernel: Callable[[], int]) -> None:
        self.job, self.paths, self.run, self.kernel = job, paths, run, kernel
        self._since, self._events_before = job.start, 0

    @abstractmethod
    def survey(self) -> list[Position]:
        """Say where the paths under way have got to."""

    def work(self, events: int) -> float:
        """Count the other work of a run that had so many events."""
        return events * self.event_work

    def aim(self, since: float, time: float, events_before: int) -> None:
        """Prepare to take the stored paths on to `time`. They have had so many events."""
        self.run.times.numbers[0], self.run.finished.numbers[0] = time, 0
        self._since, self._events_before = since, events_before
        if self.run.groups > 1:
            self.run.clocks.numbers[:] = self.job.schedule.clocks(since)

    def adopt(self, job: Job) -> None:
        """Take on an exact job or a split, which differs only in its seed and its shared values."""
        self.job, run, notes = job, self.run, self.run.rounding
        run.seed.cell.value = job.seed
        run.constants.numbers[:] = job.constants(self.paths)
        run.initial.numbers[:] = job.initial(self.paths)
        for found in run.overruled, notes.flags, notes.misplaced, notes.worst:
            found.numbers.fill(0)

    @property
    def end(self) -> float:
        return float(self.run.times.numbers[-2])

    def go(self, tick: Tick) -> Block:
        """Call the kernel until the paths are done."""
        try:
            self._finish(tick)
        except SimulationError as error:
            error.runaways = self._runaways()
            raise
        job, run = self.job, self.run
        events, peak = run.events.numbers, run.peak.numbers
        sums = None
        if run.ledger and job.weights:
            sums = run.ledger.sums.numbers[..., : job.weights.values.shape[2]]
        new = int(events.sum()) - self._events_before
        work = self.work(new) + (0 if run.state else self.fixed_work)
        flagged = run.overruled.numbers.nonzero()[0].tolist()
        warnings = frozenset(overruled(list(job.model.reactions)[r]) for r in flagged)
        tally = Tally(new, work=work, warnings=warnings)
        return Block(run.samples.numbers, events, peak, tally, sums)

    def counted(self) -> NDArray[Any]:
        """Return what counts towards `max_events`, for each path that is done."""
        events = self.run.events.numbers
        return events - self.run.hops.numbers if self.job.model.hops else events

    def _finish(self, tick: Tick) -> None:
        pauses = 0
        while (status := self.kernel()) == Status.PAUSED:
            pauses += 1
            tick(self._check_progress(closely=pauses.bit_count() == 1))
        if status != Status.DONE:
            raise self._failure(status)
        peak, counted = self.run.peak.numbers, self.counted()
        if peak[worst := peak.argmax()] > MAX_COUNT:
            raise failures.too_large(self.job, self.paths[worst])
        if counted[worst := counted.argmax()] > self.job.max_events:
            self._check_rounding(TIMED)
            raise failures.too_many_events(self.job, self.paths[worst])
        self._check_rounding(FAST | TIMED)

    def _runaways(self) -> list[int]:
        """Return the paths that are known to have too many events, or too large a count."""
        limit, species = self.job.max_events, self.job.program.n_species
        done = np.flatnonzero((self.counted() > limit) | (self.run.peak.numbers > MAX_COUNT))
        return [self.paths[i] for i in done] + [
            at.path
            for at in self.survey()
            if at.events > limit or at.state[:species].max(initial=0) > MAX_COUNT
        ]

    def _check_rounding(self, flags: int) -> None:
        """Judge the notes if they have one of some `flags`. An explosion is also `FAST`."""
        noted = self.run.rounding.flags.numbers
        if np.count_nonzero(noted) and (noted & flags).any():
            shows_order = self.logs_jumps or self.job.cap is not None
            self.run.rounding.check(self.job, self.paths, self.end, shows_order)

    def _check_progress(self, closely: bool) -> float:
        """Raise if a path has run away. Return how many paths are done, with fractions."""
        job, positions = self.job, self.survey()
        if busiest := max(positions, key=lambda at: at.events, default=None):
            if busiest.state[: job.program.n_species].max(initial=0) > MAX_COUNT:
                raise failures.too_large(job, busiest.path)
            if closely:  # which is ever more rarely, since it takes a moment
                failures.check_for_a_pole(job, busiest, self.end)
                self._check_rounding(RACING | TIMED)
            if busiest.events > job.max_events:
                raise failures.too_many_events(job, busiest)
        elapsed = sum(at.time - self._since for at in positions)
        return self.run.finished.numbers[0] + elapsed / (self.end - self._since or 1)

    def _failure(self, status: int) -> SimulationError:
        job, positions = self.job, self.survey()
        if status == Status.INVALID:
            at = next(at for at in positions if failures.is_invalid(at.rates).any())
            return failures.invalid_rate(job, at)
        number, event, slot = self.run.culprit.numbers
        at = next(at for at in positions if at.number == number)
        if status == Status.OVERDRAWN:
            return failures.overdrawn(job, at)
        if status == Status.CROWDED:
            return failures.crowded(job, at, event, MAX_PENDING)
        return failures.bad_assignment(job, at, event, slot, self.run.assigned.numbers[0])
