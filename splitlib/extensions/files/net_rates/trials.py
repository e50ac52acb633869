"""Trial states, on which the sign of an expression is judged.

That is evidence and not proof. But the channels of a reaction always differ by its law, and one
whose rate does turn negative stops the simulation.
"""

import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from splitlib.core.network import TIME, Expr, Model, evaluate

Values = dict[str, Any]
_TRIALS = 768
_NUDGES = np.array([[1 - 1e-11], [1], [1 + 1e-11]])


class Trials:
    """States of a model with any counts and any time. A name's values do not depend on the law.

    With `any_inputs`, species that nothing changes have any count too, and a rate constant of 0 is
    merely small, since `parameters=` may switch it on. With `any_constants`, the parameters also
    have any size, but keep their signs, and a share stays below 1.
    """

    def __init__(self, model: Model, any_inputs: bool = False, any_constants: bool = False) -> None:
        self.start: Values = model.initial_values()
        self.outcomes = [self.start | event.outcome(self.start) for event in model.events.values()]
        self.counts = set(model.species)
        if not any_inputs:
            self.counts &= model.changing | model.assigned
        self.any_inputs, self.any_constants = any_inputs, any_constants
        self.flowing = set(model.odes)
        self._drawn: Values = {}

    @classmethod
    def of_each_kind(cls, model: Model) -> list["Trials"]:
        """Return trials that take ever less for granted."""
        return [cls(model), cls(model, any_inputs=True), cls(model, True, any_constants=True)]

    def states(self, names: Collection[str]) -> Values:
        for key in set(names) - self._drawn.keys():
            self._drawn[key] = self._draw(key)
        return {key: self._drawn[key] for key in names}

    def signs(self, expr: Expr, without: str | None = None) -> set[float]:
        """Return the signs that `expr` takes, perhaps once a species has run out.

        A value that a slight nudge of the counts changes much is only rounding.
        """
        states = self.states(expr.names())
        states = {key: x * _NUDGES if key in self.counts else x for key, x in states.items()}
        values = evaluate(expr, {**states, without or "": 0.0})
        below, at, above = np.broadcast_to(values, (3, _TRIALS))
        with np.errstate(invalid="ignore"):
            steady = abs(below - at) + abs(above - at) < abs(at) / 10
        return set(np.sign(at[steady]).tolist())

    def goes_negative(self, expr: Expr) -> bool:
        return -1 in self.signs(expr)

    def dips(self, expr: Expr) -> bool:
        """Whether it goes below zero at all, if only by rounding."""
        return bool(np.any(evaluate(expr, self.states(expr.names())) < 0))

    def _draw(self, key: str) -> Any:
        rng = np.random.default_rng(zlib.crc32(key.encode()))
        spread = 10 ** rng.uniform(0, rng.choice([1, 3, 9], _TRIALS))
        if key == TIME.value:
            return spread - 1
        if key in self.counts:
            anywhere = np.floor(spread) * (rng.random(_TRIALS) > 0.25)
            near = np.floor(
                abs(self.start[key]) * 2 ** rng.normal(size=_TRIALS) + rng.random(_TRIALS)
            )
            # In every other state most counts are near their start, where many rooms hold at once.
            return np.where(np.arange(_TRIALS) % 2 * rng.random(_TRIALS) > 0.15, near, anywhere)
        if key in self.flowing:  # which may go anywhere, but is taken to keep its sign
            factor = np.where(rng.random(_TRIALS) < 0.5, spread, 1 / spread)
            return factor * (self.start[key] or 1.0)
        values = rng.choice([float(x[key]) for x in (self.start, *self.outcomes)], _TRIALS)
        if self.any_inputs:
            values[values == 0] = 1e-30
        if self.any_constants:
            larger = (abs(values) > 1) & (rng.random(_TRIALS) < 0.5)
            values = np.sign(values) * np.where(larger, spread, 1 / spread)
        return values
