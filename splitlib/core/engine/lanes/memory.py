"""The memory of paths that run side by side."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler.memory import Memory, floats, holding, ints
from splitlib.core.compiler.trace import Array
from splitlib.core.engine.clocks import IDLE
from splitlib.core.engine.driver import Run
from splitlib.core.engine.failures import Position
from splitlib.core.engine.job import Job, once
from splitlib.core.engine.ledger import Totals
from splitlib.core.engine.tables import Network, Ragged, Tables
from splitlib.core.engine.timeline import Timing
from splitlib.core.network.model import Model

WIDTH = 16
"""The lanes of one traced vector. LLVM spreads it over as many registers as the CPU needs."""
NOBODY = -1
NEVER = math.nan
"""When the channels of an idle lane are due. Unlike infinity, it survives any rate, even one that
is negative, which in an idle lane goes unchecked."""


@dataclass(frozen=True)
class Lanes(Memory):
    """The paths under way. Each array has a column for each lane."""

    state: Array  # a row for each slot
    constants: Array | None  # a row for each, if they differ from path to path
    rate: Array  # a row for each channel
    due: Array  # when each channel fires next, on its group's clock
    count: Array  # how many points each channel has had
    mark: Array  # of its next point, if it is thinned
    clock: Array  # a row for each group
    fired: Array  # the channel that fires in this step, or NOBODY
    index: Array  # the number of its next gap
    draw: Array  # that gap, and at first the uniform number for it
    highest: Array  # the highest count so far
    path: Array  # or NOBODY
    jumps: Array  # its firings and events
    sampled: Array  # how many outputs it has
    deadline: Array  # its next output time
    timing: Timing
    totals: Totals | None

    @classmethod
    def of(cls, job: Job, run: Run, lanes: int, groups: int) -> "Lanes":
        """Each lane begins as if its path had just ended, so the first step hands out real ones."""
        program, constants = job.program, run.constants.numbers
        channels, state = len(program.channels), floats(program.width + 1, lanes, fill=1)
        state.numbers[: len(program.slots)] = run.initial.numbers[0, :, None]
        own = floats(constants.shape[1], lanes, fill=constants[0, :, None])
        return cls(
            state=state,
            constants=own if len(constants) > 1 else None,
            rate=floats(channels, lanes, fill=IDLE),
            due=floats(channels, lanes, fill=NEVER),
            count=ints(channels, lanes),
            mark=floats(channels, lanes),
            clock=floats(groups, lanes),
            fired=ints(lanes, fill=NOBODY),
            index=ints(lanes),
            draw=floats(lanes),
            highest=floats(lanes),
            path=ints(lanes, fill=NOBODY),
            jumps=ints(lanes),
            sampled=ints(lanes, fill=run.n_times.number),
            deadline=floats(lanes, fill=-1),
            timing=Timing.of(program, lanes),
            totals=Totals.of(channels, lanes) if job.weights else None,
        )

    def positions(self, time: NDArray[Any], events: NDArray[Any]) -> list[Position]:
        """Say where the paths under way have got to."""
        path, state, rates = self.path.numbers, self.state.numbers.T, self.rate.numbers.T
        window = self.timing.width.numbers
        return [
            Position(path[i], time[i], events[i], state[i], rates[i], window=window[i])
            for i in np.flatnonzero(path != NOBODY)
        ]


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

    @classmethod
    def of(cls, model: Model, group: tuple[int, ...]) -> "Loops":
        sets, groups = once(_sets, model), np.array(group or [0] * len(model.reactions), np.int64)
        return cls(
            network=once(Tables, model).network,
            words=sets.shape[1],
            affected=holding(sets[:-1]),
            everything=holding(sets[-1]),
            stale=ints(sets.shape[1]),
            group=holding(groups),
            members=Ragged.of([np.flatnonzero(groups == g).tolist() for g in (0, 1)]),
        )


def _sets(model: Model) -> NDArray[np.int64]:
    """Return the set of channels that each channel affects, and last the set of all, as bits."""
    affected = once(Tables, model).affected
    member = np.zeros((len(affected) + 1, 64 * math.ceil(len(affected) / 64)), bool)
    for r, others in enumerate([*affected, range(len(affected))]):
        member[r, others] = True
    return np.packbits(member, axis=1, bitorder="little").view("<i8")


@dataclass(frozen=True)
class LaneMemory(Memory):
    run: Run
    lanes: Lanes
    n_lanes: int
    loops: Loops | None
    started: Array  # how many paths have been handed out

    @property
    def absent(self) -> tuple[bool, ...]:
        """Which of the optional parts a kernel is traced without."""
        return self.lanes.constants is None, self.lanes.totals is None, self.loops is None
