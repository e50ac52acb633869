"""The leap kernel's memory."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler.memory import Memory, floats, holding, ints
from splitlib.compiler.trace import Array, Value
from splitlib.engine.cache import once
from splitlib.engine.driver import Run
from splitlib.engine.events import Agenda
from splitlib.engine.job import Job
from splitlib.engine.tables import Network, Ragged, Tables
from splitlib.engine.timeline import Alarms

WIDTH = 16
DEPTH = 8
"""How deeply steps may nest. At the last level nothing leaps."""
NOBODY = -1
NAMED, CURVED, FEEDING, DRIVING, VARYING, INVOLVED = range(6)
"""The rows of `Group.lists`: the channels that may leap; those of them that are not mass action;
all channels that change what one of them reads, at a rate that depends on the counts; all that
change what a curved one reads; all that vary in time; and the species that the named channels read
or change."""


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
class Paths(Memory):
    """The paths under way. Each array has a column for each lane."""

    path: Array  # or NOBODY
    step: Array  # how many whole steps h it has taken
    sampled: Array  # how many outputs it has
    deadline: Array  # the step of its next output
    state: Array  # a row for each slot
    constants: Array | None  # a row for each, if they differ from path to path
    highest: Array  # the highest count so far
    jumps: Array  # events, and firings that did not leap
    turns: Array  # how many it has planned, which also numbers its Poisson draws
    alarms: Alarms
    agenda: Agenda
    woke: Array  # not 0 where a new window is to begin
    unsettled: Array  # not 0 where the exact turn has triggered an event
    # A row for each channel:
    left: Array  # the operational time to its next point
    count: Array  # the number of that point
    mark: Array  # that point's mark
    tally: Array  # its firings within leaps
    level: Array  # the deepest level of steps that it takes part in
    stepping: Array  # not 0 if a few firings could change a rounded number in its rate
    rate: Array  # in the exact turn
    amount: Array  # the mean of its next leap; before that, a rate
    advance: Array  # its operational time for that leap, which is more if it is thinned
    share: Array  # of the points in that time that fire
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
    length: Array
    clock: Array  # of the exact turn
    horizon: Array  # where that ends
    burst: Array  # how many firings it may still make, if nothing leaps; otherwise infinite

    @classmethod
    def of(cls, job: Job, run: Run) -> "Paths":
        program, constants = job.program, run.constants.numbers
        channels, slots = len(program.channels), program.width + 1
        return cls(
            path=ints(WIDTH, fill=NOBODY),
            state=floats(slots, WIDTH, fill=1),
            constants=floats(constants.shape[1], WIDTH) if len(constants) > 1 else None,
            alarms=Alarms.of(WIDTH),
            agenda=Agenda.of(program, WIDTH),
            **{name: ints(WIDTH) for name in ("step", "sampled", "deadline", "woke")},
            **{name: ints(WIDTH) for name in ("unsettled", "jumps", "turns")},
            **{name: floats(WIDTH) for name in ("highest", "length", "clock", "horizon")},
            burst=floats(WIDTH, fill=math.inf),
            **{name: ints(channels, WIDTH) for name in ("count", "level", "stepping")},
            **{
                name: floats(channels, WIDTH)
                for name in ("left", "mark", "rate", "tally", "amount")
            },
            **{
                name: floats(channels, WIDTH)
                for name in ("advance", "share", "first", "first_bound")
            },
            scarce=ints(slots, WIDTH),
            sensed=ints(slots, WIDTH),
            drift=floats(slots, WIDTH),
            **{name: floats(slots, WIDTH) for name in ("rise", "fall", "stiffness", "high", "low")},
            **{name: floats(DEPTH + 1, WIDTH) for name in ("now", "end")},
        )

    def lane(self, index: Value) -> "Paths":
        return self.map(lambda array: array.lane(index))


@dataclass(frozen=True)
class LeapMemory(Memory):
    run: Run
    network: Network
    group: Group
    paths: Paths
    output_step: Array  # the step of each output time, and then -1
    leaped: Array  # each finished path's firings within leaps
    turns: Array  # and its planned steps
    firings: Array  # of each channel, on all finished paths: its points, and its firings in leaps
    started: Array  # how many paths have been handed out
    phase: Array  # of the present step
    depth: Array  # its level
    leaping: Array  # how many channels leap in some lane, and then which
    exact: Array  # likewise, those that run exactly
    place: Array  # how many of the leaping channels have made the present leap

    @classmethod
    def of(cls, job: Job, paths: range, output_step: NDArray[np.int64]) -> "LeapMemory":
        channels = len(job.program.channels)
        run = Run.of(job, paths, budget=2**22 // (job.program.size + 40))  # in rounds of the lanes
        return cls(
            run=run,
            network=once(Tables, job.model).network,
            group=Group.of(job),
            paths=Paths.of(job, run),
            output_step=holding(np.append(output_step, -1)),
            leaped=floats(len(paths)),
            turns=ints(len(paths)),
            firings=floats(channels, 2),
            started=ints(1),
            phase=ints(1),
            depth=ints(1),
            leaping=ints(1 + channels),
            exact=ints(1 + channels),
            place=ints(1),
        )
