"""A model in the engines' terms: numbered slots, numbered constants, and formulas over them.

The slots hold the counts, then the parameters that events change, then the time if it matters.
In a spatial model each cell has its own slots, which end with its exit rate and its volume.

No text of the user's reaches a kernel. Every part of an expression that does not depend on the
state is one entry in an array of constants, so new parameter values need no new kernel.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from splitlib.network.expression import TIME, Expr, apply, evaluate, number
from splitlib.network.model import Model, Reaction
from splitlib.network.timing import stepwise


@dataclass(frozen=True)
class Channel:
    """A reaction. The leaves of its formulas are "slot" and "constant", each with an index."""

    rate: Expr
    blocked: Expr | None
    """Holds where a firing would make a count negative. None if the rate is then zero anyway."""
    change: tuple[tuple[int, int], ...]
    """Pairs of a slot and the amount added to it."""

    @property
    def coefficient(self) -> int | None:
        """For an unguarded constant times at most three counts, the number of the constant."""
        first, *others = self.rate.args if self.rate.op == "mul" else (self.rate,)
        counts = len(others) <= 3 and all(x.op == "slot" for x in others)
        return first.value if first.op == "constant" and counts and not self.blocked else None

    def reads(self) -> set[int]:
        formulas = filter(None, (self.rate, self.blocked))
        return {x.value for formula in formulas for x in formula.leaves() if x.op == "slot"}


class Program:
    """The structure of a model, without its parameter values."""

    def __init__(self, model: Model) -> None:
        self.timed, self.n_species = model.timed, len(model.species)
        values = model.initial_values()
        of_the_cell = [
            name for name, x in values.items() if np.ndim(x) and name not in model.species
        ]
        changing = [*model.species, *model.variables, *[TIME.value] * self.timed, *of_the_cell]
        self.local_channels = getattr(model, "well_mixed_reactions", len(model.reactions))
        """How many channels act within a cell. The rest are hops."""
        self.slots = {name: i for i, name in enumerate(changing)}
        self.time_slot = self.slots.get(TIME.value)
        self.alarms: dict[Expr, None] = {}
        """The instants at which a rate or a trigger may change, as an ordered set."""
        self.constants: dict[Expr, int] = {}
        self.channels = [self._channel(reaction) for reaction in model.reactions.values()]
        self.events = [
            replace(
                event,
                trigger=self.lower(self._stepwise(event.trigger)),
                priority=event.priority and self.lower(event.priority),
                assignments={},
                conversions={},
            )
            for event in model.events.values()
        ]
        self.assignments = [
            {self.slots[target]: self.lower(x) for target, x in event.assignments.items()}
            for event in model.events.values()
        ]
        self.conversions = [
            {self.slots[target]: self.lower(x) for target, x in event.conversions.items()}
            for event in model.events.values()
        ]
        self.key = hashlib.sha256(repr((len(self.slots), self.channels)).encode()).digest()
        self.size = sum(channel.rate.size for channel in self.channels)

    def constant_values(self, model: Model) -> NDArray[np.float64]:
        return np.array([evaluate(x, model.parameters) for x in self.constants], dtype=float)

    def initial_state(self, model: Model) -> NDArray[np.float64]:
        """Return the slots at time 0: in a spatial model, a row of them for each cell."""
        values = model.initial_values()
        return np.array([values[name] for name in self.slots], dtype=float).T.copy()

    def lower(self, expr: Expr) -> Expr:
        """Replace the names in `expr` by slots, and its state-free parts by constants."""
        if not self._varies(expr):
            return Expr("constant", value=self.constants.setdefault(expr, len(self.constants)))
        if expr.op == "name":
            return Expr("slot", value=self.slots[expr.value])
        if expr.op == "pow" and expr.args[1].value in (2, 3, 4):
            return Expr(f"pow{expr.args[1].value:.0f}", (self.lower(expr.args[0]),))
        return Expr(expr.op, tuple([self.lower(arg) for arg in expr.args]))

    def _stepwise(self, expr: Expr) -> Expr:
        expr, alarms = stepwise(expr)
        self.alarms |= dict.fromkeys(map(self.lower, alarms))
        return expr

    def _varies(self, expr: Expr) -> bool:
        return any(x.op == "name" and x.value in self.slots for x in expr.leaves())

    def _factors(self, expr: Expr) -> tuple[Expr, list[Expr]]:
        """Write a product as one state-free coefficient times factors that vary."""
        if not self._varies(expr):
            return expr, []
        if expr.op == "div" and not self._varies(expr.args[1]):
            coefficient, factors = self._factors(expr.args[0])
            return apply("div", coefficient, expr.args[1]), factors
        if expr.op == "mul":
            parts = [self._factors(arg) for arg in expr.args]
            coefficients = [c for c, _ in parts if c != number(1)]
            return apply("mul", *coefficients), [x for _, factors in parts for x in factors]
        return number(1), [expr]

    def _channel(self, reaction: Reaction) -> Channel:
        coefficient, factors = self._factors(self._stepwise(reaction.propensity))
        rate = apply("mul", *map(self.lower, (coefficient, *factors)))
        mass_action = all(x.op == "name" for x in factors)
        shortages = [
            apply("lt", Expr("slot", value=self.slots[s]), self.lower(number(-by)))
            for s, by in reaction.change.items()
            if by < 0 and not (by == -1 and mass_action and any(x.value == s for x in factors))
        ]
        change = tuple((self.slots[s], by) for s, by in reaction.change.items())
        return Channel(rate, apply("or", *shortages) if shortages else None, change)
