"""What every part of the leap kernel does to its vector of paths."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from splitlib.core.compiler import trace as tr
from splitlib.core.compiler.trace import Array, Value, Variable
from splitlib.core.engine.driver import Status
from splitlib.core.engine.formulas import Scope, is_valid
from splitlib.core.engine.job import Job, once
from splitlib.core.engine.lanes.memory import NOBODY, WIDTH
from splitlib.core.engine.lanes.steps import Steps
from splitlib.core.engine.program import Channel
from splitlib.core.engine.tables import Tables
from splitlib.extensions.leap.memory import LeapMemory


def everywhere(value: float) -> Variable:
    return Variable(tr.broadcast(tr.known(value), WIDTH))


def push(listed: Array, r: Value, condition: Value) -> None:
    """Add to a list that is led by its length, if `condition` holds in some lane."""
    listed[listed[0] + 1] = r
    listed[0] += condition.any().to_int()


@contextmanager
def each(listed: Array) -> Iterator[Value]:
    with tr.span(0, listed[0]) as i:
        yield listed[i + 1]


class Vector:
    """Traces operations on all lanes. `v` is their exact memory, and `p` their plans."""

    def __init__(self, job: Job, safe: tuple[bool, ...], m: LeapMemory) -> None:
        self.program, self.tables, self.m = job.program, once(Tables, job.model), m
        self.run, self.steps = m.exact.run, Steps(job, m.exact, (), safe)
        self.v, self.p = m.exact.lanes.columns(0, WIDTH, WIDTH), m.plans.columns(0, WIDTH, WIDTH)
        self.scope, self.timeline = self.steps.scope(self.v), self.steps.timeline(self.v)
        self.work = Variable(0)

    def listed(self, row: int) -> AbstractContextManager[Value]:
        return self.m.group.lists.each(tr.known(row))

    def leaps(self, r: Value) -> Value:
        """Whether a channel leaps in the present step."""
        return self.p.level[r] > self.m.depth[0]

    def formula(self, r: Value, use: Callable[[Channel, Scope], None]) -> None:
        self.tables.with_formula(self.m.network, r, self.scope, use)

    def changes(self, r: Value, use: Callable[[Value, Value], None]) -> None:
        """Trace ``use(slot, amount)`` for each change that channel `r` makes."""
        slots, amounts = self.m.network.changed.row(r), self.m.network.amounts.row(r)
        with tr.span(0, self.m.network.lengths[r]) as i:
            use(slots[i], amounts[i].reinterpret())

    def propensity(self, r: Value) -> Value:
        """Return a channel's propensity, without a check."""
        found = everywhere(0.0)
        self.formula(r, lambda shape, scope: found.set(scope.propensity(shape).value))
        return found.get()

    def rates(
        self, r: Value, lanes: Value, may_shorten: Value | bool = False
    ) -> tuple[Value, Value, Value]:
        """Return a channel's propensity and its bound, which are 0 outside the `lanes`.

        Third comes where the window is loose, for the lanes that `may_shorten` it.
        """
        point, bound, loose = everywhere(0.0), everywhere(0.0), everywhere(False)
        window = self.timeline.window(may_shorten)

        def evaluate(shape: Channel, scope: Scope) -> None:
            rate = scope.rate(shape, window)
            bound.set(tr.select(lanes, rate.value + 0.0, 0.0))  # the sum turns −0 into 0
            point.set(bound)
            if rate.loose is not None:
                point.set(tr.select(lanes, tr.larger(scope.propensity(shape).value, 0.0), 0.0))
                loose.set(rate.loose & lanes)
            if rate.overruled is not None:
                self.run.overruled[r] |= (rate.overruled & lanes).mask()

        self.formula(r, evaluate)
        with tr.when((~is_valid(bound)).any(), likely=False):
            self.v.rate[r] = bound
            tr.finish(Status.INVALID)
        return point.get(), bound.get(), loose.get()

    def fire(self, r: Value, times: Value) -> None:
        """Change the counts by a leap of a channel, which keeps far from the cap."""
        v = self.v

        def add(slot: Value, amount: Value) -> None:
            x = v.state[slot] + amount * times
            v.state[slot], v.highest[0] = tr.smaller(x, self.run.cap), tr.larger(x, v.highest[0])

        self.changes(r, add)
        self.p.tally[r] += times
        if v.totals:
            v.totals.surplus[r] += times
            v.totals.squares[r] += times

    def post(self, time: Value) -> None:
        """Between turns, give the ledger the weights of a time within the coming turn."""
        if self.v.totals:
            with tr.each_lane((time >= self.v.totals.knot[0]) & (self.v.path[0] != NOBODY)) as j:
                self.steps.post(self.v.lane(j), time.lane(j))

    def read_signals(self, time: Value) -> None:
        """Evaluate the rates, from here on, at a time within the step."""
        if self.program.timed:
            self.timeline.move_to(time)
            self.timeline.read_signals()
