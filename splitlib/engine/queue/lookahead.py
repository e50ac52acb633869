"""Fetch the memory of coming events early. This changes no result.

With many cells each event lands at a random place in memory, and waiting for it would dominate.
But when a patch of a few hundred cells has fired, the tree already tells where its next firing
will be, many events later. Three stages, a few events apart, follow that lead: to the leaves, to
the cell, and to where its hop lands.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from splitlib.compiler.memory import ints
from splitlib.compiler.trace import Array, Value, span, when
from splitlib.engine.draws import Choices
from splitlib.engine.queue.tournament import Tournament
from splitlib.engine.tables import Cells

if TYPE_CHECKING:
    from splitlib.engine.queue.kernel import QueueMemory

_FROM_CELLS = 4096
_DELAY, _RING = 3, 4


def allocate() -> Array:
    """Return room for the leads: in each, a node of the tree, a cell and a reaction."""
    return ints(_RING, 4)


def trace(
    m: "QueueMemory",
    neighbours: Choices,
    cells: Cells,
    queue: Tournament,
    leaf: Value,
    record: Callable[[Value, Any], Array],
    target: int,
    size: int,
) -> None:
    """Follow the lead of the `leaf` that fired last.

    A channel's `record` has `size` numbers, and its destination is number `target`.
    """

    def fetch(cell: Value) -> None:
        with span(0, m.reactions * size // 8 + 2) as line:
            record(cell, 0).prefetch(8 * line)
        cells[cell].prefetch(0, m.run.slots)

    with when(m.run.cells >= _FROM_CELLS):
        count = m.run.events[m.run.finished[0]]
        new, old = (m.leads.at(4 * ((count + _RING - age) % _RING)) for age in (0, _DELAY))
        node, cell, r = old[0], old[1], old[2]

        destination = record(cell, r)[target].to_int()
        fetch(destination)
        queue.prefetch(queue.leaf(destination, r))
        neighbours.cumulative.prefetch(neighbours.row_start[cell])
        neighbours.target.prefetch(neighbours.row_start[cell])

        new[1], new[2] = cell, r = queue.first_in(node)
        fetch(cell)
        neighbours.row_start.prefetch(cell)

        new[0] = node = queue.next_in_patch(leaf)
        queue.prefetch(node)
