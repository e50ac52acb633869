"""All that a path needs to go on: one row of doubles for each path, the same for every engine.

A kernel that is given a `State` loads a row where it starts a path, and stores it where it ends
one. A path is stored as it was after its last jump, so a run in pieces *is* the run in one. Only a
path that has been changed or copied is first brought up to the present time.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Array, Value, trace as tr
from splitlib.core.engine.clocks import FRESH, waiting
from splitlib.core.engine.integral import Integrals, Wait
from splitlib.core.engine.program import Program


def layout(program: Program, groups: int, cells: Any) -> tuple[dict[str, Any], Any]:
    """Return where each part of a row begins, and the row's length. `cells` may be traced."""
    channels, events = cells * len(program.channels), len(program.events)
    sizes = {
        "begun": 1,  # 0 until a kernel has first stored the path
        "changed": 1,  # not 0 if a value has been set since
        "copied": 1,  # not 0 if it is a copy, whose waits must be drawn afresh
        "path": 1,  # its number, which chooses its noise
        "time": 1,
        "end": 1,  # an exact run takes it no further than this, which is mostly infinite
        "jumps": 1,
        "hops": 1,  # among those
        "highest": 1,  # of its counts
        "steps": 3,  # the counters of an engine that goes step by step
        "window": program.window_size,  # of its `Timing`
        "clock": groups,
        "triggered": events,
        "executed": events,
        "lots": events,
        "speed": len(program.channels),  # by which each rate is multiplied
        "slots": cells * program.width,
        "rate": channels,
        "due": channels,
        "count": channels,  # of its points
        "extra": channels,  # its firings less its points, which are those in drawn leaps
        "reach": channels,  # the operational time of its next point
    }
    starts, length = {}, 0
    for name, size in sizes.items():
        starts[name], length = length, length + size
    return starts, length


class State:
    """The rows as Python sees them. ``state["due"]`` is a view over (path, channel)."""

    def __init__(self, program: Program, groups: int, cells: int, n: int) -> None:
        starts, length = layout(program, groups, cells)
        ends = [*list(starts.values())[1:], length]
        self._parts = dict(zip(starts, map(slice, starts.values(), ends), strict=True))
        self.rows: NDArray[np.float64] = np.zeros((n, length))
        self["speed"][:], self["end"][:] = 1, math.inf

    def __getitem__(self, part: str) -> NDArray[np.float64]:
        return self.rows[:, self._parts[part]]

    def holding(self, rows: NDArray[np.float64]) -> "State":
        other = copy.copy(self)
        other.rows = rows
        return other

    def column(self, part: str, index: int = 0) -> NDArray[np.float64]:
        return self.rows[:, self._parts[part].start + index]


class Saved:
    """Traces what a kernel does with the row of one path."""

    def __init__(self, rows: Array, place: Value, program: Program, groups: int, cells: Any):
        self._starts, length = layout(program, groups, cells)
        self._row, self.program = rows.at(place * length), program

    def __getitem__(self, part: str) -> Array:
        return self._row.at(self._starts[part])

    def holds(self, flag: str) -> Value:
        return self[flag][0] != 0.0

    def read(self, part: str, array: Array, count: Any = 1) -> None:
        """Copy a part into a kernel's own memory."""
        with tr.span(0, count) as i:
            array[i] = self[part][i] if array.kind == tr.FLOAT else self[part][i].to_int()

    def write(self, part: str, array: Array, count: Any = 1) -> None:
        with tr.span(0, count) as i:
            self[part][i] = array[i] if array.kind == tr.FLOAT else array[i].to_float()

    def is_touched(self, flag: str) -> Value:
        """Nothing happens to a path that has stopped."""
        slot = self.program.stop_slot
        return self.holds(flag) & (True if slot is None else self["slots"][slot] == math.inf)

    def clocks(self, present: Array, groups: int) -> list[Value]:
        """Return the clocks to go on from, given what they read at the `present` time.

        One clock can be moved there exactly. Several would round, and so alter the path.
        """
        if groups == 1:
            return [self["time"][0]]
        touched, kept = self.is_touched("changed") | self.is_touched("copied"), self["clock"]
        return [
            tr.select(touched & (present[g] > kept[g]), present[g], kept[g]) for g in range(groups)
        ]

    def wait(self, channel: Value, now: Value) -> tuple[Value, Value]:
        """Return a channel's rate, and when it is due: by rounding, not before `now`."""
        due, moved = self["due"][channel], self.is_touched("changed")
        return self["rate"][channel], tr.select(moved & (due < now), now, due)

    def new_wait(
        self, channel: Value, now: Value, gap: Value, integrals: Integrals
    ) -> tuple[Value, Value]:
        """The same for a copy. A wait has no memory, so a new `gap` may take its place."""
        wait = Wait(self["rate"][channel], tr.larger(self["due"][channel], now))
        self["reach"][channel] += gap - integrals.left(
            self["slots"], channel, wait, now, self["time"][0]
        )
        return tr.known(FRESH), waiting(gap)

    def end(self, time: Value) -> Value:
        """Return how far this path goes in a run to `time`."""
        return tr.smaller(self["end"][0], time)

    def close(self, time: Value, clocks: Sequence[Value]) -> None:
        """Finish storing a path, after a run to `time`."""
        time = self.end(time)
        self["begun"][0], self["changed"][0], self["copied"][0], self["time"][0] = 1, 0, 0, time
        for g, clock in enumerate(clocks):
            self["clock"][g] = clock
        if self.program.timed:
            self["slots"][self.program.time_slot] = time
