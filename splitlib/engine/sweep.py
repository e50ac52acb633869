"""The fast split for reaction–diffusion, which simulates no single hop.

Within a diffusion turn molecules move independently, so each is placed by a row of exp(hQ).
Within a reaction turn cells are independent, so each runs Gillespie's direct method alone. At the
end of a step this has the distribution of the coupled split, but it is not on the same noise.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from splitlib.engine import jit, noise
from splitlib.engine.draws import Stream, column
from splitlib.engine.formulas import is_valid
from splitlib.engine.job import DONE, INVALID, PAUSED, Block, Job, Tick
from splitlib.engine.tables import Tables
from splitlib.engine.trace import (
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
from splitlib.engine.transitions import Transition, cumulative_rows, transition
from splitlib.network.spatial import SpatialModel

SAMPLE, REACT, MOVE = range(3)
_CROWDED = 8
"""With over this many molecules for each destination, a multinomial draw beats placing each."""
_MOST_TRIALS = 2.0**30


@dataclass(frozen=True)
class Plan:
    """The passes over the cells that make up one step, and the tables that they draw from."""

    arrays: dict[str, NDArray[Any]]
    reaction_time: float

    @staticmethod
    def of(job: Job) -> "Plan":
        model, schedule = job.model, job.schedule
        if not isinstance(model, SpatialModel) or not schedule.h:
            raise ValueError(
                'coupled=False needs a spatial model, Lie or Strang(["diffusion"]) and h > 0'
            )
        local = model.well_mixed_reactions
        diffusion = schedule.group[-1]
        if schedule.group != (1 - diffusion,) * local + (diffusion,) * len(model.coefficients):
            raise ValueError(
                'coupled=False needs all of "diffusion", and nothing else, as one group'
            )
        if job.cap is not None:
            raise ValueError("coupled=False cannot honour cap=, which acts on single hops")
        steps = np.round(job.times / schedule.h)
        for time in job.times[
            (abs(job.times / schedule.h - steps) > 1e-9 * steps) | (steps > 2**53)
        ]:
            raise ValueError(
                f"with coupled=False, times must be multiples of h={schedule.h:g}, and {time:g} is "
                "inside a step; choose another h, or leave coupled=True"
            )
        # Strang's half turns are never merged, so that a path does not depend on the output times.
        order = (0, 1, 0) if schedule.shift else (0, 1)
        length = {g: schedule.h / order.count(g) for g in order}
        tables: dict[tuple[int, float], tuple[int, Transition]] = {}
        moves, rows = [], 0
        for species, coefficient in model.coefficients.items():
            if model.parameters[coefficient] < 0:
                raise ValueError(f"parameter {coefficient!r} must not be negative")
            shape, duration = model.space.shape, model.parameters[coefficient] * length[diffusion]
            for i, rates in enumerate(model.space.axes or [model.space.rates]):
                if (i, duration) not in tables:
                    tables[i, duration] = rows, transition(rates, duration)
                    rows += shape[i]
                first_row, table = tables[i, duration]
                slot, stride = job.program.slots[species], math.prod(shape[i + 1 :])
                moves += [(MOVE, table.repeats, slot, first_row, stride, shape[i])] * bool(
                    table.repeats
                )
        passes = [(SAMPLE, 1, 0, 0, 0, 0)]
        for g in order:
            passes += moves if g == diffusion else [(REACT, 1, 0, 0, 0, 0)]
        columns = np.array(passes, np.int64).T.copy()
        names = "kind", "repeats", "slot", "first_row", "stride", "extent"
        matrices = [table.matrix for _, table in tables.values()]
        for matrix in matrices:
            matrix.resize(matrix.shape[0], max(model.space.shape))
        arrays = {
            **dict(zip(names, columns, strict=True)),
            **cumulative_rows(sparse.vstack(matrices, "csr")),
        }
        return Plan(
            {**arrays, "output_step": np.append(steps, -1).astype(np.int64)}, length[1 - diffusion]
        )


def run(job: Job, plan: Plan, paths: range, tick: Tick) -> Block:
    tables, local = Tables.of(job.model), job.program.local_channels
    m = job.memory(
        paths,
        **tables.arrays,
        **plan.arrays,
        **Stream.allocate(),
        reactions=local,
        passes=len(plan.arrays["kind"]),
        reaction_time=plan.reaction_time,
        budget=2**24 // (16 + tables.largest) + 1,
        state=tables.state(job.initial),
        moved=np.zeros(len(job.initial)),
        rate=np.zeros(local),
        elapsed=np.zeros(1),  # in the present cell's reaction turn
        **{
            name: np.zeros(1, np.int64)
            for name in ("finished", "sampled", "step", "this", "done", "cell")
        },
    )

    def where() -> str:
        cell = min(m.cell[0], len(m.state) - 1)
        return job.where(
            paths[m.finished[0]], max(m.step[0] - 1, 0) * m.h + m.elapsed[0], m.state[cell], cell
        )

    kernel = jit.bind(("sweep", tables.key), partial(_Kernel, tables), m)
    while (status := kernel()) == PAUSED:
        if m.events[m.finished[0]] > job.max_events:
            raise job.too_many_events(where())
        tick(m.finished[0] + m.step[0] * m.h / (job.times[-1] or 1))
    if status == INVALID:
        reaction = np.flatnonzero(~np.isfinite(m.rate) | (m.rate < 0))[0]
        raise job.invalid_rate(reaction, m.rate[reaction], where())
    return job.block(m)


class _Kernel:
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
