"""What the model itself says of how an observable can differ between paths.

A sample cannot show what it has missed. The reactions can: whether an observable varies at all,
what one firing does to it, and between which limits it stays.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from splitlib.core.engine.job import Job
from splitlib.core.methods import reaction_id
from splitlib.core.network import TIME, Expr, evaluate, number
from splitlib.core.network.forms import is_linear, vanishes
from splitlib.core.network.reactions import DIFFUSION, Event, Reaction
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Function, Observed, call, observe, widths
from splitlib.core.sampling.readings import named_values
from splitlib.extensions.advice.limits import ANYTHING, Limits, limits


class Cause(NamedTuple):
    """A reaction, or an event whose time is left to chance, in some states."""

    label: str
    move: dict[str, Any]
    """The new values. A draw takes a typical one."""
    possible: Any
    """Whether it might happen about now, on a path like this one."""
    rate: Any
    """An event's is 1 where it is possible."""


class Variation:
    """How a job's observables can vary, by time and observable. `cells` is as for `observe`."""

    def __init__(self, job: Job, observables: Observed, cells: int = 1) -> None:
        self.job, self.model, self.observables, self.cells = job, job.model, observables, cells
        self.reactions: dict[str, Reaction] = {}
        """Those that can ever fire."""
        self.events: dict[str, Event] = {}
        """Those that can ever fire."""
        self.random = set(job.model.odes) | (job.model.changing if job.model.flow else set())
        """The names whose values can differ between paths."""
        model, times = job.model, job.times
        before = np.nextafter(times, 0)
        reactions = {key: self._onset(r.propensity, before) for key, r in model.reactions.items()}
        events = {key: self._onset(x.trigger, times) for key, x in model.events.items()}
        free = np.zeros((len(times), len(observables)), bool)
        for k in sorted({0, *reactions.values(), *events.values()} - {len(times)}):
            self.events = {key: model.events[key] for key in events if events[key] <= k}
            while self._spread([key for key in reactions if reactions[key] <= k]):
                pass
            free[k:] = [self.can_vary(f) for f in observables.values()]
        values = named_values(job, range(1), self.start[:, :1], np.zeros(1))
        at_once = any(evaluate(event.trigger, values).any() for event in self.events.values())
        self.free = self._flat(free & ((times > 0) | at_once)[:, None])
        """Where a value can differ between paths."""

    def _onset(self, f: Expr, ends: Floats) -> int:
        """Return the index of the first of the `ends` by which a rate or a trigger may be on."""
        return int((~self._may_hold(f, 0 * ends, ends)).sum())

    def _may_hold(self, f: Expr, first: Floats, last: Floats) -> NDArray[np.bool_]:
        """Return whether the clock lets a rate or a trigger be other than 0, in each interval."""
        if TIME.value not in f.names():
            return np.ones(len(last), bool)
        low, high = limits(f, lambda x: (first, last) if x == TIME.value else self._given(x))
        return np.broadcast_to((low != 0) | (high != 0), last.shape)

    def _given(self, name: str) -> Limits:
        if name not in self.model.parameters or name in self._irregular:
            return ANYTHING
        return np.min(self.model.parameters[name]), np.max(self.model.parameters[name])

    def _spread(self, reactions: list[str]) -> bool:
        """Add what the random names set off by these reactions or by events; say if any was new."""
        model, before = self.model, len(self.reactions) + len(self.random)
        held = {s: 0 for s, n in model.species.items() if not n} | dict(model.parameters)
        moving = self.random.union(*(x.assignments for x in self.events.values()))
        fixed = {key: number(x) for key, x in held.items() if key not in moving}
        for key in reactions:
            reaction = model.reactions[key]
            if key not in self.reactions and not vanishes(reaction.propensity.substitute(fixed)):
                self.reactions[key] = reaction
                self.random.update(reaction.change)
                for s in reaction.change:
                    fixed.pop(s, None)
        for event in self.events.values():
            formulas = [event.trigger, *event.assignments.values(), *event.conversions.values()]
            by_chance = any(self.random & set(x.names()) or x.of_kind("draw") for x in formulas)
            if by_chance or event.priority is not None:  # ties are broken by lot
                self.random.update(event.assignments)
        return len(self.reactions) + len(self.random) > before

    def can_vary(self, f: Expr | Function) -> bool:
        """Whether `f` can differ between paths. A total that all reactions conserve cannot."""
        if not isinstance(f, Expr):
            return bool(self.random)
        model, read = self.model, self.random.intersection(f.names())
        if not read or read & self._irregular or self.cells > 1:
            return bool(read)
        known = set(model.parameters).union(read if model.cell_dims else model.species)
        if not is_linear(f, read) or not set(f.names()) <= known - model.assigned:
            return bool(model.cell_dims) or any(map(self.can_vary, f.args))
        start = {**model.species, **model.parameters, **dict.fromkeys(read, 0)}
        weights = {s: evaluate(f, start | {s: 1}) - evaluate(f, start) for s in read}
        terms = ([by * weights.get(s, 0) for s, by in x.items()] for x in self._changes)
        return any(abs(sum(x)) > 1e-12 * sum(map(abs, x)) for x in terms)

    @property
    def _changes(self) -> list[dict[str, int]]:
        """What each reaction that can fire does to the totals. Hops keep them."""
        hops = DIFFUSION if self.model.hops else None
        return [r.change for key, r in self.reactions.items() if reaction_id(key) != hops]

    @cached_property
    def _irregular(self) -> set[str]:
        """The names that change by more than whole reactions."""
        capped = self.model.species if self.job.cap is not None else ()
        return self.model.assigned.union(capped, *(r.drawn for r in self.model.reactions.values()))

    def _flat(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(values, widths(self.observables, self.cells), axis=1).ravel()

    def jumps(self, states: Floats) -> Floats:
        """Return the most that one firing or event changes each value, from some paths' states."""
        return np.max([0.0 * self.free, *self.jumps_by_cause(states).values()], axis=0)

    def jumps_by_cause(self, states: Floats) -> dict[str, Floats]:
        job, paths = self.job, range(len(states))
        cell: Any = (slice(None), slice(None), *[0] * len(self.model.cell_shape))  # the first
        causes = list(self.causes(named_values(job, paths, states, job.times), job.times))
        largest = {x.label: np.zeros((len(job.times), len(self.observables))) for x in causes}
        for i, (label, f) in enumerate(self.observables.items()):
            read = set(f.names() if isinstance(f, Expr) else job.slots)
            before = observe({label: f}, job, paths, states, check=False)
            for cause in (x for x in causes if read & x.move.keys()):
                moved = states.copy()
                for name in read & cause.move.keys():
                    slot = job.slots[name]
                    value = np.where(cause.possible, cause.move[name], states[..., slot])
                    moved[cell][..., slot] = value[cell]
                with np.errstate(all="ignore"):
                    change = abs(observe({label: f}, job, paths, moved, check=False) - before)
                largest[cause.label][:, i] = np.nan_to_num(change[..., 0], posinf=0).max(axis=0)
        return {label: self._flat(x) * self.free for label, x in largest.items()}

    def causes(self, values: dict[str, Any], times: Floats) -> Iterator[Cause]:
        """Yield what can make paths part. An event that the clock sets off is on all of them."""
        shape = -1, *[1] * len(self.model.cell_shape)
        for key, r in self.reactions.items():
            if self.model.hops and reaction_id(key) == DIFFUSION:
                continue
            new = {s: values[s] + n for s, n in r.change.items()}
            new |= {s: new[s] + evaluate(x, values) for s, x in r.drawn.items()}
            on = self._may_hold(r.propensity, np.nextafter(times, 0), times).reshape(shape)
            move = {s: np.maximum(x, 0) for s, x in new.items()}
            yield Cause(f"reaction {key!r}", move, on, evaluate(r.propensity, values))
        for key, event in self.events.items():
            if self.random.intersection(event.trigger.names()):
                on = self._may_hold(event.trigger, times, times).reshape(shape)
                armed = on & (evaluate(event.trigger, values) == 0)
                yield Cause(f"event {key!r}", event.outcome(values), armed, armed)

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
        low, high = limits(f, self._limits)
        return float(high - low) * (1 if f.op == "name" else self.model.cells)

    @property
    def start(self) -> Floats:
        """The states of a path on which nothing happens."""
        return np.repeat(self.job.initial(range(1))[:, None], len(self.job.times), axis=1)

    def _limits(self, name: str) -> Limits:
        if name == TIME.value:
            return 0, self.job.times[-1]
        counted = name in self.model.species and name not in self._irregular
        return (0, self._most(name)) if counted else self._given(name)

    def _most(self, species: str) -> float:
        """Return the most molecules that any firings can leave, with no count below zero."""
        counts = {s: n for s, n in self.model.species.items() if s not in self._irregular}
        columns = [{}, *self._changes]
        changes = np.array([[x.get(s, 0) for x in columns] for s in counts])
        gains = changes[list(counts).index(species)]
        best = optimize.linprog(-gains, -changes, list(counts.values()))
        return counts[species] - best.fun if best.success else math.inf
