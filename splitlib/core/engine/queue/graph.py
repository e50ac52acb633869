"""The order of channels for a large network: a dependency graph, and a tournament tree."""

from typing import Any

from splitlib.core.compiler import Value, Variable, trace as tr
from splitlib.core.engine.cells import Cells
from splitlib.core.engine.choices import Choices
from splitlib.core.engine.clocks import FRESH, IDLE, reschedule
from splitlib.core.engine.driver import Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.integral import Wait, Window
from splitlib.core.engine.program import Channel
from splitlib.core.engine.queue.records import DUE, GAPS, NOTE, RATE, Order, Records
from splitlib.core.engine.queue.tournament import RING, Tournament, Trees

_LEAD = RING - 1


class Graph(Order):
    """A firing updates only the rates that read a changed count."""

    def __init__(self, m: Trees, records: Records, cells: Cells) -> None:
        super().__init__(records, cells)
        self.m, self.network = m, cells.network
        self.queue, self.destination = Tournament(m, records.groups), Variable(0)

    def apply(self, cell: Value, r: Value) -> None:
        """Change the counts by one firing."""
        self.cells.apply(cell, r)
        if self.records.neighbours:
            with tr.when(r >= self.records.local):
                self.destination.set(self.records.record(cell, r)[NOTE].to_int())
                self.cells.add(self.destination.get(), self.network.changed.row(r)[0], 1.0)
                self.run.hops[self.run.finished[0]] += 1

    def renew(self, cell: Value, r: Value, due: Value) -> None:
        """Give a channel a new gap. It then needs an update."""
        record = self.records.record(cell, r)
        record[RATE], record[DUE] = FRESH, due

    def restore(self, cell: Value, r: Value, rate: Value, due: Value) -> None:
        """Put a channel back as it was stored. All then need an update."""
        record = self.records.record(cell, r)
        record[RATE], record[DUE] = rate, due
        self.queue.put(self.queue.leaf(cell, r), due)
        if self.cells.program.events:  # in which the kernel may pause, before the next update
            self.queue.replay()

    def wait(self, cell: Value, r: Value) -> Wait:
        record = self.records.record(cell, r)
        return Wait(record[RATE], record[DUE])

    def update_all(self, window: Window | None) -> None:
        cells = self.run.cells if self.records.neighbours else 1
        with tr.span(0, cells) as cell, tr.span(0, self.records.reactions) as r:
            self._update(cell, r, window)
        self.queue.replay()

    def update_after(self, cell: Value, r: Value, window: Window | None) -> None:
        """Update the rates that a firing has changed."""
        with self.network.affected.each(r) as other:
            self._update(cell, other, window)
        neighbours = self.records.neighbours
        if neighbours:
            with tr.when(r >= self.records.local):
                with self.network.arrivals.each(r - self.records.local) as other:
                    self._update(self.destination.get(), other, window)
        self.queue.replay()
        if neighbours and self.queue.has_patches:
            self._look_ahead(self.queue.leaf(cell, r), neighbours)

    def channel(self, place: Value) -> tuple[Value, Value]:
        """Return the cell and the reaction at a place in the order."""
        if self.records.neighbours:
            return self.queue.channel(place)
        return tr.known(0), place if self.records.groups == 1 else self.queue.channel(place)[1]

    def _update(self, cell: Value, r: Value, window: Window | None) -> None:
        """Re-evaluate the rate of one reaction in one cell, and move it in the queue."""
        record, found = self.records.record(cell, r), Variable(0.0)
        plain = self.records.groups == 1 and not self.records.neighbours

        def leaf() -> Value:
            return r if plain else self.queue.leaf(cell, r)

        def evaluate(shape: Channel, scope: Scope) -> None:
            if window and shape.varies:
                wait = self.follow(r, shape, scope, window, self.wait(cell, r))
                record[RATE], record[DUE] = wait
                tr.finish_if(~is_valid(wait.rate), Status.INVALID)
                self.queue.put(leaf(), wait.due)
                found.set(wait.rate)
                return
            rate = scope.propensity(shape).at_speed(self.speed(r))
            found.set(rate.value + IDLE)
            if rate.overruled is not None:
                self.run.overruled[r] |= rate.overruled.to_int()

        self.cells.tables.with_formula(self.network, r, self.cells.scope(cell), evaluate)
        old, new = record[RATE], found.get()
        with tr.when(new != old, likely=True):
            record[RATE] = new
            tr.finish_if(~is_valid(new), Status.INVALID)
            now = self.records.clock[self.queue.group(place := leaf())]
            record[DUE] = due = reschedule(record[DUE], old, new, now)
            self.queue.put(place, due)

    def _look_ahead(self, leaf: Value, neighbours: Choices) -> None:
        """Fetch the memory of coming events early. This changes no result.

        With many cells each event lands at a random place in memory, and waiting for it would
        dominate. But when a patch of a few hundred cells has fired, the tree already tells where
        its next firing will be, many events later. That cell is fetched now, and a few events
        later the one where its hop lands.
        """
        records, queue, count = self.records, self.queue, self.run.events[self.run.finished[0]]

        def fetch(cell: Value, r: Any) -> None:
            with tr.span(0, records.reactions * (GAPS + records.batch) // 8 + 2) as line:
                records.record(cell, 0).prefetch(8 * line)
            self.cells[cell].prefetch(0, self.run.slots)
            queue.prefetch(queue.leaf(cell, r))

        new, old = (self.m.leads.at(2 * ((count + RING - age) % RING)) for age in (0, _LEAD))
        cell, r = old[0], old[1]
        fetch(records.record(cell, r)[NOTE].to_int(), r)
        neighbours.cumulative.prefetch(neighbours.row_start[cell])
        neighbours.target.prefetch(neighbours.row_start[cell])

        new[0], new[1] = cell, r = queue.channel(queue.next_in_patch(leaf))
        fetch(cell, r)
        neighbours.row_start.prefetch(cell)
