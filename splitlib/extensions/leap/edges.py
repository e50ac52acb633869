"""What no leap may cross: where a rate vanishes, fails, jumps or is steep, or a trigger turns."""

import math
from typing import Any

from splitlib.core.compiler import trace as tr
from splitlib.core.compiler.trace import Value
from splitlib.core.engine.formulas import Scope
from splitlib.core.engine.intervals import Interval, truth
from splitlib.core.engine.program import Channel
from splitlib.core.network.expression import COMPARISONS, Expr
from splitlib.extensions.leap.vector import Vector, everywhere

_ROUNDINGS, _FINE = ("floor", "ceil", "trunc"), 100.0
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
        if op in _ROUNDINGS and isinstance(result, Interval):
            coarse = (result.low < _FINE) & (result.high > -_FINE)
            self.stepping.set(self.stepping | (result.low != result.high))
            self.undecided.set(self.undecided | ((result.low != result.high) & coarse))
        return result

    def look_up(self, rows: Expr, condition: Expr, value: Expr) -> Value:
        """A long table is read at the present counts, but its conditions are edges too."""
        with tr.span(0, rows.value) as row:
            self._evaluate(condition, None, row)
        plain = self.lanes.scope
        if self.operands:
            plain = plain.through(self.operands)
        return plain.look_up(rows, condition, value)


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
    now, later = lanes.propensity(r), everywhere(0.0)

    def evaluate(shape: Channel, own: Scope) -> None:
        later.set(own.value(shape.rate))

    lanes.tables.with_formula(lanes.m.network, r, _Ahead(lanes, scale), evaluate)
    low, high = tr.smaller(now, later.get()), tr.larger(now, later.get())
    return (now > 0.0) & (high > _STEEP * low) & (high * time > _NEGLIGIBLE)


def trigger_may_turn(lanes: Vector, trigger: Expr) -> Value:
    ranges = _Ranges(lanes)
    holds = truth(ranges.range(trigger))
    return (holds.low != holds.high) & ranges.moves
