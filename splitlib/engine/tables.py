"""A program as tables, for the engines that run one path at a time, and the code that reads them.

Reactions whose formulas have the same shape share one piece of machine code, and find their own
slots and constants in a table. So compile time follows the number of shapes, not of reactions.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler.memory import Memory, floats, holding
from splitlib.compiler.trace import Array, Value, Variable, larger, smaller, span, switch
from splitlib.engine.cache import once
from splitlib.engine.driver import Run
from splitlib.engine.formulas import propensity
from splitlib.engine.program import Channel, Program
from splitlib.network.expression import Expr
from splitlib.network.model import Model


@dataclass(frozen=True)
class Ragged(Memory):
    """Rows of integers: row i is items[start[i] : start[i + 1]]."""

    start: Array
    items: Array

    @classmethod
    def of(cls, rows: Sequence[Sequence[int]]) -> "Ragged":
        start = np.cumsum([0, *map(len, rows)], dtype=np.int64)
        return cls(holding(start), holding(np.fromiter(chain(*rows), np.int64)))

    @contextmanager
    def each(self, row: Value) -> Iterator[Value]:
        """Repeat the `with` block for each item of a row."""
        with span(self.start[row], self.start[row + 1]) as at:
            yield self.items[at]


@dataclass(frozen=True)
class Network(Memory):
    """The reactions, as a kernel reads them."""

    shape: Array  # which formula each has
    operands: Ragged  # the slots and constants in its formula
    changed: Ragged  # the slots that it changes
    amount: Array  # by how much, in the order of `changed.items`
    affected: Ragged  # the reactions whose rates that alters, and itself
    arrivals: Ragged  # for each hop, those whose rates it alters where it lands


class Tables:
    """The `network` for a kernel to read, and the `shapes` of the formulas to compile."""

    def __init__(self, model: Model) -> None:
        program = once(Program, model)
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
        self.network = Network(
            shape=holding(np.array(shape, np.int64)),
            operands=Ragged.of(operands),
            changed=Ragged.of([[slot for slot, _ in change] for change in changes]),
            amount=holding(np.array([by for change in changes for _, by in change], float)),
            affected=Ragged.of(affected),
            arrivals=Ragged.of(arrivals),
        )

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


def working_state(initial: NDArray[np.float64]) -> Array:
    """Return the slots of each cell, followed by the slot that holds 1."""
    cells, slots = np.atleast_2d(initial).shape
    state = floats(cells, slots + 1, fill=1)
    state.numbers[:, :-1] = initial
    return state


class Cells:
    """Traces what a kernel does to the state of its one path, by way of the tables."""

    def __init__(self, tables: Tables, network: Network, run: Run, state: Array) -> None:
        self.tables, self.network, self.run, self.state = tables, network, run, state

    def __getitem__(self, cell: Any) -> Array:
        return self.state.at(cell * (self.run.slots + 1))

    def restart(self) -> None:
        run = self.run
        with span(0, run.cells) as cell, span(0, run.slots) as s:
            self[cell][s] = run.initial[cell * run.slots + s]

    def copy(self, into: Array) -> None:
        with span(0, self.run.cells) as cell, span(0, self.run.slots) as s:
            into[cell * self.run.slots + s] = self[cell][s]

    def record(self, sampled: Array) -> None:
        """Take the path's next sample, and count it."""
        run = self.run
        row = run.finished[0] * run.n_times + sampled[0]
        self.copy(run.samples.at(row * run.cells * run.slots))
        sampled[0] += 1

    def rate(self, state: Array, r: Value) -> Value:
        network, run, result = self.network, self.run, Variable(0.0)
        operands = network.operands.items.at(network.operands.start[r])

        def leaf(x: Expr) -> Value:
            return (state if x.op == "slot" else run.constants)[operands[x.value]]

        def evaluate(shape: Channel) -> None:
            rate, overruled = propensity(shape, leaf)
            result.set(rate)
            if overruled is not None:
                run.overruled[r] |= overruled.to_int()

        switch(network.shape[r], [partial(evaluate, shape) for shape in self.tables.shapes])
        return result.get()

    def apply(self, state: Array, r: Value) -> None:
        changed, amount, padded = self.network.changed, self.network.amount, self.tables.padded
        for i in range(padded):
            self.add(state, changed.items[r * padded + i], amount[r * padded + i])
        if not padded:
            with span(changed.start[r], changed.start[r + 1]) as at:
                self.add(state, changed.items[at], amount[at])

    def add(self, state: Array, slot: Value, amount: Any) -> None:
        run, x = self.run, state[slot] + amount
        state[slot] = smaller(x, run.cap)
        run.peak[run.finished[0]] = larger(x, run.peak[run.finished[0]])
