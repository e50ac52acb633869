"""The fast split's kernel."""

import math
from dataclasses import dataclass
from functools import partial

from splitlib.core.compiler.memory import Memory
from splitlib.core.compiler.trace import (
    Array,
    Value,
    Variable,
    either,
    finish,
    larger,
    loop,
    select,
    smaller,
    span,
    switch,
    when,
)
from splitlib.core.engine import noise
from splitlib.core.engine.cells import Cells
from splitlib.core.engine.draws import Choices, Stream, Uniforms
from splitlib.core.engine.driver import Run, Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.job import Job
from splitlib.core.engine.program import Channel
from splitlib.core.engine.tables import Network, Tables

SAMPLE, REACT, MOVE = range(3)
_CROWDED = 8
"""With over this many molecules for each destination, a multinomial draw beats placing each."""
_MOST_TRIALS = 2.0**30


@dataclass(frozen=True)
class Passes(Memory):
    """The passes over the cells that make up one step."""

    count: Value
    kind: Array  # SAMPLE, REACT or MOVE
    repeats: Array
    slot: Array  # of the species that moves
    first_row: Array  # of its table, among the `transitions`
    stride: Array  # between neighbouring cells along its axis
    extent: Array  # of that axis
    transitions: Choices
    reaction_time: Value  # the length of a reaction turn
    output_step: Array  # the step of each output time, and then -1


@dataclass(frozen=True)
class SplitMemory(Memory):
    run: Run
    network: Network
    passes: Passes
    uniforms: Uniforms
    reactions: Value  # in a cell, without the hops
    state: Array
    moved: Array  # the molecules that have landed in each cell
    rate: Array  # of each reaction in the present cell
    elapsed: Array  # in the present cell's reaction turn
    sampled: Array  # how many outputs the path has
    step: Array
    this: Array  # the present pass
    done: Array  # how many of its repeats are over
    cell: Array  # the present cell


class Kernel:
    def __init__(self, job: Job, tables: Tables, m: SplitMemory) -> None:
        self.m, self.stream, self.work = m, Stream(m.uniforms, m.run), Variable(0)
        self.cells, self.table = Cells(job, tables, m.network, m.run, m.state), m.passes.transitions
        with loop(lambda: self.work < m.run.budget):
            switch(m.passes.kind[m.this[0]], [self.sample, self.react, self.move])
            with when(m.cell[0] == m.run.cells):
                m.cell[0], m.done[0] = 0, (m.done[0] + 1) % m.passes.repeats[m.this[0]]
                m.this[0] = (m.this[0] + (m.done[0] == 0).to_int()) % m.passes.count
        finish(Status.PAUSED)

    def sample(self) -> None:
        """Record the outputs of this step; then begin the next step, or the next path."""
        m = self.m
        with loop(lambda: m.passes.output_step[m.sampled[0]] == m.step[0]):
            self.cells.record(m.sampled)
            self.work.set(self.work + m.run.cells)

        def next_step() -> None:
            m.step[0], m.cell[0] = m.step[0] + 1, m.run.cells

        def next_path() -> None:
            m.run.finished[0] += 1
            with when(m.run.finished[0] == m.run.n_paths):
                finish(Status.DONE)
            m.step[0] = m.sampled[0] = m.uniforms.used[0] = 0
            self.cells.restart()

        either(m.sampled[0] < m.run.n_times, next_step, next_path)

    def react(self) -> None:
        m = self.m
        with loop(lambda: (m.cell[0] < m.run.cells) & (self.work < m.run.budget)):
            cell, total = m.cell[0], Variable(0.0)
            with span(0, m.reactions) as r:
                self.cells.tables.with_formula(
                    m.network, r, self.cells.scope(cell), partial(self.rate, r)
                )
                with when(~is_valid(m.rate[r]), likely=False):
                    finish(Status.INVALID)
                total.set(total + m.rate[r])
            self.work.set(self.work + m.reactions + 1)
            left, u = m.passes.reaction_time - m.elapsed[0], self.stream.uniform()
            wait = Variable(math.inf)
            with when(1.0 - u < total * left):  # since −log u ≥ 1 − u, most cells need no logarithm
                wait.set(noise.exponential(u) / total)
            fires = wait < left
            m.elapsed[0] = select(fires, m.elapsed[0] + wait, 0.0)
            m.cell[0] += (~fires).to_int()
            with when(fires):
                goal, below, chosen = self.stream.uniform() * total, Variable(0.0), Variable(0)
                with span(0, m.reactions) as r:
                    chosen.set(select((below <= goal) & (m.rate[r] > 0.0), r, chosen))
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
        with loop(lambda: (m.cell[0] < m.run.cells) & (self.work < m.run.budget)):
            count = self.cells[m.cell[0]][slot]
            with when(count > 0.0):
                position = (m.cell[0] // stride) % m.passes.extent[this]
                line = m.moved.at(m.cell[0] - position * stride).rows(1, stride)
                row = m.passes.first_row[this] + position
                crowded = _CROWDED * self.table.width(row)
                place = (
                    partial(how, line, row, count) for how in (self.place_each, self.place_all)
                )
                either(count <= crowded.to_float(), *place)
                self.work.set(self.work + smaller(count.to_int(), crowded))
            self.work.set(self.work + 1)
            m.cell[0] += 1
        with when(m.cell[0] == m.run.cells):
            with span(0, m.run.cells) as cell:
                self.cells[cell][slot], m.moved[cell] = m.moved[cell], 0.0

    def place_each(self, line: Array, row: Value, count: Value) -> None:
        with span(0, count.to_int()):
            line[self.table.column(row, self.stream.uniform())] += 1.0

    def place_all(self, line: Array, row: Value, count: Value) -> None:
        """Give each destination in turn a binomial share of the molecules that are left."""
        waiting = Variable(count)
        with loop(lambda: waiting > 0.0):
            left, below = Variable(smaller(waiting, _MOST_TRIALS)), Variable(0.0)
            waiting.set(waiting - left)
            at = Variable(self.table.row_start[row])
            with loop(lambda: left > 0.0):
                share = self.stream.binomial(
                    left.get(), larger(self.table.cumulative[at] - below, 0.0) / (1.0 - below)
                )
                line[self.table.target[at]] += share
                left.set(left - share)
                below.set(self.table.cumulative[at])
                at.set(at + 1)
