"""All that a path needs to go on: one row of doubles for each path, the same for every engine.

A kernel that is given a `State` loads a row where it starts a path, and stores it where it ends
one. A path is stored as it was after its last jump, so a run in pieces *is* the run in one. Only a
path that has been changed or copied is first brought up to the present time.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Array, Value, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.clocks import FRESH, waiting
from splitlib.core.engine.integral import Integrals, Wait
from splitlib.core.engine.program import Program

Transfer = Callable[..., None]
"""`Saved.read` or `Saved.write`, so that one list of parts both loads and stores a path."""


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
        self.rows: NDArray[np.float64] = np.empty((n, length))

    def clear(self) -> None:
        self.rows.fill(0)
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
        self._row, self.program, self.cells = rows.at(place * length), program, cells

    def __getitem__(self, part: str) -> Array:
        return self._row.at(self._starts[part])

    def holds(self, flag: str) -> Value:
        return self[flag][0] != 0.0

    def read(self, part: str, array: Array, count: Any = 1, first: Any = 0) -> None:
        """Copy `count` numbers of a part, from its `first` on, into a kernel's own memory."""
        with tr.span(0, count) as i:
            number = self[part][first + i]
            array[i] = number if array.kind == tr.FLOAT else number.to_int()

    def write(self, part: str, array: Array, count: Any = 1, first: Any = 0) -> None:
        with tr.span(0, count) as i:
            self[part][first + i] = array[i] if array.kind == tr.FLOAT else array[i].to_float()

    def is_touched(self, flag: str) -> Value:
        """Nothing happens to a path that has stopped."""
        slot = self.program.stop_slot
        return self.holds(flag) & (True if slot is None else self["slots"][slot] == math.inf)

    def resume(
        self, seed: Value, present: Sequence[Value], group: Array, integrals: Integrals
    ) -> None:
        """Prepare the row to be loaded, given the `present` clocks and each reaction's `group`.

        One clock can be moved to the present exactly. Several would round, and so alter the path.
        """
        clocks, reactions = self["clock"], len(self.program.channels)
        if len(present) == 1:
            clocks[0] = self["time"][0]
        with tr.when(self.is_touched("changed") | self.is_touched("copied")):
            for g, clock in enumerate(present if len(present) > 1 else ()):
                clocks[g] = tr.larger(clock, clocks[g])
            with tr.span(0, self.cells) as cell, tr.span(0, reactions) as r:
                channel, now = cell * reactions + r, clocks[group[r]]
                self["due"][channel] = tr.larger(now, self["due"][channel])  # rounding may undercut
                with tr.when(self.holds("copied")):
                    self._draw_afresh(seed, channel, now, integrals)

    def _draw_afresh(self, seed: Value, channel: Value, now: Value, integrals: Integrals) -> None:
        """A wait has no memory, so in a copy a new gap may take the place of what is left."""
        gap = noise.gap(seed, self["path"][0].to_int(), channel, self["count"][channel].to_int())
        wait = Wait(self["rate"][channel], self["due"][channel])
        left = integrals.left(self["slots"], channel, wait, now, self["time"][0])
        self["reach"][channel] += gap - left
        self["rate"][channel], self["due"][channel] = FRESH, waiting(gap)

    def end(self, time: Value) -> Value:
        """Return how far this path goes in a run to `time`."""
        return tr.smaller(self["end"][0], time)

    def close(self, time: Value) -> None:
        """Finish storing a path, after a run to `time`."""
        time = self.end(time)
        self["begun"][0], self["changed"][0], self["copied"][0], self["time"][0] = 1, 0, 0, time
        if self.program.timed:
            self["slots"][self.program.time_slot] = time
