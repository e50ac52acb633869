"""The kernel that takes stored paths through a flow.

A step of `Hybrid` is made of *rounds*. A round has its `STOP` at the end of the step, at the path's
next alarm, or where a look ahead by the flow alone finds a crossing that a jump or a trigger reads.
The first half flows to the round's `MIDDLE`, and lets the jumps run up to the double before the
stop. The second half flows to the stop. If the jumps have brought a crossing forward, it ends
there, and the next round makes up for that: `FLOWN` is the time that the flow has reached.
"""

import math
from enum import IntEnum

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
from splitlib.extensions.ode.barriers import Barriers, Passage
from splitlib.extensions.ode.crossings import Crossings, Watchlist
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.growth import lost
from splitlib.extensions.ode.rates import NUDGE, Rates, System, Values, marks
from splitlib.extensions.ode.rosenbrock import REFUSED, TOLERANCE, Rosenbrock, Scheme, Stages
from splitlib.extensions.ode.troughs import Step

FLOWN, MIDDLE, STOP = range(3)
"""Their places among a row's counters."""
_LOOSE_BOUNDS, _MOST_ATTEMPTS = 10_000, 200_000
"""After so many steps in one flow, a seeming pulse is a loose bound, and then the flow is stuck."""
_INSTANT = 1e-200
"""A trigger at time 0 sets an alarm a double later. The reciprocal of that would overflow."""
_FEW_MOLECULES, _SMALL_VALUE = 1e-2, 1e-7
"""Errors are relative down to these sizes, or to that of a smaller value at the start. The second
is also for a species' ODE that divides by it, since its law may turn far below a molecule."""
_ROOM = 1e-3
"""A rate is truly negative if this share of each value, and a molecule more, cannot mend it."""
_PRECISION = 2.0**-30
"""A crossing is found to this share of a solver's step."""
_BEYOND = 1e-6
"""A round goes past a crossing by this share of its length, or rounding could leave it short."""
_SHORT = 1e-4
"""A round of under this share of h flows in one piece. In two, a large value might never move."""
_LEAST = 1e-3
"""After a crossing the next step is shorter, down to this share, to find a return sharply."""
_ROUGH = 1e-2
"""A step's parabola may err by the tolerance over this, if it shows no crossing."""
_ROUNDED = 1e-4
"""A count that comes to rest this little below a whole number is short of it only by rounding."""
_STUCK, _RETURNED, _TOO_SHARP = -1, -2, -3
"""In place of the number of a flux, these say why a flow failed."""


class Phase(IntEnum):
    AHEAD, FIRST, SECOND = range(3)


class Lanes(Memory):
    def __init__(self, job: Job, run: Run) -> None:
        self.values = Values(once(System, job.model), job.program, WIDTH)
        self.stages = Stages(once(Scheme, job.model))
        constants = run.constants.numbers
        self.constants = floats(constants.shape[1], WIDTH) if len(constants) > 1 else None
        self.time, self.steps = floats(WIDTH), floats(3, WIDTH)  # as in a path's row
        self.end = floats(WIDTH)  # of this flow
        self.cut = ints(WIDTH)  # not 0 if a crossing has brought that forward


class FlowMemory(Memory):
    def __init__(self, job: Job, run: Run, phase: Phase) -> None:
        flow, self.run, self.scheme = flow_of(job.model), run, once(Scheme, job.model)
        self.watchlist = Watchlist(job, degree=2, columns=WIDTH) if job.program.watched else None
        self.barriers = Barriers(job, WIDTH) if flow.gaps else None
        self.lanes, self.phase = Lanes(job, run), Argument(int(phase))
        self.first_phase = int(Phase.AHEAD if flow.watches.cut_steps else Phase.FIRST)
        self.of_reactions = flow.of_reactions
        self.is_reactant = marks(flow, flow.whole)
        self.is_limited = marks(flow, flow.never_negative - flow.original.odes.keys())  # counts
        numbers = {label: r for r, label in enumerate(job.model.reactions)}
        faded = [numbers[flux.reaction] for flux in flow.fluxes[flow.fading]]
        self.fading = flow.fading.start, flow.fading.stop
        self.faded = holding(np.array(faded, np.int64))
        self.totals = tuple(enumerate(map(job.slots.get, flow.totals), flow.withheld.start))
        self.own_slots = job.program.n_slots - len(flow.slots), job.program.n_slots
        self.attempts = ints(1)  # by the present paths; 0 before they are loaded
        self.total = ints(1)  # the steps of all paths


