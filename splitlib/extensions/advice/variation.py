"""What the model itself says of how an observable can differ between paths.

A sample cannot show what it has missed. The reactions can: whether an observable varies at all,
what one firing does to it, and between which limits it stays.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from splitlib.core.engine.job import Job
from splitlib.core.methods import reaction_id
from splitlib.core.network import Expr, apply, evaluate, number
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.network.forms import is_linear, vanishes
from splitlib.core.network.reactions import DIFFUSION, Event, Reaction
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Function, Observed, call, observe, widths
from splitlib.core.sampling.readings import named_values

_ANYTHING = -math.inf, math.inf
_AT_CORNERS = "add", "neg", "mul", "div", "min", "max", "tanh"
"""Operations whose extremes lie at the limits of their arguments."""


class Variation:
    """Each array is by time and then by observable. `cells` is as for `observe`."""

    def __init__(self, job: Job, observables: Observed, cells: int = 1) -> None:
        self.job, self.model, self.observables, self.cells = job, job.model, observables, cells
        self.reactions: dict[str, Reaction] = {}
        """Those that can ever fire."""
        self.events: dict[str, Event] = {}
        """Those that need not do the same on every path."""
        self.random = set(job.model.odes) | (job.model.changing if job.model.flow else set())
        """The names whose values can differ between paths."""
        while self._spread():
            pass

    def _spread(self) -> bool:
        """Add what the random names can set off, and return whether there was anything."""
        model, before = self.model, len(self.reactions) + len(self.events)
        held = {s: 0 for s, n in model.species.items() if not n} | dict(model.parameters)
        moving = self.random | model.assigned
        fixed = {key: number(x) for key, x in held.items() if key not in moving}
        for key, reaction in model.reactions.items():
            if key not in self.reactions and not vanishes(reaction.propensity.substitute(fixed)):
                self.reactions[key] = reaction
                self.random.update(reaction.change)
                for s in reaction.change:
                    fixed.pop(s, None)
        for key, event in model.events.items():
            formulas = [event.trigger, *event.assignments.values(), *event.conversions.values()]
            by_chance = any(self.random & set(x.names()) or x.of_kind("draw") for x in formulas)
            if by_chance or event.priority is not None:  # ties are broken by lot
                self.events[key] = event
                self.random.update(event.assignments)
        return len(self.reactions) + len(self.events) > before

    def can_vary(self, f: Expr | Function) -> bool:
        """A constant does not, and nor does a total that every reaction conserves."""
        if not isinstance(f, Expr):
            return True
        model, read = self.model, self.random.intersection(f.names())
        if not read or read & self._unruly or self.cells > 1:
            return bool(read)
        known = set(model.parameters).union(read if model.cell_dims else model.species)
        if not is_linear(f, read) or not set(f.names()) <= known - model.assigned:
            return bool(model.cell_dims) or any(map(self.can_vary, f.args))
        start = {**model.species, **model.parameters, **dict.fromkeys(read, 0)}
        weights = {s: evaluate(f, start | {s: 1}) - evaluate(f, start) for s in read}
        terms = ([by * weights.get(s, 0) for s, by in x.items()] for x in self._changes)
        return any(abs(sum(x)) > 1e-12 * sum(map(abs, x)) for x in terms)

    @cached_property
    def _changes(self) -> list[dict[str, int]]:
        """Of the totals, which hops keep."""
        hops = DIFFUSION if self.model.hops else None
        return [r.change for key, r in self.reactions.items() if reaction_id(key) != hops]

    @cached_property
    def _unruly(self) -> set[str]:
        """The names that change by more than whole reactions."""
        capped = self.model.species if self.job.cap is not None else ()
        return self.model.assigned.union(capped, *(r.drawn for r in self.reactions.values()))

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """Where a value can differ between paths."""
        each = [self.can_vary(f) for f in self.observables.values()]
        values = named_values(self.job, range(1), self.start[:, :1], np.zeros(1))
        at_once = any(evaluate(event.trigger, values).any() for event in self.events.values())
        return self._flat(np.outer((self.job.times > 0) | at_once, each))

    def _flat(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, widths(self.observables, self.cells), axis=1).ravel()

    def jumps(self, states: Floats) -> Floats:
        """Return the most that one firing or event changes each value, from some paths' states."""
        job, paths = self.job, range(len(states))
        cell: Any = (slice(None), slice(None), *[0] * len(self.model.cell_shape))  # the first
        moves = list(self._moves(named_values(job, paths, states, job.times)))
        largest = np.zeros((len(job.times), len(self.observables)))
        for i, (label, f) in enumerate(self.observables.items()):
            read = set(f.names() if isinstance(f, Expr) else job.slots)
            before = observe({label: f}, job, paths, states, check=False)
            for move in (x for x in moves if read & x.keys()):
                moved = states.copy()
                for name in read & move.keys():
                    value = np.broadcast_to(move[name], states.shape[:-1])
                    moved[cell][..., job.slots[name]] = value[cell]
                with np.errstate(all="ignore"):
                    change = abs(observe({label: f}, job, paths, moved, check=False) - before)
                change = np.nan_to_num(change[..., 0], posinf=0).max(axis=0)
                largest[:, i] = np.maximum(largest[:, i], change)
        return self._flat(largest) * self.free

    def _moves(self, values: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield the new values after each firing or event. A draw takes a typical value."""
        for r in self.reactions.values():
            drawn = {s: evaluate(x, values) for s, x in r.drawn.items()}
            yield {s: np.maximum(values[s] + n + drawn.get(s, 0), 0) for s, n in r.change.items()}
        yield from (event.outcome(values) for event in self.events.values())

    def least_change(self, jumps: Floats, grains: Floats) -> Floats:
        """Return what a rare outcome does, at the least: a jump, or a difference that was seen."""
        seen = np.tile(grains, len(self.job.times))
        least = np.maximum(jumps, np.where(np.isfinite(seen), seen, 0))
        return np.where(least > 0, least, 1.0) * self.free

    def span(self, column: int) -> float:
        """Return the width of all that an observable can be, which is often infinite."""
        f = list(self.observables.values())[column]
        if not isinstance(f, Expr):
            return 1.0 if call(f, self.job, range(1), self.start).dtype == bool else math.inf
        low, high = self._limits(f)
        return (high - low) * (1 if f.op == "name" else self.model.cells)

    @property
    def start(self) -> Floats:
        """The states of a path on which nothing happens."""
        return np.repeat(self.job.initial(range(1))[:, None], len(self.job.times), axis=1)

    def _limits(self, f: Expr) -> tuple[float, float]:
        if f.op in (*COMPARISONS, "and", "or", "not"):
            return 0, 1
        if f.op == "name" and f.value in self.model.species.keys() - self._unruly:
            return 0, self._most(f.value)
        if set(f.names()) <= self.model.parameters.keys() - self.model.assigned:
            return (value := float(evaluate(f, self.model.parameters))), value
        ends = [self._limits(x) for x in f.args]
        if f.op not in _AT_CORNERS or (f.op == "div" and ends[1][0] <= 0):
            return _ANYTHING
        if len(ends) > 2:
            return self._limits(apply(f.op, apply(f.op, *f.args[:2]), *f.args[2:]))
        corners = [evaluate(apply(f.op, *map(number, x)), {}) for x in product(*ends)]
        return _ANYTHING if np.isnan(corners).any() else (min(corners), max(corners))

    def _most(self, species: str) -> float:
        """Return the most molecules that any firings can leave, with no count below zero."""
        counts = {s: n for s, n in self.model.species.items() if s not in self._unruly}
        changes = np.array([[x.get(s, 0) for x in [{}, *self._changes]] for s in counts])
        gains = changes[list(counts).index(species)]
        best = optimize.linprog(-gains, -changes, list(counts.values()))
        return counts[species] - best.fun if best.success else math.inf
