"""From a model to a `Program`.

No text of the user's reaches a kernel. Every part of an expression that does not depend on the
state is one entry in an array of constants, so new parameter values need no new kernel.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from splitlib.core.engine.piecewise import alike, tabulated
from splitlib.core.engine.program import INTEGRAL_SLOTS, Channel, Part, Program
from splitlib.core.network import Model
from splitlib.core.network.expression import COMPARISONS, ROUNDINGS, TIME, Expr, apply, name, number
from splitlib.core.network.reactions import STOPPED, Event, Reaction, held_before
from splitlib.core.network.timing import FLOW_TIME, NOW, Steps

_VARYING = "column", "series", "draw"
_ABRUPT = {*COMPARISONS, *ROUNDINGS, "and", "or", "not", "table"}
"""These make much of a last bit, so the functions inside them are left to the C library."""


class Lowering:
    """A model's `program`, and what its numbered slots, constants and rows stand for."""

    def __init__(self, model: Model) -> None:
        self.slots = {name: i for i, name in enumerate(_slot_names(model))}
        self.constants: list[Expr] = []
        self._timed, self._counts = model.timed, set(model.species)
        self._width, self._real = len(self.slots), model.real_valued
        self._numbered: dict[Expr, int] = {}
        self._held: dict[Expr, int] = {}
        self._signals: dict[Expr, int] = {}
        self._series: dict[Expr, int] = {}
        self._places, self._steps = dict(self.slots), Steps(self._shared)

        reactions = list(model.reactions.values())
        channels = [self._channel(reaction) for reaction in reactions]
        drawn = {r: self._effect(x.drawn) for r, x in enumerate(reactions) if x.drawn}
        events = [self._event(x, name(held_before(key))) for key, x in model.events.items()]
        if until := model.flow.until if model.flow else model.structure.until:
            events.append(self._event(Event(until, {}), number(0)))
        flow = self._flow(model.flow.formulas) if model.flow else []
        watched = model.flow.watched if model.flow else []
        watched = [self._lower(self._steps.rewritten(x)) for x in watched]
        tables = alike(list(self._steps.alarms), self.varies, self.column)
        alarms = [(rows, self._lower(x)) for rows, x in tables]

        self.rows, first_rows = np.empty(0), {}
        """The tables' times and values in turn, each table ended by infinity."""
        for table, slot in self._series.items():
            first_rows[slot] = len(self.rows)
            pairs = np.column_stack([table.value.times, table.value.values])
            self.rows = np.concatenate([self.rows, pairs.ravel(), [np.inf]])
        integrals = {r: self._integral(x) for r, x in enumerate(channels) if x.varies}
        self.program = Program(
            n_species=len(model.species),
            n_slots=len(self.slots),
            width=self._width,
            time_slot=self.slots.get(TIME.value),
            stop_slot=self.slots.get(STOPPED),
            channels=channels,
            local_channels=len(reactions) - model.hops,
            drawn=drawn,
            events=events,
            alarms=alarms,
            held=self._held,
            signals=self._signals,
            integrals=integrals,
            first_rows=first_rows,
            real_valued={self.slots[s]: least for s, least in model.real_valued.items()},
            flow=flow,
            watched=watched,
            flow_time=self._places.get(NOW.value),
        )

    def varies(self, expr: Expr) -> bool:
        """Whether an expression can change along a path."""
        return any(x.op in _VARYING or x == NOW or x.value in self._places for x in expr.leaves())

    def column(self, values: list[Expr]) -> Expr:
        """Add constants in a row, and return the leaf that stands for them."""
        self.constants += values
        return Expr("column", value=len(self.constants) - len(values))

    def _lower(self, expr: Expr, smooth: bool = False, hoist: bool = False) -> Expr:
        """Replace the names in `expr` by slots, and its state-free parts by constants.

        In a `smooth` place vectorised functions will do. With `hoist`, parts get working slots.
        """
        if expr.op in ("column", "rows", "draw"):
            return expr
        if expr.op == "series":
            return self._working("slot", self._series, expr, 3)
        if not self.varies(expr):
            if expr not in self._numbered:
                self._numbered[expr] = self.column([expr]).value
            return Expr("constant", value=self._numbered[expr])
        if expr.op == "if" and (table := tabulated(expr, self.varies, self.column)):
            return self._lower(table, smooth, hoist)
        names = expr.names()
        continuous = NOW.value in names
        if hoist and not self._counts.intersection(names) and self._timed:
            if continuous:
                return self._working(
                    "signal", self._signals, self._signal(expr, smooth), int(Part.SIZE)
                )
            if expr.args:
                return self._working("slot", self._held, self._lower(expr), 1)
        if expr.op == "name":
            return Expr("slot", value=self._places[expr.value])
        return self._operation(
            expr, smooth, lambda x, s: self._lower(x, s, hoist and expr.op != "table")
        )

    def _signal(self, expr: Expr, smooth: bool) -> Expr:
        """Lower a part that varies in time and depends on no count."""
        if expr == NOW:
            return Expr("now", value=self.slots[TIME.value])
        if NOW.value not in expr.names():
            return self._lower(expr, smooth, hoist=True)
        if expr.op == "if" and (table := tabulated(expr, self.varies, self.column)):
            return self._signal(table, smooth)
        return self._operation(expr, smooth, self._signal)

    def _operation(self, expr: Expr, smooth: bool, lower: Callable[[Expr, bool], Expr]) -> Expr:
        op, args = expr.op, expr.args
        if op == "pow" and args[1] in (number(2), number(3), number(4)):
            op, args = f"pow{args[1].value:.0f}", args[:1]
        conditions = range(0, len(args) - 1, 2) if op == "if" else ()
        inner = smooth and op not in _ABRUPT
        lowered = [lower(arg, inner and i not in conditions) for i, arg in enumerate(args)]
        wave = op in ("sin", "cos") and NOW.value in expr.names()
        if smooth and (wave or op in ("exp", "log", "pow")):
            op = f"vector {op}"
        return Expr(op, tuple(lowered))

    def _working(self, kind: str, places: dict[Expr, int], formula: Expr, size: int) -> Expr:
        if formula not in places:
            places[formula] = self._width
            self._width += size
        return Expr(kind, value=places[formula])

    def _integral(self, channel: Channel) -> tuple[int, int]:
        """Give a smooth channel its slots, with a series if it cannot use a signal's."""
        own, signal = self._width, channel.scaled_signal
        self._width += INTEGRAL_SLOTS + (0 if signal else Part.SAMPLES)
        return own, signal.value if signal else own + INTEGRAL_SLOTS

    def _shared(self, expr: Expr) -> Expr:
        """Return a name for a part that can be held in a slot."""
        if not self.varies(expr) or self._counts.intersection(expr.names()):
            return expr
        slot = self._working("slot", self._held, self._lower(expr), 1).value
        self._places[f"(held {slot})"] = slot
        return name(f"(held {slot})")

    def _is_signal(self, expr: Expr) -> bool:
        return NOW.value in (names := expr.names()) and self._counts.isdisjoint(names)

    def _factors(self, expr: Expr) -> tuple[Expr, list[Expr]]:
        """Write a product as one state-free coefficient times factors that vary."""
        if not self.varies(expr):
            return expr, []
        if expr.op == "div" and not self.varies(expr.args[1]):
            coefficient, factors = self._factors(expr.args[0])
            return apply("div", coefficient, expr.args[1]), factors
        if expr.op == "div" and self._is_signal(expr.args[1]) and not self._is_signal(expr):
            return self._factors(apply("mul", expr.args[0], apply("div", number(1), expr.args[1])))
        if expr.op == "mul":
            parts = [self._factors(arg) for arg in expr.args]
            coefficients = [c for c, _ in parts if c != number(1)]
            return apply("mul", *coefficients), [x for _, factors in parts for x in factors]
        return number(1), [expr]

    def _flow(self, formulas: Sequence[Expr]) -> list[Expr]:
        """No part is held in a working slot, since what flows changes between alarms."""
        self._places[NOW.value] = self.slots[FLOW_TIME.value]
        return [self._product(self._steps.rewritten(x), hoist=False)[0] for x in formulas]

    def _product(self, rate: Expr, hoist: bool) -> tuple[Expr, list[Expr]]:
        """Return a lowered rate, and the factors in it that vary."""
        coefficient, factors = self._factors(rate)
        if signals := [x for x in factors if hoist and self._is_signal(x)]:
            factors = [*(x for x in factors if x not in signals), apply("mul", *signals)]
        factors.sort(key=lambda x: NOW.value in x.names())
        lowered = [self._lower(x, smooth=True, hoist=hoist) for x in (coefficient, *factors)]
        return apply("mul", *lowered), factors

    def _event(self, event: Event, before: Expr) -> Event:
        return replace(
            event,
            trigger=self._lower(self._steps.rewritten(event.trigger)),
            priority=event.priority and self._lower(event.priority),
            initial_value=self._lower(before),
            assignments=self._effect(event.assignments),
            conversions=self._effect(event.conversions),
        )

    def _effect(self, formulas: Mapping[str, Expr]) -> dict[int, Expr]:
        """Lower a formula for each target, and number the draws in them from 0."""
        draws = list(dict.fromkeys(x for each in formulas.values() for x in each.of_kind("draw")))

        def numbered(leaf: Expr) -> Expr:
            return Expr("draw", value=draws.index(leaf)) if leaf.op == "draw" else leaf

        return {self.slots[s]: self._lower(x.map_leaves(numbered)) for s, x in formulas.items()}

    def _channel(self, reaction: Reaction) -> Channel:
        rate, factors = self._product(self._steps.rewritten(reaction.propensity), hoist=True)
        mass_action = all(x.op == "name" or not self._counts & set(x.names()) for x in factors)
        shortages = [
            apply("lt", Expr("slot", value=self.slots[s]), self._lower(number(-by)))
            for s, by in reaction.change.items()
            if s not in self._real  # which the flow has guarded
            if by < 0 and not (by == -1 and mass_action and any(x.value == s for x in factors))
        ]
        change = tuple((self.slots[s], by) for s, by in reaction.change.items())
        blocked = apply("or", *shortages) if shortages else None
        return Channel(rate, blocked, change)


def _slot_names(model: Model) -> list[str]:
    names = list(model.species)
    if model.timed:
        names += [*model.variables, TIME.value]
    if model.structure.until:
        names.append(STOPPED)
    names += [FLOW_TIME.value, *model.flow.slots] if model.flow else []
    by_cell = [name for name, x in model.initial_values().items() if np.ndim(x)]
    return list(dict.fromkeys(names + by_cell))
