"""A priority queue of firing times: for each group, a tournament tree with SIMD-wide nodes.

The leaves hold when each channel is due, and each entry above holds the earliest in a node of up
to 16 below it, and its leaf. A tie goes to the lower-numbered channel, as in the lane engine.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.compiler.memory import Memory, floats, holding, ints

_BITS = 4
_FAN = 1 << _BITS
_PATCH_BITS = 12
RING = 4


class Trees(Memory):
    """A leaf for each reaction in each cell. Each array has a part for each group in turn."""

    def __init__(self, group: NDArray[np.int64], groups: int, cells: int) -> None:
        # A tree has 2^bits leaves, and reaction r of a cell has leaf[r] + (cell << cell_bits).
        self.cell_bits = int(np.bincount(group, minlength=1).max() - 1).bit_length()
        self.bits = bits = max(_BITS, self.cell_bits + (cells - 1).bit_length())
        self.leaf = holding(group << bits)
        self.member = ints(groups, 1 << self.cell_bits)  # the reaction of each leaf in a cell
        for g in range(groups):
            own = np.flatnonzero(group == g)
            self.leaf.numbers[own] += np.arange(len(own))
            self.member.numbers[g, : len(own)] = own
        entries = sum(groups << (bits - level.below) for level in _levels(bits, groups))
        self.leaves = floats(groups << bits, fill=math.inf)
        self.upper = floats(entries, fill=math.inf)  # the entries above the leaves, level by level
        self.winner = ints(entries)  # the leaf of each
        self.earliest = floats(groups, fill=math.inf)  # when each group's next firing is due
        self.first = ints(groups)  # its leaf
        self.leads = ints(RING, 2)  # a ring of the cells and reactions that are about to fire


class _Level(NamedTuple):
    start: int
    below: int  # an entry stands for 2^below leaves
    fan: int


def _levels(bits: int, groups: int) -> list[_Level]:
    """Return as few levels as will do, with nodes as narrow as they can be."""
    levels, start, below = [], 0, _BITS
    for left in range(math.ceil(bits / _BITS) - 1, 0, -1):
        fan_bits = math.ceil((bits - below) / left)
        levels.append(_Level(start, below, 1 << fan_bits))
        start, below = start + (groups << (bits - below)), below + fan_bits
    return levels


class Entry(NamedTuple):
    due: Value
    place: Value


def soonest(due: Value) -> Entry:
    """Return the earliest time in a vector, and its lane."""
    least = due.fold(tr.smaller)
    return Entry(least, (due == least).mask().lowest_bit())


def _earlier(a: Entry, b: Entry) -> Entry:
    wins = (a.due < b.due) | ((a.due == b.due) & (a.place < b.place))
    return Entry(tr.select(wins, a.due, b.due), tr.select(wins, a.place, b.place))


def _replace(node: Array, lane: Value, due: Value) -> None:
    """Store a whole node, since a CPU stalls when it loads more than it has just stored."""
    node[0] = tr.opaque(tr.select(tr.lane_numbers(node.width) == lane, due, node[0]))


class Tournament:
    """Changes to neighbouring leaves share one replay of the matches above them."""

    def __init__(self, m: Trees, groups: int) -> None:
        self.m, self.groups, self.changed = m, groups, Variable(-1)
        self.levels = _levels(m.bits, groups)

    def leaf(self, cell: Value, r: Value) -> Value:
        return self.m.leaf[r] + (cell << self.m.cell_bits)

    def channel(self, leaf: Value) -> tuple[Value, Value]:
        """Return the cell and the reaction of a leaf."""
        m = self.m
        within = (self.group(leaf) << m.cell_bits) + (leaf & ((1 << m.cell_bits) - 1))
        return (leaf & ((1 << m.bits) - 1)) >> m.cell_bits, m.member[within]

    def group(self, leaf: Value) -> Value:
        return leaf >> self.m.bits if self.groups > 1 else tr.known(0)

    def put(self, leaf: Value, due: Value) -> None:
        """Set a leaf. The tree is out of date until `replay`."""
        node = leaf & -_FAN
        with tr.when(node != self.changed):
            self.replay(final=self.groups > 1)
        self.changed.set(node)
        _replace(self.m.leaves.at(node).rows(_FAN, 1), leaf - node, due)

    def replay(self, final: bool = True) -> None:
        """Play the matches above the changed leaves. The `final` may be left to a later replay."""
        m, node = self.m, self.changed.get()
        with tr.when(node >= 0):
            due, lane = soonest(m.leaves.at(node).rows(_FAN, 1)[0])
            best = own = Entry(due, node + lane)
            rivals = []
            for level in self.levels:
                index = node >> level.below
                start, lane = level.start + (index & -level.fan), index & (level.fan - 1)
                entries = m.upper.at(start).rows(level.fan, 1)
                other = soonest(tr.select(tr.lane_numbers(level.fan) == lane, math.inf, entries[0]))
                rivals.append(Entry(other.due, m.winner[start + other.place]))
                _replace(entries, lane, best.due)
                m.winner[start + lane] = best.place
                best = _earlier(best, rivals[-1])
            if final:
                self._declare(self.group(node), best, own, reduce(_earlier, rivals or [own]))
        self.changed.set(-1)

    def _declare(self, group: Value, best: Entry, own: Entry, rival: Entry) -> None:
        """The `best` is nearly always the `rival` from another node, not this node's `own`.

        By a branch on that, the CPU can start on the next firing before this one's rates are known.
        """
        m = self.m
        m.earliest[group], m.first[group] = rival
        with tr.when(own.due <= rival.due, likely=False):
            m.earliest[group], m.first[group] = best
            m.leaves.prefetch(0)  # which keeps LLVM from turning the branch into a select

    # The rest serves to fetch the memory of coming firings, in a tree that has patches.

    @property
    def has_patches(self) -> bool:
        return self.m.bits > _PATCH_BITS + 1

    def next_in_patch(self, leaf: Value) -> Value:
        """Return the leaf that is due next, among some 4,000 at `leaf`."""
        level = min(self.levels, key=lambda level: abs(level.below - _PATCH_BITS))
        return self.m.winner[level.start + (leaf >> level.below)]

    def prefetch(self, leaf: Value) -> None:
        node, above = leaf & -_FAN, (leaf >> _BITS) & -_FAN
        self.m.leaves.prefetch(node, node + _FAN // 2)
        for array in self.m.upper, self.m.winner:
            array.prefetch(above, above + _FAN // 2)
