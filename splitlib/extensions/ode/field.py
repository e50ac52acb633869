"""The compiled model behind the rate equations: its right-hand side, its triggers, its events."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from splitlib.core.compiler import Memory, Value, floats, ints, jit, trace as tr
from splitlib.core.engine.driver import Machine, Run, Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Program
from splitlib.core.engine.timeline import Timeline, Timing
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.crossings import Crossings, Watchlist, Windows
from splitlib.extensions.ode.mean_field import MeanField
from splitlib.extensions.ode.rates import NUDGE, Pattern, Rates, System, Values

TOLERANCE = 1e-8
"""On a step's error, as a share of each value."""
_SMALL = 1e-4
"""A value that is no count is followed relatively down to this size, or to its smaller start."""
ROUNDING = 1e-12
"""A species is not followed below this share of the largest, whose rounding would swamp it."""
_DEGREE, _PRECISION = 7, 2.0**-44
"""A step is searched for crossings as a polynomial of this degree, down to this share of it."""
NODES = (1 - np.cos(np.pi * np.arange(1, _DEGREE) / _DEGREE)) / 2
"""The shares of a step, between its ends, that decide the polynomial."""
_FIT = np.linalg.inv(np.vander(2 * NODES - 1) * (NODES * (NODES - 1))[:, None])
_ROUNDINGS = 8
"""A value that is within so many roundings of a straight line is on it."""


class Task(IntEnum):
    DRIFT, SLOPES, MARK, PULSES, CROSS, BEGIN, WAKE = range(7)


class FieldMemory(Memory):
    def __init__(self, job: Job, pattern: Pattern) -> None:
        program, size = job.program, len(pattern.slots)
        assert program.flow_time is not None
        self.run, self.timing = Run(job, range(1), None, budget=1), Timing(program, 1)
        self.system, self.values = System(pattern, program), Values(pattern, program, 1)
        self.values.state.numbers[: program.n_slots, 0] = job.initial(range(1))[0]
        moving = [*pattern.slots, program.flow_time]
        self.watchlist = (
            Watchlist(job, moving, _DEGREE, _PRECISION, TOLERANCE) if program.watched else None
        )
        self.windows = self.watchlist and Windows(self.watchlist, program, 1)
        self.task, self.times = ints(1), floats(1)
        self.x, self.drift, self.least = floats(size), floats(size), floats(size + 1)
        self.found, self.share = ints(1), floats(1)  # a pulse or a crossing, and where


