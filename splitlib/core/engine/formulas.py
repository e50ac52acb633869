"""Turn a program's formulas into instructions."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

from splitlib.core.compiler import Array, Value, Variable, trace as tr
from splitlib.core.engine import intervals
from splitlib.core.engine.intervals import Interval, as_interval
from splitlib.core.engine.program import Channel
from splitlib.core.network.expression import Expr


class Rate(NamedTuple):
    value: Value
    """The rate at which the channel's Poisson process runs. It is invalid if the propensity is."""
    overruled: Value | None = None
    """Whether the formula was set aside, to keep a count from going below 0."""
    loose: Value | None = None
    """Whether the window is too long for this rate, which is then 0 until that is mended."""

    def at_speed(self, speed: Value | None) -> "Rate":
        """Return the rate times a `speed`. At 0 the channel does not run, whatever its formula."""
        if speed is None:
            return self
        runs = speed > 0.0
        overruled = None if self.overruled is None else self.overruled & runs
        return Rate(tr.select(runs, self.value * speed, 0.0), overruled)


class Scope:
    """Evaluates formulas on a `state`. With `operands`, a leaf's number is looked up there."""

    def __init__(self, state: Array, constants: Array) -> None:
        self.state, self.constants = state, constants
        self.operands: Array | None = None

    def leaf(self, x: Expr, offset: int = 0) -> Value:
        index = x.value if self.operands is None else self.operands[x.value]
        return self.constants[index] if x.op == "constant" else self.slot(index + offset)

    def slot(self, index: Any) -> Any:
        return self.state[index]

    def apply(self, op: str, *args: Any) -> Any:
        return intervals.apply(op, *args)

    def through(self, operands: Array | None) -> "Scope":
        other = copy.copy(self)
        other.operands = operands
        return other

    def value(self, expr: Expr, row: Value | None = None) -> Value:
        return self._evaluate(expr, None, row)

    def hold(self, held: Mapping[Expr, int]) -> None:
        """Store the values of some formulas in their slots, in order."""
        for formula, slot in held.items():
            self.state[slot] = self.value(formula)

    def lane(self, j: Value) -> "Scope":
        """Return the scope of one path in a vector."""
        own = self.constants.lane(j) if self.constants.width > 1 else self.constants
        return Scope(self.state.lane(j), own)

    def bounds(self, expr: Expr) -> Interval:
        """Bound `expr` by the bounds of its signals."""
        return as_interval(self._evaluate(expr, True, None))

    def range(self, expr: Expr) -> Interval:
        """Return the value as an interval, for a scope in which slots may be intervals."""
        return as_interval(self._evaluate(expr, None, None))

    def propensity(self, channel: Channel) -> Rate:
        """Return a channel's rate at this instant."""
        rate = self.value(channel.rate)
        if channel.blocked is None:
            return Rate(rate)
        blocked = self.value(channel.blocked) != 0.0
        return Rate(tr.select(blocked, 0.0, rate), blocked & (rate != 0.0))

    def _evaluate(self, expr: Expr, bounding: Any, row: Value | None) -> Any:
        if expr.op == "table":
            return self.look_up(*expr.args)
        if expr.op in ("number", "draw"):  # a draw's leaf is its number among its owner's
            return tr.known(expr.value)
        if expr.op == "column":
            return self.constants[row + expr.value]
        if expr.op == "signal" and bounding:
            return Interval(self.leaf(expr, 1), self.leaf(expr, 2), self.leaf(expr, 3) != 0.0)
        if not expr.args:
            return self.leaf(expr)
        return self.apply(expr.op, *(self._evaluate(arg, bounding, row) for arg in expr.args))

    def look_up(self, rows: Expr, condition: Expr, value: Expr) -> Value:
        """Return the value in the first row of a table whose condition holds, or else 0."""
        width = max(self.state.width, self.constants.width)
        found = Variable(0.0, width)
        with tr.span(0, rows.value) as i:
            row = rows.value - 1 - i
            holds = self._evaluate(condition, None, row) != 0.0
            found.set(tr.select(holds, self._evaluate(value, None, row), found))
        return found.get()


def is_valid(rate: Value) -> Value:
    """Whether a rate is finite and not negative, by its leading bits. −0 must not occur."""
    return (rate.reinterpret() >> 52) < 0x7FF
