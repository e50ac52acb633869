"""The leap engine: a symmetric split in which some channels take Poisson leaps.

In a step of length δ, the leaping channels leap for δ/2 at their rates w(x) in the first state,
which gives x′. The others then run exactly for δ, which gives x″. The second leap of δ/2 has the
rates w(x″) + w(x′) − w(x). That extrapolation is the weak trapezoidal method of Anderson and
Mattingly, Commun. Math. Sci. 9 (2011), 301, and makes variances, as well as means, second order.

`safety` picks the channels and δ ≤ h. If the second leap proves unsafe, the leaping channels
cover its δ/2 by steps of this same kind, one level down.

Coupled, a leap counts the points of the channel's own Poisson process that it passes. Uncoupled,
it draws that count.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler import jit
from splitlib.engine import failures
from splitlib.engine.cache import once
from splitlib.engine.driver import drive
from splitlib.engine.failures import Position
from splitlib.engine.job import Block, Job, Tick
from splitlib.engine.leap.kernel import Kernel
from splitlib.engine.leap.memory import NOBODY, LeapMemory
from splitlib.engine.tables import Tables


def output_steps(job: Job) -> NDArray[np.int64]:
    """Return the number of steps up to each output time, having checked that the job suits."""
    steps = job.schedule.whole_steps(job.times, "with Leap", "other times")
    if steps[-1] > max(job.max_events, 10**6):
        raise ValueError(
            f"with Leap, h={job.schedule.h:g} means {steps[-1]:,} steps on each path, which is "
            "past max_events=; take a larger step, or h=0 for the exact process"
        )
    return steps


def run(job: Job, paths: range, tick: Tick) -> Block:
    return census(job, paths, tick)[0]


def census(job: Job, paths: range, tick: Tick) -> tuple[Block, NDArray[np.float64]]:
    """Run the paths, and count each channel's firings: if uncoupled, in a column each for those
    outside leaps and those within.
    """
    program, coupled = job.program, job.schedule.coupled
    m = LeapMemory.of(job, paths, output_steps(job))
    v = m.paths

    def survey() -> list[Position]:
        # The limit is on work: a leap is one piece of it, unless its points are counted.
        work = v.jumps.numbers + (v.tally.numbers.sum(axis=0) if coupled else 0)
        work = np.maximum(work, v.turns.numbers - v.step.numbers)
        window = v.alarms.width.numbers if program.signals else 0 * work
        time = np.maximum(v.now.numbers[0], v.clock.numbers * (m.phase.numbers[0] != 0))
        state, rates = v.state.numbers.T, v.rate.numbers.T
        return [
            Position(v.path.numbers[i], time[i], work[i], state[i], rates[i], window=window[i])
            for i in np.flatnonzero(v.path.numbers != NOBODY)
        ]

    strides = m.group.lists.stride, m.group.reads.stride
    sizes = len(program.slots), len(program.channels)
    key = "leap", once(Tables, job.model).key, sizes, strides, coupled, v.constants is None
    block = drive(job, paths, m.run, jit.bind(key, partial(Kernel, job, coupled), m), survey, tick)
    events = block.events + m.leaped.numbers
    if coupled and events.max() > job.max_events:
        raise failures.too_many_events(job, paths[events.argmax()])
    return replace(block, leaped=m.leaped.numbers, turns=m.turns.numbers), m.firings.numbers
