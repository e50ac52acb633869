"""Which channels may leap, and for how long. The rule looks at the state alone.

A species is *scarce* within 20 molecules plus 12 firings of zero, of the cap, or of an *edge*:
where a rate vanishes, fails or jumps, or a trigger turns.
A channel that changes a scarce species runs exactly, as does one that has a step of
`floor` in reach. The others leap, in steps that are short beside every relaxation time, turn no
species over, and reach none of those limits but with a probability below 10⁻¹⁵. If such a step
would save nothing, all run exactly for a *burst* of firings, however many steps that takes.
"""

import math
from typing import Any

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval, truth
from splitlib.core.engine.program import Channel, slots_in
from splitlib.core.network.expression import COMPARISONS, ROUNDINGS, Expr
from splitlib.extensions.leap.memory import CURVED, DEPTH, DRIVING, FEEDING, INVOLVED, NAMED
from splitlib.extensions.leap.turns import Vector, each, everywhere

SPARE_MOLECULES, SPARE_FIRINGS, DEVIATIONS = 20.0, 12.0, 8.5
"""By Bernstein's inequality, firings of at most ν molecules that move m on average move over
m + 8.5 √(νm) + 12ν with a probability below exp(−36)."""
RELAXATION = 0.6
"""The longest step, in relaxation times. It leaves a deviation at equilibrium 2.5% too large."""
TURNOVER = 1.2
"""The most that a step may add to a species and take from it, as a share of its count."""
EXACT_FIRINGS = 128.0
"""The most firings of unsafe channels to expect in a step, after which they may be safe."""
SHORTEST_BURST, BURST_GROWTH = 32, 4
"""A burst has enough firings to repay its plan, and one more for each 4 since the last leap. So a
path that never leaps is seldom asked, and one that could leap again loses at most a quarter."""
_JUST_UNDER_ONE = 1 - 1e-6
"""Rounding must not give some paths a step more, or their other bias would pass for noise."""


