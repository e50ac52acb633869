"""The order of channels for a small network: all of them side by side in one SIMD vector.

Every rate is updated at each firing, which for a few dozen costs less than finding out which to.
"""

import math
from collections import defaultdict
from collections.abc import Container
from functools import lru_cache
from typing import Any

import numpy as np

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.compiler.memory import Memory, floats, holding, ints
from splitlib.core.engine.cells import Cells
from splitlib.core.engine.clocks import FRESH, IDLE, reschedule
from splitlib.core.engine.driver import Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.integral import Wait, Window
from splitlib.core.engine.program import Program
from splitlib.core.engine.queue.records import Order, Records
from splitlib.core.engine.queue.tournament import soonest
from splitlib.core.engine.tables import Tables
from splitlib.core.network import Expr


class RowMemory(Memory):
    def __init__(self, program: Program, tables: Tables, groups: int) -> None:
        self.rate = floats(_width(program), fill=IDLE)  # idle channels fill the vector
        self.due = floats(_width(program), fill=math.inf)
        self.earliest = floats(groups)  # when each group's next firing is due
        self.first = ints(groups)  # its channel
        self.change = holding(program.changes())
        source = [tables.operands[r][i] for members, i in _constant_leaves(tables) for r in members]
        self.source = holding(np.array(source, np.int64))  # by shape, constant and reaction
        self.constants = floats(len(source))  # the value of each on the present path


def _width(program: Program) -> int:
    return max(2, 1 << (len(program.channels) - 1).bit_length())


def _members(tables: Tables) -> dict[int, tuple[int, ...]]:
    """Return the reactions of each shape."""
    members: dict[int, tuple[int, ...]] = defaultdict(tuple)
    for r, shape in enumerate(tables.shape_of):
        members[shape] += (r,)
    return members


@lru_cache(maxsize=16)
def _constant_leaves(tables: Tables) -> list[tuple[tuple[int, ...], int]]:
    return [
        (members, leaf.value)
        for shape, members in _members(tables).items()
        for formula in filter(None, (tables.shapes[shape].rate, tables.shapes[shape].blocked))
        for leaf in formula.leaves()
        if leaf.op == "constant"
    ]


class _Together(Scope):
    """Evaluates a shape for all of its `members` at once."""

    def __init__(self, row: "Row", members: tuple[int, ...]) -> None:
        super().__init__(row.cells.state, row.m.constants)
        self.row, self.members, self.counts = row, members, row.counts[0]

    def leaf(self, x: Expr, offset: int = 0) -> Value:
        tables = self.row.cells.tables
        if x.op == "constant":
            leaves = _constant_leaves(tables)
            start = sum(
                len(members) for members, _ in leaves[: leaves.index((self.members, x.value))]
            )
            return self.constants.at(start).rows(len(self.members), 1)[0]
        return tr.gather([self.slot(tables.operands[r][x.value] + offset) for r in self.members])

    def slot(self, slot: Any) -> Value:
        if slot < self.counts.width:
            return self.counts.lane(slot)
        return tr.known(1.0) if slot == self.row.cells.tables.one else self.state[slot]


class Row(Order):
    """No branch depends on which channel fires."""

    def __init__(self, m: RowMemory, records: Records, cells: Cells) -> None:
        super().__init__(records, cells)
        self.m, self.width, species = m, _width(cells.program), cells.program.n_species
        self.rates, self.dues = m.rate.rows(self.width, 1), m.due.rows(self.width, 1)
        self.counts, self.changes = cells.state.rows(species, 1), m.change.rows(species, species)

    def begin(self) -> None:
        count = sum(len(members) for members, _ in _constant_leaves(self.cells.tables))
        with tr.span(0, count) as i:
            self.m.constants[i] = self.cells.scope().constants[self.m.source[i]]

    def apply(self, cell: Value, r: Value) -> None:
        run, counts = self.run, Variable(self.counts[0] + self.changes[r])
        peak = run.peak.at(run.finished[0])
        with tr.when((counts > tr.smaller(peak[0], run.cap)).any(), likely=False):
            for s in range(counts.width):
                peak[0] = tr.larger(counts.lane(s), peak[0])
            counts.set(tr.smaller(counts.get(), run.cap))
        self.counts[0] = counts

    def renew(self, cell: Value, r: Value, due: Value) -> None:
        hit = tr.lane_numbers(self.width) == r
        self.dues[0] = tr.select(hit, due, self.dues[0])
        self.rates[0] = tr.select(hit, FRESH, self.rates[0])

    def restore(self, cell: Value, r: Value, rate: Value, due: Value) -> None:
        self.m.rate[r], self.m.due[r] = rate, due

    def wait(self, cell: Value | int, r: Value) -> Wait:
        return Wait(self.m.rate[r], self.m.due[r])

    def update_all(self, window: Window | None) -> None:
        if window:
            self._follow(window)
        old, new = self.rates[0], self._evaluate() + IDLE
        if window:  # those that have just been followed stay as they are
            new = tr.select(self._among(self.cells.program.integrals), old, new)
        self.rates[0] = new
        tr.finish_if((~is_valid(new)).any(), Status.INVALID)
        clock, group_of, groups = self.records.clock, self.records.group_of, self.records.groups
        padded = np.pad(group_of, (0, self.width - len(group_of)))
        members = [self._among(np.flatnonzero(padded == g)) for g in range(groups)]
        now = clock[0]
        for g in range(1, groups):
            now = tr.select(members[g], clock[g], now)
        self.dues[0] = due = reschedule(self.dues[0], old, new, now)
        for g, own in enumerate(members):
            self.m.earliest[g], self.m.first[g] = soonest(tr.select(own, due, math.inf))

    def _among(self, channels: Container[int]) -> Value:
        return tr.gather([tr.known(r in channels) for r in range(self.width)])

    def update_after(self, cell: Value, r: Value, window: Window | None) -> None:
        self.update_all(window)

    def channel(self, place: Value) -> tuple[Value, Value]:
        return tr.known(0), place

    def _follow(self, window: Window) -> None:
        """Update the smooth channels, one at a time."""
        m, cells = self.m, self.cells
        for shape, members in _members(cells.tables).items():
            if (channel := cells.tables.shapes[shape]).varies:
                with tr.span(0, len(members)) as i:
                    r = tr.gather([tr.known(x) for x in members]).lane(i)
                    scope = cells.scope().through(cells.network.operands.row(r))
                    m.rate[r], m.due[r] = self.follow(r, channel, scope, window, self.wait(0, r))

    def _evaluate(self) -> Value:
        tables, rates = self.cells.tables, [tr.known(0.0)] * self.width
        for shape, members in _members(tables).items():
            if tables.shapes[shape].varies:
                continue
            rate = _Together(self, members).propensity(tables.shapes[shape])
            if self.run.state:
                rate = rate.at_speed(tr.gather([self.cells.saved()["speed"][r] for r in members]))
            for i, r in enumerate(members):
                rates[r] = rate.value.lane(i)
            if rate.overruled is not None:
                with tr.when(rate.overruled.any(), likely=False):
                    for i, r in enumerate(members):
                        self.run.overruled[r] |= rate.overruled.lane(i).to_int()
        return tr.gather(rates)
