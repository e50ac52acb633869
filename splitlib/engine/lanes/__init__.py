"""The lane engine: the next reaction method on many paths at once, one in each SIMD lane.

A step re-evaluates every reaction so it costs in proportion to the network.
Use it for small networks and many paths. A lane whose path ends takes the next path.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler import jit
from splitlib.compiler.memory import floats, holding, ints
from splitlib.engine.cache import once
from splitlib.engine.clocks import IDLE
from splitlib.engine.driver import Run, drive
from splitlib.engine.events import Agenda
from splitlib.engine.failures import Position
from splitlib.engine.job import Block, Job, Tick
from splitlib.engine.lanes.kernel import Kernel
from splitlib.engine.lanes.memory import NEVER, NOBODY, WIDTH, LaneMemory, Lanes, Loops, Timing
from splitlib.engine.lanes.timed import TimedKernel
from splitlib.engine.program import Program
from splitlib.engine.tables import Ragged, Tables
from splitlib.engine.timeline import Alarms
from splitlib.network.reactions import Model

UNROLLED = 32
"""Up to this many channels, each gets code of its own."""


def width(program: Program, paths: float = math.inf) -> int:
    """Return the number of lanes. Those of a larger network must not crowd the cache."""
    return 2 * WIDTH if len(program.channels) <= UNROLLED and paths > WIDTH else WIDTH


def run(job: Job, paths: range, tick: Tick) -> Block:
    program, group, lanes = job.program, job.schedule.group, width(job.program, len(paths))
    shared = Run.of(job, paths, budget=2**26 // (lanes * (program.size + 10)))  # in steps
    v = _lanes(job, shared, lanes)
    loops = _loops(job) if len(program.channels) > UNROLLED else None
    m = LaneMemory(shared, v, lanes, loops, steps=ints(1), started=ints(1))

    def survey() -> list[Position]:
        time, window = v.clock.numbers.mean(axis=0), np.zeros(lanes)
        events = m.steps.numbers[0] - v.born.numbers - 1
        if v.timing:
            time, events = v.state.numbers[program.time_slot], v.timing.jumps.numbers
            window = v.timing.alarms.width.numbers if program.signals else window
        path, state, rates = v.path.numbers, v.state.numbers.T, v.rate.numbers.T
        return [
            Position(path[i], time[i], events[i], state[i], rates[i], window=window[i])
            for i in np.flatnonzero(path != NOBODY)
        ]

    # With a moderate coefficient, a mass-action rate is valid in every state and needs no check.
    constants = shared.constants.numbers
    moderate = (constants.min(axis=0) >= 0) & (constants.max(axis=0) < 1e200)
    safe = tuple(
        c.coefficient is not None
        and bool(moderate[c.coefficient])
        and max(c.reads(), default=0) < program.n_species
        for c in program.channels
    )
    write = partial(TimedKernel if program.timed else Kernel, job, safe)
    key = "lanes", program.key, group, safe, lanes, v.constants is None, loops is None
    kernel = jit.bind(key, write, m)
    return drive(job, paths, shared, kernel, survey, tick)


def _sets(model: Model) -> NDArray[np.int64]:
    """Return the set of channels that each channel affects, and last the set of all, as bits."""
    affected = once(Tables, model).affected
    member = np.zeros((len(affected) + 1, 64 * math.ceil(len(affected) / 64)), bool)
    for r, others in enumerate([*affected, range(len(affected))]):
        member[r, others] = True
    return np.packbits(member, axis=1, bitorder="little").view("<i8")


def _loops(job: Job) -> Loops:
    sets = once(_sets, job.model)
    group = np.array(job.schedule.group or [0] * len(job.program.channels), np.int64)
    return Loops(
        network=once(Tables, job.model).network,
        words=sets.shape[1],
        affected=holding(sets[:-1]),
        everything=holding(sets[-1]),
        stale=ints(sets.shape[1]),
        group=holding(group),
        members=Ragged.of([np.flatnonzero(group == g).tolist() for g in (0, 1)]),
    )


def _lanes(job: Job, run: Run, lanes: int) -> Lanes:
    """Each lane begins as if its path had just ended, so the first step hands out real ones."""
    program, constants = job.program, run.constants.numbers
    channels, state = len(program.channels), floats(program.width + 1, lanes, fill=1)
    state.numbers[: len(program.slots)] = run.initial.numbers[0, :, None]
    timing = Timing(
        alarms=Alarms.of(lanes),
        agenda=Agenda.of(program, lanes),
        woke=ints(lanes),
        jumps=ints(lanes),
        mark=floats(channels, lanes),
    )
    return Lanes(
        state=state,
        constants=floats(constants.shape[1], lanes, fill=constants[0, :, None])
        if len(constants) > 1
        else None,
        rate=floats(channels, lanes, fill=IDLE),
        due=floats(channels, lanes, fill=NEVER),
        count=ints(channels, lanes),
        clock=floats(2 if job.schedule.group else 1, lanes),
        fired=ints(lanes, fill=NOBODY),
        index=ints(lanes),
        draw=floats(lanes),
        highest=floats(lanes),
        path=ints(lanes, fill=NOBODY),
        born=ints(lanes),
        sampled=ints(lanes, fill=len(job.times)),
        deadline=floats(lanes, fill=-1),
        timing=timing if program.timed else None,
    )
