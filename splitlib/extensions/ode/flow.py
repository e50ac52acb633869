"""The part of a model that an ODE solves, and what is left for the jumps.

The ODE is a sum of *fluxes*: each is a rate, and what it adds to some *unknowns* in a unit of
time. Whatever a reaction conserves, its flux conserves too.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from splitlib.core.checks import located
from splitlib.core.engine.failures import invalidity
from splitlib.core.engine.job import once
from splitlib.core.network import TIME, Expr, Model, Reaction, apply, formula, name, number
from splitlib.core.network.expression import COMPARISONS, evaluate
from splitlib.core.network.forms import holds_a_difference, parts, reachable, rebuilt, vanishes
from splitlib.core.network.reactions import FLOWING
from splitlib.core.network.timing import NOW
from splitlib.extensions.ode import jumps
from splitlib.extensions.ode.cancellation import uncancelled
from splitlib.extensions.ode.growth import doubt_of, drivers, followed, multiplying, passed_doubt
from splitlib.extensions.ode.means import at_means, can_be_a_count, is_linear_in_draws
from splitlib.extensions.ode.pulses import turning_names
from splitlib.extensions.ode.watches import STEPPING, Watches

_BENDING = {*STEPPING, "abs", "min", "max"}
_WITH_A_DOMAIN = {"sqrt", "pow", "log", "log2", "log10", "asin", "acos", "acosh", "atanh"}
_LONG_LAW = 1000
"""A rate of so many terms is not written out a second time, to guard against a rare case."""

Same = TypeVar("Same", bound=Model)


class Flux(NamedTuple):
    rate: Expr
    change: Mapping[str, int]
    reaction: str = ""
    """Empty for the flux of an ODE."""
    fault: str = ""
    """For one that is NaN only to report a fault, what that is."""

    @property
    def title(self) -> str:
        if self.reaction:
            return f"the rate of reaction {self.reaction!r}"
        return f"the ODE of {next(iter(self.change))!r}"

    def problem(self, rate: float) -> str:
        """Say what is wrong if the flux has this invalid `rate`."""
        return self.fault or f"{self.title} {invalidity(rate)}"


class Flow:
    """The reactions in `names` flow, and so do the model's own ODEs.

    After the fluxes that move the unknowns come some that are only read.
    """

    def __init__(self, key: "Recipe", model: Model) -> None:
        self.key: Hashable = key
        self.original = model
        self.flowing = {r: model.reactions[r] for r in key.names}
        changed = {s for reaction in self.flowing.values() for s in reaction.change}
        self.moving = changed | set(model.odes)
        self.unknowns = [key for key in (*model.species, *model.parameters) if key in self.moving]
        fractional = with_dependents(model, changed | set(model.real_valued))
        counts = {s: 0.0 for s in model.species if s in fractional}
        self.real_valued: Mapping[str, float] = {**counts, **model.real_valued}
        self.never_negative = {s for s, least in self.real_valued.items() if least == 0}
        """The solvers treat these as counts. A value whose ODE takes its root is one of them."""
        self.never_negative |= {key for key, x in model.odes.items() if _takes_a_root(x, key)}
        self.exact = {r: x for r, x in model.reactions.items() if r not in self.flowing}
        self.whole = jumps.kept_whole(self.exact.values(), self.real_valued.keys())
        jumping = {s for reaction in self.exact.values() for s in reaction.change}
        self.watches = Watches(self.moving, counts.keys() - model.real_valued, jumping)
        triggers = filter(None, [key.until, *(event.trigger for event in model.events.values())])
        self.awaited = _compared_with_zero(triggers)
        """The names that a trigger compares with zero."""
        rates = [*(x.propensity for x in model.reactions.values()), *model.odes.values()]
        tested = self.awaited | _compared_with_zero(rates)
        self.growing = self.moving & followed(model, self.flowing.values(), tested)

        self.fluxes: list[Flux] = []
        self.first_flux: dict[str, int] = {}
        for label, reaction in self.flowing.items():
            self.first_flux[label] = len(self.fluxes)
            with located(f"reaction {label!r}"):
                self.fluxes += self._fluxes(label, reaction)
        self.of_reactions = len(self.fluxes)
        """How many of the first fluxes belong to reactions."""
        for target, rate in model.odes.items():
            with located(f"the ODE of {target!r}"):
                self.fluxes.append(Flux(self.solvable(rate), {target: 1}))
        self.moving_fluxes = len(self.fluxes)
        self.turning = self.moving & {key for x in self.fluxes for key in turning_names(x.rate)}
        """The unknowns in which a flux may have a pulse."""
        self.fading = self._add(self._fading())
        """Each holds where a reaction is stopped for want of a species."""
        self.checks = self._add(self._checks())
        """Each is NaN where a burst is not valid."""
        waits = [(r, s) for r, x in self.exact.items() for s in jumps.taken(x, self.whole)]
        growing = multiplying(model, model.reactions.values()) if waits else set()
        self.starved = [(r, s, False) for r, s in waits]
        """Each jump that waits for whole molecules, the species, and whether its death counts."""
        self.starved += [(r, s, True) for r, s in waits if s in growing]
        self.withheld = self._add(self._withheld(*each) for each in self.starved)
        """For each of the `starved`, the rate at which the jump loses firings to the flow."""
        self.totals = [f"(withheld {k})" for k in range(len(self.starved))]
        """The slots in which the `withheld` add up."""
        self._adapt_jumps(key.until)
        self.gaps = self._gaps()
        """Where one is zero, the law that it gives may turn sharply. See `barriers.py`."""

    @property
    def formulas(self) -> list[Expr]:
        return [*(x.rate for x in self.fluxes), *self.gaps]

    @property
    def watched(self) -> list[Expr]:
        return [self.continuous(watch.test) for watch in self.watches.numbers]

    @property
    def doubts(self) -> list[str]:
        """The slots for the errors that the `growing` could amplify."""
        return [doubt_of(key) for key in (*self.unknowns, TIME.value) if self.growing]

    @property
    def slots(self) -> list[str]:
        return self.totals + self.doubts + self.watches.slots

    def read_by(self, unknown: str) -> list[str]:
        """Return the names in the fluxes that move an unknown."""
        return [key for x in self.fluxes if unknown in x.change for key in x.rate.names()]

    def _add(self, fluxes: Iterable[Flux]) -> slice:
        first, self.fluxes = len(self.fluxes), [*self.fluxes, *fluxes]
        return slice(first, len(self.fluxes))

    def _fluxes(self, key: str, reaction: Reaction) -> Iterator[Flux]:
        rate = self.rate(reaction)
        yield Flux(rate, reaction.change, key)
        for species, amount in reaction.drawn.items():
            if not is_linear_in_draws(amount):
                raise ValueError(
                    f"it cannot follow a rate equation, since the mean of {amount} is not known; "
                    "use a draw itself, or a sum or a multiple of draws"
                )
            yield Flux(apply("mul", rate, self.solvable(at_means(amount))), {species: 1}, key)

    def rate(self, reaction: Reaction) -> Expr:
        """Return the rate as it is written, but for where less than a firing's worth is left.

        One that would go on without a species fades out over its last molecule. If a trigger waits
        for that species to run out, it stops at zero instead, which takes a watch.
        """
        rate, unguarded = reaction.propensity, dict(self._unguarded(reaction))
        for s in sorted(unguarded.keys() & self.awaited):
            rate = formula("w if x > 0 else w - z", w=rate, x=name(s), z=unguarded.pop(s))
        rate = self.solvable(rate)
        for s, n in reaction.reactants.items():
            if n > 1 and holds_a_difference(rate):  # X (X − 1) is negative below 1
                rate = formula("max(w, 0 if x < n else -inf)", w=rate, x=name(s), n=number(n))
        for s, at_zero in unguarded.items():
            rate = formula("w * (x if x < 1 and z > 0 else 1)", w=rate, x=name(s), z=at_zero)
        return rate

    def _unguarded(self, reaction: Reaction) -> Iterator[tuple[str, Expr]]:
        """Yield each species that a reaction may take when none is left, and its rate then."""
        for s, by in reaction.change.items():
            if by < 0 and not vanishes(at_zero := reaction.propensity.substitute({s: number(0)})):
                yield s, self.continuous(at_zero) if at_zero.size < _LONG_LAW else number(1)

    def _fading(self) -> Iterator[Flux]:
        for label, reaction in self.flowing.items():
            for s, at_zero in self._unguarded(reaction):
                gone = number(0 if s in self.awaited else 0.5)
                yield Flux(formula("x <= c and z > 0", x=name(s), c=gone, z=at_zero), {}, label)

    def _checks(self) -> Iterator[Flux]:
        for label, reaction in self.flowing.items():
            for s in reaction.drawn.keys() - self.original.real_valued.keys():
                valid = self.continuous(can_be_a_count(reaction.drawn[s], self.real_valued.keys()))
                check = formula("nan if w > 0 and not ok else 0", w=self.rate(reaction), ok=valid)
                fault = f"reaction {label!r}, {reaction.equation}, has no valid count of {s!r}"
                yield Flux(check, {}, label, fault)

    def _gaps(self) -> dict[Expr, Flux]:
        written = [Flux(x.propensity, x.change, label) for label, x in self.flowing.items()]
        written += [Flux(rate, {target: 1}) for target, rate in self.original.odes.items()]
        readers = {x: flux for flux in written for x in _in_divisors_and_powers(flux.rate)}
        moving = (x for x in readers if x.op in ("add", "name") and self.moving & {*x.names()})
        return {x: readers[x] for x in moving if self._is_signed(x)}

    def _is_signed(self, x: Expr) -> bool:
        """Whether it may be negative. No step takes a count below zero."""
        if x.op == "name":
            return x.value in self.original.odes and x.value not in self.never_negative
        if x.op == "number":
            return bool(x.value < 0)
        if x.op == "pow":
            return x.args[1] not in (number(2), number(4)) and self._is_signed(x.args[0])
        return x.op == "neg" or (x.op != "exp" and any(map(self._is_signed, x.args)))

    def _withheld(self, label: str, s: str, is_death: bool) -> Flux:
        """A wait does no harm, but for the other reactions that the fraction drives meanwhile."""
        reaction = self.exact[label]
        others = [*self.flowing.values(), *(x for x in self.exact.values() if s not in x.change)]
        driven = [x.propensity for x in others if s in {*x.reactants, *drivers(x.propensity)}]
        if is_death or any(s in x.names() for x in self.original.odes.values()):
            driven = [reaction.propensity]  # the units of an ODE are not firings
        rate, harm = map(self.continuous, (reaction.propensity, apply("add", *driven)))
        lost, n = "max(min(w, harm), 0) if x < n else 0", number(-reaction.change[s])
        return Flux(formula(lost, w=rate, harm=harm, x=name(s), n=n), {}, label)

    def _adapt_jumps(self, until: Expr | None) -> None:
        real = self.real_valued.keys()
        self.reactions, self.events = dict.fromkeys(self.original.reactions, FLOWING), {}
        for label, reaction in self.exact.items():
            with located(f"reaction {label!r}"):
                watched = replace(reaction, propensity=self.watches.in_jump(reaction.propensity))
            self.reactions[label] = jumps.on_real_values(watched, real, self.whole)
        for label, event in self.original.events.items():
            with located(f"event {label!r}"):
                trigger = self.watches.in_trigger(event.trigger)
            assignments = jumps.with_fractions(event.assignments, real)
            for key, x in event.assignments.items():
                if key in self.growing and x.size < _LONG_LAW:
                    assignments[doubt_of(key)] = passed_doubt(x, self.growing)
            self.events[label] = replace(event, trigger=trigger, assignments=assignments)
        with located("until"):
            self.until = until and self.watches.in_trigger(until)

    def solvable(self, expr: Expr) -> Expr:
        """A side is held past its threshold, where its formula may be undefined."""
        held = self.watches.in_flux(expr)
        if held != expr and held.size < _LONG_LAW and _WITH_A_DOMAIN & {x.op for x in parts(expr)}:
            held = formula("held if held == held else plain", held=held, plain=expr)
        return uncancelled(self.continuous(held), self.growing | self.original.odes.keys())

    def continuous(self, expr: Expr) -> Expr:
        """A solver tries states just below zero, and cannot set an alarm by a value that moves."""
        never_negative = self.never_negative.intersection(expr.names())
        clipped = {s: formula("max(x, 0)", x=name(s)) for s in never_negative}

        def change(part: Expr) -> Expr:
            if _is_a_root(part):
                return replace(part, args=(part.args[0].substitute(clipped), *part.args[1:]))
            if part.op in _BENDING and not self.moving.isdisjoint(part.names()):
                return part.substitute({TIME.value: NOW})
            return part

        return rebuilt(expr, change)


def _compared_with_zero(formulas: Iterable[Expr]) -> set[str]:
    tests = (x for f in formulas for x in parts(f) if x.op in COMPARISONS and number(0) in x.args)
    return {key for test in tests for key in test.names()}


def _in_divisors_and_powers(rate: Expr) -> list[Expr]:
    divisors = [x.args[1] for x in parts(rate) if x.op == "div"]
    bases = [x.args[0] for x in parts(rate) if x.op == "pow"]
    return [part for x in divisors + bases for part in parts(x)]


def _is_a_root(x: Expr) -> bool:
    """Whether it may be a power that is not whole."""
    is_whole = x.op == "pow" and x.args[1].op == "number" and x.args[1].value % 1 == 0
    return x.op in ("sqrt", "pow") and not is_whole


def _takes_a_root(x: Expr, key: str) -> bool:
    """Whether it surely does, and so is undefined below zero."""
    if _is_a_root(x) and x.args[0] == name(key):
        return x.op == "sqrt" or (not x.args[1].names() and evaluate(x.args[1], {}) % 1 != 0)
    return x.op != "if" and any(_takes_a_root(part, key) for part in x.args)


def with_dependents(
    model: Model, names: Set[str], more: Iterable[tuple[str, Expr]] = ()
) -> set[str]:
    """Add to some `names` all that events, drawn products and `more` formulas set from them."""
    effects = [x.assignments for x in model.events.values()]
    effects += [x.drawn for x in model.reactions.values()]
    formulas = [*(pair for effect in effects for pair in effect.items()), *more]
    reads = [(key, x.names()) for key, x in formulas]
    return set(reachable(names, lambda source: (key for key, read in reads if source in read)))


@dataclass(frozen=True)
class Recipe:
    """Makes a model's flow, once for all its copies."""

    kind: type[Flow]
    names: tuple[str, ...]
    until: Expr | None = None

    def __call__(self, model: Model) -> Flow:
        return self.kind(self, model)

    def applied_to(self, model: Same) -> Same:
        original = model.flow.original if isinstance(model.flow, Flow) else model
        return model.with_flow(once(replace(self, until=model.structure.until), original))


def flow_of(model: Model) -> Flow:
    assert isinstance(model.flow, Flow)
    return model.flow