class Safety:
    def __init__(self, lanes: Vector) -> None:
        self.lanes, self.p, self.m, self.group = lanes, lanes.p, lanes.m, lanes.m.group
        self.state = lanes.v.state
        triggers = (event.trigger for event in lanes.program.events)
        self.triggers = list(filter(lanes.program.reads_counts, triggers))

    def plan(self, going: Value, remaining: Value) -> Value:
        """Sort the channels into leaping and exact. Return the step, or 0 if nothing leaps."""
        lanes, p, depth = self.lanes, self.p, self.p.depth[0]
        with lanes.listed(NAMED) as r:
            p.first[r], p.first_bound[r], _ = lanes.rates(r, going & (p.level[r] >= depth))
        self._find_scarce_species()
        unsafe_rate, leaping_rate = everywhere(0.0), everywhere(0.0)
        with lanes.listed(NAMED) as r:
            member, safe = going & (p.level[r] >= depth), Variable(p.stepping[r] == 0)
            with lanes.changes(r) as (s, _):
                safe.set(safe & (p.scarce[s] == 0))
            leaps = member & safe & (depth < DEPTH - 1)
            p.level[r] = tr.select(member, depth + leaps.to_int(), p.level[r])
            p.leap_rate[r] = tr.select(leaps, p.first_bound[r], 0.0)
            leaping_rate.set(leaping_rate + p.leap_rate[r])
            unsafe_rate.set(unsafe_rate + tr.select(leaps, 0.0, p.first[r]))
        worthwhile, length = leaping_rate * remaining >= self.group.fewest, everywhere(0.0)
        lanes.list_leaps(worthwhile)
        with tr.when(worthwhile.any()):
            least = tr.larger(unsafe_rate / EXACT_FIRINGS, 1.0 / p.stretch[0])
            pace = self._pace(least) * self.m.detail
            steps = tr.larger(tr.intrinsic("ceil", remaining * pace * _JUST_UNDER_ONE), 1.0)
            length.set(tr.select(worthwhile, remaining / steps, 0.0))
            self._find_drift()
            too_long = Variable(length * leaping_rate >= self.group.fewest)
            with tr.loop(lambda: too_long.any()):
                reach = length * self.m.detail
                too_long.set(too_long & ~self._fits(reach, reach))
                length.set(tr.select(too_long, length * 0.5, length))
                too_long.set(too_long & (length * leaping_rate >= self.group.fewest))
            length.set(tr.select(length * leaping_rate >= self.group.fewest, length, 0.0))
        return length.get()

    def burst_end(self) -> Value:
        """Return the count of exact firings at which a burst that starts now would end."""
        jumps = self.lanes.v.jumps[0]
        return jumps + SHORTEST_BURST + (jumps - self.p.leaped_at[0]) // BURST_GROWTH

    def allows(self) -> Value:
        """Whether the leaps that end a step are safe, after all that has happened within it."""
        p, calm = self.p, everywhere(True)
        self._add_up(p.amount)
        with self.lanes.listed(INVOLVED) as s:
            with tr.when(self.group.watched[s] != 0):
                calm.set(calm & (p.rise[s] + p.fall[s] <= self.state[s]))
        return calm & self._fits(1.0, 0.5 * p.length[0])

    def _find_scarce_species(self) -> None:
        lanes, p, group = self.lanes, self.p, self.group
        with lanes.listed(INVOLVED) as s:
            edge = SPARE_MOLECULES + SPARE_FIRINGS * tr.larger(group.gain[s], group.loss[s])
            few = (self.state[s] < edge) & (group.watched[s] != 0)
            scarce = few | (self.state[s] > lanes.run.cap - edge)
            p.scarce[s] = scarce.to_int()
            p.high[s] = tr.select(scarce | (group.gain[s] == 0.0), 0.0, edge)
            p.low[s] = tr.select(scarce | (group.loss[s] == 0.0), 0.0, -edge)
        with lanes.listed(CURVED) as r:
            near, stepping = rate_meets_an_edge(lanes, r)
            near, p.stepping[r] = near & (p.level[r] >= p.depth[0]), stepping.to_int()
            with tr.when(near.any()), group.reads.each(r) as s:
                p.scarce[s] |= near.to_int()
        for trigger in self.triggers:
            near = trigger_may_turn(lanes, trigger)
            for slot in slots_in(trigger):
                p.scarce[slot] |= near.to_int()
        for slot in {slot for _, alarm in lanes.program.alarms for slot in slots_in(alarm)}:
            p.scarce[slot] = 1  # a leap would move the alarm

    def _add_up(self, firings: Array) -> None:
        """Sum the leaping channels' `firings` into the `rise` and `fall` of each species."""
        lanes, p = self.lanes, self.p
        with lanes.listed(INVOLVED) as s:
            p.rise[s] = p.fall[s] = p.drift[s] = 0.0
        with each(self.m.leaping) as r, lanes.changes(r) as (s, by):
            p.rise[s] += tr.larger(by, 0.0) * firings[r]
            p.fall[s] += tr.larger(-by, 0.0) * firings[r]

    def _find_drift(self) -> None:
        """Sum how fast the exact channels move the species that a curved rate reads."""
        lanes, p = self.lanes, self.p
        with lanes.listed(DRIVING) as r:
            exact = p.level[r] == p.depth[0]
            with tr.when(exact.any()):
                rate = tr.select(exact, lanes.propensity(r), 0.0)
                with lanes.changes(r) as (s, by):
                    p.drift[s] += by * rate

    def _find_stiffness(self) -> None:
        """Bound the rates of relaxation by Gershgorin's theorem, with the counts for weights.

        Exact channels count too, since a leap sees what they do only at the two ends of a step.
        """
        lanes, p, group = self.lanes, self.p, self.group
        with lanes.listed(INVOLVED) as s:
            p.stiffness[s], p.sensed[s] = 0.0, 0
        with each(self.m.leaping) as r, group.reads.each(r) as s:
            p.sensed[s] |= lanes.leaps(r).to_int()
        with lanes.listed(FEEDING) as r:
            rate, leaps, response = lanes.propensity(r), lanes.leaps(r), everywhere(0.0)
            with group.reads.each(r) as s:
                count = self.state[s]
                self.state[s] = count + 1.0
                slope = abs(lanes.propensity(r) - rate)
                self.state[s] = count
                # A leap need only keep up with its own effects here; the others' have their rows.
                leaped = (group.gain[s] + group.loss[s] > 0.0) & (p.scarce[s] == 0)
                counts = (p.level[r] >= p.depth[0]) & (~leaps | leaped) & (slope < math.inf)
                response.set(response + tr.select(counts, slope * tr.larger(count, 1.0), 0.0))
            with lanes.changes(r) as (s, by):
                p.stiffness[s] += abs(by) * response

    def _pace(self, least: Value) -> Value:
        """Return the steps that a unit of time needs, if that is over `least`."""
        p, pace = self.p, Variable(least)
        self._add_up(p.leap_rate)
        self._find_stiffness()
        with self.lanes.listed(INVOLVED) as s:
            with tr.when(self.group.watched[s] != 0):
                relaxation = tr.select(p.sensed[s] != 0, p.stiffness[s] * (1 / RELAXATION), 0.0)
                turnover = (p.rise[s] + p.fall[s]) * (1 / TURNOVER)
                pace.set(
                    tr.larger(tr.larger(turnover, relaxation) / tr.larger(self.state[s], 1.0), pace)
                )
        return pace.get()

    def _fits(self, scale: Value | float, time: Value) -> Value:
        """Whether leaps of `scale` times the `rise` and `fall`, in `time`, keep off every edge."""
        lanes, p, fits = self.lanes, self.p, everywhere(True)

        def most(mean: Value, size: Value) -> Value:
            found = everywhere(0.0)
            with tr.when(size > 0.0):
                spread = DEVIATIONS * tr.sqrt(size * mean) + SPARE_FIRINGS * size
                found.set(tr.select(mean > 0.0, tr.floor(mean + spread), 0.0))
            return found.get()

        with lanes.listed(INVOLVED) as s:
            p.high[s] = most(p.rise[s] * scale, self.group.gain[s])
            p.low[s] = -most(p.fall[s] * scale, self.group.loss[s])
            lowest, highest = self.state[s] + p.low[s], self.state[s] + p.high[s]
            fits.set(fits & ((lowest >= 0.0) & (highest <= lanes.run.cap)))
        with lanes.listed(CURVED) as r:
            unsafe = rate_meets_an_edge(lanes, r, scale)[0] | rate_is_steep(lanes, r, scale, time)
            fits.set(fits & ~(unsafe & lanes.leaps(r)))
        for trigger in self.triggers:
            fits.set(fits & ~trigger_may_turn(lanes, trigger))
        return fits.get()


