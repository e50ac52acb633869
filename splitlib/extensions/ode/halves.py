"""The kernel that takes stored paths through the flow of half a step.

A step is cut short at a path's next alarm. Its first half notes that `STOP` in the path's row, and
lets the jumps run up to the double before it. The second half leaves the path at the stop.
"""

import math

import numpy as np

from splitlib.core.compiler import (
    Argument,
    Memory,
    Value,
    Variable,
    floats,
    holding,
    ints,
    jit,
    trace as tr,
)
from splitlib.core.engine import failures
from splitlib.core.engine.driver import Machine, Run, Status
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job, Rows, SimulationError, once
from splitlib.core.engine.program import Program
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.engine.state import Saved
from splitlib.core.engine.timeline import next_step
from splitlib.core.network.reactions import negative_rate_remedy
from splitlib.extensions.ode.flow import flow_of, missed_instants
from splitlib.extensions.ode.rates import Rates, Values
from splitlib.extensions.ode.rosenbrock import Rosenbrock, Stages, pattern_of, scheme_of

MIDDLE, STOP = 0, 1
"""Their places among a row's counters."""
_MOST_ATTEMPTS = 200_000
_INSTANT = 1e-200
"""A trigger at time 0 sets an alarm a double later. The reciprocal of that would overflow."""
_FEW_MOLECULES, _SMALL_VALUE = 1e-2, 1e-7
"""Errors are relative down to these sizes, or to that of a smaller value at the start."""
_ROOM = 1e-3
"""A rate is truly negative if this share of each value, and a molecule more, cannot mend it."""


class Lanes(Memory):
    def __init__(self, job: Job, run: Run) -> None:
        self.values = Values(once(pattern_of, job.model), job.program, WIDTH)
        self.stages = Stages(once(scheme_of, job.model))
        constants = run.constants.numbers
        self.constants = floats(constants.shape[1], WIDTH) if len(constants) > 1 else None
        self.triggered = ints(len(job.program.events), WIDTH)
        self.time, self.middle, self.stop = floats(WIDTH), floats(WIDTH), floats(WIDTH)


class FlowMemory(Memory):
    def __init__(self, job: Job, run: Run, is_second: bool) -> None:
        flow, unknowns = flow_of(job.model), once(pattern_of, job.model).unknowns
        self.run, self.scheme, self.lanes = run, once(scheme_of, job.model), Lanes(job, run)
        self.is_second, self.of_reactions = Argument(int(is_second)), flow.of_reactions
        self.is_species = holding(np.array([x in job.model.species for x in unknowns], np.int64))
        numbers = {label: r for r, label in enumerate(job.model.reactions)}
        faded = [numbers[flux.reaction] for flux in flow.fluxes[flow.fading]]
        self.first_fading, self.faded = flow.fading.start, holding(np.array(faded, np.int64))
        self.attempts = ints(1)  # by the present paths; 0 before they are loaded
        self.total = ints(1)  # the steps of all paths


