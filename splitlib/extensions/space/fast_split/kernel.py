"""The fast split's kernel."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.compiler.memory import Argument, Memory, floats, holding, ints
from splitlib.core.engine import noise
from splitlib.core.engine.cells import CellMemory, Cells
from splitlib.core.engine.choices import Choices
from splitlib.core.engine.driver import Run, Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.job import Job, Rows
from splitlib.core.engine.program import Channel, Program
from splitlib.core.engine.state import Transfer
from splitlib.core.engine.tables import tables_of
from splitlib.extensions.space.fast_split.binomial import MOST_TRIALS, binomial
from splitlib.extensions.space.fast_split.stream import Stream

_CROWDED = 8
"""With over this many molecules for each destination, a multinomial draw beats placing each."""


class Pass(NamedTuple):
    kind: int  # SAMPLE, REACT or MOVE
    repeats: int = 1
    slot: int = 0  # of the species that moves
    first_row: int = 0  # of its table, among the `transitions`
    stride: int = 0  # between neighbouring cells along its axis
    extent: int = 0  # of that axis


class Passes(Memory):
    """The passes over the cells that make up one step."""

    SAMPLE, REACT, MOVE = range(3)

    def __init__(self, rows: list[Pass], transitions: Choices, turn: float) -> None:
        kind, repeats, slot, first_row, stride, extent = map(holding, np.array(rows, np.int64).T)
        self.count, self.kind, self.repeats = Argument(len(rows)), kind, repeats
        self.slot, self.first_row, self.stride, self.extent = slot, first_row, stride, extent
        self.transitions, self.reaction_time = transitions, Argument(turn)


class SplitMemory(CellMemory):
    def __init__(
        self, job: Job, paths: range, rows: Rows, passes: Passes, steps: NDArray[np.int64]
    ) -> None:
        budget = 2**24 // (16 + tables_of(job.program).largest)
        super().__init__(job, Run(job, paths, rows, budget=budget))
        self.output_step = holding(np.append(steps, -1))  # the step of each output time
        self.passes, self.stream = passes, Stream()
        self.reactions = Argument(job.program.local_channels)  # in a cell, without the hops
        self.moved = floats(job.model.cells)  # the molecules that have landed in each cell
        self.rate = floats(job.program.local_channels)  # of each reaction in the present cell
        self.elapsed = floats(1)  # in the present cell's reaction turn
        self.step, self.this, self.cell = ints(1), ints(1), ints(1)  # `this` is the present pass
        self.done = ints(1)  # how many of its repeats are over


class Kernel:
    def __init__(self, m: SplitMemory, program: Program) -> None:
        self.m, self.uniform, self.work = m, partial(m.stream.uniform, m.run), Variable(0)
        self.cells, self.table = Cells(m, program), m.passes.transitions
        with tr.loop(lambda: self.work < m.run.budget):
            tr.switch(m.passes.kind[m.this[0]], [self.sample, self.react, self.move])
            with tr.when(m.cell[0] == m.run.cells):
                m.cell[0], m.done[0] = 0, (m.done[0] + 1) % m.passes.repeats[m.this[0]]
                m.this[0] = (m.this[0] + (m.done[0] == 0).to_int()) % m.passes.count
        tr.finish(Status.PAUSED)

    def start_path(self) -> None:
        m = self.m
        m.step[0] = m.stream.used[0] = 0
        self.cells.start_path()
        if m.run.state:
            with tr.when(self.cells.saved().holds("begun")):
                self.transfer(self.cells.saved().read)
                m.stream.refill(m.run)

    def end_path(self) -> None:
        if self.m.run.state:
            self.transfer(self.cells.saved().write)
            self.cells.saved().close(self.m.run.times[0])
        self.cells.end_path()

    def transfer(self, move: Transfer) -> None:
        self.cells.transfer(move)
        move("steps", self.m.step)
        move("steps", self.m.stream.used, first=1)

    def sample(self) -> None:
        """Record the outputs of this step; then begin the next step, or the next path."""
        m = self.m
        with tr.when(m.sampled[0] < 0):
            self.start_path()
        with tr.loop(lambda: m.output_step[m.sampled[0]] == m.step[0]):
            self.cells.record()
            self.work.set(self.work + m.run.cells)

        def next_step() -> None:
            m.step[0], m.cell[0] = m.step[0] + 1, m.run.cells

        tr.either(m.sampled[0] < m.run.n_times, next_step, self.end_path)

    def react(self) -> None:
        m = self.m
        with tr.loop(lambda: (m.cell[0] < m.run.cells) & (self.work < m.run.budget)):
            cell, total = m.cell[0], Variable(0.0)
            with tr.span(0, m.reactions) as r:
                self.cells.tables.with_formula(
                    m.network, r, self.cells.scope(cell), partial(self.rate, r)
                )
                tr.finish_if(~is_valid(m.rate[r]), Status.INVALID)
                total.set(total + m.rate[r])
            self.work.set(self.work + m.reactions + 1)
            left, u = m.passes.reaction_time - m.elapsed[0], self.uniform()
            wait = Variable(math.inf)
            # Since −log u ≥ 1 − u, most cells need no logarithm.
            with tr.when(1.0 - u < total * left):
                wait.set(noise.exponential(u) / total)
            fires = wait < left
            m.elapsed[0] = tr.select(fires, m.elapsed[0] + wait, 0.0)
            m.cell[0] += (~fires).to_int()
            with tr.when(fires):
                goal, below, chosen = self.uniform() * total, Variable(0.0), Variable(0)
                with tr.span(0, m.reactions) as r:
                    chosen.set(tr.select((below <= goal) & (m.rate[r] > 0.0), r, chosen))
                    below.set(below + m.rate[r])
                self.cells.apply(cell, chosen)
                m.run.events[m.run.finished[0]] += 1

    def rate(self, r: Value, shape: Channel, scope: Scope) -> None:
        rate = scope.propensity(shape)
        self.m.rate[r] = rate.value + 0.0  # which turns −0 into 0
        if rate.overruled is not None:
            self.m.run.overruled[r] |= rate.overruled.to_int()

    def move(self) -> None:
        """Move one species along one axis, into `moved`; after the last cell, take that over."""
        m, this = self.m, self.m.this[0]
        slot, stride = m.passes.slot[this], m.passes.stride[this]
        with tr.loop(lambda: (m.cell[0] < m.run.cells) & (self.work < m.run.budget)):
            count = self.cells[m.cell[0]][slot]
            with tr.when(count > 0.0):
                position = (m.cell[0] // stride) % m.passes.extent[this]
                line = m.moved.at(m.cell[0] - position * stride).rows(1, stride)
                row = m.passes.first_row[this] + position
                crowded = _CROWDED * self.table.width(row)
                place = (
                    partial(how, line, row, count) for how in (self.place_each, self.place_all)
                )
                tr.either(count <= crowded.to_float(), *place)
                self.work.set(self.work + tr.smaller(count.to_int(), crowded))
            self.work.set(self.work + 1)
            m.cell[0] += 1
        with tr.when(m.cell[0] == m.run.cells):
            with tr.span(0, m.run.cells) as cell:
                self.cells[cell][slot], m.moved[cell] = m.moved[cell], 0.0

    def place_each(self, line: Array, row: Value, count: Value) -> None:
        with tr.span(0, count.to_int()):
            line[self.table.column(row, self.uniform())] += 1.0

    def place_all(self, line: Array, row: Value, count: Value) -> None:
        """Give each destination in turn a binomial share of the molecules that are left."""
        waiting = Variable(count)
        with tr.loop(lambda: waiting > 0.0):
            left, below = Variable(tr.smaller(waiting, MOST_TRIALS)), Variable(0.0)
            waiting.set(waiting - left)
            at = Variable(self.table.row_start[row])
            with tr.loop(lambda: left > 0.0):
                chance = tr.larger(self.table.cumulative[at] - below, 0.0) / (1.0 - below)
                share = binomial(self.uniform, left.get(), chance)
                line[self.table.target[at]] += share
                left.set(left - share)
                below.set(self.table.cumulative[at])
                at.set(at + 1)
