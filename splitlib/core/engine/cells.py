"""The state of one path, cell by cell, for the engines that run a path at a time."""

from splitlib.core.compiler import Array, Memory, Value, floats, ints, trace as tr
from splitlib.core.engine.driver import Run, Status
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Program
from splitlib.core.engine.state import Saved, Transfer
from splitlib.core.engine.tables import tables_of


class CellMemory(Memory):
    def __init__(self, job: Job, run: Run) -> None:
        self.run, self.network = run, tables_of(job.program).network
        self.state = floats(job.model.cells, job.program.width + 1, fill=1)  # the last holds 1
        self.sampled = ints(1, fill=-1)  # how many outputs the path has; -1 before it starts


class Cells:
    """Traces what a kernel does to the state, by way of the tables."""

    def __init__(self, m: CellMemory, program: Program) -> None:
        self.program, self.tables, self.network = program, tables_of(program), m.network
        self.run, self.state, self.sampled = m.run, m.state, m.sampled
        self.stride = m.run.slots + (program.width + 1 - program.n_slots)

    def __getitem__(self, cell: Value | int) -> Array:
        return self.state.at(cell * self.stride)

    def scope(self, cell: Value | int = 0) -> Scope:
        return Scope(self[cell], self.run.constants_of(self.run.finished[0]))

    def start_path(self) -> None:
        run = self.run
        run.path[0], self.sampled[0] = run.first_path + run.finished[0], 0
        with tr.span(0, run.cells) as cell, tr.span(0, run.slots) as s:
            self[cell][s] = run.initial_of(run.finished[0])[cell * run.slots + s]

    def end_path(self) -> None:
        """Leave the kernel after the last path."""
        self.sampled[0] = -1
        self.run.finished[0] += 1
        tr.finish_if(self.run.finished[0] == self.run.n_paths, Status.DONE)

    def saved(self) -> Saved:
        """Return the row of the present path, if it is live."""
        return self.run.saved(self.run.finished[0], self.program, self.run.cells)

    def transfer(self, move: Transfer) -> None:
        """Load or store the slots and the counters of a live path."""
        run, place, width = self.run, self.run.finished[0], self.program.width
        move("path", run.path)
        move("jumps", run.events.at(place))
        move("hops", run.hops.at(place))
        move("highest", run.peak.at(place))
        with tr.span(0, run.cells) as cell:
            move("slots", self[cell], width, first=cell * width)

    def copy(self, into: Array) -> None:
        with tr.span(0, self.run.cells) as cell, tr.span(0, self.run.slots) as s:
            into[cell * self.run.slots + s] = self[cell][s]

    def record(self) -> None:
        """Take the path's next sample, and count it."""
        run = self.run
        row = run.finished[0] * run.n_times + self.sampled[0]
        self.copy(run.samples.at(row * run.cells * run.slots))
        self.sampled[0] += 1

    def apply(self, cell: Value | int, r: Value) -> None:
        for slot, amount in self.tables.changes(self.network, r):
            self.add(cell, slot, amount)

    def add(self, cell: Value | int, slot: Value, amount: Value | float) -> None:
        run, x = self.run, self[cell][slot] + amount
        self[cell][slot] = tr.smaller(x, run.cap)
        run.peak[run.finished[0]] = tr.larger(x, run.peak[run.finished[0]])
