"""From an SBML document to a `Model`. What cannot be kept exactly is refused or reported."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from splitlib._checks import nearly_whole, unknown
from splitlib.network.expression import TIME, Expr, apply, evaluate, name, number
from splitlib.network.files import units
from splitlib.network.files.net_rates import Declaration
from splitlib.network.files.symbols import Symbols, times
from splitlib.network.model import Event, Model, Reaction, in_order, located
from splitlib.network.parser import formula


class Reader:
    """`model()` has a channel for each rate law. What the user should be told is in `notes`."""

    def __init__(self, document: Any, molecules_per_unit: float | str | None) -> None:
        self.document, self.sbml = document, document.getModel()  # the document owns the model
        self.scaled = molecules_per_unit is not None
        self.symbols = Symbols(self.sbml, molecules_per_unit)
        self.initial, self.rules = self.symbols.initial, self.symbols.rules
        self.notes: list[str] = []

    def model(self) -> Model:
        symbols = self.symbols
        self._refuse_unsupported()
        laws = {key: symbols.law(reaction) for key, reaction in symbols.reactions.items()}
        events = self._events()
        self.assigned = {target for event in events.values() for target in event.assignments}
        self._resolve(laws, events.values())
        for where, delay in symbols.delays:
            if self._constant(delay, f"{where}: a delay") != 0:
                raise ValueError(f"{where}: a delay other than zero is not supported")
        sides = {key: self._stoichiometry(reaction) for key, reaction in symbols.reactions.items()}
        self.possible = {key: [x] for key, x in self.start.items()}
        """For each name, its value at the start and those that events would give it then."""
        for event in events.values():
            for target, value in event.outcome(self.start).items():
                self.possible[target].append(value)
        species = self._species({s for *both, _ in sides.values() for side in both for s in side})
        for key, event in events.items():
            counted = {s: self._rounded(x) for s, x in event.conversions.items() if s in species}
            events[key] = replace(event, conversions={**event.conversions, **counted})
        reactions: dict[str, Reaction] = {}
        for key, (reactants, products, scale) in sides.items():
            law = times(laws[key].substitute(self.written_out), scale)
            reactions[key] = Reaction(reactants, products, law)
        return Model(
            species,
            {key: x for key, x in self.initial.items() if key not in species},
            reactions,
            rules=self.rules,
            events=events,
            derived_species=[s for s in symbols.species if s in self.rules and self._is_count(s)],
            name=self.sbml.getName() or self.sbml.getId().strip("_") or "model",
        )

    def declarations(self) -> dict[str, Declaration]:
        return {
            key: Declaration(
                f"reaction {key!r}",
                reaction.getReversible(),
                {x.getSpecies() for x in reaction.getListOfReactants()},
                {x.getSpecies() for x in reaction.getListOfProducts()},
            )
            for key, reaction in self.symbols.reactions.items()
        }

    def _refuse_unsupported(self) -> None:
        for key, reaction in self.symbols.reactions.items():
            if reaction.isSetFast() and reaction.getFast():
                raise ValueError(
                    f"reaction {key!r} is fast, which is not supported: it has no finite rate"
                )
            law = reaction.getKineticLaw()
            if law and {law.getSubstanceUnits(), law.getTimeUnits()} - {"", "substance", "time"}:
                self.notes.append(f"reaction {key!r}: the units on its rate law are not applied")
        for constraint in self.sbml.getListOfConstraints():
            label = constraint.getIdAttribute() or constraint.getMetaId() or "without an id"
            raise ValueError(
                f"constraint {label} (line {constraint.getLine()}) is not supported: it would go "
                "unchecked, so remove it"
            )

    def _events(self) -> dict[str, Event]:
        symbols, events = self.symbols, {}
        for i, event in enumerate(self.sbml.getListOfEvents(), 1):
            key = event.getId() or f"event {i}"
            where, trigger, priority = f"event {key!r}", event.getTrigger(), event.getPriority()
            if trigger is None or not trigger.isSetMath():
                continue  # SBML says that it never fires
            if event.isSetDelay() and event.getDelay().isSetMath():
                symbols.delays.append((where, symbols.math(event.getDelay(), where)))
            assignments, conversions = {}, {}
            for assignment in filter(lambda a: a.isSetMath(), event.getListOfEventAssignments()):
                target, value = assignment.getVariable(), symbols.math(assignment, where)
                with located(where):
                    conversions[target] = symbols.stored(target, name(target))
                assignments[target] = value
            events[key] = Event(
                symbols.math(trigger, where),
                assignments,
                symbols.math(priority, where) if priority and priority.isSetMath() else None,
                trigger.getInitialValue(),
                trigger.getPersistent(),
                event.getUseValuesFromTriggerTime(),
                conversions,
            )
        return events

    def _rounded(self, count: Expr) -> Expr:
        return formula("floor(x + 0.5)", x=count) if self.scaled else count

    def _resolve(self, laws: dict[str, Expr], events: Iterable[Event]) -> None:
        """See that every name in use has a value; evaluate all at time 0; write out the rules."""
        formulas = [*laws.values(), *self.rules.values(), *self.initial.values()]
        for event in events:
            formulas += [
                event.trigger,
                *event.assignments.values(),
                *event.conversions.values(),
                *filter(None, [event.priority]),
            ]
        formulas += [delay for _, delay in self.symbols.delays]
        used = {word for x in formulas for word in x.names()}
        self.rules |= {key: law for key, law in laws.items() if key in used}
        missing = {*used, *self.assigned, *self.symbols.species} - {
            *self.initial,
            *self.rules,
            TIME.value,
        }
        for key in sorted(missing):
            idle = key in self.symbols.species and self.symbols.species[key].getBoundaryCondition()
            if idle and key not in used | self.assigned:
                self.notes.append(
                    f"boundary species {key!r} has no value and no use, and is left out"
                )
                continue
            if self.sbml.getCompartment(key) is None:
                raise ValueError(f"{key!r} has no initial value")
            self.notes.append(f"compartment {key!r} has no size, so it is taken as 1")
            self.initial[key] = number(1)
        self.start: dict[str, float] = {TIME.value: 0.0}
        self.written_out: dict[str, Expr] = {}
        for key, x in in_order({**self.initial, **self.rules}).items():
            self.start[key] = float(evaluate(x, self.start))
            fixed = key in self.initial and key not in {*self.assigned, *self.symbols.species}
            if fixed and not math.isfinite(self.start[key]):
                self._freeze(key)  # a Model's parameters are finite, but its rules need not be
        for key, x in in_order(self.rules).items():
            with located(f"the rule for {key!r}"):
                self.written_out[key] = x.substitute(self.written_out)

    def _freeze(self, key: str) -> None:
        """Turn an initial value into a constant rule, which `parameters=` cannot override."""
        del self.initial[key]
        self.rules[key] = number(self.start[key])

    def _constant(self, expr: Expr, what: str) -> float:
        """Evaluate what the model's structure depends on, and freeze the parameters behind it."""
        if not set(expr.names()) <= set(self.start):
            raise ValueError(f"{what} uses a name that has no value")
        for key in expr.substitute(self.written_out).names():
            species = self.symbols.species.get(key)
            if key == TIME.value or key in self.assigned or (species and not species.getConstant()):
                raise ValueError(f"{what} that varies with {key.strip('()')!r} is not supported")
        behind = expr.names()
        while behind:
            key = behind.pop()
            if key in self.initial and key not in self.symbols.species:
                behind += self.initial[key].names()
                self._freeze(key)
                self.written_out[key] = self.rules[key]
            elif key in self.rules:
                behind += self.written_out.get(key, self.rules[key]).names()
        return float(evaluate(expr, self.start))

    def _stoichiometry(self, reaction: Any) -> tuple[dict[str, int], dict[str, int], float]:
        """Return the reactants, the products, and the firings in one unit of extent."""
        symbols, where = self.symbols, f"reaction {reaction.getId()!r}"
        sides: tuple[dict[str, float], ...] = {}, {}
        converted = False
        for side, references in zip(
            sides, (reaction.getListOfReactants(), reaction.getListOfProducts()), strict=True
        ):
            for reference in references:
                key = reference.getSpecies()
                if (species := symbols.species.get(key)) is None:
                    raise ValueError(f"{where}: " + unknown("species", key, symbols.species))
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                if key in self.rules:
                    raise ValueError(f"{where} changes {key!r}, which a rule also sets")
                amount = number(
                    reference.getStoichiometry() / (reference.getDenominator() or math.nan)
                )
                if reference.isSetStoichiometryMath():
                    amount = symbols.math(reference.getStoichiometryMath(), where)
                elif reference.getId() in self.start:
                    amount = name(reference.getId())
                if factor := species.getConversionFactor() or self.sbml.getConversionFactor():
                    amount, converted = apply("mul", amount, name(factor)), True
                side[key] = side.get(key, 0) + self._constant(amount, f"{where}: a stoichiometry")
        scales = {s: symbols.species_scale(s) for side in sides for s in side}
        extent = min(scales.values(), default=1.0)
        if converted:
            extent = symbols.scale(self.sbml.getExtentUnits(), "the model's extent")
        elif len(set(scales.values())) > 1:
            raise ValueError(f"{where} mixes units of amount; give molecules_per_unit a number")
        whole: tuple[dict[str, int], ...] = {}, {}
        for i, side in enumerate(sides):
            for key, n in side.items():
                if math.isnan(n):
                    raise ValueError(f"{where}: the stoichiometry of {key!r} is not set")
                if not nearly_whole(n := n * scales[key] / extent):
                    raise ValueError(
                        f"{where}: the stoichiometry of {key!r} is {n:g}, and a fractional one is "
                        "not supported, since molecules are whole"
                    )
                if n:  # a negative amount belongs on the other side
                    target = whole[i if n > 0 else 1 - i]
                    target[key] = target.get(key, 0) + abs(round(n))
        return whole[0], whole[1], extent

    def _species(self, reacting: set[str]) -> dict[str, Expr]:
        """Return the initial counts, having checked that the amounts can be counts."""
        amounts = {s: self.start[s] for s in self.symbols.species if s in self.initial}
        for s in set(amounts) - reacting:  # no reaction changes it, so it need not be whole
            if not nearly_whole(np.array(self.possible[s])).all():
                del amounts[s]  # which makes it a parameter
        used = {units.substance_unit(self.sbml, self.symbols.species[s]) for s in amounts}
        declared = {units.molecules(self.sbml, unit) for unit in used}
        fractional = {s: x for s, x in amounts.items() if math.isfinite(x) and not nearly_whole(x)}
        if not self.scaled:
            advice = units.advice(filter(math.isfinite, amounts.values()), declared)
            for s, amount in fractional.items():
                raise ValueError(
                    f"species {s!r} starts at {amount:.9g}, which is not a count: {advice}"
                )
            if any(
                units.is_stated(self.sbml, u) and units.molecules(self.sbml, u) != 1 for u in used
            ):
                self.notes.append(
                    f"amounts are taken as molecule counts, though the file's units say "
                    f"otherwise: {advice}"
                )
        if coarse := [
            f"{s} from {x:.4g}" for s, x in fractional.items() if abs(x - round(x)) > 0.01 * x
        ]:
            self.notes.append(
                "rounding to whole molecules changes by over 1%: " + ", ".join(coarse)
            )
        return {s: self._rounded(self.initial[s]) for s in amounts}

    def _is_count(self, species: str) -> bool:
        """Whether a rule gives whole numbers on some trial states."""
        rng = np.random.default_rng(0)
        rule = self.written_out.get(species, self.rules[species])
        trials = {s: rng.integers(1, 100, 64) for s in rule.names() if s in self.symbols.species}
        return bool(
            nearly_whole(
                evaluate(rule, {**self.start, TIME.value: 10 ** rng.uniform(-3, 9, 64), **trials})
            ).all()
        )
