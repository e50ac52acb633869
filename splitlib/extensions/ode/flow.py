"""The part of a model that an ODE solves, and what is left for the jumps.

The ODE is a sum of *fluxes*: each is a rate, and what it adds to some *unknowns* in a unit of
time. Whatever a reaction conserves, its flux conserves too.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from splitlib.core.engine.job import once
from splitlib.core.network import TIME, Event, Expr, Model, Reaction, apply, formula, name, number
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.network.forms import holds_a_difference, parts, rebuilt, vanishes
from splitlib.core.network.reactions import FLOWING
from splitlib.core.network.timing import NOW
from splitlib.extensions.ode.means import at_means, is_linear_in_draws
from splitlib.extensions.ode.pulses import marked
from splitlib.extensions.ode.sliding import softened

STEPPING = {*COMPARISONS, "floor", "ceil", "trunc"}
_BENDING = {*STEPPING, "abs", "min", "max"}
_LONG_LAW = 1000
"""A rate of so many terms is not evaluated twice to learn whether it vanishes by itself."""

Same = TypeVar("Same", bound=Model)


class Flux(NamedTuple):
    rate: Expr
    change: Mapping[str, float]
    reaction: str = ""
    """Empty for the flux of an ODE."""

    @property
    def title(self) -> str:
        if self.reaction:
            return f"the rate of reaction {self.reaction!r}"
        return f"the ODE of {next(iter(self.change))!r}"


class Flow:
    """The reactions in `names` flow, and so do the model's own ODEs."""

    softens = True
    """Whether thresholds become ramps."""

    def __init__(self, key: "Recipe", model: Model) -> None:
        self.key: Hashable = key
        self.original = model
        flowing = {r: model.reactions[r] for r in key.names}
        changed = {s for reaction in flowing.values() for s in reaction.change}
        self.moving = changed | set(model.odes)
        fractional = with_dependents(model, changed | set(model.real_valued))
        counts = {s: 0.0 for s in model.species if s in fractional}
        self.real_valued: Mapping[str, float] = {**counts, **model.real_valued}

        self.fluxes: list[Flux] = []
        self.first_flux: dict[str, int] = {}
        for label, reaction in flowing.items():
            self.first_flux[label] = len(self.fluxes)
            self.fluxes += self._fluxes(label, reaction)
        self.of_reactions = len(self.fluxes)
        """How many of the first fluxes belong to reactions."""
        for target, rate in model.odes.items():
            self.fluxes.append(Flux(self.solvable(rate), {target: 1}))
        fading = [
            Flux(formula("x < 0.5 and z > 0", x=name(s), z=at_zero), {}, label)
            for label, reaction in flowing.items()
            for s, at_zero in self._unguarded(reaction)
        ]
        self.fading = slice(len(self.fluxes), len(self.fluxes) + len(fading))
        """These move nothing. Each holds where a reaction is stopped for want of a species."""
        self.fluxes += fading
        self.unknowns = [key for key in (*model.species, *model.parameters) if key in self.moving]
        self.reactions = {
            r: FLOWING if r in flowing else self._jump(x) for r, x in model.reactions.items()
        }
        self.events = {key: self._event(x) for key, x in model.events.items()}

    @property
    def formulas(self) -> list[Expr]:
        return [marked(flux.rate) for flux in self.fluxes]

    def _fluxes(self, key: str, reaction: Reaction) -> Iterator[Flux]:
        rate = self.rate(reaction)
        yield Flux(rate, reaction.change, key)
        for species, amount in reaction.drawn.items():
            if not is_linear_in_draws(amount):
                raise ValueError(
                    f"reaction {key!r} cannot follow a rate equation, since the mean of {amount} "
                    "is not known; use a draw itself, or a sum or a multiple of draws"
                )
            yield Flux(apply("mul", rate, self.solvable(at_means(amount))), {species: 1}, key)

    def rate(self, reaction: Reaction) -> Expr:
        """Return the rate as it is written, but for where less than a firing's worth is left."""
        rate = self.solvable(reaction.propensity)
        for s, n in reaction.reactants.items():
            if n > 1 and holds_a_difference(rate):  # X (X − 1) is negative below 1
                rate = formula("max(w, 0 if x < n else -inf)", w=rate, x=name(s), n=number(n))
        for s, at_zero in self._unguarded(reaction):  # it must fade out over the last molecule
            rate = formula("w * (x if x < 1 and z > 0 else 1)", w=rate, x=name(s), z=at_zero)
        return rate

    def _unguarded(self, reaction: Reaction) -> Iterator[tuple[str, Expr]]:
        """Yield each species that a reaction may take when none is left, and its rate then."""
        for s, by in reaction.change.items():
            if by < 0 and not vanishes(at_zero := reaction.propensity.substitute({s: number(0)})):
                yield s, self.continuous(at_zero) if at_zero.size < _LONG_LAW else number(1)

    def solvable(self, expr: Expr) -> Expr:
        counts = {s for s in expr.names() if self.real_valued.get(s) == 0}
        expr = self.continuous(expr)
        return softened(expr, self.moving, counts) if self.softens else expr

    def continuous(self, expr: Expr) -> Expr:
        """A solver tries states just below zero, and cannot set an alarm by a value that moves."""
        never_negative = [s for s in expr.names() if self.real_valued.get(s) == 0]
        clipped = {s: formula("max(x, 0)", x=name(s)) for s in never_negative}

        def change(part: Expr) -> Expr:
            first, last = part.args[0], part.args[-1]
            whole_power = last.op == "number" and last.value % 1 == 0
            if part.op == "sqrt" or (part.op == "pow" and not whole_power):
                return replace(part, args=(first.substitute(clipped), *part.args[1:]))
            if part.op in _BENDING and not self.moving.isdisjoint(part.names()):
                return part.substitute({TIME.value: NOW})
            return part

        return rebuilt(expr, change)

    def _jump(self, reaction: Reaction) -> Reaction:
        """A jump needs whole reactants. Its rate need only be valid at whole counts."""
        rate = reaction.propensity
        read = [s for s in rate.names() if s in self.real_valued]
        if read and holds_a_difference(rate):
            below, above = (
                rate.substitute({s: apply(op, name(s)) for s in read}) for op in ("floor", "ceil")
            )
            rate = formula("max(w, 0 if a >= 0 or b >= 0 else -inf)", w=rate, a=below, b=above)
        for s, by in reaction.change.items():
            if by < 0 and s in self.real_valued:
                rate = formula("w if x >= n else 0", w=rate, x=name(s), n=number(-by))
        return replace(reaction, propensity=rate, drawn=self._effect(reaction.drawn))

    def _event(self, event: Event) -> Event:
        return replace(event, assignments=self._effect(event.assignments))

    def _effect(self, formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        """A binomial draw takes the whole molecules, and what is left over is shared out."""

        def change(part: Expr) -> Expr:
            if part.op != "draw binomial" or not self.real_valued.keys() & part.args[1].names():
                return part
            leaf, n, p = part.args
            whole = apply(part.op, leaf, apply("floor", n), p)
            return formula("k + (n - floor(n)) * p", k=whole, n=n, p=p)

        return {target: rebuilt(x, change) for target, x in formulas.items()}


def with_dependents(
    model: Model, names: Set[str], more: Iterable[tuple[str, Expr]] = ()
) -> set[str]:
    """Add to some `names` all that events, drawn products and `more` formulas set from them."""
    effects = [x.assignments for x in model.events.values()]
    effects += [x.drawn for x in model.reactions.values()]
    formulas = [*(pair for effect in effects for pair in effect.items()), *more]
    found = set(names)
    while new := {key for key, x in formulas if key not in found and found.intersection(x.names())}:
        found |= new
    return found


@dataclass(frozen=True)
class Recipe:
    """Makes a model's flow, once for all its copies."""

    kind: type[Flow]
    names: tuple[str, ...]

    def __call__(self, model: Model) -> Flow:
        return self.kind(self, model)

    def applied_to(self, model: Same) -> Same:
        original = model.flow.original if isinstance(model.flow, Flow) else model
        return model.with_flow(once(self, original))


def missed_instants(model: Model) -> frozenset[str]:
    """Return a warning for each condition that asks for a flowing value to equal another."""
    conditions = {f"event {key!r}": event.trigger for key, event in model.events.items()}
    if model.structure.until:
        conditions["until="] = model.structure.until
    moving = flow_of(model).moving
    return frozenset(
        f"{what} tests whether {test}, which a value that flows may pass or approach without "
        "ever meeting; use >= or <=, with some room"
        for what, condition in conditions.items()
        for test in parts(condition)
        if test.op == "eq" and any(x.op == "name" and x.value in moving for x in test.args)
    )


def flow_of(model: Model) -> Flow:
    assert isinstance(model.flow, Flow)
    return model.flow
