"""A priority queue of firing times: a tournament tree, updated without branches.

Node i holds the earlier of nodes 2i and 2i + 1, and who is due then. With two groups, nodes 2
and 3 are their roots. Times are compared through their bits, which order as the times do since
none is negative. A tie goes to the left, the lower-numbered channel, as in the lane engine.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from splitlib.engine import jit
from splitlib.engine.trace import Value, Variable, loop, select


def allocate(member: NDArray[np.int64], groups: int, cells: int) -> dict[str, NDArray[Any]]:
    """Return an empty tree, with a leaf for each `member` of a group in each cell.

    That of reaction r in a cell is number leaf[r] + cell × leaf_stride[r].
    """
    members = np.bincount(member, minlength=groups)
    size = 1 << int(members.max() * cells - 1).bit_length()
    leaf = (groups + member) * size
    for g in range(groups):
        leaf[member == g] += np.arange(members[g])
    tree = jit.zeros((2 * groups * size, 2), np.int64)
    tree[:, 0] = np.array(np.inf).view(np.int64)
    return {"tree": tree, "leaf": leaf, "leaf_stride": members[member]}


class Tournament:
    def __init__(self, memory: Any, groups: int) -> None:
        self.tree, self.roots = memory.tree, range(groups, 2 * groups)

    def winners(self) -> tuple[list[Value], list[Value]]:
        """Return when each group's next firing is due, and whose it is."""
        due = [self.tree[2 * root].reinterpret() for root in self.roots]
        return due, [self.tree[2 * root + 1] for root in self.roots]

    def put(self, leaf: Value, due: Value, who: Value) -> None:
        """Set a leaf, and replay its matches up to the root."""
        tree = self.tree
        node, best, winner = Variable(leaf), Variable(due.reinterpret()), Variable(who)
        tree[2 * node], tree[2 * node + 1] = best, winner
        with loop(lambda: node >= self.roots.stop):
            rival = tree.at(2 * (node ^ 1))
            winner.set(select(rival[0] - (node & 1) < best, rival[1], winner))
            best.set(select(rival[0] < best, rival[0], best))
            node.set(node >> 1)
            tree[2 * node], tree[2 * node + 1] = best, winner
