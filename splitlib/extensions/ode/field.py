"""The compiled model behind the rate equations: its right-hand side, its triggers, its events."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from splitlib.core.compiler import Memory, Value, floats, ints, jit, trace as tr
from splitlib.core.engine.driver import Machine, Run, Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job, SimulationError, once
from splitlib.core.engine.program import Program
from splitlib.core.engine.timeline import Timeline, Timing
from splitlib.core.network import Expr
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.barriers import Barriers, Passage
from splitlib.extensions.ode.crossings import Crossings, Watchlist
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.mean_field import MeanField
from splitlib.extensions.ode.rates import Rates, System, Values
from splitlib.extensions.ode.watches import SLOTS

TOLERANCE = 1e-8
"""On a step's error, as a share of each value."""
_SMALL = 1e-4
"""A value that is no count is followed relatively down to this size, or to its smaller start."""
_DEGREE, _PRECISION = 7, 2.0**-44
"""A step is searched for crossings as a polynomial of this degree, down to this share of it."""
NODES = (1 - np.cos(np.pi * np.arange(1, _DEGREE) / _DEGREE)) / 2
"""The shares of a step, between its ends, that decide the polynomial."""
_FIT = np.linalg.inv(np.vander(2 * NODES - 1) * (NODES * (NODES - 1))[:, None])
_ROUNDINGS = 8
"""A value that is within so many roundings of a straight line is on it."""


def failure(cause: str, time: float, more: str = "") -> SimulationError:
    error = SimulationError(f"{cause} at time {time:.10g}{more}")
    error.cause, error.time = cause, time
    return error


class Task(IntEnum):
    DRIFT, SLOPES, INSPECT, CROSS, BEGIN, WAKE = range(6)


class Switch(NamedTuple):
    """The tests that turn at a crossing. Each array has a row for before it, and one for after."""

    tests: list[Expr]
    drifts: Floats
    fluxes: Floats
    was_sliding: bool
    """Whether some value rested on a ramp."""


class Inspection(NamedTuple):
    hides_a_pulse: bool
    is_barred: bool
    drift: Floats


class FieldMemory(Memory):
    def __init__(self, job: Job) -> None:
        program, self.system = job.program, once(System, job.model)
        self.run, self.timing = Run(job, range(1), None, budget=1), Timing(program, 1)
        self.values = Values(self.system, program, 1)
        self.values.state.numbers[: program.n_slots, 0] = job.initial(range(1))[0]
        self.watchlist = Watchlist(job, _DEGREE, 1) if program.watched else None
        self.barriers = Barriers(job, 1) if flow_of(job.model).gaps else None
        self.size = len(self.system.slot.numbers)  # of the unknowns, with the time after them
        self.task, self.x, self.drift = ints(1), floats(self.size), floats(self.size)
        self.found, self.share = ints(1), floats(1)  # a pulse or a crossing, and where
        self.length, self.barred = floats(1), ints(1)  # of a step that is inspected


class Kernel:
    def __init__(self, m: FieldMemory, program: Program) -> None:
        self.m, self.program = m, program
        self.rates = Rates(program, m.system, m.values, m.run.constants)
        with tr.when(m.task[0] < int(Task.CROSS)):
            self.evaluate()
            tr.finish(Status.DONE)
        if crossings := m.watchlist and Crossings(self.rates, m.watchlist, _PRECISION, TOLERANCE):
            with tr.when(self.has(Task.CROSS)):
                m.share[0], found = crossings.search(tr.known(True))
                m.found[0] = found.to_int()
                crossings.cross(tr.known(True), m.share[0])
                tr.finish(Status.DONE)
        if program.timed:
            self.wake()
        if crossings:
            crossings.begin()
        tr.finish(Status.DONE)

    def has(self, task: Task) -> Value:
        return self.m.task[0] == int(task)

    def evaluate(self) -> None:
        m = self.m
        with tr.span(0, m.size) as i:
            m.values.state[m.system.slot[i]], m.drift[i] = m.x[i], 0.0
        self.rates.fluxes_and_slopes(self.has(Task.SLOPES))
        m.system.drift.add(m.drift, m.values.flux)
        with tr.when(self.has(Task.INSPECT)):
            m.found[0] = self.rates.hides_a_pulse().to_int()
            if m.barriers:
                passage = Passage(self.rates, m.barriers, m.length[0])
                m.barred[0] = passage.is_barred(tr.known(True)).to_int()

    def wake(self) -> None:
        m, run, scope = self.m, self.m.run, self.rates.scope
        events = Events(self.program, run, m.timing.agenda, scope, run.path, run.events, run.peak)
        timeline = Timeline(m.timing, events)
        with tr.when(self.has(Task.BEGIN)):
            timeline.reset(tr.known(True))
            m.task[0] = int(Task.WAKE)  # since it may pause, and come back
        timeline.wake(lambda: None)


