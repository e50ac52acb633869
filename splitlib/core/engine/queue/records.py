"""Each channel's place in its Poisson process, and what a kernel needs of an order of channels."""

from typing import Protocol

from splitlib.core.compiler import Argument, Array, Memory, Value, floats, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.choices import Choices
from splitlib.core.engine.clocks import waiting
from splitlib.core.engine.driver import Run
from splitlib.core.engine.integral import Window
from splitlib.core.engine.job import Job, once
from splitlib.core.network import Model

RATE, DUE, COUNT, NOTE, GAPS = range(5)
"""A channel's record: its rate, when it is due, its points so far, a note, and coming gaps. The
note of a hop is where the next one lands."""


def _neighbours(model: Model) -> Choices | None:
    return None if model.space is None else Choices(model.space.rates)


class Records(Memory):
    def __init__(self, job: Job) -> None:
        reactions = len(job.program.channels)
        self.reactions = Argument(reactions)  # in each cell, with the hops
        self.local = Argument(job.program.local_channels)  # the same without the hops
        self.neighbours = once(_neighbours, job.model)  # where a molecule can hop from each cell
        # A channel draws so many gaps at once. That is cheap, but they crowd the cache.
        self.batch = 1 if self.neighbours else 8
        self.fields = floats(job.model.cells, reactions, GAPS + self.batch)

    def number(self, cell: Value, r: Value) -> Value:
        return cell * self.reactions + r

    def record(self, cell: Value, r: Value | int) -> Array:
        return self.fields.at((cell * self.reactions + r) * (GAPS + self.batch))

    def draw(self, run: Run, cell: Value, r: Value, index: Value) -> None:
        """Draw a channel's gaps from number `index` on, and the mark that comes with that gap.

        This is done a firing before they are needed, so the CPU can overlap it with other work.
        """
        record, path = self.record(cell, r), run.path[0]
        indices = tr.lane_numbers(self.batch) + index
        u, mark = noise.uniforms(run.seed, path, self.number(cell, r), indices)
        record.at(GAPS).rows(self.batch, self.batch)[0] = waiting(noise.exponential(u))
        if self.neighbours:
            with tr.when((r >= self.local) & (self.neighbours.width(cell) > 0)):
                record[NOTE] = self.neighbours.column(cell, mark).to_float()

    def take(self, run: Run, cell: Value, r: Value, index: Value) -> Value:
        """Start a channel on gap number `index`, and return that as `waiting` gives it."""
        record = self.record(cell, r)
        gap = record[GAPS + index % self.batch]
        record[COUNT] = index.to_float()
        with tr.when((index + 1) % self.batch == 0):
            self.draw(run, cell, r, index + 1)
        return gap


class Order(Protocol):
    """Keeps every channel's rate, and knows which is due first. The updates need the `window`."""

    def begin(self) -> None:
        """Prepare for a new path."""

    def apply(self, cell: Value, r: Value) -> None:
        """Change the counts by one firing."""

    def renew(self, cell: Value, r: Value, due: Value) -> None:
        """Give a channel a new gap. It then needs an update."""

    def restore(self, cell: Value, r: Value, rate: Value, due: Value) -> None:
        """Put a channel back as it was stored. All then need an update."""

    def rate(self, cell: Value, r: Value) -> Value: ...

    def due(self, cell: Value, r: Value) -> Value: ...

    def update_all(self, window: Window | None) -> None: ...

    def update_after(self, cell: Value, r: Value, window: Window | None) -> None:
        """Update the rates that a firing has changed."""

    def next_firings(self) -> tuple[list[Value], list[Value]]:
        """Return when each group's next firing is due, and its place in the order."""

    def channel(self, place: Value) -> tuple[Value, Value]:
        """Return the cell and the reaction at a place."""