class Kernel:
    def __init__(self, m: FlowMemory, program: Program) -> None:
        self.m, self.run, self.program, self.system = m, m.run, program, m.scheme.system
        self.v = v = m.lanes.columns(0, WIDTH, WIDTH)
        self.rates = Rates(program, m.scheme.system, v.values, v.constants or m.run.constants)
        self.crossings = m.watchlist and Crossings(self.rates, m.watchlist, _PRECISION, TOLERANCE)
        left = v.stages.left
        with tr.span(0, m.run.budget):
            with tr.when(m.attempts[0] == 0):
                self.load()
            m.attempts[0] += 1
            with tr.when((left[0] > 0.0).any()):
                self.step()
            with tr.when(~(left[0] > 0.0).any()):
                self.store()
        tr.finish(Status.PAUSED)

    def is_in(self, phase: int) -> Value:
        return self.m.phase == int(phase)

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
            saved.read("time", lane.time)
            saved.read("steps", lane.steps, 3)
            if lane.constants:
                with tr.span(0, self.run.constants_stride) as i:
                    lane.constants[i] = self.run.constants_of(self.place(j))[i]
            self.find_sizes(lane, j)
        self.rates.scope.hold(program.held)
        going = True if program.stop_slot is None else state[program.stop_slot] == math.inf
        with tr.when(self.is_in(self.m.first_phase)):
            v.steps[STOP] = self.run.times[0]
            if program.timed:
                alarm = next_step(program, self.rates.scope)
                v.steps[STOP] = tr.select((alarm < v.steps[STOP]) & going, alarm, v.steps[STOP])
            v.steps[MIDDLE] = 0.5 * (v.time[0] + v.steps[STOP])
        state[program.flow_time] = v.steps[FLOWN]
        v.end[0], v.cut[0] = tr.select(self.is_in(Phase.FIRST), v.steps[MIDDLE], v.steps[STOP]), 0
        length = v.end[0] - v.steps[FLOWN]
        v.stages.left[0] = v.stages.length[0] = tr.select((length > _INSTANT) & going, length, 0.0)
        if self.crossings:
            self.crossings.begin()
        if self.system.clock is not None:
            v.values.least[self.system.clock] = self.run.h

    def find_sizes(self, lane: Lanes, j: Value) -> None:
        with tr.span(0, self.system.size) as i:
            slot = self.system.slot[i]
            first = abs(self.run.initial_of(self.place(j))[slot])
            is_coarse = (self.system.is_species[i] != 0) & (self.system.is_gap[i] == 0)
            usual = tr.select(is_coarse, _FEW_MOLECULES, _SMALL_VALUE)
            lane.values.least[i] = tr.select((first > 0.0) & (first < usual), first, usual)

    def step(self) -> None:
        m, v, s = self.m, self.v, self.v.stages
        going, length = s.left[0] > 0.0, tr.smaller(s.length[0], s.left[0])
        clock = v.values.state.at(self.program.flow_time)
        began, method = clock[0], Rosenbrock(m.scheme, s, self.rates, Step(length, self.run.h))
        method.linearise()
        self.check_fluxes(going)
        self.fail_if(going & (m.attempts[0] > _MOST_ATTEMPTS), _STUCK)
        error, share = method.attempt(), tr.known(1.0)
        is_too_long = self.misses_a_turn(going & (error <= 1.0), length)
        error = tr.select(is_too_long, tr.larger(error, REFUSED), error)
        if self.system.clock is not None:  # so that it ends without a rounding error
            clock[0] = tr.select(length == s.left[0], v.end[0], began + length)
        if self.crossings:
            watched_error, any_error = method.parabola(self.crossings.v.curve)
            error = tr.larger(_ROUGH * watched_error, error)
            share, found = self.crossings.search(going & (error <= 1.0))
            error = tr.select(found, tr.larger(any_error, error), error)
        is_taken = going & (error <= 1.0)
        if self.crossings:
            v.cut[0] |= self.crossings.cross(is_taken, share).to_int()
        self.fail_if(is_taken & (s.doubts.returned[0] >= 0), _RETURNED)
        method.settle(is_taken, length * tr.select(is_taken, tr.larger(share, _LEAST), 1.0), error)
        covered = tr.select(is_taken, share * length, 0.0)
        for flux, slot in m.totals:
            v.values.state[slot] += v.values.flux[flux] * covered
        if self.system.clock is None:
            clock[0] = began + covered
        v.end[0] = tr.select(v.cut[0] != 0, clock[0], v.end[0])
        s.left[0] = tr.select(v.cut[0] != 0, 0.0, s.left[0] - covered)
        m.total[0] += going.to_int().fold(lambda a, b: a + b)

    def misses_a_turn(self, lanes: Value, length: Value) -> Value:
        """Whether a step that seems accurate in some `lanes` passes over a pulse or a barrier."""
        is_heeded = (length > NUDGE * self.v.stages.left[0]) & (self.m.attempts[0] < _LOOSE_BOUNDS)
        missed = self.rates.hides_a_pulse() & is_heeded
        if self.m.barriers:
            passage = Passage(self.rates, self.m.barriers, length)
            missed |= passage.is_barred(lanes)
            self.fail_if(passage.too_sharp[0] >= 0, _TOO_SHARP)
        return missed

    def check_fluxes(self, going: Value) -> None:
        values, system = self.v.values, self.system
        with tr.span(0, len(system.formulas)) as j:
            highest = Variable(values.flux[j])
            with tr.span(system.first_slope[j], system.first_slope[j + 1]) as n:
                k = system.varied[n]
                room = _ROOM * abs(values.start[k]) + system.is_species[k].to_float()
                highest.set(highest + abs(values.slope[n]) * room)
            negative = (highest < 0.0) & (j < self.m.of_reactions)
            self.fail_if(going & (negative | ~(abs(values.flux[j]) < math.inf)), j)
        with tr.span(*self.m.fading) as j:
            stopped = (going & (values.flux[j] != 0.0)).any()
            self.run.overruled[self.m.faded[j - self.m.fading[0]]] |= stopped.to_int()

    def fail_if(self, lanes: Value, flux: Value | int) -> None:
        with tr.when(lanes.any(), likely=False):
            self.run.culprit[0], self.run.culprit[1] = lanes.mask().lowest_bit(), flux
            tr.finish(Status.INVALID)

    def store(self) -> None:
        """A look ahead keeps only the stop. A first half that meets a crossing is dropped too."""
        m, v, run, is_cut = self.m, self.v, self.run, self.v.cut[0] != 0
        with tr.when(self.is_in(Phase.AHEAD)):
            self.stop_at_the_crossing(is_cut)
        is_kept = self.is_in(Phase.SECOND) | (self.is_in(Phase.FIRST) & ~is_cut)
        v.steps[FLOWN] = tr.select(is_kept, v.end[0], v.steps[FLOWN])
        with tr.span(0, tr.smaller(run.n_paths - run.finished[0], WIDTH)) as j:
            lane, saved = v.lane(j), self.saved(j)
            saved.write("steps", lane.steps, 3)
            with tr.when(is_kept.lane(j)):
                self.store_values(lane, j)
            time, stop, is_over = lane.time[0], lane.steps[STOP], self.is_in(Phase.SECOND)
            just_before = tr.larger((stop.reinterpret() - 1).reinterpret(), time)
            saved["end"][0] = tr.select(is_over, stop, just_before)
            saved["time"][0] = time = tr.select(is_over, stop, time)
            saved["changed"][0] = 1
            if self.program.timed:
                saved["slots"][self.program.time_slot] = time
        m.attempts[0] = 0
        run.finished[0] += WIDTH
        tr.finish_if(run.finished[0] >= run.n_paths, Status.DONE)

    def stop_at_the_crossing(self, lanes: Value) -> None:
        v, time = self.v, self.v.time[0]
        past = v.end[0] + _BEYOND * (v.end[0] - v.steps[FLOWN])
        stop = tr.smaller(tr.larger((past.reinterpret() + 2).reinterpret(), time), v.steps[STOP])
        middle = tr.select(stop - time < _SHORT * self.run.h, v.steps[FLOWN], 0.5 * (time + stop))
        v.steps[STOP] = tr.select(lanes, stop, v.steps[STOP])
        v.steps[MIDDLE] = tr.select(lanes, middle, v.steps[MIDDLE])

    def store_values(self, lane: Lanes, j: Value) -> None:
        m, slots, peak = self.m, self.saved(j)["slots"], self.run.peak.at(self.place(j))
        with tr.span(0, self.system.size) as i:
            slot = self.system.slot[i]
            value = lane.values.state[slot]
            whole = tr.intrinsic("ceil", value)
            at_rest = (m.is_reactant[i] != 0) & (value == slots[slot])
            slots[slot] = tr.select(at_rest & (whole - value < _ROUNDED), whole, value)
            peak[0] = tr.larger(tr.select(m.is_limited[i] != 0, value, 0.0), peak[0])
        with tr.span(*m.own_slots) as slot:
            slots[slot] = lane.values.state[slot]


