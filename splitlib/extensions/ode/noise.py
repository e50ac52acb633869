"""The linear noise approximation: C′ = JC + CJᵀ + Σ w ννᵀ, and what events do to C.

The solver's vector is the unknowns, followed by the upper triangle of C over the noisy ones.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
from scipy import sparse

from splitlib.core.network import Event, Expr, evaluate
from splitlib.core.network.expression import ROUNDINGS
from splitlib.core.network.forms import parts, rebuilt
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import Field, Switch
from splitlib.extensions.ode.means import at_means, deviations, is_linear_in_draws
from splitlib.extensions.ode.rates import NUDGE
from splitlib.extensions.ode.validity import Meaningless, Validity
from splitlib.extensions.ode.watches import STEPPING

_NEGLIGIBLE = 1e-6
"""A smaller share of the rates, or of a value's square, is within the solver's error."""


class Noise:
    """The covariance of the noisy unknowns. With a `validity`, it is kept only where that holds."""

    def __init__(self, field: Field, validity: Validity | None) -> None:
        self.field, self.validity = field, validity
        self.flow, self.names = field.flow, field.flow.noisy
        n, place = len(self.names), {key: i for i, key in enumerate(self.names)}
        self.upper = np.triu_indices(n)
        self.places = np.zeros((n, n), int)
        self.places[self.upper] = self.places.T[self.upper] = range(len(self.upper[0]))
        terms = [(place[a], place[b], j, by) for a, b, j, by in self.flow.diffusion]
        terms = [term for term in terms if term[0] <= term[1]]
        a, b, self._sources, self._weights = np.array(terms, int).reshape(-1, 4).T
        self._busiest = 0.0
        self._targets, self._diagonal = self.places[a, b], field.size + np.diag(self.places)

    def matrix(self, y: Floats) -> Floats:
        return y[self.field.size + self.places]

    def sizes(self, y: Floats) -> Floats:
        """Return what the error of each covariance is measured by."""
        sd = np.sqrt(abs(y[self._diagonal])) + self.field.least[: len(self.names)]
        return sd[self.upper[0]] * sd[self.upper[1]]

    def drift(self, time: float, y: Floats) -> Floats:
        n, field = len(self.names), self.field
        product = field.jacobian(time, y)[:n, :n] @ self.matrix(y)
        added = np.bincount(
            self._targets, self._weights * field.fluxes[self._sources], n * (n + 1) // 2
        )
        of_the_mean = field.m.drift.numbers[:-1]
        return np.concatenate([of_the_mean, (product + product.T)[self.upper] + added])

    def jacobian(self, time: float, y: Floats) -> sparse.coo_array:
        """This leaves out how C′ depends on the mean, which Newton's method can do without."""
        own, n = self.field.sparse_jacobian(time, y), len(self.names)
        noisy = (own.row < n) & (own.col < n)
        i, k, values = own.row[noisy], own.col[noisy], own.data[noisy]
        twice = 1 + (i[:, None] == np.arange(n))
        rows, columns = (self.field.size + self.places[x].ravel() for x in (i, k))
        entries = np.concatenate([own.data, (values[:, None] * twice).ravel()])
        places = np.concatenate([own.row, rows]), np.concatenate([own.col, columns])
        return sparse.coo_array((entries, places), shape=(len(y), len(y)))

    def check_validity(self, time: float, y: Floats) -> None:
        if self.validity:
            self.validity.check(time, y, self.matrix(y))

    def check_rates(self, y: Floats) -> None:
        """Call this with the fluxes at `y`."""
        rates = self.field.fluxes[: self.flow.of_reactions]
        if rates.min(initial=0) < -_NEGLIGIBLE * (abs(rates).max(initial=0) + self._busiest):
            raise Meaningless(f"{self.flow.fluxes[rates.argmin()].title} is negative")
        self._busiest = max(self._busiest, rates.max(initial=0))
        if self.flow.rounded and self._vary(self.flow.rounded, y):
            raise Meaningless("a rate rounds a count")

    def check_crossing(self, switch: Switch, y: Floats) -> None:
        before, after = switch.fluxes
        read, change = {s for test in switch.tests for s in test.names()}, abs(after - before)
        if self._vary(read, y) and change.max() > _NEGLIGIBLE * abs(before).max():
            raise Meaningless(f"{self.flow.fluxes[change.argmax()].title} jumps at a threshold")

    def _vary(self, names: set[str], y: Floats) -> bool:
        varies = y[self._diagonal] > _NEGLIGIBLE * self.field.least[: len(self.names)] ** 2
        return not names.isdisjoint(np.compress(varies, self.names))

    def through(self, fired: list[str], slots: Floats, y: Floats) -> Floats:
        """Return the triangle after some events, which fired at one instant in these `slots`."""
        events = [self.flow.original.events[key] for key in fired]
        formulas: dict[int, Expr] = {}
        for i, (key, event) in enumerate(zip(fired, events, strict=True)):
            self._check_event(key, event, y)
            others = {s for j, x in enumerate(events) if j != i for s in x.assignments}
            for target in event.assignments.keys() & self.names:
                formulas[self.names.index(target)] = formula = _unrounded(event.stored[target])
                if others.intersection([target, *formula.names()]):
                    raise Meaningless(f"event {key!r} fires with another on the same values")
        values = self.field.values(slots)
        x, covariance = y[: len(self.names)], self.matrix(y)
        means = [at_means(formula) for formula in formulas.values()]

        def outcome(state: Floats) -> Floats:
            before, after = values | dict(zip(self.names, state, strict=True)), state.copy()
            after[list(formulas)] = [evaluate(mean, before) for mean in means]
            return after

        gain = gradient(outcome, x, np.sqrt(abs(np.diag(covariance)))).T
        draws: dict[Expr, Floats] = {}
        for i, formula in formulas.items():
            for draw, deviation in deviations(formula).items():
                draws.setdefault(draw, np.zeros(len(x)))[i] = evaluate(deviation, values)
        spread = np.reshape(list(draws.values()), (-1, len(x)))
        return (gain @ covariance @ gain.T + spread.T @ spread)[self.upper]

    def _check_event(self, key: str, event: Event, y: Floats) -> None:
        if self._vary(set(event.trigger.names()), y):
            raise Meaningless(f"event {key!r} is triggered by the state, so its time is random")
        for value in event.assignments.values():
            if not is_linear_in_draws(value):
                raise Meaningless(f"event {key!r} is not linear in its draws, taken at their means")
            if self._vary(read_by_jumps(_unrounded(value)), y):
                raise Meaningless(f"event {key!r} compares the state with a threshold")


