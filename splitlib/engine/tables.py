"""A program as tables, for the engines that run one path at a time, and the code that reads them.

Reactions whose formulas have the same shape share one piece of machine code, and find their own
slots and constants in a table. So compile time follows the number of shapes, not of reactions.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler import jit
from splitlib.compiler.trace import Array, Value, Variable, larger, smaller, span, switch
from splitlib.engine.formulas import propensity
from splitlib.engine.program import Channel, Program
from splitlib.network.expression import Expr
from splitlib.network.model import Model


def _ragged(rows: Sequence[Sequence[int]]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Pack rows into (starts, items): row i is items[starts[i] : starts[i + 1]]."""
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    return starts, np.fromiter(chain(*rows), np.int64)


class Tables:
    """`arrays` are kernel arguments, indexed by reaction; `shapes` are the formulas to compile."""

    def __init__(self, program: Program) -> None:
        channels = program.channels
        self.one = len(program.slots)
        """An extra slot that holds 1, with which all mass-action laws take one shape."""
        self.degree = max(
            (len(c.rate.args) - 1 for c in channels if c.coefficient is not None), default=0
        )
        numbered: dict[Channel, int] = {}
        shape, operands = [], []
        for channel in channels:
            pattern, values = self._abstract(channel)
            shape.append(numbered.setdefault(pattern, len(numbered)))
            operands.append(values)
        self.shapes = list(numbered)
        # With few changes in any reaction, padding all to one length saves a mispredicted loop.
        most = max((len(c.change) for c in channels), default=0)
        self.padded = most if most <= 4 else 0
        changes = [c.change + ((0, 0),) * (self.padded - len(c.change)) for c in channels]
        timing = program.timed and (program.n_species, program.time_slot, program.alarms)
        effects = program.assignments, program.conversions
        traced = self.shapes, self.padded, timing, program.events, effects
        self.key = hashlib.sha256(repr(traced).encode()).digest()
        self.largest = max((shape.rate.size for shape in self.shapes), default=0)

        readers = defaultdict(list)
        for r, channel in enumerate(channels):
            for slot in channel.reads():
                readers[slot].append(r)
        affected = [
            sorted({r}.union(*(readers[slot] for slot, _ in channel.change)))
            for r, channel in enumerate(channels)
        ]
        # A hop also changes the cell where it lands.
        arrivals = [readers[c.change[0][0]] for c in channels[program.local_channels :]]
        self.arrays: dict[str, Any] = {"slots": self.one, "shape": np.array(shape, np.int64)}
        for name, rows in {
            "operands": operands,
            "affected": affected,
            "arrivals": arrivals,
            "changed": [[slot for slot, _ in change] for change in changes],
        }.items():
            self.arrays[f"{name}_start"], self.arrays[name] = _ragged(rows)
        self.arrays["amount"] = np.array([by for change in changes for _, by in change], float)

    @staticmethod
    def of(model: Model) -> "Tables":
        if "tables" not in model.compiled:
            model.compiled["tables"] = Tables(Program.of(model))
        return model.compiled["tables"]

    def _abstract(self, channel: Channel) -> tuple[Channel, list[int]]:
        """Renumber the leaves 0, 1, 2, ..., and return their own numbers beside the result."""
        values: list[int] = []

        def renumber(leaf: Expr) -> Expr:
            values.append(leaf.value)
            return Expr(leaf.op, value=len(values) - 1)

        rate = channel.rate
        if channel.coefficient is not None and self.degree > 0:
            factors = rate.args or (rate,)
            padding = (Expr("slot", value=self.one),) * (self.degree + 1 - len(factors))
            rate = Expr("mul", factors + padding)
        rate = rate.map_leaves(renumber)
        return Channel(rate, channel.blocked and channel.blocked.map_leaves(renumber), ()), values

    @staticmethod
    def state(initial: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the working state: for each cell, its slots and the slot that holds 1."""
        cells, slots = np.atleast_2d(initial).shape
        state = jit.zeros((cells, slots + 1))
        state[:, :-1], state[:, -1] = initial, 1
        return state

    # The methods below are traced. `m` is the kernel's memory, and `state` one cell of it.

    @staticmethod
    def cell(m: Any, cell: Any) -> Array:
        return m.state.at(cell * (m.slots + 1))

    def restart(self, m: Any) -> None:
        with span(0, m.cells) as cell, span(0, m.slots) as s:
            self.cell(m, cell)[s] = m.initial[cell * m.slots + s]

    def copy(self, m: Any, into: Array) -> None:
        with span(0, m.cells) as cell, span(0, m.slots) as s:
            into[cell * m.slots + s] = self.cell(m, cell)[s]

    def record(self, m: Any) -> None:
        """Take the path's next sample."""
        self.copy(m, m.samples.at((m.finished[0] * m.n_times + m.sampled[0]) * m.cells * m.slots))
        m.sampled[0] += 1

    def rate(self, m: Any, state: Array, r: Value) -> Value:
        result, operands = Variable(0.0), m.operands.at(m.operands_start[r])

        def leaf(x: Expr) -> Value:
            return (state if x.op == "slot" else m.constants)[operands[x.value]]

        def evaluate(shape: Channel) -> None:
            rate, overruled = propensity(shape, leaf)
            result.set(rate)
            if overruled is not None:
                m.overruled[r] |= overruled.to_int()

        switch(m.shape[r], [partial(evaluate, shape) for shape in self.shapes])
        return result.get()

    def apply(self, m: Any, state: Array, r: Value) -> None:
        for i in range(self.padded):
            self.add(m, state, m.changed[r * self.padded + i], m.amount[r * self.padded + i])
        if not self.padded:
            with span(m.changed_start[r], m.changed_start[r + 1]) as at:
                self.add(m, state, m.changed[at], m.amount[at])

    @staticmethod
    def add(m: Any, state: Array, slot: Value, amount: Any) -> None:
        x = state[slot] + amount
        state[slot], m.peak[m.finished[0]] = smaller(x, m.cap), larger(x, m.peak[m.finished[0]])
