"""The edges that no leap may cross: where a rate vanishes, fails or jumps, or a trigger turns."""

import math
from typing import Any

from splitlib.compiler.trace import Value
from splitlib.engine.formulas import Scope
from splitlib.engine.intervals import Interval
from splitlib.engine.leap.lanes import Vector, everywhere
from splitlib.engine.program import Channel
from splitlib.network.expression import COMPARISONS, Expr


class _Ranges(Scope):
    """Bounds a formula while each count is anywhere from its `low` to its `high`."""

    def __init__(self, lanes: Vector) -> None:
        super().__init__(lanes.scope.state, lanes.scope.constants)
        self.lanes, self.undecided = lanes, everywhere(False)
        """Whether some comparison could go either way."""

    def slot(self, index: Any) -> Interval:
        v = self.lanes.v
        return Interval(self.state[index] + v.low[index], self.state[index] + v.high[index])

    def apply(self, op: str, *args: Any) -> Any:
        result = super().apply(op, *args)
        if op in COMPARISONS and isinstance(result, Interval):
            self.undecided.set(self.undecided | (result.low != result.high))
        return result

    def look_up(self, rows: Expr, condition: Expr, value: Expr) -> Value:
        """A long table is read at the present counts."""
        plain = self.lanes.scope
        if self.operands:
            plain = plain.through(self.operands)
        return plain.look_up(rows, condition, value)


def rate_meets_an_edge(lanes: Vector, r: Value) -> Value:
    ranges, smooth = _Ranges(lanes), everywhere(False)

    def bound(shape: Channel, own: Scope) -> None:
        low, high = own.range(shape.rate)
        smooth.set(((low > 0.0) & (high < math.inf)) | ((low == 0.0) & (high == 0.0)))

    lanes.tables.with_formula(lanes.m.network, r, ranges, bound)
    return ranges.undecided | ~smooth.get()


def trigger_may_turn(lanes: Vector, trigger: Expr) -> Value:
    low, high = _Ranges(lanes).range(trigger)
    return (low != high) & ~(low > 0.0) & ~(high < 0.0)
