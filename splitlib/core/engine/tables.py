"""A program as tables, for the kernels that loop over its reactions.

Reactions whose formulas have the same shape share one piece of machine code, and find their own
slots and constants in a table. So compile time follows the number of shapes, not of reactions.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np

from splitlib.core.compiler import Array, Memory, Value, holding, ints, trace as tr
from splitlib.core.engine.elementary import bits
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.program import Channel, Program
from splitlib.core.network import Expr

_LINE = 8
"""The integers in a cache line."""


class Ragged(Memory):
    """Rows of integers, each led by its length. Short rows all lie `stride` apart."""

    def __init__(self, rows: Sequence[Sequence[int]]) -> None:
        stride = 1 << max(map(len, rows), default=0).bit_length()
        self.stride = stride if stride <= _LINE else 0
        sizes = [self.stride or 1 + len(row) for row in rows]
        starts = np.cumsum([0, *sizes], dtype=np.int64)
        self.items, self.start = ints(sum(sizes)), None if self.stride else holding(starts)
        for start, row in zip(starts, rows, strict=False):
            self.items.numbers[start : start + 1 + len(row)] = len(row), *row

    def row(self, i: Value) -> Array:
        """Return a row, whose item −1 is its length."""
        return self.items.at((i * self.stride if self.start is None else self.start[i]) + 1)

    @contextmanager
    def each(self, i: Value) -> Iterator[Value]:
        """Repeat the `with` block for each item of a row."""
        row = self.row(i)
        with tr.span(0, row[-1]) as at:
            yield row[at]


class Network(Memory):
    """The reactions, as a kernel reads them."""

    def __init__(self, tables: "Tables", channels: Sequence[Channel]) -> None:
        changes = [c.change + ((0, 0),) * (tables.padded - len(c.change)) for c in channels]
        self.shape = holding(np.array(tables.shape_of, np.int64))  # which formula each has
        self.operands = Ragged(tables.operands)  # the slots and constants in its formula
        self.changed = Ragged([[slot for slot, _ in change] for change in changes])
        self.amounts = Ragged([[bits(by) for _, by in change] for change in changes])
        self.lengths = holding(np.array([len(c.change) for c in channels], np.int64))  # unpadded
        self.affected = Ragged(tables.affected)  # the reactions whose rates it alters, and itself
        self.arrivals = Ragged(tables.arrivals)  # for a hop, those that it alters where it lands


class Tables:
    """The `network` for a kernel to read, and the `shapes` of the formulas to compile."""

    def __init__(self, program: Program) -> None:
        channels = program.channels
        self.one = program.width
        """An extra slot that holds 1, with which all mass-action laws take one shape."""
        self.degree = max(
            (len(c.rate.args) - 1 for c in channels if c.coefficient is not None), default=0
        )
        numbered: dict[Channel, int] = {}
        self.shape_of, self.operands = [], []
        for channel in channels:
            pattern, values = self._abstract(channel)
            self.shape_of.append(numbered.setdefault(pattern, len(numbered)))
            self.operands.append(values)
        self.shapes = list(numbered)
        # With few changes in any reaction, padding all to one length saves a mispredicted loop.
        most = max((len(c.change) for c in channels), default=0)
        self.padded = most if most <= 4 else 0
        self.largest = max((shape.rate.size for shape in self.shapes), default=0)

        readers = defaultdict(list)
        for r, channel in enumerate(channels):
            for slot in channel.reads():
                readers[slot].append(r)
        self.affected = affected = [
            sorted({r}.union(*(readers[slot] for slot, _ in channel.change)))
            for r, channel in enumerate(channels)
        ]
        self.reach = max(1, sum(map(len, affected)) // max(1, len(affected)))
        """How many rates a firing alters, on average."""
        self.arrivals = [readers[c.change[0][0]] for c in channels[program.local_channels :]]
        self.network = Network(self, channels)

    def _abstract(self, channel: Channel) -> tuple[Channel, list[int]]:
        """Renumber the leaves 0, 1, 2, ..., and return their own numbers beside the result."""
        values: list[int] = []

        def renumber(leaf: Expr) -> Expr:
            if leaf.op in ("column", "rows"):
                return leaf
            values.append(leaf.value)
            return Expr(leaf.op, value=len(values) - 1)

        rate = channel.rate
        if channel.coefficient is not None and self.degree > 0:
            factors = rate.args or (rate,)
            padding = (Expr("slot", value=self.one),) * (self.degree + 1 - len(factors))
            rate = Expr("mul", factors + padding)
        rate = rate.map_leaves(renumber)
        return Channel(rate, channel.blocked and channel.blocked.map_leaves(renumber), ()), values

    def with_formula(
        self, network: Network, r: Value, scope: Scope, use: Callable[[Channel, Scope], None]
    ) -> None:
        """Trace ``use(shape, scope)`` for the shape that reaction `r` has, on its operands."""
        own = scope.through(network.operands.row(r))
        tr.switch(network.shape[r], [partial(use, shape, own) for shape in self.shapes])

    def changes(self, network: Network, r: Value) -> Iterator[tuple[Value, Value]]:
        """Repeat the `for` block in the kernel, for each slot that `r` changes and its amount."""
        slots, amounts = network.changed.row(r), network.amounts.row(r)
        for i in range(self.padded):
            yield slots[i], amounts[i].reinterpret()
        if not self.padded:
            with tr.span(0, slots[-1]) as at:
                yield slots[at], amounts[at].reinterpret()


@lru_cache(maxsize=16)
def tables_of(program: Program) -> Tables:
    return Tables(program)
