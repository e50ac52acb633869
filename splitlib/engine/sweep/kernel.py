"""The fast split's kernel."""

import math
from functools import partial
from typing import Any

from splitlib.compiler.trace import (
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
from splitlib.engine import noise
from splitlib.engine.draws import Stream, column
from splitlib.engine.formulas import is_valid
from splitlib.engine.job import DONE, INVALID, PAUSED
from splitlib.engine.tables import Tables

SAMPLE, REACT, MOVE = range(3)
_CROWDED = 8
"""With over this many molecules for each destination, a multinomial draw beats placing each."""
_MOST_TRIALS = 2.0**30


class Kernel:
    """Traces the kernel. It is at `cell` in pass `this`, of which some repeats are `done`."""

    def __init__(self, tables: Tables, m: Any) -> None:
        self.tables, self.m, self.stream, self.work = tables, m, Stream(m), Variable(0)
        with loop(lambda: self.work < m.budget):
            switch(m.kind[m.this[0]], [self.sample, self.react, self.move])
            with when(m.cell[0] == m.cells):
                m.cell[0], m.done[0] = 0, (m.done[0] + 1) % m.repeats[m.this[0]]
                m.this[0] = (m.this[0] + (m.done[0] == 0).to_int()) % m.passes
        finish(PAUSED)

    def sample(self) -> None:
        """Record the outputs of this step; then begin the next step, or the next path."""
        m = self.m
        with loop(lambda: m.output_step[m.sampled[0]] == m.step[0]):
            self.tables.record(m)
            self.work.set(self.work + m.cells)

        def next_step() -> None:
            m.step[0], m.cell[0] = m.step[0] + 1, m.cells

        def next_path() -> None:
            m.finished[0] += 1
            with when(m.finished[0] == m.n_paths):
                finish(DONE)
            m.step[0] = m.sampled[0] = m.used[0] = 0
            self.tables.restart(m)

        either(m.sampled[0] < m.n_times, next_step, next_path)

    def react(self) -> None:
        m = self.m
        with loop(lambda: (m.cell[0] < m.cells) & (self.work < m.budget)):
            state, total = self.tables.cell(m, m.cell[0]), Variable(0.0)
            with span(0, m.reactions) as r:
                m.rate[r] = self.tables.rate(m, state, r) + 0.0  # which turns −0 into 0
                with when(~is_valid(m.rate[r]), likely=False):
                    finish(INVALID)
                total.set(total + m.rate[r])
            self.work.set(self.work + m.reactions + 1)
            left, u = m.reaction_time - m.elapsed[0], self.stream.uniform()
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
                self.tables.apply(m, state, chosen)
                m.events[m.finished[0]] += 1

    def move(self) -> None:
        """Move one species along one axis, into `moved`; after the last cell, take that over."""
        m, this = self.m, self.m.this[0]
        slot, stride = m.slot[this], m.stride[this]
        with loop(lambda: (m.cell[0] < m.cells) & (self.work < m.budget)):
            count = self.tables.cell(m, m.cell[0])[slot]
            with when(count > 0.0):
                position = (m.cell[0] // stride) % m.extent[this]
                line = m.moved.at(m.cell[0] - position * stride).rows(1, stride)
                row = m.first_row[this] + position
                crowded = _CROWDED * (m.row_start[row + 1] - m.row_start[row])
                place = (
                    partial(how, line, row, count) for how in (self.place_each, self.place_all)
                )
                either(count <= crowded.to_float(), *place)
                self.work.set(self.work + smaller(count.to_int(), crowded))
            self.work.set(self.work + 1)
            m.cell[0] += 1
        with when(m.cell[0] == m.cells):
            with span(0, m.cells) as cell:
                self.tables.cell(m, cell)[slot], m.moved[cell] = m.moved[cell], 0.0

    def place_each(self, line: Any, row: Value, count: Value) -> None:
        with span(0, count.to_int()):
            line[column(self.m, row, self.stream.uniform())] += 1.0

    def place_all(self, line: Any, row: Value, count: Value) -> None:
        """Give each destination in turn a binomial share of the molecules that are left."""
        m, waiting = self.m, Variable(count)
        with loop(lambda: waiting > 0.0):
            left, below = Variable(smaller(waiting, _MOST_TRIALS)), Variable(0.0)
            waiting.set(waiting - left)
            at = Variable(m.row_start[row])
            with loop(lambda: left > 0.0):
                share = self.stream.binomial(
                    left.get(), larger(m.cumulative[at] - below, 0.0) / (1.0 - below)
                )
                line[m.target[at]] += share
                left.set(left - share)
                below.set(m.cumulative[at])
                at.set(at + 1)
