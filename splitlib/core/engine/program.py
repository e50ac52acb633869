"""A model in the engines' terms: numbered slots, numbered constants, and formulas over them.

The slots hold the counts, then the parameters that events change, then the time if it matters,
and the time of any stop.
In a spatial model each cell has its own slots, which end with its exit rate and its volume.

No text of the user's reaches a kernel. Every part of an expression that does not depend on the
state is one entry in an array of constants, so new parameter values need no new kernel. A part of
a rate that depends on time or events, but on no count, gets working slots after the others: one if
it is *held* between alarms, and four (its value and `Interval`) if it is a *signal* that varies.
A table gets three: its value, the time of its next row, and the place of that row.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from splitlib.core.engine.piecewise import alike, tabulated
from splitlib.core.network import Model
from splitlib.core.network.expression import COMPARISONS, TIME, Expr, apply, name, number
from splitlib.core.network.reactions import STOPPED, Event, Reaction, held_before
from splitlib.core.network.timing import NOW, Steps

_VARYING = "column", "series", "draw"
_ABRUPT = {*COMPARISONS, "floor", "ceil", "trunc", "and", "or", "not", "table"}
"""These make much of a last bit, so the functions inside them are left to the C library."""


@dataclass(frozen=True)
class Channel:
    """A reaction. The leaves of its formulas are "slot", "signal" and "constant", by index."""

    rate: Expr
    blocked: Expr | None
    """Holds where a firing would make a count negative. None if the rate is then zero anyway."""
    change: tuple[tuple[int, int], ...]
    """Pairs of a slot and the amount added to it."""

    @cached_property
    def coefficient(self) -> int | None:
        """For an unguarded constant times at most three slots, the number of the constant."""
        first, *others = self.rate.args if self.rate.op == "mul" else (self.rate,)
        counts = len(others) <= 3 and all(x.op == "slot" for x in others)
        return first.value if first.op == "constant" and counts and not self.blocked else None

    @cached_property
    def varies(self) -> bool:
        """Whether the rate varies continuously in time."""
        return any(x.op == "signal" for x in self.rate.leaves())

    def reads(self) -> set[int]:
        return slots_in(self.rate) | (slots_in(self.blocked) if self.blocked else set())


def slots_in(formula: Expr) -> set[int]:
    return {x.value for x in formula.leaves() if x.op == "slot"}


class Program:
    """The structure of a model, without its values."""

    def __init__(self, model: Model) -> None:
        self.timed, self.n_species = model.timed, len(model.species)
        self._counts = set(model.species)
        of_the_cell = [name for name, x in model.initial_values().items() if np.ndim(x)]
        timing = [*model.variables, TIME.value] if self.timed else []
        until = model.structure.until
        changing = dict.fromkeys([*model.species, *timing, *[STOPPED] * bool(until), *of_the_cell])
        self.local_channels = len(model.reactions) - model.hops
        """How many channels act within a cell. The rest are hops."""
        self.slots = {name: i for i, name in enumerate(changing)}
        self.time_slot, self.stop_slot = self.slots.get(TIME.value), self.slots.get(STOPPED)
        self.width = len(self.slots)
        """The number of slots, with the working ones."""
        self.constants: list[Expr] = []
        self._numbered: dict[Expr, int] = {}
        self.held: dict[Expr, int] = {}
        self.signals: dict[Expr, int] = {}
        self.series: dict[Expr, int] = {}
        self._places, self._steps = dict(self.slots), Steps(self._shared)
        self.channels = [self._channel(reaction) for reaction in model.reactions.values()]
        reactions = enumerate(model.reactions.values())
        self.drawn = {r: self._effect(x.drawn) for r, x in reactions if x.drawn}
        """For some channels, the random amounts that a firing adds to some slots."""
        self.events = [self._event(x, name(held_before(key))) for key, x in model.events.items()]
        """The model's events, with slots for targets. Any stop is one more, which sets nothing."""
        self.events += [self._event(Event(until, {}), number(0))] if until else []
        tables = alike(list(self._steps.alarms), self.varies, self.column)
        self.alarms = [(rows, self._lower(x)) for rows, x in tables]
        """The instants at which a rate or a trigger may change: so many rows of each formula."""
        self.alarms_follow_counts = any(self.reads_counts(x) for _, x in self.alarms)
        self.rows, self.first_rows = [np.empty(0)], {}
        """The tables' times and values in turn, each table ended by infinity; where each begins."""
        for table, slot in self.series.items():
            self.first_rows[slot] = sum(map(len, self.rows))
            self.rows.append(np.append(np.c_[table.value.times, table.value.values], np.inf))
        timeline = self.n_species, self.held, self.signals, self.alarms, self.first_rows
        timed = self.timed and (self.time_slot, self.stop_slot, timeline, self.events)
        self.timing_key = _digest((timed, self.drawn))
        self.key = _digest((self.n_species, len(self.slots), self.channels, self.timing_key))
        self.size = sum(channel.rate.size for channel in self.channels)

    def changes(self) -> NDArray[np.float64]:
        """Return the stoichiometry, over (channel, species)."""
        matrix = np.zeros((len(self.channels), self.n_species))
        for r, channel in enumerate(self.channels):
            for slot, by in channel.change:
                matrix[r, slot] = by
        return matrix

    def reads_counts(self, formula: Expr) -> bool:
        return any(slot < self.n_species for slot in slots_in(formula))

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
            return self._working("slot", self.series, expr, 3)
        if not self.varies(expr):
            if expr not in self._numbered:
                self._numbered[expr] = self.column([expr]).value
            return Expr("constant", value=self._numbered[expr])
        if expr.op == "if" and (table := tabulated(expr, self.varies, self.column)):
            return self._lower(table, smooth, hoist)
        names = expr.names()
        continuous = NOW.value in names
        if hoist and not self._counts.intersection(names) and self.timed:
            if continuous:
                return self._working("signal", self.signals, self._signal(expr, smooth), 4)
            if expr.args:
                return self._working("slot", self.held, self._lower(expr), 1)
        if expr.op == "name":
            return Expr("slot", value=self._places[expr.value])
        return self._operation(
            expr, smooth, lambda x, s: self._lower(x, s, hoist and expr.op != "table")
        )

    def _signal(self, expr: Expr, smooth: bool) -> Expr:
        """Lower a part that varies in time and depends on no count."""
        if expr == NOW:
            return Expr("now", value=self.time_slot)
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
            places[formula] = self.width
            self.width += size
        return Expr(kind, value=places[formula])

    def _shared(self, expr: Expr) -> Expr:
        """Return a name for a part that can be held in a slot."""
        if not self.varies(expr) or self._counts.intersection(expr.names()):
            return expr
        slot = self._working("slot", self.held, self._lower(expr), 1).value
        self._places[f"(held {slot})"] = slot
        return name(f"(held {slot})")

    def _factors(self, expr: Expr) -> tuple[Expr, list[Expr]]:
        """Write a product as one state-free coefficient times factors that vary."""
        if not self.varies(expr):
            return expr, []
        if expr.op == "div" and not self.varies(expr.args[1]):
            coefficient, factors = self._factors(expr.args[0])
            return apply("div", coefficient, expr.args[1]), factors
        if expr.op == "mul":
            parts = [self._factors(arg) for arg in expr.args]
            coefficients = [c for c, _ in parts if c != number(1)]
            return apply("mul", *coefficients), [x for _, factors in parts for x in factors]
        return number(1), [expr]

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
        coefficient, factors = self._factors(self._steps.rewritten(reaction.propensity))
        factors.sort(key=lambda x: NOW.value in x.names())  # so that few products need bounds
        rate = apply("mul", *(self._lower(x, True, True) for x in (coefficient, *factors)))
        mass_action = all(x.op == "name" or not self._counts & set(x.names()) for x in factors)
        shortages = [
            apply("lt", Expr("slot", value=self.slots[s]), self._lower(number(-by)))
            for s, by in reaction.change.items()
            if by < 0 and not (by == -1 and mass_action and any(x.value == s for x in factors))
        ]
        change = tuple((self.slots[s], by) for s, by in reaction.change.items())
        return Channel(rate, apply("or", *shortages) if shortages else None, change)


def _digest(traced: object) -> bytes:
    return hashlib.sha256(repr(traced).encode()).digest()
