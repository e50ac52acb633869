"""A reaction network: species, parameters and reactions, and perhaps rules and events."""

import copy
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from types import MappingProxyType
from typing import Any, Protocol, Self
from uuid import UUID, uuid4

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from splitlib.core.checks import by_name, check_known, located, nearly_whole, real, unknown, whole
from splitlib.core.network.draws import as_written, refuse_draws, warn_of_a_repeated_draw
from splitlib.core.network.expression import TIME, Expr, evaluate, name, number
from splitlib.core.network.parser import NAME, parse, parse_equation
from splitlib.core.network.reactions import VOLUME, Event, Reaction, Series
from splitlib.core.network.timing import NOW, Steps


@dataclass(frozen=True)
class Structure:
    """Equal in the copies of a model that differ only in their values."""

    identity: UUID = field(default_factory=uuid4)
    freed: frozenset[str] = frozenset()
    """The boundary species that have become parameters."""
    until: Expr | None = None
    """The condition at which a path stops."""
    flowing: Hashable = None
    """What tells one `Flow` of the model from another."""


class Flow(Protocol):
    """What the core knows of the part of a model that a method solves by an ODE."""

    key: Hashable
    real_valued: Mapping[str, float]
    """The species that need not be whole, and the least value of each."""
    reactions: dict[str, Reaction]
    """The model's reactions as the jumps see them. Those that flow keep only their numbers."""
    events: dict[str, Event]
    until: Expr | None

    @property
    def original(self) -> "Network":
        """The model as it was written."""

    @property
    def formulas(self) -> Sequence[Expr]:
        """Those that its solver evaluates."""

    @property
    def watched(self) -> Sequence[Expr]:
        """The comparisons and roundings whose changes its solver must find."""

    @property
    def slots(self) -> Sequence[str]:
        """The names of what its solver keeps for each path. Each starts at zero."""


