"""The leap kernel's memory."""

import math

import numpy as np

from splitlib.core.compiler import Argument, Array, Memory, floats, holding, ints
from splitlib.core.engine.driver import Run
from splitlib.core.engine.job import Job, Rows
from splitlib.core.engine.lanes.memory import LaneMemory, Lanes
from splitlib.core.engine.program import Program
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.engine.tables import Ragged, tables_of

DEPTH = 8
"""How deeply steps may nest. At the last level nothing leaps."""
NAMED, CURVED, FEEDING, DRIVING, VARYING, INVOLVED = range(6)
"""The rows of `Group.lists`: the channels that may leap; those of them that are not mass action;
all channels that change what one of them reads, at a rate that depends on the counts; all that
change what a curved one reads; all that vary in time; and the species that the named channels read
or change."""
PATIENCE = 12 * WIDTH
"""Idle lanes are served once they have lost about as many firings as it costs to serve them."""
_NEVER = 2**62
_STEP, _CURVED_RATE, _DEAREST_STEP = 12.0, 2.0, 128.0
"""What a step costs, in exact firings: for itself, for bounding a curved rate, and at the most."""


def may_turn_back(program: Program) -> bool:
    """Whether a firing can change the future, by triggering an event or moving an alarm."""
    triggers = (event.trigger for event in program.events)
    return program.alarms_follow_counts or any(map(program.reads_counts, triggers))


class Group(Memory):
    """The reactions that may leap."""

    def __init__(self, job: Job) -> None:
        program = job.program
        named = [r for r, g in enumerate(job.schedule.group) if g == 0 and r not in program.drawn]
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
        self.lists = Ragged(lists)
        self.reads = Ragged(reads)  # the species in each channel's rate
        self.gain = holding(gain)  # the most that one of their firings adds to each species
        self.loss = holding(loss)  # and the most that one takes
        self.watched = holding(watched)  # not 0 for a species that one of them reads or consumes
        step = _STEP + len(program.channels) + len(named) + _CURVED_RATE * len(curved)
        self.fewest = Argument(min(step, _DEAREST_STEP))  # the firings that a leap must expect


class Plans(Memory):
    """What a path needs beyond its exact lane. Each array has a column for each lane."""

    def __init__(self, program: Program) -> None:
        channels, slots = (len(program.channels), WIDTH), (program.width + 1, WIDTH)
        self.turns = ints(WIDTH)  # its leaping steps and bursts, which number its Poisson draws
        self.now, self.end = floats(WIDTH), floats(WIDTH)  # what is left for steps at this level
        self.depth = ints(WIDTH)  # of that level
        self.outer_end = floats(DEPTH, WIDTH)  # the end at each level above it

        self.level = ints(*channels)  # the deepest level of steps that it takes part in
        self.stepping = ints(*channels)  # not 0 if a few firings could change a rounding in it
        self.tally = floats(*channels)  # its firings within leaps
        self.leap_rate = floats(*channels)  # the rate at which it is planned to leap, or 0
        self.amount = floats(*channels)  # the mean of its next leap
        self.advance = floats(*channels)  # how much of that is still to go
        self.first = floats(*channels)  # its rate at the start of the step
        self.first_bound = floats(*channels)  # the most that it can be in the window
        self.change = floats(*channels)  # by the first leap

        self.scarce = ints(*slots)  # not 0 for a species that no leap may change
        self.sensed = ints(*slots)  # not 0 for one that a leaping channel reads
        self.rise, self.fall = floats(*slots), floats(*slots)  # how fast the leaps add and take
        self.drift = floats(*slots)  # how fast exact channels change it, if a curved rate reads it
        self.stiffness = floats(*slots)  # a bound on its rate of relaxation, times its count
        self.high, self.low = floats(*slots), floats(*slots)  # the most and least they could add

        self.to_next = floats(WIDTH)  # the operational time to a leaping channel's next point
        self.stretch = floats(WIDTH)  # of the whole step, or what alarms and a burst left of it
        self.length = floats(WIDTH)  # of the present step
        self.limit = floats(WIDTH, fill=math.inf)  # on that, if a longer one was taken back
        self.horizon = floats(WIDTH)  # where the exact turn ends
        self.cause = ints(WIDTH)  # the channel whose firing ended it, by triggering an event
        self.busy = ints(WIDTH)  # not 0 if that turn has been interrupted
        self.burst_end = ints(WIDTH)  # until it has had so many exact firings, nothing leaps
        self.leaped_at = ints(WIDTH)  # how many exact firings it had had at its last leap
        self.leaps, self.leap_time = ints(WIDTH), floats(WIDTH)  # of all this lane's paths


def changed_by_a_step(program: Program, v: Lanes, p: Plans) -> list[tuple[Array, int]]:
    """Return what must be put back if a step is taken back: arrays, and how many of their rows."""
    by_channel = [v.rate, v.due, v.count, p.tally]
    if v.totals:
        by_channel += [v.totals.extra, v.totals.reach]
    return [
        *((array, len(program.channels)) for array in by_channel),
        *((array, 1) for array in (v.highest, v.jumps, v.timing.woke)),
        (v.state, program.n_species),
        (v.timing.agenda.triggered, len(program.events)),
    ]


class LeapMemory(Memory):
    def __init__(self, job: Job, paths: range, rows: Rows, detail: float) -> None:
        channels = len(job.program.channels)
        terms = job.program.size + job.program.drawing + 40
        run = Run(job, paths, rows, budget=2**22 // terms)  # in rounds of the lanes
        self.exact, self.network = LaneMemory(job, run, WIDTH, ()), tables_of(job.program).network
        self.group, self.plans = Group(job), Plans(job.program)
        changed = changed_by_a_step(job.program, self.exact.lanes, self.plans)
        self.kept = floats(sum(count for _, count in changed), WIDTH)  # as the step found them
        self.detail = Argument(detail)
        self.leaped = floats(len(paths))  # each finished path's firings within leaps
        self.firings = floats(channels, 2)  # on finished paths: the points, and those in leaps
        self.phase = ints(1)  # of the present step
        self.waited = ints(1)  # the rounds of this exact turn, times the lanes that waited in each
        # Where counts move an alarm, waking any lane would move the alarms of those that are busy.
        self.patience = Argument(_NEVER if job.program.alarms_follow_counts else PATIENCE)
        self.steps, self.rounds = ints(1), ints(1)  # of the vector, times the paths in it
        self.leaping = ints(1 + channels)  # how many channels leap in some lane, and then which
        self.running = ints(1 + channels)  # likewise, those that run exactly
        self.place = ints(1)  # how many of the leaping channels have made the present leap