class Kernel:
    def __init__(self, m: FlowMemory, program: Program) -> None:
        self.m, self.run, self.program = m, m.run, program
        self.v = v = m.lanes.columns(0, WIDTH, WIDTH)
        self.rates = Rates(program, m.scheme.system, v.values, v.constants or m.run.constants)
        self.is_second, left = m.is_second != 0, v.stages.left
        with tr.span(0, m.run.budget):
            with tr.when(m.attempts[0] == 0):
                self.load()
            m.attempts[0] += 1
            with tr.when((left[0] > 0.0).any()):
                self.step()
            with tr.when(~(left[0] > 0.0).any()):
                self.store()
        tr.finish(Status.PAUSED)

    def place(self, j: Value) -> Value:
        """Spare lanes repeat the last path."""
        return tr.smaller(self.run.finished[0] + j, self.run.n_paths - 1)

    def saved(self, j: Value) -> Saved:
        return self.run.saved(self.place(j), self.program)

    def load(self) -> None:
        v, program, state = self.v, self.program, self.v.values.state
        with tr.span(0, WIDTH) as j:
            lane, saved = v.lane(j), self.saved(j)
            saved.read("slots", lane.values.state, program.width)
            saved.read("triggered", lane.triggered, len(program.events))
            lane.time[0] = saved["time"][0]
            lane.middle[0], lane.stop[0] = saved["steps"][MIDDLE], saved["steps"][STOP]
            if lane.constants:
                with tr.span(0, self.run.constants_stride) as i:
                    lane.constants[i] = self.run.constants_of(self.place(j))[i]
            self.find_sizes(lane, j)
        self.rates.scope.hold(program.held)
        going = True if program.stop_slot is None else state[program.stop_slot] == math.inf
        with tr.when(~self.is_second):
            v.stop[0] = self.run.times[0]
            if program.timed:
                alarm = next_step(program, self.rates.scope)
                v.stop[0] = tr.select((alarm < v.stop[0]) & going, alarm, v.stop[0])
            v.middle[0] = 0.5 * (v.time[0] + v.stop[0])
        state[program.flow_time] = start = tr.select(self.is_second, v.middle[0], v.time[0])
        length = tr.select(self.is_second, v.stop[0], v.middle[0]) - start
        v.stages.left[0] = v.stages.length[0] = tr.select((length > _INSTANT) & going, length, 0.0)
        if self.m.scheme.clock is not None:
            v.stages.least[self.m.scheme.clock] = self.run.h

    def find_sizes(self, lane: Lanes, j: Value) -> None:
        system = self.m.scheme.system
        with tr.span(0, system.size) as i:
            slot = tr.smaller(system.slot[i], self.program.n_slots - 1)  # the time's is set later
            first = abs(self.run.initial_of(self.place(j))[slot])
            usual = tr.select(self.m.is_species[i] != 0, _FEW_MOLECULES, _SMALL_VALUE)
            lane.stages.least[i] = tr.select((first > 0.0) & (first < usual), first, usual)

    def step(self) -> None:
        m, going = self.m, self.v.stages.left[0] > 0.0
        method = Rosenbrock(m.scheme, self.v.stages, self.rates)
        method.linearise()
        self.check_fluxes(going)
        with tr.when(m.attempts[0] > _MOST_ATTEMPTS, likely=False):
            self.fail(going, tr.known(-1))
        method.attempt(seeks_pulses=m.attempts[0] < _MOST_ATTEMPTS // 20)  # or the bounds are loose
        m.total[0] += going.to_int().fold(lambda a, b: a + b)

    def check_fluxes(self, going: Value) -> None:
        values, n = self.v.values, Variable(0)
        with tr.span(0, len(self.program.flow)) as j:
            highest = Variable(values.flux[j])
            with self.m.scheme.system.reads.each(j) as k:
                room = _ROOM * abs(self.v.stages.start[k]) + self.m.is_species[k].to_float()
                highest.set(highest + abs(values.slope[n]) * room)
                n.set(n + 1)
            negative = (highest < 0.0) & (j < self.m.of_reactions)
            invalid = going & (negative | ~(abs(values.flux[j]) < math.inf))
            with tr.when(invalid.any(), likely=False):
                self.fail(invalid, j)
        with tr.span(self.m.first_fading, len(self.program.flow)) as j:
            stopped = (going & (values.flux[j] != 0.0)).any()
            self.run.overruled[self.m.faded[j - self.m.first_fading]] |= stopped.to_int()

    def fail(self, lanes: Value, flux: Value) -> None:
        self.run.culprit[0], self.run.culprit[1] = lanes.mask().lowest_bit(), flux
        tr.finish(Status.INVALID)

    def store(self) -> None:
        """A first half that turns a trigger is dropped, or the event would come before its time.

        The jumps then go first, for at most half a step, and the whole flow follows.
        """
        m, v, run = self.m, self.v, self.run
        early = self.rates.triggers(v.middle[0], v.triggered)[0] & ~self.is_second
        v.stop[0] = tr.select(early, tr.smaller(v.time[0] + 0.5 * run.h, v.stop[0]), v.stop[0])
        v.middle[0] = tr.select(early, v.time[0], v.middle[0])
        with tr.span(0, tr.smaller(run.n_paths - run.finished[0], WIDTH)) as j:
            lane, saved = v.lane(j), self.saved(j)
            with tr.when(~early.lane(j)), tr.span(0, m.scheme.system.size) as i:
                slot = m.scheme.system.slot[i]
                saved["slots"][slot] = value = lane.values.state[slot]
                count = tr.select(m.scheme.is_count[i] != 0, value, 0.0)
                run.peak[self.place(j)] = tr.larger(count, run.peak[self.place(j)])
            time, stop = lane.time[0], lane.stop[0]
            just_before = tr.larger((stop.reinterpret() - 1).reinterpret(), time)
            saved["steps"][MIDDLE], saved["steps"][STOP] = lane.middle[0], stop
            saved["end"][0] = tr.select(self.is_second, stop, just_before)
            saved["time"][0] = time = tr.select(self.is_second, stop, time)
            saved["changed"][0] = 1
            if self.program.timed:
                saved["slots"][self.program.time_slot] = time
        m.attempts[0] = 0
        run.finished[0] += WIDTH
        tr.finish_if(run.finished[0] >= run.n_paths, Status.DONE)


class FirstHalf(Machine):
    is_second = False

    def __init__(self, job: Job, paths: range, rows: Rows) -> None:
        scheme, terms = once(scheme_of, job.model), sum(x.size for x in job.program.flow)
        size = 20 + 4 * terms + 6 * scheme.entries + len(scheme.factors.updated.numbers)
        self.step_work = 3e-10 * size
        self.m = FlowMemory(job, Run(job, paths, rows, budget=2**21 // size), self.is_second)
        super().__init__(job, paths, self.m.run, jit.bind(Kernel, self.m, job.program))

    def aim(self, since: float, time: float, events_before: int) -> None:
        super().aim(since, time, events_before=0)
        self.m.total.numbers[0] = 0

    def _warnings(self) -> frozenset[str]:
        return super()._warnings() | once(missed_instants, self.job.model)

    def survey(self) -> list[Position]:
        return []

    def work(self, events: int) -> float:
        loading = 1e-9 * len(self.paths) * (30 + self.job.program.width)
        return loading + self.step_work * float(self.m.total.numbers[0])

    def _failure(self, status: int) -> SimulationError:
        job, v, (lane, j, _) = self.job, self.m.lanes, self.run.culprit.numbers
        path = self.paths[min(self.run.finished.numbers[0] + lane, len(self.paths) - 1)]
        time = (v.stop if self.is_second else v.middle).numbers[lane] - v.stages.left.numbers[lane]
        at = Position(path, path, time, 0, v.values.state.numbers[:, lane], np.empty(0))
        if j < 0:
            key = once(pattern_of, job.model).unknowns[v.stages.worst.numbers[lane]]
            advice = ". It may grow without bound there, or its rate may switch back and forth"
            error = failures.failure(job, f"the flow of {key!r} could not be followed", at, advice)
            error.argument = "h"
            return error
        flux, rate = flow_of(job.model).fluxes[j], float(v.values.flux.numbers[j, lane])
        advice = f". {negative_rate_remedy(flux.reaction)}" if -np.inf < rate < 0 else ""
        kind = failures.invalidity(rate if advice else abs(rate))
        error = failures.failure(job, f"{flux.title} {kind}", at, advice)
        error.reaction = flux.reaction
        return error


class SecondHalf(FirstHalf):
    is_second = True