class Network:
    """A stochastic reaction network. It does not change once built.

    Parameters
    ----------
    species
        The initial count of each species.
    parameters
        The value of each parameter.
    reactions
        For each name, an equation such as ``"2 X + Y -> Z"`` and a propensity such as
        ``"k * X * (X - 1) * Y"``. The propensity is the whole expression, in molecule counts:
        no mass-action factor is added. A product's number may be a parameter, as in ``"-> b P"``,
        or a draw, as in ``"-> geometric(b) P"``.
    rules
        Named expressions. Other expressions may use them, and results carry their values. One may
        be a pandas Series over time, in which each value holds until the next.
    events
        An `Event` for each name.
    odes
        The rate of change of some parameters or species, which is SBML's rate rule. Such a model
        has no exact run, and needs `Hybrid` or `rate_equations`.
    derived_species
        The rules that are counts, and that results should list after the species.
    name
        A title for plots and reports.
    fixed
        For rules that stand for a model file's parameters, why each can no longer be changed.
    boundary
        A model file's boundary species. Each is a species if it is whole and otherwise a
        parameter, and ``parameters=`` and ``initial=`` both set it.
    """

    kept: Mapping[str, set[str]] = {}
    """The parameters whose values are an earlier run's, and those that they no longer follow."""

    flow: Flow | None = None

    _FREE: tuple[str, ...] = (TIME.value,)
    """The names that need no declaration."""

    # All that other code needs to know of space. A `SpatialModel` sets these.
    space: Any = None
    cell_shape: tuple[int, ...] = ()
    """The shape that a count has in one state: (cells,) in a spatial model."""
    cell_dims: tuple[str, ...] = ()
    """The name of that dimension in a result."""
    hops: int = 0
    """How many of the last reactions move molecules between cells."""

    def __init__(
        self,
        species: Mapping[str, int | Expr],
        parameters: Mapping[str, float | Expr] | None = None,
        reactions: Mapping[str, tuple[str, str | float | Expr] | Reaction] | None = None,
        *,
        rules: Mapping[str, str | float | Expr | pd.Series] | None = None,
        events: Mapping[str, Event] | None = None,
        odes: Mapping[str, str | float | Expr] | None = None,
        derived_species: Iterable[str] = (),
        name: str = "model",
        fixed: Mapping[str, str] | None = None,
        boundary: Iterable[str] = (),
    ) -> None:
        self.name, self.fixed = str(name), by_name(fixed, "fixed")
        species, parameters = by_name(species, "species"), by_name(parameters, "parameters")
        rules = by_name(rules, "rules")
        self._kinds = _declare({"species": species, "parameter": parameters, "rule": rules})
        odes = by_name(odes, "odes")
        if not (species or odes or rules or events):
            raise ValueError("species is empty, and there is no ODE, rule or event either")
        given = {**species, **parameters}
        check_known("species or parameter", odes, given, "odes")
        self.real_valued: Mapping[str, float] = {s: -math.inf for s in species if s in odes}
        """The species that need not be whole, and the least value of each."""
        self._rules: dict[str, Expr] = {}
        for label, rule in rules.items():
            with located(f"rule {label!r}"):
                if isinstance(rule, pd.Series):
                    rule = Expr("series", value=Series(rule))
                rules[label] = self.expression(rule, per_cell=True)
        for label, rule in in_order(rules).items():
            with located(f"rule {label!r}"):
                self._rules[label] = rule.substitute(self._rules)
        self.derived_species, self.boundary = tuple(derived_species), tuple(boundary)
        check_known("rule", self.derived_species, self._rules, "derived_species")
        # A model file may give an initial value as a formula, which then follows its parameters.
        formulas = {key: x for key, x in given.items() if isinstance(x, Expr)}
        self._formulas = in_order(self._each("the initial value of", formulas, self.expression))
        self._start(given)
        self._reactions = self._each("reaction", by_name(reactions, "reactions"), self._reaction)
        self._events = self._each("event", by_name(events, "events"), self._event)
        for label, event in self._events.items():
            warn_of_a_repeated_draw(label, event)
        self._odes: dict[str, Expr] = self._each("the ODE of", odes, self.expression)
        used = [*self._rules.values(), *(r.propensity for r in self._reactions.values())]
        self.needs_space = VOLUME not in self._kinds and any(VOLUME in x.names() for x in used)
        self.structure = Structure()
        self.altered: frozenset[str] = frozenset()
        """The species and parameters that have been given other values since it was built."""

    @property
    def species(self) -> Mapping[str, int]:
        return MappingProxyType(self._species)

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._parameters)

    @property
    def reactions(self) -> Mapping[str, Reaction]:
        return MappingProxyType(self._reactions)

    @property
    def rules(self) -> Mapping[str, Expr]:
        return MappingProxyType(self._rules)

    @property
    def events(self) -> Mapping[str, Event]:
        return MappingProxyType(self._events)

    @property
    def odes(self) -> Mapping[str, Expr]:
        return MappingProxyType(self._odes)

    @property
    def changing(self) -> set[str]:
        """The species that reactions change."""
        flowing = self.flow.real_valued if self.flow else ()
        return {s for reaction in self._reactions.values() for s in reaction.change}.union(flowing)

    @property
    def assigned(self) -> set[str]:
        """The species and parameters that events or ODEs change."""
        return set(self._odes).union(*(event.assignments for event in self._events.values()))

    @property
    def variables(self) -> list[str]:
        """The parameters that events or ODEs change."""
        assigned = self.assigned
        return [p for p in self._parameters if p in assigned]

    @property
    def uses_time(self) -> bool:
        """Whether a propensity, an ODE or a trigger depends on time."""
        rates = [x for r in self._reactions.values() for x in (r.propensity, *r.drawn.values())]
        rates += [*self.flow.formulas, *self.flow.watched] if self.flow else self._odes.values()
        triggers = [event.trigger for event in self._events.values()]
        return any(TIME.value in expr.names() for expr in rates + triggers)

    @property
    def timed(self) -> bool:
        """Whether there are events, ODEs, a stop, or propensities that depend on time."""
        return bool(self._events or self._odes or self.structure.until) or self.uses_time

    @property
    def cells(self) -> int:
        return math.prod(self.cell_shape)

    def cell_coordinates(self) -> dict[str, Any]:
        """Return the coordinates of a result's cell dimension."""
        return {}

    def initial_values(self) -> dict[str, Any]:
        """Return the value of every name at time 0."""
        hidden = dict.fromkeys(self.flow.slots, 0.0) if self.flow else {}
        return {**self._species, **self._parameters, **hidden, TIME.value: 0}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Return a copy with the values that `overrides` has gathered."""
        if not values:
            return self
        if swept := [key for key, x in values.items() if self.is_sweep(key, x)]:
            raise ValueError(
                f"{swept[0]!r} must have one value here; only simulate() takes one for each path. "
                "From an earlier result, pick one path with isel(path=...)"
            )
        numbers = {key: real(x, self.title(key)) for key, x in values.items()}
        fractional = [key for key, x in numbers.items() if x % 1 and x > 0]
        changed = copy.copy(self.with_free_amounts(fractional))
        changed._formulas = {key: x for key, x in self._formulas.items() if key not in values}
        changed._start({**self._species, **self._parameters, **values})
        changed.altered = self.altered.union(values)
        return changed

    def with_present_value(self, key: str, value: float) -> Self:
        """Return a copy with a parameter changed in mid-run, when no initial value follows it."""
        changed = copy.copy(self)
        changed._parameters, changed._formulas = self._parameters | {key: value}, {}
        return changed

    def is_count(self, key: str) -> bool:
        return self._kinds[key] == "species" and key not in self.real_valued

    def is_sweep(self, key: str, value: Any) -> bool:
        """Whether `value` holds a value of `key` for each path."""
        return isinstance(value, list | tuple | range) or np.ndim(value) > 0

    def with_free_amounts(self, keys: Iterable[str]) -> Self:
        """Make parameters of any boundary species among `keys`, so that they need not be whole."""
        freed = [key for key in keys if key in self.boundary and self.is_count(key)]
        if not freed:
            return self
        changed = copy.copy(self)
        changed._kinds = self._kinds | dict.fromkeys(freed, "parameter")
        changed._start({**self._species, **self._parameters})
        changed.structure = replace(self.structure, freed=self.structure.freed | set(freed))
        return changed

    def follow(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the initial values that are formulas in some of `values`, which may be arrays."""
        known = {**self.initial_values(), **values}
        changed: dict[str, Any] = {}
        for key, formula in self._formulas.items():
            if {*values, *changed}.intersection(formula.names()):
                known[key] = changed[key] = evaluate(formula, known)
        return changed

    def sources(self) -> dict[str, set[str]]:
        """For each initial value that is a formula in others, return their names."""
        return {key: set(x.names()) for key, x in self._formulas.items() if x.names()}

    def with_channels(self, reactions: Mapping[str, Reaction], species: Iterable[str] = ()) -> Self:
        """Return a copy with other reactions, and any further `species`, which start at zero."""
        changed, further = copy.copy(self), dict.fromkeys(species, 0)
        changed._species = self._species | further
        changed._kinds = self._kinds | dict.fromkeys(further, "species")
        changed._reactions = self._each("reaction", reactions, changed._reaction)
        changed.structure = Structure()
        return changed

    def with_fixed_products(self) -> Self:
        """Return a copy in which a product's number is its value, if only parameters decide it."""
        constants = self._parameters.keys() - self.assigned

        def fixed(reaction: Reaction) -> Reaction:
            products, drawn = Counter(reaction.products), dict(reaction.drawn)
            for s, x in reaction.drawn.items():
                if not x.of_kind("draw") and constants.issuperset(x.names()):
                    products[s] += whole(
                        evaluate(drawn.pop(s), self._parameters), f"{x}, of {s!r},"
                    )
            return replace(reaction, products=products, drawn=drawn)

        if not any(reaction.drawn for reaction in self._reactions.values()):
            return self
        return self.with_channels(self._each("reaction", self._reactions, fixed))

    def with_flow(self, flow: Flow) -> Self:
        changed = copy.copy(self)
        changed.flow, changed.real_valued = flow, flow.real_valued
        changed._reactions, changed._events = flow.reactions, flow.events
        changed.structure = replace(self.structure, flowing=flow.key)
        return changed

    def with_stop(self, until: str) -> Self:
        """Return a copy whose paths stop when a condition first holds."""
        if not isinstance(until, str):
            raise TypeError(f"until must be a condition such as 'X == 0', not {until!r}")
        changed = copy.copy(self)
        with located("until"):
            changed.structure = replace(self.structure, until=self._trigger(until))
        return changed

    def refuse_tables_and_draws(self, user: str) -> None:
        found = [f"the table of rule {k!r}" for k, x in self._rules.items() if x.op == "series"]
        found += [
            f"the drawn product of reaction {k!r}, {r.equation}"
            for k, r in self.reactions.items()
            if r.drawn
        ]
        for key, event in self._events.items():
            if any(x.of_kind("draw") for x in event.assignments.values()):
                found.append(f"the random draw in event {key!r}")
        if found:
            raise ValueError(f"{user} does not take {found[0]}")

    def refuse_odes(self, user: str) -> None:
        if self._odes:
            raise ValueError(
                f"{user} does not take the ODE of {next(iter(self._odes))!r}. Simulate such a "
                "model with the method Hybrid() and a step h, or solve it with rate_equations()"
            )

    def refuse_events_and_time(self, user: str) -> None:
        self.refuse_odes(user)
        found = [f"event {key!r}" for key in self._events]
        for key, reaction in self._reactions.items():
            if TIME.value in reaction.propensity.names():
                found.append(f"reaction {key!r}")
        if found:
            raise ValueError(
                f"{user} does not take events, or rates that depend on time, as in {found[0]}"
            )

    def abbreviated(self, expr: Expr, rule: str = "") -> Expr:
        """Undo the writing out of rules. If `expr` is itself a `rule`, only its parts are named."""
        if not rule and (expr.args or expr.op == "series"):
            for label, x in self._rules.items():
                if x.size == expr.size and x == expr:
                    return name(label)
        return replace(expr, args=tuple([self.abbreviated(x) for x in expr.args]))

    def expression(
        self,
        source: str | float | Expr,
        per_cell: bool = False,
        draws: dict[str, Expr] | None = None,
    ) -> Expr:
        """Parse an expression over this model's names, and write out the rules in it.

        One that is `per_cell` may use ``volume`` before the model has been given a space.
        With `draws` it may hold random draws, and use the names of those.
        """
        if isinstance(source, str):
            source = parse(source, {*self._kinds, *draws} if draws else self._kinds)
        elif not isinstance(source, Expr):
            source = number(real(source, "an expression that is not a string"))
        if draws is None:
            refuse_draws(source)
        elif draws:
            source = source.substitute(draws)
        for used in source.names():
            free = used in self._FREE or (used == VOLUME and (per_cell or self.space))
            if used not in self._kinds and used in ("t", "T", "Time"):
                raise ValueError(f"unknown name {used!r}; did you mean 'time'?")
            if used not in self._kinds and not free:
                raise ValueError(unknown("name", used, self._kinds))
        return source.substitute(self._rules) if self._rules else source

    def _start(self, values: dict[str, Any]) -> None:
        """Check and keep the initial values, evaluating those that are formulas."""
        for key in [*(key for key in values if key not in self._formulas), *self._formulas]:
            if key in self._formulas:
                value = evaluate(self._formulas[key], {**values, TIME.value: 0})
                values[key] = self.rounded(key, value)
            values[key] = self.checked(key, values[key], self.title(key))
        self._species = {k: x for k, x in values.items() if self._kinds[k] == "species"}
        self._parameters = {k: x for k, x in values.items() if self._kinds[k] == "parameter"}

    def checked(self, key: str, value: Any, what: str) -> float:
        """Return a value of a species or a parameter, if it is one that it can have."""
        if self.is_count(key):
            return whole(value, what)
        return real(value, what, least=self.real_valued.get(key, -math.inf))

    def rounded(self, key: str, values: Any) -> NDArray[Any]:
        """Return computed values, in which a count that is whole but for rounding is made whole."""
        return np.where(self.is_count(key) & nearly_whole(values), np.round(values), values)

    def title(self, key: str) -> str:
        if self._kinds[key] == "species":
            return f"the initial count of {key!r}"
        return f"parameter {key!r}"

    @staticmethod
    def _each(kind: str, sources: Mapping[str, Any], read: Any) -> dict[str, Any]:
        done = {}
        for label, source in sources.items():
            with located(f"{kind} {label!r}"):
                done[label] = read(source)
        return done

    def _trigger(self, source: Any) -> Expr:
        expr = self.expression(source)
        if NOW.value in Steps(lambda _: name("(held)")).rewritten(expr).names():
            raise ValueError(
                "its trigger varies continuously in time, which is not supported: time may enter "
                "a trigger only through comparisons, floor and ceil of expressions linear in it"
            )
        return expr

    def _reaction(self, source: Any) -> Reaction:
        if isinstance(source, Reaction):
            reactants, products, propensity, drawn = vars(source).values()
        elif isinstance(source, tuple | list) and len(source) == 2 and isinstance(source[0], str):
            (reactants, products, drawn), propensity = parse_equation(source[0]), source[1]
        else:
            raise TypeError(f"expected a pair such as ('X ->', 'mu * X'), not {source!r}")
        check_known("species", [*reactants, *products, *drawn], self._species)
        drawn = {s: self.expression(x, draws={}) for s, x in drawn.items()}
        for s, x in drawn.items():
            if x.op == "name" and x.value in self._species and x.value not in self.boundary:
                raise ValueError(f"'{x} {s}' has two species in a row; put a + between them")
        rate = self.expression(propensity, per_cell=True)
        return Reaction(dict(reactants), dict(products), rate, drawn)

    def _event(self, event: Any) -> Event:
        if not isinstance(event, Event):
            raise TypeError(f"expected an Event, not {event!r}")
        assignments = by_name(event.assignments, "assignments")
        check_known("species or parameter", assignments, self._species | self._parameters)
        conversions = by_name(event.conversions, "conversions")
        check_known("target", conversions, assignments, "conversions")
        draws = self._named_draws(by_name(event.draws, "draws"))
        assignments = {key: self.expression(x, draws=draws) for key, x in assignments.items()}
        return replace(
            event,
            conversions={target: self.expression(x) for target, x in conversions.items()},
            trigger=self._trigger(event.trigger),
            assignments=assignments,
            draws=draws,
            priority=None if event.priority is None else self.expression(event.priority),
        )

    def _named_draws(self, sources: dict[str, Any]) -> dict[str, Expr]:
        """Each may use those before it."""
        draws: dict[str, Expr] = {}
        for label, source in sources.items():
            with located(f"draw {label!r}"):
                if label in self._kinds or not re.fullmatch(NAME, label):
                    raise ValueError("it needs a valid name that the model does not use")
                draws[label] = self.expression(source, draws=draws)
        return draws

    def __repr__(self) -> str:
        lines = [f"Model {self.name!r}"]
        for title, values in (("species", self._species), ("parameters", self._parameters)):
            lines.append(f"  {title}: " + ", ".join(f"{k} = {v:.10g}" for k, v in values.items()))
        short = self.abbreviated
        lines += [
            f"  {k}: {r.equation}  at  {short(r.propensity)}" for k, r in self.reactions.items()
        ]
        lines += [f"  {k} := {short(rule, k)}" for k, rule in self._rules.items()]
        lines += [f"  {k}' = {short(rate)}" for k, rate in self._odes.items()]
        for k, event in self._events.items():
            actions = ", ".join(f"{key} = {short(x)}" for key, x in as_written(event))
            lines.append(f"  {k}: when {short(event.trigger)}, set {actions}")
        return "\n".join(lines)


