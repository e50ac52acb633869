"""Fetch the memory of coming events early. This changes no result.

With many cells each event lands at a random place in memory, and waiting for it would dominate.
But when a patch of a few hundred cells has fired, the tree already tells where its next firing
will be, many events later. Three stages, a few events apart, follow that lead: to the leaves, to
the cell, and to where its hop lands.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from splitlib.compiler import jit
from splitlib.compiler.trace import Array, Value, span, when
from splitlib.engine.queue.tournament import Tournament
from splitlib.engine.tables import Tables

_FROM_CELLS = 4096
_DELAY, _RING = 3, 4


def allocate() -> dict[str, Any]:
    return {"leads": jit.zeros((_RING, 4), np.int64)}


def trace(
    m: Any,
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
        Tables.cell(m, cell).prefetch(0, m.slots)

    with when(m.cells >= _FROM_CELLS):
        count = m.events[m.finished[0]]
        new, old = (m.leads.at(4 * ((count + _RING - age) % _RING)) for age in (0, _DELAY))
        node, cell, r = old[0], old[1], old[2]

        destination = record(cell, r)[target].to_int()
        fetch(destination)
        queue.prefetch(queue.leaf(destination, r))
        m.cumulative.prefetch(m.row_start[cell])
        m.target.prefetch(m.row_start[cell])

        new[1], new[2] = cell, r = queue.first_in(node)
        fetch(cell)
        m.row_start.prefetch(cell)

        new[0] = node = queue.next_in_patch(leaf)
        queue.prefetch(node)
