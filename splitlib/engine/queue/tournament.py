"""A priority queue of firing times: for each group, a tournament tree with SIMD-wide nodes.

The lowest level holds when each channel is due, and each entry above holds the earliest of 16
below it. The winner is found by following the earliest time down from the root, so a tie goes to
the lower-numbered channel, as it does in the lane engine.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.compiler.memory import Argument, Memory, floats, holding
from splitlib.compiler.trace import (
    Array,
    Value,
    Variable,
    known,
    lane_numbers,
    select,
    smaller,
    span,
    when,
)

_BITS = 4
_FAN = 1 << _BITS


@dataclass(frozen=True)
class Trees(Memory):
    """Reaction r of a cell has the entry leaf[r] + (cell << cell_bits)."""

    tree: Array  # one after another
    tree_size: Value
    levels: Value
    level_start: Array  # within a tree, from the leaves up
    leaf: Array
    member: Array  # the reaction of each leaf in a cell, by group
    cell_bits: Value


def allocate(group: NDArray[np.int64], groups: int, cells: int) -> Trees:
    """Return empty trees, with a leaf for each reaction in each cell."""
    cell_bits = int(np.bincount(group, minlength=1).max() - 1).bit_length()
    level_start, entries = [0], cells << cell_bits
    while len(level_start) == 1 or entries > 1:
        entries = math.ceil(entries / _FAN)
        level_start.append(level_start[-1] + entries * _FAN)
    size = level_start.pop()
    leaf, member = group * size, np.zeros((groups, 1 << cell_bits), np.int64)
    for g in range(groups):
        own = np.flatnonzero(group == g)
        leaf[own] += np.arange(len(own))
        member[g, : len(own)] = own
    return Trees(
        tree=floats(groups * size, fill=math.inf),
        tree_size=Argument(size),
        levels=Argument(len(level_start)),
        level_start=holding(np.array(level_start, np.int64)),
        leaf=holding(leaf),
        member=holding(member),
        cell_bits=Argument(cell_bits),
    )


def _node(entries: Array, number: Any) -> Value:
    return entries.rows(_FAN, _FAN)[number]


class Tournament:
    """Changes to neighbouring leaves share one replay of the matches above them."""

    def __init__(self, m: Trees, groups: int) -> None:
        self.m, self.groups, self.changed = m, groups, Variable(-1)

    def leaf(self, cell: Value, r: Value) -> Value:
        return self.m.leaf[r] + (cell << self.m.cell_bits)

    def due(self, leaf: Value) -> Value:
        return self.m.tree[leaf]

    def put(self, leaf: Value, due: Value) -> None:
        """Set a leaf. The tree is out of date until `replay`."""
        with when((leaf >> _BITS) != self.changed):
            self.replay()
        self.changed.set(leaf >> _BITS)
        self.m.tree[leaf] = due

    def replay(self) -> None:
        m = self.m
        with when((self.changed >= 0) & (m.levels > 1)):
            base = self._base(self.changed << _BITS)
            index = Variable(self.changed - (base >> _BITS))
            earliest = Variable(_node(m.tree, self.changed).least())
            with span(1, m.levels) as level:
                # The other entries' minimum need not wait for the level below.
                entries = m.tree.at(base + m.level_start[level])
                own = lane_numbers(_FAN) == (index & (_FAN - 1))
                others = select(own, math.inf, _node(entries, index >> _BITS)).least()
                entries[index] = earliest
                earliest.set(smaller(others, earliest))
                index.set(index >> _BITS)
        self.changed.set(-1)

    def soonest(self) -> list[Value]:
        """Return when each group's next firing is due."""
        m, root = self.m, self.m.level_start[self.m.levels - 1]
        return [_node(m.tree.at(g * m.tree_size + root), 0).least() for g in range(self.groups)]

    def winner(self, group: Value, due: Value) -> tuple[Value, Value]:
        """Return the cell and the reaction that are `due` in a group."""
        base = group * self.m.tree_size
        return self._channel(base, self._descend(base, self.m.levels - 1, 0, 0, due))

    def _base(self, leaf: Value) -> Value:
        """Return where the tree that holds `leaf` begins."""
        return (
            select(leaf >= self.m.tree_size, self.m.tree_size, 0) if self.groups > 1 else known(0)
        )

    def _descend(self, base: Value, top: Any, bottom: int, node: Any, due: Value) -> Value:
        """Follow `due` from a node of level `top`; return its index in level `bottom`."""
        index = Variable(node)
        with span(bottom, top + 1) as depth:
            entries = self.m.tree.at(base + self.m.level_start[top + bottom - depth])
            index.set((index << _BITS) + (_node(entries, index) == due).mask().lowest_bit())
        return index.get()

    def _channel(self, base: Value, index: Value) -> tuple[Value, Value]:
        m, cell = self.m, index >> self.m.cell_bits
        return cell, m.member[(((base > 0).to_int() - cell) << m.cell_bits) + index]

    # The rest serves `lookahead`, on trees of three levels or more.

    def next_in_patch(self, leaf: Value) -> Value:
        """Return the first leaf of the node that is due next, among the 4,096 leaves at `leaf`."""
        base = self._base(leaf)
        patch = (leaf - base) >> 3 * _BITS
        due = _node(self.m.tree.at(base + self.m.level_start[2]), patch).least()
        return base + (self._descend(base, 2, 1, patch, due) << _BITS)

    def first_in(self, leaf: Value) -> tuple[Value, Value]:
        """Return the cell and the reaction that are due first in the node of `leaf`."""
        base, due = self._base(leaf), _node(self.m.tree, leaf >> _BITS).least()
        return self._channel(base, self._descend(base, 0, 0, (leaf - base) >> _BITS, due))

    def prefetch(self, leaf: Value) -> None:
        base = self._base(leaf)
        for first in leaf & -_FAN, base + self.m.level_start[1] + ((leaf - base) >> _BITS & -_FAN):
            self.m.tree.prefetch(first, first + _FAN // 2)
