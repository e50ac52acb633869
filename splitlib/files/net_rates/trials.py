"""Trial states, on which the sign of an expression is judged.

That is evidence and not proof. But the channels of a reaction always differ by its law, and one
whose rate does turn negative stops the simulation.
"""

import zlib
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from splitlib.network.expression import TIME, Expr, apply, evaluate, name, number
from splitlib.network.parser import formula
from splitlib.network.reactions import Model

_TRIALS, _WALKERS = 512, 64
_ROUNDING = 1e-14
"""A value is negligible below this share of the terms that cancel in it."""
Values = dict[str, Any]


@dataclass(frozen=True)
class Room:
    """A total minus some counts, such as N − I − R, which a firing can use up."""

    size: Expr
    loads: tuple[tuple[str, int], ...]
    """The counts that take up the room, and how much a molecule of each takes."""

    @cached_property
    def left(self) -> Expr:
        terms = (name(s) if n == 1 else apply("mul", number(n), name(s)) for s, n in self.loads)
        taken = [apply("neg", term) for term in terms]
        return apply("add", self.size, *taken)


class Trials:
    """The trial states of one model. A name's values do not depend on the law that asks."""

    def __init__(self, model: Model) -> None:
        self.start: Values = model.initial_values()
        self.events = list(model.events.values())
        self.after_events = [self.start | event.outcome(self.start) for event in self.events]
        """The states that each event would make of the start."""
        self.changing, self.assigned = model.changing, model.assigned
        self.passed: set[Room] = set()
        """The rooms that the counts have been found to overfill."""
        self._counts = set(model.species)
        self.varying = {*self.changing, TIME.value}
        self._drawn: Values = {}
        self._states: dict[object, Values] = {}

    def states(
        self, names: Collection[str], rooms: Collection[Room] = (), *, resized: bool = False
    ) -> Values:
        """Return values of `names` that lie within the `rooms`, many of them at an edge.

        If `resized`, the rooms have other totals, as `parameters=` may give them.
        """
        rooms = frozenset(room for room in rooms if any(s in names for s, _ in room.loads))
        key = frozenset(names), rooms, resized
        if key not in self._states:
            self._states[key] = self._within(*key)
        return self._states[key]

    def _within(self, names: Collection[str], rooms: Collection[Room], resized: bool) -> Values:
        needed = {*names, *(key for room in rooms for key in room.left.names())}
        values = {key: self._draw(key) for key in needed}
        rng = np.random.default_rng(0)
        totals = {key for room in rooms for key in room.size.names()} - self.changing
        for key in totals & self._counts - self.assigned:
            values[key] = np.full(_TRIALS, float(self.start[key]))
        if resized:
            values |= {key: values[key] * (1 + np.arange(_TRIALS) % 50) for key in totals}
        for room in sorted(rooms, key=str):
            _squeeze(values, room, rng)
            filled = rng.integers(0, 2 * len(rooms) * len(room.loads), _TRIALS)
            for i, (s, n) in enumerate(room.loads):
                fits = (evaluate(room.left, values) + 1e-6) // n - (rng.random(_TRIALS) < 0.25)
                values[s] = values[s] + np.where(filled == i, np.maximum(fits, 0), 0)
        for room in sorted(rooms, key=str):
            _squeeze(values, room, rng)
        inside = np.ones(_TRIALS, bool)
        for room in rooms:
            inside &= evaluate(room.left, values) >= 0
        return {key: x[inside] for key, x in values.items()}

    def rescaled(self, values: Values, rooms: Collection[Room] = ()) -> Values:
        """Return the states with other rate constants, of the same signs."""
        kept = {TIME.value, *self._counts, *(key for room in rooms for key in room.size.names())}
        return {
            key: x if key in kept else x * 10 ** _generator(key).uniform(-3, 3, len(x))
            for key, x in values.items()
        }

    def signs(self, expr: Expr, values: Values) -> Any:
        """Return the sign in each state: 0 if it is undefined, or if a slight nudge flips it."""
        results = []
        for nudge in 1 - 1e-13, 1, 1 + 1e-13:
            nudged = {key: x * nudge if key in self._counts else x for key, x in values.items()}
            results.append(np.atleast_1d(evaluate(expr, nudged)))
        below, at, above = np.sign(results)
        return np.where(np.isfinite(results[0]) & (below == at) & (at == above), at, 0)

    def goes_negative(self, expr: Expr, values: Values) -> bool:
        negative = self.signs(expr, values) < 0
        return bool(negative.any() and (negative & ~_is_rounding(expr, values)).any())

    def can_be_negative(self, expr: Expr) -> bool:
        """Whether it can be, if only by rounding or with other values of the parameters."""
        states = self.states(expr.names())
        return any(np.any(evaluate(expr, x) < 0) for x in (states, self.rescaled(states)))

    def hides_a_sign(self, expr: Expr) -> bool:
        """Whether a factor that might be room can be negative, as in (T − D)² but not X(X − 1)."""
        if expr.op in ("mul", "div", "pow"):
            return any(map(self.hides_a_sign, expr.args[:1] if expr.op == "pow" else expr.args))
        names = expr.names() if expr.op == "add" else []
        fills = len(names) > 1 and not self.changing.isdisjoint(names)
        return fills and self.can_be_negative(expr)

    def vanishes(self, expr: Expr, species: str) -> bool:
        """Whether `expr` is zero wherever a species has run out."""
        values = self.states(expr.names()) | {species: 0.0}
        return not self.signs(expr, values).any()

    def _draw(self, key: str) -> Any:
        if key not in self._drawn:
            rng = _generator(key)
            spread = 10 ** rng.uniform(0, rng.choice([1, 3, 9], _TRIALS))
            if key == TIME.value:
                self._drawn[key] = spread - 1
            elif key in self._counts:
                self._drawn[key] = np.floor(spread) * (rng.random(_TRIALS) > 0.25)
            else:  # a rate constant that is zero for now may yet be switched on
                possible = [state[key] or 1e-30 for state in (self.start, *self.after_events)]
                self._drawn[key] = rng.choice(possible, _TRIALS)
        return self._drawn[key]


