"""The queue engine's view of a program: shared formulas, and who depends on whom.

Reactions whose formulas have the same shape share one piece of machine code, and find their own
slots and constants in a table. So compile time follows the number of shapes, not of reactions.
"""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from splitlib.engine.program import Channel, Program
from splitlib.network.expression import Expr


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
        timing = program.timed and (program.n_species, program.time_slot, program.alarms)
        traced = self.shapes, timing, program.events, program.assignments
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
        self.arrays = {"shape": np.array(shape, np.int64)}
        for name, rows in {
            "operands": operands,
            "affected": affected,
            "changed": [[slot for slot, _ in channel.change] for channel in channels],
        }.items():
            self.arrays[f"{name}_start"], self.arrays[name] = _ragged(rows)
        self.arrays["amount"] = np.array([by for c in channels for _, by in c.change], float)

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