class Kernel:
    def __init__(self, m: FieldMemory, program: Program) -> None:
        self.m, self.program = m, program
        self.rates = Rates(program, m.system, m.values, m.run.constants)
        with tr.when(m.task[0] < int(Task.CROSS)):
            self.evaluate()
            tr.finish(Status.DONE)
        crossings = None
        if m.watchlist and m.windows:
            crossings = Crossings(program, m.watchlist, m.windows, self.rates.scope)
            with tr.when(self.has(Task.CROSS)):
                m.share[0], found = crossings.search(tr.known(True), m.least)
                m.found[0] = found.to_int()
                crossings.cross(tr.known(True), m.share[0], found, m.least)
                tr.finish(Status.DONE)
        if program.timed:
            self.wake()
        if crossings:
            crossings.begin()
        tr.finish(Status.DONE)

    def has(self, task: Task) -> Value:
        return self.m.task[0] == int(task)

    def evaluate(self) -> None:
        m, state = self.m, self.m.values.state
        state[self.program.flow_time] = m.times[0]
        with tr.span(0, m.system.size) as i:
            state[m.system.slot[i]] = m.x[i]
            m.values.nudge[i], m.drift[i] = NUDGE * (abs(m.x[i]) + m.least[i]), 0.0
        self.rates.fluxes_and_slopes(self.has(Task.SLOPES))
        m.system.drift.add(m.drift, m.values.flux)
        with tr.when(self.has(Task.MARK)):
            self.rates.begin_step()
        with tr.when(self.has(Task.PULSES)):
            m.found[0] = self.rates.hides_a_pulse().to_int()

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

    def __init__(self, job: Job) -> None:
        flow = job.model.flow
        assert isinstance(flow, MeanField)
        self.flow, pattern = flow, Pattern(flow, job.lowering, flow.unknowns)
        self.m, self.size = FieldMemory(job, pattern), len(flow.unknowns)
        super().__init__(job, range(1), self.m.run, jit.bind(Kernel, self.m, job.program))
        self.slots, self.places = self.m.values.state.numbers[:, 0], np.array(pattern.slots, int)
        self.fluxes = self.m.values.flux.numbers[:, 0]
        terms = np.array(pattern.jacobian, int).reshape(-1, 4).T
        self._rows, self._columns, self._slopes, self._weights = terms
        self.multiplies = np.array([key in flow.multiplying for key in flow.unknowns], bool)
        first = abs(self.slots[self.places])
        usual = np.array([1.0 if key in job.model.species else _SMALL for key in flow.unknowns])
        self.least = self.m.least.numbers[: self.size]
        """For each unknown, the size below which errors are taken absolutely."""
        self.least[:] = np.where(first > 0, np.minimum(first, usual), usual)

    def rescale(self, time: float, x: Floats, span: float) -> None:
        """Size a value that starts at zero, and is no count, by its drift or by the others."""
        free = np.array(
            [self.job.model.real_valued.get(key) != 0 for key in self.flow.unknowns], bool
        )
        sizes = np.where(x[: self.size] != 0, self.least, abs(self.drift(time, x)) * span)
        known = free & (sizes > 0)
        sizes = np.where(known, sizes, sizes[known].min(initial=_SMALL))
        counts = np.array([key in self.job.model.species for key in self.flow.unknowns], bool)
        blur = ROUNDING * abs(x[: self.size][counts]).max(initial=0)
        sizes[counts] = np.maximum(sizes[counts], blur)
        self.least[free] = np.minimum(self.least, sizes)[free]

    def _ask(self, task: Task, time: float, x: Floats) -> None:
        m = self.m
        m.task.numbers[0], m.times.numbers[0], m.x.numbers[:] = task, time, x[: self.size]
        self.kernel()

    def drift(self, time: float, x: Floats) -> Floats:
        self._ask(Task.DRIFT, time, x)
        return self.m.drift.numbers.copy()

    def _linearised(self, time: float, x: Floats) -> Floats:
        self._ask(Task.SLOPES, time, x)
        values = self._weights * self.m.values.slope.numbers[self._slopes, 0]
        return np.where(np.isfinite(values), values, 0.0)

    def jacobian(self, time: float, x: Floats) -> Floats:
        places = self._rows * self.size + self._columns
        totals = np.bincount(places, self._linearised(time, x), self.size**2)
        return totals.reshape(self.size, self.size).astype(float, copy=False)

    def sparse_jacobian(self, time: float, x: Floats) -> sparse.coo_array:
        terms = self._linearised(time, x), (self._rows, self._columns)
        return sparse.coo_array(terms, shape=(self.size, self.size))

    def hides_a_pulse(self, times: Sequence[float], before: Floats, after: Floats) -> bool:
        """Whether a step may have passed over one. This leaves the fluxes at the step's end."""
        self._ask(Task.MARK, times[0], before)
        self._ask(Task.PULSES, times[1], after)
        return bool(self.m.found.numbers[0])

    def cross(self, times: Sequence[float], samples: Floats) -> float | None:
        """Take the slots to a step's first crossing, and return its share of the step, if any.

        The `samples` are the unknowns at the step's two ends, and then at the `NODES`.
        """
        m, (start, end), inner = self.m, samples[:, :2].T, samples[:, 2:]
        assert m.windows
        bends = inner - start[:, None] - (end - start)[:, None] * NODES
        bends[abs(bends) <= _ROUNDINGS * np.spacing(abs(inner))] = 0
        curve = m.windows.curve.numbers.reshape(self.size + 1, -1)
        curve[:-1, :2], curve[:-1, 2:], curve[-1, :2] = samples[:, :2], bends @ _FIT.T, times
        m.task.numbers[0] = Task.CROSS
        self.kernel()
        return float(m.share.numbers[0]) if m.found.numbers[0] else None

    def wake(self, time: float, x: Floats | None = None) -> list[str]:
        """Execute the events that are due, at the start if there is no `x`. Return their names."""
        m, job = self.m, self.job
        executed = m.timing.agenda.oldest.numbers[:, 0]
        before = executed.copy()
        m.task.numbers[0], m.timing.woke.numbers[0] = Task.BEGIN if x is None else Task.WAKE, 1
        if x is not None:
            self.slots[self.places] = x
        self.slots[job.program.flow_time] = time
        if job.program.timed:
            self.slots[job.program.time_slot] = time
        self.go(ignore)
        return np.repeat(list(job.model.events), executed - before).tolist()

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