def negative_states(model: Model, keys: Collection[str]) -> dict[str, str]:
    """Return a state in which each of these reactions has a negative rate, if one is found.

    The search follows the model's first jumps, so any state that it finds is a likely one.
    """
    if model.events or not keys:
        return {}
    laws = [reaction.propensity for reaction in model.reactions.values()]
    changes = np.array(
        [[r.change.get(s, 0) for s in model.species] for r in model.reactions.values()]
    )
    counts = np.tile(np.array(list(model.species.values()), float), (_WALKERS, 1))
    rng, found = np.random.default_rng(0), {}
    for _ in range(1 if model.timed else 1 + min(200, 50_000 // sum(law.size for law in laws))):
        values = model.initial_values() | dict(zip(model.species, counts.T, strict=True))
        rates = np.array([np.broadcast_to(evaluate(law, values), _WALKERS) for law in laws])
        for key, law, rate in zip(model.reactions, laws, rates, strict=True):
            if key in keys and (rate < 0).any():
                state = dict(zip(model.species, counts[(rate < 0).argmax()], strict=True))
                used = [f"{s} = {state[s]:.0f}" for s in law.names() if s in state]
                found[key] = ", ".join(used) or "the start"
        if found:
            break
        weights = np.where(np.isfinite(rates), abs(rates), 0) / rng.exponential(size=rates.shape)
        chosen = weights.argmax(axis=0), np.arange(_WALKERS)
        later = counts + np.sign(np.nan_to_num(rates[chosen]))[:, None] * changes[chosen[0]]
        counts = np.where((later >= 0).all(axis=1, keepdims=True), later, counts)
    return found


def same(a: Expr, b: Expr, values: Values) -> bool:
    """Whether `a` equals `b` but for its last digits, and so is zero wherever `b` is."""
    x, y = np.broadcast_arrays(evaluate(a, values), evaluate(b, values))
    defined = np.isfinite(y)
    return bool(np.allclose(x[defined], y[defined], rtol=1e-9, atol=0))


def without_rounding(expr: Expr) -> Expr:
    """Return `expr`, but exactly 0 where it is negligible beside the terms that cancel in it."""
    least = apply("mul", number(_ROUNDING), _magnitude(expr))
    return formula("0 if abs(x) <= least else x", x=expr, least=least)


def _is_rounding(expr: Expr, values: Values) -> Any:
    """Whether the value is negligible beside the terms that cancel in it."""
    return abs(evaluate(expr, values)) <= _ROUNDING * evaluate(_magnitude(expr), values)


def _magnitude(expr: Expr) -> Expr:
    if expr.op in ("add", "mul"):
        return apply(expr.op, *map(_magnitude, expr.args))
    if expr.op == "div":
        return apply("div", _magnitude(expr.args[0]), apply("abs", expr.args[1]))
    return _magnitude(expr.args[0]) if expr.op == "neg" else apply("abs", expr)


def _squeeze(values: Values, room: Room, rng: np.random.Generator) -> None:
    """Scale down the counts wherever they overfill the room."""
    size, left = evaluate(room.size, values), evaluate(room.left, values)
    with np.errstate(all="ignore"):
        share = np.where(left < 0, np.maximum(size, 0) / np.maximum(size - left, 1), 1)
    for s, _ in room.loads:
        values[s] = np.floor(values[s] * share * np.where(left < 0, rng.random(_TRIALS), 1))


def _generator(key: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(key.encode()))