class Flowing(Machine):
    def __init__(self, job: Job, paths: range, rows: Rows, phase: Phase) -> None:
        scheme, program = once(Scheme, job.model), job.program
        terms = sum(x.size for x in (*program.flow, *program.watched))
        size = 20 + 4 * terms + 6 * scheme.entries + len(scheme.factors.updated.numbers)
        self.step_work = 3e-10 * size
        self.m = FlowMemory(job, Run(job, paths, rows, budget=2**21 // size), phase)
        super().__init__(job, paths, self.m.run, jit.bind(Kernel, self.m, program))

    def aim(self, since: float, time: float, events_before: int) -> None:
        super().aim(since, time, events_before=0)
        self.m.total.numbers[0] = 0

    def survey(self) -> list[Position]:
        return []

    def work(self, events: int) -> float:
        loading = 1e-9 * len(self.paths) * (30 + self.job.program.width)
        return loading + self.step_work * float(self.m.total.numbers[0])

    def _failure(self, status: int) -> SimulationError:
        job, v, (lane, j, _) = self.job, self.m.lanes, self.run.culprit.numbers
        path = self.paths[min(self.run.finished.numbers[0] + lane, len(self.paths) - 1)]
        time = v.end.numbers[lane] - v.stages.left.numbers[lane]
        at = Position(path, path, time, 0, v.values.state.numbers[:, lane], np.empty(0))
        unknowns = [*flow_of(job.model).unknowns, "time"]
        if j == _RETURNED:
            cause, advice = lost(unknowns[v.stages.doubts.returned.numbers[lane]])
            return failures.failure(job, cause, at, advice)
        if j == _TOO_SHARP and self.m.barriers:
            cause, advice = self.m.barriers.problem(flow_of(job.model), lane)
            return failures.failure(job, cause, at, advice)
        if j == _STUCK:
            key = unknowns[v.stages.worst.numbers[lane]]
            advice = ". It may grow without bound there, or its rate may switch back and forth"
            error = failures.failure(job, f"the flow of {key!r} could not be followed", at, advice)
            error.argument = "h"
            return error
        flux, rate = flow_of(job.model).fluxes[j], float(v.values.flux.numbers[j, lane])
        advice = f". {negative_rate_remedy(flux.reaction)}" if -np.inf < rate < 0 else ""
        error = failures.failure(job, flux.problem(rate if advice else abs(rate)), at, advice)
        error.reaction = flux.reaction
        return error
