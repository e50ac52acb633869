"""The memory of paths that run side by side."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Memory, floats, holding, ints
from splitlib.core.engine.clocks import IDLE
from splitlib.core.engine.driver import Run
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job
from splitlib.core.engine.ledger import Totals
from splitlib.core.engine.program import Program
from splitlib.core.engine.sizes import is_unrolled
from splitlib.core.engine.tables import Ragged, tables_of
from splitlib.core.engine.timeline import Timing
from splitlib.core.schedule import group_count

NOBODY = -1
NEVER = math.nan
"""When the channels of an idle lane are due. Unlike infinity, it survives any rate, even one that
is negative, which in an idle lane goes unchecked."""


class Lanes(Memory):
    """The paths under way. Each array has a column for each lane."""

    def __init__(self, job: Job, run: Run, lanes: int, groups: int) -> None:
        program, channels, constants = job.program, len(job.program.channels), run.constants.numbers
        self.state = floats(program.width + 1, lanes, fill=1)  # a row for each slot
        self.state.numbers[: program.n_slots] = run.initial.numbers[0, :, None]
        own = floats(constants.shape[1], lanes, fill=constants[0, :, None])
        self.constants = own if len(constants) > 1 else None  # if they differ from path to path
        self.rate = floats(channels, lanes, fill=IDLE)
        self.due = floats(channels, lanes, fill=NEVER)  # when it fires next, on its group's clock
        self.count = ints(channels, lanes)  # how many points it has had
        self.clock = floats(groups, lanes)
        self.fired = ints(lanes, fill=NOBODY)  # the channel that fires in this step
        self.index = ints(lanes)  # the number of its next gap, if a loop finds it
        self.draw = floats(lanes)  # that gap, and at first the uniform number for it
        self.quotient = floats(lanes)  # on the way from one to the other
        self.highest = floats(lanes)  # the highest count so far
        self.path = ints(lanes)  # its number
        self.place = ints(lanes)  # in the block
        self.jumps = ints(lanes)  # its firings and events
        self.sampled = ints(lanes)  # how many outputs it has
        self.deadline = floats(lanes)  # its next output time
        self.streak = ints(2, lanes)  # which `rounding` keeps
        self.timing = Timing(program, lanes)
        self.totals = Totals(channels, lanes) if run.ledger or run.state else None
        self.speed = floats(channels, lanes, fill=1) if run.state and not job.bare else None

    def positions(self, paths: range, time: NDArray[Any], events: NDArray[Any]) -> list[Position]:
        """Say where the paths under way have got to."""
        path, state, rates = self.path.numbers, self.state.numbers.T, self.rate.numbers.T
        place, window = self.place.numbers, self.timing.width.numbers
        return [
            Position(
                paths[place[i]], path[i], time[i], events[i], state[i], rates[i], window=window[i]
            )
            for i in np.flatnonzero(path != NOBODY)
        ]


class Loops(Memory):
    """What a kernel needs to loop over the channels. A set of channels is some words of bits."""

    def __init__(self, program: Program, group: tuple[int, ...], groups: int) -> None:
        sets = _sets(program)
        self.network, self.words = tables_of(program).network, sets.shape[1]
        self.affected, self.everything = holding(sets[:-1]), holding(sets[-1])
        self.stale = ints(self.words)  # the set of those that need an update in some lane
        self.members = Ragged([np.flatnonzero(np.equal(group, g)).tolist() for g in range(groups)])


@lru_cache(maxsize=16)
def _sets(program: Program) -> NDArray[np.int64]:
    """Return the set of channels that each channel affects, and last the set of all, as bits."""
    affected = tables_of(program).affected
    member = np.zeros((len(affected) + 1, 64 * math.ceil(len(affected) / 64)), bool)
    for r, others in enumerate([*affected, range(len(affected))]):
        member[r, others] = True
    return np.packbits(member, axis=1, bitorder="little").view("<i8")


def safe_channels(program: Program, run: Run) -> tuple[bool, ...]:
    """With a moderate coefficient, a mass-action rate of counts is valid, and needs no check."""
    constants = run.constants.numbers
    signed = {slot for slot, least in program.real_valued.items() if least < 0}
    moderate = (constants.min(axis=0) >= 0) & (constants.max(axis=0) < 1e200)
    return tuple(
        c.coefficient is not None
        and bool(moderate[c.coefficient])
        and max(c.reads(), default=0) < program.n_species
        and signed.isdisjoint(c.reads())
        for c in program.channels
    )


class LaneMemory(Memory):
    """`group` gives each channel its clock. It is empty if there is one clock."""

    def __init__(self, job: Job, run: Run, n_lanes: int, group: tuple[int, ...]) -> None:
        self.run, self.n_lanes, self.groups = run, n_lanes, group_count(group)
        self.lanes = Lanes(job, run, n_lanes, self.groups)
        self.safe, self.bare = safe_channels(job.program, run), job.bare
        self.group_of = group or (0,) * len(job.program.channels)
        self.group = holding(np.array(self.group_of, np.int64))  # the same, to index in a kernel
        self.loops = (
            None if is_unrolled(job.program) else Loops(job.program, self.group_of, self.groups)
        )
        self.started = ints(1)  # how many paths have been handed out
        self.clear()

    def clear(self) -> None:
        """Leave each lane as if its path had just ended, so the first step hands out real ones."""
        v, self.started.numbers[0] = self.lanes, 0
        v.path.numbers.fill(NOBODY)
        v.sampled.numbers.fill(self.run.n_times.cell.value)
        v.deadline.numbers.fill(-1)
        v.timing.woke.numbers.fill(0)