def check_cap(
    model: Network, cap: int | None, by_path: Mapping[str, Any] | None = None
) -> int | None:
    """Return `cap` if it is None, or a ceiling that no initial count exceeds."""
    if cap is None:
        return None
    cap = whole(cap, "cap")
    for species in model.real_valued:
        raise ValueError(f"cap= bounds only jumps, so it cannot hold {species!r}, which flows")
    values = {**model.initial_values(), **(by_path or {})}
    for species in model.species:
        if (count := np.max(values[species])) > cap:
            raise ValueError(f"the initial count of {species!r}, {count}, is above cap={cap}")
    return cap


def in_order(definitions: Mapping[str, Expr]) -> dict[str, Expr]:
    """Sort definitions so that each comes after those that it uses."""
    uses = {key: [x for x in d.names() if x in definitions] for key, d in definitions.items()}
    try:
        return {key: definitions[key] for key in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        raise ValueError(
            f"the definitions of {', '.join(error.args[1][1:])} are circular"
        ) from None


def _declare(groups: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return the kind of each name, having checked that it is well formed and unique."""
    kinds: dict[str, str] = {}
    for kind, names in groups.items():
        for word in names:
            if not re.fullmatch(NAME, word):
                raise ValueError(
                    f"the {kind} name {word!r} must be letters, digits and underscores, "
                    "and not start with a digit"
                )
            if word in kinds:
                raise ValueError(f"{word!r} is both a {kinds[word]} and a {kind}")
            kinds[word] = kind
    return kinds
