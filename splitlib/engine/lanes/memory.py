"""The lane kernel's memory."""

import math
from dataclasses import dataclass

from splitlib.compiler.memory import Memory
from splitlib.compiler.trace import Array, Value
from splitlib.engine.driver import Run
from splitlib.engine.events import Agenda
from splitlib.engine.tables import Network, Ragged
from splitlib.engine.timeline import Alarms

WIDTH = 16
"""The lanes of one traced vector. LLVM spreads it over as many registers as the CPU needs."""
NOBODY = -1
NEVER = math.nan
"""When the channels of an idle lane are due. Unlike infinity, it survives any rate, even one that
is negative, which in an idle lane goes unchecked."""


@dataclass(frozen=True)
class Timing(Memory):
    alarms: Alarms
    agenda: Agenda
    woke: Array  # not 0 where the path is at an alarm, or has events to settle
    jumps: Array  # firings and events, which here are fewer than the steps
    mark: Array  # of the next point of each channel that is thinned


@dataclass(frozen=True)
class Lanes(Memory):
    """The paths under way. Each array has a column for each lane."""

    state: Array  # a row for each slot
    constants: Array | None  # a row for each, if they differ from path to path
    rate: Array  # a row for each channel
    due: Array  # when each channel fires next, on its group's clock
    count: Array  # how often each channel has fired
    clock: Array  # a row for each group
    fired: Array  # the channel that fires in this step, or NOBODY
    index: Array  # the number of its next gap
    draw: Array  # that gap, and at first the uniform number for it
    highest: Array  # the highest count so far
    path: Array  # or NOBODY
    born: Array  # the step at which the path began
    sampled: Array  # how many outputs it has
    deadline: Array  # its next output time
    timing: Timing | None

    def lane(self, index: Value) -> "Lanes":
        return self.map(lambda array: array.lane(index))


@dataclass(frozen=True)
class Loops(Memory):
    """What a kernel needs to loop over the channels. A set of channels is some words of bits."""

    network: Network
    words: int
    affected: Array  # for each channel, the set of those whose rates it alters, and itself
    everything: Array  # the set of all channels
    stale: Array  # the set of those that need an update in some lane
    group: Array  # of each channel
    members: Ragged  # the channels of each group


@dataclass(frozen=True)
class LaneMemory(Memory):
    run: Run
    lanes: Lanes
    n_lanes: int
    loops: Loops | None
    steps: Array  # how many the kernel has taken
    started: Array  # how many paths have been handed out
