"""The state of one path, cell by cell, for the engines that run a path at a time."""

from collections.abc import Sequence
from functools import partial

from splitlib.core.compiler import Array, Value, floats, trace as tr
from splitlib.core.engine.driver import Run
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.integral import Wait, Window
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Channel, Program
from splitlib.core.engine.state import Saved
from splitlib.core.engine.tables import Network, tables_of


def allocate(job: Job) -> Array:
    """Return room for the slots of each cell, followed by the slot that holds 1."""
    return floats(job.model.cells, job.program.width + 1, fill=1)


class Cells:
    """Traces what a kernel does to the state, by way of the tables."""

    def __init__(self, program: Program, network: Network, run: Run, state: Array) -> None:
        self.tables, self.network, self.run, self.state = tables_of(program), network, run, state
        self.program = program
        self.stride = run.slots + (program.width + 1 - program.n_slots)

    def __getitem__(self, cell: Value | int) -> Array:
        return self.state.at(cell * self.stride)

    def scope(self, cell: Value | int = 0) -> Scope:
        return Scope(self[cell], self.run.constants_of(self.run.finished[0]))

    def restart(self) -> None:
        run = self.run
        run.path[0] = run.first_path + run.finished[0]
        with tr.span(0, run.cells) as cell, tr.span(0, run.slots) as s:
            self[cell][s] = run.initial_of(run.finished[0])[cell * run.slots + s]

    def saved(self) -> Saved:
        """Return the row of the present path, if it is live."""
        return self.run.saved(self.run.finished[0], self.program, self.run.cells)

    def follow(
        self,
        r: Value,
        group: Value,
        shape: Channel,
        scope: Scope,
        window: Window,
        old: Wait,
        now: Value,
        loose: Array,
    ) -> Wait:
        """Return a smooth channel's new wait, and note if the window is too `loose` for it."""
        speed = 1.0 if (given := self.speed(r)) is None else given
        pace = tr.select(window.group == group.to_float(), speed, 0.0)
        rate, due = self.run.integrals.follow(scope, shape, r, window, pace, old, now)
        loose[0] |= tr.known(rate.loose).to_int()
        if rate.overruled is not None:
            self.run.overruled[r] |= rate.overruled.to_int()
        return Wait(rate.value, due)

    def speed(self, r: Value) -> Value | None:
        return self.saved()["speed"][r] if self.run.state else None

    def load(self) -> None:
        """After `restart`, take the slots and the counters of a stored path."""
        saved, width = self.saved(), self.program.width
        for part, array in self._counters().items():
            saved.read(part, array)
        with tr.span(0, self.run.cells) as cell, tr.span(0, width) as s:
            self[cell][s] = saved["slots"][cell * width + s]

    def store(self, clocks: Sequence[Value]) -> None:
        saved, width = self.saved(), self.program.width
        for part, array in self._counters().items():
            saved.write(part, array)
        with tr.span(0, self.run.cells) as cell, tr.span(0, width) as s:
            saved["slots"][cell * width + s] = self[cell][s]
        saved.close(self.run.times[0], clocks)

    def _counters(self) -> dict[str, Array]:
        run, place = self.run, self.run.finished[0]
        by_path = {"jumps": run.events, "hops": run.hops, "highest": run.peak}
        return {"path": run.path} | {part: array.at(place) for part, array in by_path.items()}

    def copy(self, into: Array) -> None:
        with tr.span(0, self.run.cells) as cell, tr.span(0, self.run.slots) as s:
            into[cell * self.run.slots + s] = self[cell][s]

    def record(self, sampled: Array) -> None:
        """Take the path's next sample, and count it."""
        run = self.run
        row = run.finished[0] * run.n_times + sampled[0]
        self.copy(run.samples.at(row * run.cells * run.slots))
        sampled[0] += 1

    def apply(self, cell: Value | int, r: Value) -> None:
        self.tables.with_changes(self.network, r, partial(self.add, cell))

    def add(self, cell: Value | int, slot: Value, amount: Value | float) -> None:
        run, x = self.run, self[cell][slot] + amount
        self[cell][slot] = tr.smaller(x, run.cap)
        run.peak[run.finished[0]] = tr.larger(x, run.peak[run.finished[0]])