class Field(Machine):
    """One deterministic path. Its slots hold all but the unknowns `x`, which the solver keeps."""

    fixed_work = 0.0

    def __init__(self, job: Job, least: Floats | None = None) -> None:
        assert isinstance(job.model.flow, MeanField)
        self.flow, self.m = flow, m = job.model.flow, FieldMemory(job)
        super().__init__(job, range(1), m.run, jit.bind(Kernel, m, job.program))
        self.size, self.places = len(flow.unknowns), m.system.slot.numbers[:-1]
        self.slots, self.fluxes = m.values.state.numbers[:, 0], m.values.flux.numbers[:, 0]
        self.is_species = m.system.is_species.numbers[:-1] != 0
        first, usual = abs(self.slots[self.places]), np.where(self.is_species, 1.0, _SMALL)
        self.least = m.values.least.numbers[:-1, 0]
        """For each unknown, the size below which errors are taken absolutely."""
        self.least[:] = (
            np.where(first > 0, np.minimum(first, usual), usual) if least is None else least
        )

    def _ask(self, task: Task, time: float, x: Floats) -> None:
        m = self.m
        m.task.numbers[0], m.x.numbers[:-1], m.x.numbers[-1] = task, x[: self.size], time
        self.kernel()

    def drift(self, time: float, x: Floats) -> Floats:
        self._ask(Task.DRIFT, time, x)
        return self.m.drift.numbers[:-1].copy()

    def _linearised(self, time: float, x: Floats) -> Floats:
        self._ask(Task.SLOPES, time, x)
        terms = self.m.system.jacobian
        values = terms.weight.numbers * self.m.values.slope.numbers[terms.source.numbers, 0]
        return np.where(np.isfinite(values), values, 0.0)

    def jacobian(self, time: float, x: Floats) -> Floats:
        """It has a last row and column for any clock."""
        cells, size = self.m.system.jacobian.target.numbers, self.m.system.size
        totals = np.bincount(cells, self._linearised(time, x), size**2)
        return totals.reshape(size, size).astype(float, copy=False)

    def sparse_jacobian(self, time: float, x: Floats) -> sparse.coo_array:
        rows, columns = np.divmod(self.m.system.jacobian.target.numbers, self.m.system.size)
        kept = columns < self.size  # which leaves out any clock
        terms = self._linearised(time, x)[kept], (rows[kept], columns[kept])
        return sparse.coo_array(terms, shape=(self.size, self.size))

    def inspect(self, time: float, length: float, before: Floats, after: Floats) -> Inspection:
        """Look for what a step up to `time` has passed over. This leaves the fluxes at its end."""
        m, start = self.m, self.m.values.start.numbers
        start[:-1, 0], start[-1] = before[: self.size], time - length
        m.length.numbers[0] = length
        self._ask(Task.INSPECT, time, after)
        if m.barriers and m.barriers.too_sharp.numbers[0] >= 0:
            cause, advice = m.barriers.problem(self.flow, 0)
            raise failure(cause, time - length, advice)
        drift = m.drift.numbers[:-1].copy()
        return Inspection(bool(m.found.numbers[0]), bool(m.barred.numbers[0]), drift)

    def cross(self, times: Sequence[float], samples: Floats) -> float | None:
        """Take the slots to a step's first crossing, and return its time, if there is one.

        The `samples` are the unknowns at the step's two ends, and then at the `NODES`.
        """
        m, (start, end), inner = self.m, samples[:, :2].T, samples[:, 2:]
        assert m.watchlist
        bends = inner - start[:, None] - (end - start)[:, None] * NODES
        bends[abs(bends) <= _ROUNDINGS * np.spacing(abs(inner))] = 0
        curve = m.watchlist.windows.curve.numbers[..., 0]
        curve[:-1, :2], curve[:-1, 2:], curve[-1, :2] = samples[:, :2], bends @ _FIT.T, times
        m.task.numbers[0] = Task.CROSS
        self.kernel()
        time = times[0] + float(m.share.numbers[0]) * (times[1] - times[0])
        return min(time, times[1]) if m.found.numbers[0] else None

    def check_finite(self, part: slice, time: float) -> None:
        values = self.fluxes[part]
        for j in np.flatnonzero(~np.isfinite(values)):
            raise failure(self.flow.fluxes[part][j].problem(abs(values[j])), time)

    def stuck(self, time: float, y: Floats) -> SimulationError:
        """Return the error for a solver that cannot go on, which blames the fastest unknown."""
        pace = abs(self.drift(time, y)) / (abs(y[: self.size]) + self.least)
        i = int(np.nan_to_num(pace, nan=np.inf).argmax())
        return failure(
            f"the rate equation of {self.flow.unknowns[i]!r} could not be followed",
            time,
            f", where it is {y[i]:.6g}. It may grow without bound there, leave the domain of "
            "a function, or have a rate that switches back and forth",
        )

    def switch(self, slots: Floats, time: float, x: Floats) -> Switch:
        """Compare the present slots with those from before a crossing."""
        now, drifts, fluxes = self.slots.copy(), [], []
        for each in slots, now:
            self.slots[:] = each
            drifts.append(self.drift(time, x))
            fluxes.append(self.fluxes[: self.flow.moving_fluxes].copy())
        own = [self.job.slots[key] for key in self.flow.watches.slots]
        sides, _, ramps, _ = np.reshape(own, (-1, len(SLOTS))).T
        turned = compress(self.flow.watches.numbers, slots[sides] != now[sides])
        tests = [watch.test for watch in turned]
        return Switch(tests, np.array(drifts), np.array(fluxes), any(slots[ramps]))

    def wake(self, time: float, x: Floats | None = None) -> list[str]:
        """Execute the events that are due, at the start if there is no `x`. Return their names."""
        m, job = self.m, self.job
        executed = m.timing.agenda.oldest.numbers[:, 0]
        before = executed.copy()
        m.task.numbers[0], m.timing.woke.numbers[0] = Task.BEGIN if x is None else Task.WAKE, 1
        x = self.slots[self.places] if x is None else x
        self.slots[: job.program.n_slots] = self.slots_at(time, x)
        self.go(ignore)
        return np.repeat(list(job.model.events), executed - before).tolist()

    def slots_at(self, time: float, x: Floats) -> Floats:
        """Return the model's slots as they would be at a time, with these unknowns."""
        program = self.job.program
        slots = self.slots[: program.n_slots].copy()
        slots[self.places], slots[program.flow_time] = x[: self.size], time
        if program.timed:
            slots[program.time_slot] = time
        return slots

    def values(self, slots: Floats) -> dict[str, Any]:
        """Return what the model's own formulas are evaluated on."""
        return {**self.job.model.parameters, **dict(zip(self.job.slots, slots, strict=False))}

    @property
    def alarm(self) -> float:
        return float(self.m.timing.alarm.numbers[0])

    def survey(self) -> list[Position]:
        time = float(self.slots[self.job.program.time_slot])
        return [Position(0, 0, time, self.run.events.numbers[0], self.slots, np.empty(0))]

    def work(self, events: int) -> float:
        return 0.0
