"""The leap kernel's memory."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler.memory import Argument, Memory, floats, holding, ints
from splitlib.core.compiler.trace import Array, Value
from splitlib.core.engine import lanes
from splitlib.core.engine.driver import Run
from splitlib.core.engine.job import Job, once
from splitlib.core.engine.lanes.memory import WIDTH, LaneMemory
from splitlib.core.engine.program import Program
from splitlib.core.engine.tables import Network, Ragged, Tables

DEPTH = 8
"""How deeply steps may nest. At the last level nothing leaps."""
NAMED, CURVED, FEEDING, DRIVING, VARYING, INVOLVED = range(6)
"""The rows of `Group.lists`: the channels that may leap; those of them that are not mass action;
all channels that change what one of them reads, at a rate that depends on the counts; all that
change what a curved one reads; all that vary in time; and the species that the named channels read
or change."""


def may_turn_back(program: Program) -> bool:
    """Whether a firing can change the future, by triggering an event or moving an alarm."""
    triggers = (event.trigger for event in program.events)
    return program.alarms_follow_counts or any(map(program.reads_counts, triggers))


@dataclass(frozen=True)
class Group(Memory):
    """The reactions that may leap."""

    lists: Ragged
    reads: Ragged  # the species in each channel's rate
    gain: Array  # the most that one of their firings adds to each species
    loss: Array  # and the most that one takes
    watched: Array  # not 0 for a species that one of them reads or consumes

    @classmethod
    def of(cls, job: Job) -> "Group":
        program = job.program
        named = [r for r, g in enumerate(job.schedule.group) if g == 0]
        reads = [sorted(s for s in c.reads() if s < program.n_species) for c in program.channels]
        gain, loss = np.zeros((2, program.n_species))
        watched = np.zeros(program.n_species, np.int64)
        for r in named:
            watched[reads[r]] = 1
            for s, by in program.channels[r].change:
                gain[s], loss[s] = max(gain[s], by), max(loss[s], -by)
        feeding = [
            r for r, c in enumerate(program.channels) if any(watched[s] for s, _ in c.change)
        ]
        watched[loss > 0] = 1
        curved = [r for r in named if program.channels[r].coefficient is None and reads[r]]
        bending = {s for r in curved for s in reads[r]}
        lists = [
            named,
            curved,
            [r for r in feeding if reads[r]],
            [r for r in feeding if any(s in bending for s, _ in program.channels[r].change)],
            [r for r, channel in enumerate(program.channels) if channel.varies],
            np.flatnonzero(gain + loss + watched).tolist(),
        ]
        return cls(Ragged.of(lists), Ragged.of(reads), *map(holding, (gain, loss, watched)))


@dataclass(frozen=True)
class Plans(Memory):
    """What a path needs beyond its exact lane. Each array has a column for each lane."""

    step: Array  # how many whole steps h it has taken
    turns: Array  # how many it has planned, which also numbers its Poisson draws
    kept: Array  # its state at the start of the step
    # A row for each channel:
    level: Array  # the deepest level of steps that it takes part in
    stepping: Array  # not 0 if a few firings could change a rounded number in its rate
    tally: Array  # its firings within leaps
    amount: Array  # the mean of its next leap; before that, a rate
    bound: Array  # its operational time for that leap, which is more if it is thinned
    advance: Array  # how much of that is still to go
    first: Array  # its rate at the start of the step, and later the change from that
    first_bound: Array  # likewise for the bound at which it runs
    # A row for each slot:
    scarce: Array  # not 0 for a species that no leap may change
    sensed: Array  # not 0 for one that a leaping channel reads
    rise: Array  # how fast the leaps add to it
    fall: Array  # and take from it
    drift: Array  # how fast the exact channels change it, if a curved rate reads it
    stiffness: Array  # a bound on its rate of relaxation, times its count
    high: Array  # how far they could raise it
    low: Array  # and lower it, as a negative number
    # A row for each level:
    now: Array
    end: Array
    # The present step:
    limit: Array  # on its length, if a longer one was taken back
    length: Array
    horizon: Array  # where the exact turn ends
    burst: Array  # how many firings it may still make, if nothing leaps; otherwise infinite
    patience: Array  # the firings of the next such burst

    @classmethod
    def of(cls, program: Program) -> "Plans":
        channels, slots = len(program.channels), program.width + 1
        kept = 5 * channels + 3 + slots + len(program.events)
        rows = [
            (ints, 1, "step turns"),
            (floats, kept, "kept"),
            (ints, channels, "level stepping"),
            (floats, channels, "tally amount bound advance first first_bound"),
            (ints, slots, "scarce sensed"),
            (floats, slots, "rise fall drift stiffness high low"),
            (floats, DEPTH + 1, "now end"),
            (floats, 1, "limit length horizon burst patience"),
        ]
        return cls(**{x: make(count, WIDTH) for make, count, names in rows for x in names.split()})


@dataclass(frozen=True)
class LeapMemory(Memory):
    exact: LaneMemory  # whose output times are counted in steps
    network: Network
    group: Group
    plans: Plans
    detail: Value  # as in `Schedule`
    leaped: Array  # each finished path's firings within leaps
    turns: Array  # the planned steps of all finished paths
    firings: Array  # of each channel, on those paths: its points, and its firings in leaps
    phase: Array  # of the present step
    depth: Array  # its level
    leaping: Array  # how many channels leap in some lane, and then which
    running: Array  # likewise, those that run exactly
    place: Array  # how many of the leaping channels have made the present leap

    @classmethod
    def of(cls, job: Job, paths: range, output_step: NDArray[np.int64]) -> "LeapMemory":
        channels = len(job.program.channels)
        run = Run.of(job, paths, budget=2**22 // (job.program.size + 40))  # in rounds of the lanes
        run = replace(run, times=holding(np.append(output_step, np.inf)))
        return cls(
            exact=lanes.allocate(job, run, WIDTH, ()),
            network=once(Tables, job.model).network,
            group=Group.of(job),
            plans=Plans.of(job.program),
            detail=Argument(job.schedule.detail),
            leaped=floats(len(paths)),
            turns=ints(1),
            firings=floats(channels, 2),
            phase=ints(1),
            depth=ints(1),
            leaping=ints(1 + channels),
            running=ints(1 + channels),
            place=ints(1),
        )
