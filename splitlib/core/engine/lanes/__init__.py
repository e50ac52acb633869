"""The lane engine: the next reaction method on many paths at once, one in each SIMD lane.

A step looks at every reaction, so it costs in proportion to the network.
Use it for small networks and many paths. A lane whose path ends takes the next path.
"""

import math

from splitlib.core.compiler import jit
from splitlib.core.engine.driver import Run, drive
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Block, Job, Tick
from splitlib.core.engine.lanes.kernel import Kernel
from splitlib.core.engine.lanes.memory import UNROLLED, WIDTH, LaneMemory, is_unrolled
from splitlib.core.engine.program import Program
from splitlib.core.engine.tables import tables_of


def width(program: Program, paths: float = math.inf) -> int:
    """Return the number of lanes. Those of a larger network must not crowd the cache."""
    return 2 * WIDTH if is_unrolled(program) and paths > WIDTH else WIDTH


def event_cost(job: Job, paths: int) -> float:
    """Return the rough nanoseconds of an event. For many paths it is the same on every CPU."""
    channels, lanes = len(job.program.channels), width(job.program, paths)
    terms, reach = job.program.size / max(channels, 1), tables_of(job.program).reach
    if channels <= UNROLLED:
        cost = 3 + channels * (0.4 + terms / 15)
    else:
        cost = 12 + 0.15 * channels + min(channels, WIDTH * reach) * (0.25 + terms / 30)
    return (cost + 2 * bool(job.weights)) * max(1, lanes / paths)


def safe_channels(program: Program, run: Run) -> tuple[bool, ...]:
    """With a moderate coefficient, a mass-action rate is always valid, and needs no check."""
    constants = run.constants.numbers
    moderate = (constants.min(axis=0) >= 0) & (constants.max(axis=0) < 1e200)
    return tuple(
        c.coefficient is not None
        and bool(moderate[c.coefficient])
        and max(c.reads(), default=0) < program.n_species
        for c in program.channels
    )


def run(job: Job, paths: range, tick: Tick) -> Block:
    program, group, lanes = job.program, job.schedule.group, width(job.program, len(paths))
    terms = program.size + program.drawing + 10
    shared = Run(job, paths, budget=2**26 // (lanes * terms))  # in steps
    m, safe = LaneMemory(job, shared, lanes, group), safe_channels(program, shared)
    v = m.lanes

    def survey() -> list[Position]:
        time = v.state.numbers[program.time_slot] if program.timed else v.clock.numbers.mean(axis=0)
        return v.positions(time, v.jumps.numbers)

    kernel = jit.bind(Kernel, m, program, group, safe)
    return drive(job, paths, shared, kernel, survey, tick)
