"""The compiled model behind the rate equations: its right-hand side, its triggers, its events."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from splitlib.core.compiler import Memory, floats, ints, jit, trace as tr
from splitlib.core.engine.driver import Machine, Run, Status
from splitlib.core.engine.events import Events
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Program
from splitlib.core.engine.timeline import Timeline, Timing
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.mean_field import MeanField
from splitlib.extensions.ode.rates import NUDGE, Pattern, Rates, System, Values

_SMALL = 1e-4
"""A value that is no count is followed relatively down to this size, or to its smaller start."""
_ROUNDING = 1e-12
"""A species is not followed below this share of the largest, whose rounding would swamp it."""


class Task(IntEnum):
    DRIFT, SLOPES, LOOK, MARK, BEGIN, WAKE = range(6)


class Seen(NamedTuple):
    turned: bool
    """Whether some trigger has."""
    switches: bytes
    hidden: bool
    """Whether a pulse may have been passed over, since `begin_step`."""


class FieldMemory(Memory):
    def __init__(self, job: Job, pattern: Pattern) -> None:
        self.run, self.timing = Run(job, range(1), None, budget=1), Timing(job.program, 1)
        self.system, self.values = System(pattern, job.program), Values(pattern, job.program, 1)
        self.values.state.numbers[: job.program.n_slots, 0] = job.initial(range(1))[0]
        size = len(pattern.slots)
        self.task, self.times = ints(1), floats(1)
        self.x, self.drift, self.least = floats(size), floats(size), floats(size)
        self.seen = ints(2)  # whether a trigger has turned, and whether a pulse may hide


class Kernel:
    def __init__(self, m: FieldMemory, program: Program) -> None:
        self.m, self.program, run, state = m, program, m.run, m.values.state
        self.rates = Rates(program, m.system, m.values, run.constants)
        with tr.when(m.task[0] < int(Task.BEGIN)):
            state[program.flow_time] = m.times[0]
            with tr.span(0, m.system.size) as i:
                state[m.system.slot[i]] = m.x[i]
                m.values.nudge[i], m.drift[i] = NUDGE * (abs(m.x[i]) + m.least[i]), 0.0
            self.evaluate()
            tr.finish(Status.DONE)
        if program.timed:
            scope = self.rates.scope
            events = Events(program, run, m.timing.agenda, scope, run.path, run.events, run.peak)
            timeline = Timeline(m.timing, events)
            with tr.when(m.task[0] == int(Task.BEGIN)):
                timeline.reset(tr.known(True))
                m.task[0] = int(Task.WAKE)  # since it may pause, and come back
            timeline.wake(lambda: None)
        tr.finish(Status.DONE)

    def evaluate(self) -> None:
        self.rates.fluxes_and_slopes(self.m.task[0] == int(Task.SLOPES))
        self.m.system.drift.add(self.m.drift, self.m.values.flux)
        with tr.when(self.m.task[0] == int(Task.LOOK)):
            self.look()
        with tr.when(self.m.task[0] == int(Task.MARK)):
            self.rates.begin_step()

    def look(self) -> None:
        m = self.m
        before_the_alarm = (m.timing.alarm[0].reinterpret() - 1).reinterpret()
        time = tr.smaller(m.times[0], before_the_alarm)
        rising, falling = self.rates.triggers(time, m.timing.agenda.triggered)
        m.seen[0] = (rising | falling).to_int()
        m.seen[1] = self.rates.hides_a_pulse().to_int()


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
        first = abs(self.slots[self.places])
        usual = np.array([1.0 if key in job.model.species else _SMALL for key in flow.unknowns])
        self.least = self.m.least.numbers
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
        blur = _ROUNDING * abs(x[: self.size][counts]).max(initial=0)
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

    def sparse_jacobian(self, time: float, x: Floats) -> sparse.csc_array:
        terms = self._linearised(time, x), (self._rows, self._columns)
        return sparse.csc_array(terms, shape=(self.size, self.size))

    def begin_step(self, time: float, x: Floats) -> None:
        self._ask(Task.MARK, time, x)

    def look(self, time: float, x: Floats) -> Seen:
        self._ask(Task.LOOK, time, x)
        turned, hidden = self.m.seen.numbers.tolist()
        return Seen(turned, self.fluxes[self.flow.switches].tobytes(), hidden)

    def wake(self, time: float, x: Floats | None = None) -> list[str]:
        """Execute the events that are due, at the start if there is no `x`. Return their names."""
        m, job = self.m, self.job
        executed = m.timing.agenda.oldest.numbers[:, 0]
        before = executed.copy()
        m.task.numbers[0], m.timing.woke.numbers[0] = Task.BEGIN if x is None else Task.WAKE, 1
        if x is not None:
            self.slots[self.places] = x
        if job.program.timed:
            self.slots[job.program.time_slot] = time
        self.go(ignore)
        return np.repeat(list(job.model.events), executed - before).tolist()

    @property
    def alarm(self) -> float:
        return float(self.m.timing.alarm.numbers[0])

    def survey(self) -> list[Position]:
        time = float(self.slots[self.job.program.time_slot])
        return [Position(0, 0, time, self.run.events.numbers[0], self.slots, np.empty(0))]

    def work(self, events: int) -> float:
        return 0.0