_FINE = 100.0
"""Beyond this size, a rounded number moves in steps too small to count as jumps."""
_STEEP, _NEGLIGIBLE = 8.0, 0.1
"""The most that a step may multiply or divide a rate by, unless that is worth so few firings."""


class _Ahead(Scope):
    """Evaluates a formula where leaps of some `scale`, and the `drift`, would take the counts."""

    def __init__(self, lanes: Vector, scale: Value | float) -> None:
        super().__init__(lanes.scope.state, lanes.scope.constants)
        self.p, self.scale = lanes.p, scale

    def slot(self, index: Any) -> Value:
        net = self.p.rise[index] - self.p.fall[index] + self.p.drift[index]
        return self.state[index] + net * self.scale


class _Ranges(Scope):
    """Bounds a formula while each count is anywhere from its `low` to its `high`.

    With a `scale`, the ranges also take in the whole molecules that twice the `drift` then adds.
    So exact firings seldom carry a count over an edge, though there may be more than expected.
    """

    def __init__(self, lanes: Vector, scale: Value | float | None = None) -> None:
        super().__init__(lanes.scope.state, lanes.scope.constants)
        self.lanes, self.undecided = lanes, everywhere(False)
        """Whether some comparison or coarse rounding could go either way."""
        self.scale, self.stepping = scale, everywhere(False)
        """Whether some rounding could, however fine."""
        self.moves = everywhere(False)
        """Whether any count that was read has a range. If none has, the value is simply kept."""

    def slot(self, index: Any) -> Interval:
        p = self.lanes.p
        low, high = self.state[index] + p.low[index], self.state[index] + p.high[index]
        if self.scale is not None:
            moved = tr.intrinsic("trunc", 2.0 * p.drift[index] * self.scale)
            low, high = low + tr.smaller(moved, 0.0), high + tr.larger(moved, 0.0)
        self.moves.set(self.moves | (low != high))
        return Interval(low, high)

    def apply(self, op: str, *args: Any) -> Any:
        result = super().apply(op, *args)
        if op in COMPARISONS and isinstance(result, Interval):
            self.undecided.set(self.undecided | (result.low != result.high))
        if op in ROUNDINGS and isinstance(result, Interval):
            coarse = (result.low < _FINE) & (result.high > -_FINE)
            self.stepping.set(self.stepping | (result.low != result.high))
            self.undecided.set(self.undecided | ((result.low != result.high) & coarse))
        return result

    def look_up(self, rows: Expr, condition: Expr, value: Expr) -> Value:
        """A long table is read at the present counts, but its conditions are edges too."""
        with tr.span(0, rows.value) as row:
            self._evaluate(condition, None, row)
        return self.lanes.scope.through(self.operands).look_up(rows, condition, value)


def rate_meets_an_edge(
    lanes: Vector, r: Value, scale: Value | float | None = None
) -> tuple[Value, Value]:
    """Return whether it does, and whether that may be a step of a rounded number."""
    ranges, smooth = _Ranges(lanes, scale), everywhere(False)

    def bound(shape: Channel, own: Scope) -> None:
        low, high, undefined = own.range(shape.rate)
        steady = ((low > 0.0) & (high < math.inf)) | ((low == 0.0) & (high == 0.0))
        smooth.set(steady & ~tr.known(undefined))

    lanes.tables.with_formula(lanes.m.network, r, ranges, bound)
    meets = (ranges.undecided | ~smooth.get()) & ranges.moves
    return meets, meets & ranges.stepping


def rate_is_steep(lanes: Vector, r: Value, scale: Value | float, time: Value) -> Value:
    """Whether a rate changes manyfold in a step of this `scale`, which takes `time`."""
    now = lanes.propensity(r)
    later = lanes.evaluate(r, _Ahead(lanes, scale), lambda shape, own: own.value(shape.rate))
    low, high = tr.smaller(now, later), tr.larger(now, later)
    return (now > 0.0) & (high > _STEEP * low) & (high * time > _NEGLIGIBLE)


def trigger_may_turn(lanes: Vector, trigger: Expr) -> Value:
    ranges = _Ranges(lanes)
    holds = truth(ranges.range(trigger))
    return (holds.low != holds.high) & ranges.moves
