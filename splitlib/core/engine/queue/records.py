"""Each channel's place in its Poisson process, and what the two orders of channels share."""

from splitlib.core.compiler import Argument, Array, Memory, Value, floats, ints, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.cells import Cells
from splitlib.core.engine.choices import Choices
from splitlib.core.engine.clocks import waiting
from splitlib.core.engine.driver import Run
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.integral import Wait, Window
from splitlib.core.engine.job import Job, once
from splitlib.core.engine.program import Channel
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
        self.groups, self.clock = job.schedule.groups, floats(job.schedule.groups)
        self.group_of = job.schedule.group or (0,) * reactions
        self.group = ints(reactions, fill=self.group_of)  # the same, to index in a kernel
        self.loose = ints(1)  # not 0 if some rate needs a shorter window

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


class Order:
    """Keeps every channel's rate, and in its memory each group's `earliest` and `first` firing.

    The kinds are `Graph` and `Row`, which have the same methods.
    """

    def __init__(self, records: Records, cells: Cells) -> None:
        self.records, self.cells, self.run = records, cells, cells.run

    def begin(self) -> None:
        """Prepare for a new path."""

    def speed(self, r: Value | int) -> Value | None:
        return self.cells.saved()["speed"][r] if self.run.state else None

    def follow(self, r: Value, shape: Channel, scope: Scope, window: Window, old: Wait) -> Wait:
        """Return a smooth channel's new wait, and note if the window is too loose for it."""
        records, speed = self.records, self.speed(r)
        g = records.group[r] if records.groups > 1 else tr.known(0)
        pace = tr.select(window.group == g.to_float(), 1.0 if speed is None else speed, 0.0)
        rate, due = self.run.integrals.follow(scope, shape, r, window, pace, old, records.clock[g])
        records.loose[0] |= tr.known(rate.loose).to_int()
        if rate.overruled is not None:
            self.run.overruled[r] |= rate.overruled.to_int()
        return Wait(rate.value, due)