def check_ties(field: Field, fired: list[str], slots: Floats) -> None:
    """Events of one priority go in a random order, of which an ODE can follow only one."""
    events = field.flow.original.events
    ranked = {key: events[key] for key in fired if events[key].priority is not None}
    for (key, event), (other_key, other) in permutations(ranked.items(), 2):
        values = field.values(slots)
        used = {s for x in (other.trigger, *other.assignments.values()) for s in x.names()}
        tie = evaluate(event.priority, values) == evaluate(other.priority, values)
        if tie and event.assignments.keys() & {*used, *other.assignments}:
            raise Meaningless(
                f"events {key!r} and {other_key!r} tie, so that the mean too follows just one "
                "of their orders"
            )


def read_by_jumps(expr: Expr) -> set[str]:
    return {key for x in parts(expr) if x.op in STEPPING for key in x.names()}


def gradient(f: Callable[[Floats], Any], x: Floats, sd: Floats) -> Floats:
    """Return the slopes of `f` along a new first axis, which is the first of `x`."""
    at_x, slopes = f(x), []
    for i in range(len(x)):
        nudged, size = x.copy(), abs(x[i]) + sd[i]
        nudged[i] += np.where(size > 0, NUDGE * size, NUDGE)
        slopes.append((f(nudged) - at_x) / (nudged[i] - x[i]))
    return np.array(slopes)


def _unrounded(expr: Expr) -> Expr:
    return rebuilt(expr, lambda x: x.args[0] if x.op in (*ROUNDINGS, "whole") else x)
