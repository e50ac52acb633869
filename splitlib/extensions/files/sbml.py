"""From an SBML document to a `Model`. What cannot be kept exactly is refused or reported."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from splitlib.core.checks import listed, located, nearly_whole
from splitlib.core.network import TIME, Event, Expr, Model, Reaction, evaluate, formula, name
from splitlib.core.network.expression import WHOLE_DRAWS
from splitlib.extensions.files import rate_rules, units
from splitlib.extensions.files.net_rates.reading import Declaration
from splitlib.extensions.files.net_rates.rooms import Finder
from splitlib.extensions.files.places import Places
from splitlib.extensions.files.start import Start, stoichiometry
from splitlib.extensions.files.symbols import Symbols, times

_TRIALS = 1024


class Reader:
    """`model()` has a channel for each rate law. What the user should be told is in `notes`."""

    def __init__(
        self, document: Any, places: Places, molecules_per_unit: float | str | None
    ) -> None:
        self.document, self.sbml = document, document.getModel()  # the document owns the model
        self.places, self.scaled = places, molecules_per_unit is not None
        self.symbols = Symbols(self.sbml, places, molecules_per_unit)
        self.notes: list[str] = []

    def model(self) -> Model:
        symbols, own = self.symbols, self.places.own
        self._refuse_unsupported()
        laws = {key: symbols.law(reaction) for key, reaction in symbols.reactions.items()}
        self._note_units_on_laws()
        events = self._events()
        start = Start(symbols, laws, events.values())
        self.notes += start.notes
        for where, delay in symbols.delays:
            if start.constant(delay, "delay", where) != 0:
                raise ValueError(f"{where}: a delay other than zero is not supported")
        sides = {key: stoichiometry(r, start) for key, r in symbols.reactions.items()}
        reacting = {s for *both, _ in sides.values() for side in both for s in side}
        counts = self._species(start, reacting, events)
        species = {
            s: counts.get(s) or symbols.initial[s]
            for s in symbols.species
            if s in counts or s in symbols.odes
        }
        for key, event in events.items():
            counted = {s: self._rounded(x) for s, x in event.conversions.items() if s in counts}
            events[key] = replace(event, conversions={**event.conversions, **counted})
        reactions: dict[str, Reaction] = {}
        for key, (reactants, products, scale) in sides.items():
            with located(str(symbols.labels[key])):
                law = times(laws[key].substitute(start.written_out), scale)
            reactions[key] = Reaction(reactants, products, law)
        odes, changed = rate_rules.in_counts(start, reacting), {*reacting, *symbols.odes}
        derived = [s for s in symbols.species if s in symbols.rules and self._is_count(s, start)]
        with symbols.lines_added():
            return Model(
                self._own(species),
                self._own({key: x for key, x in symbols.initial.items() if key not in species}),
                self._own(reactions),
                rules=self._own(symbols.rules),
                events=self._own(events),
                odes=self._own(odes),
                derived_species=map(own, derived),
                name=own(self.sbml.getName() or self.sbml.getId().strip("_") or "model"),
                fixed={own(key): own(reason) for key, reason in start.fixed.items()},
                boundary=[own(s) for s in symbols.species if s not in changed],
            )

    def declarations(self) -> dict[str, Declaration]:
        own = self.places.own
        return {
            own(key): Declaration(
                own(self.symbols.labels[key].inline),
                reaction.getReversible(),
                frozenset(own(x.getSpecies()) for x in reaction.getListOfReactants()),
                frozenset(own(x.getSpecies()) for x in reaction.getListOfProducts()),
            )
            for key, reaction in self.symbols.reactions.items()
        }

    def finder(self, model: Model) -> Finder:
        own, symbols = self.places.own, self.symbols
        scales = {
            own(s): symbols.species_scale(s) for s in symbols.species if own(s) in model.species
        }
        return Finder(model, scales, {own(x.getId()) for x in self.sbml.getListOfCompartments()})

    def _own(self, part: Any) -> Any:
        """Return a part of a model, with the user's spelling of each name in it."""
        own = self.places.own
        if isinstance(part, Mapping):
            return {own(key): self._own(x) for key, x in part.items()}
        if isinstance(part, Reaction | Event):
            return replace(part, **{key: self._own(x) for key, x in vars(part).items()})
        if isinstance(part, Expr):
            spelt = {key: name(own(key)) for key in part.names() if own(key) != key}
            return part.substitute(spelt) if spelt else part
        return part

    def _refuse_unsupported(self) -> None:
        for key, reaction in self.symbols.reactions.items():
            where = self.symbols.labels[key]
            if reaction.isSetFast() and reaction.getFast():
                raise ValueError(
                    f"{where} is fast, which is not supported: it has no finite rate. To run it "
                    'at its rate law, set fast="false"'
                )
        if (constraint := self.sbml.getConstraint(0)) is not None:
            key = constraint.getIdAttribute() or constraint.getMetaId()
            where = self.places.label(f"constraint {key}" if key else "a constraint", constraint)
            raise ValueError(f"{where} is not supported: it would go unchecked, so remove it")

    def _note_units_on_laws(self) -> None:
        laws = {key: reaction.getKineticLaw() for key, reaction in self.symbols.reactions.items()}
        if places := [
            self.symbols.labels[key].inline
            for key, law in laws.items()
            if {law.getSubstanceUnits(), law.getTimeUnits()} - {"", "substance", "time"}
        ]:
            self.notes.append(
                "Check that these rate laws are in the model's units of amount and time, since "
                f"their own units are not applied: {listed(places)}"
            )

    def _events(self) -> dict[str, Event]:
        symbols, events = self.symbols, {}
        for i, event in enumerate(self.sbml.getListOfEvents(), 1):
            key = event.getId() or f"event {i}"
            where = self.places.label(f"event {key!r}", event)
            if key in events:
                raise ValueError(f"{where}: its id is used twice")
            symbols.event_labels[key] = where
            trigger, priority = event.getTrigger(), event.getPriority()
            if trigger is None or not trigger.isSetMath():
                continue  # SBML says that it never fires
            if event.isSetDelay() and event.getDelay().isSetMath():
                symbols.delays.append((where, symbols.math(event.getDelay(), where)))
            assignments, conversions = {}, {}
            for assignment in filter(lambda a: a.isSetMath(), event.getListOfEventAssignments()):
                target, value = assignment.getVariable(), symbols.math(assignment, where)
                conversions[target] = symbols.stored(target, name(target), where)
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

    def _species(
        self, start: Start, reacting: set[str], events: dict[str, Event]
    ) -> dict[str, Expr]:
        """Return the initial counts, having checked that the amounts can be counts."""
        symbols = self.symbols
        amounts = {s: start.values[s] for s in symbols.species if s in symbols.initial}
        amounts = {s: x for s, x in amounts.items() if s not in symbols.odes}
        outcomes = [_possible_outcomes(event, start.values) for event in events.values()]
        for s in set(amounts) - reacting:  # no reaction changes it, so it need not be whole
            possible = [amounts[s], *(outcome[s] for outcome in outcomes if s in outcome)]
            if not nearly_whole(np.hstack(possible)).all():
                del amounts[s]  # which makes it a parameter
        used = {units.substance_unit(self.sbml, symbols.species[s]) for s in reacting or amounts}
        declared = {units.molecules(self.sbml, unit) for unit in used}
        fractional = {s: x for s, x in amounts.items() if math.isfinite(x) and not nearly_whole(x)}
        if not self.scaled:
            advice = units.advice(filter(math.isfinite, amounts.values()), declared)
            if fractional:
                s, amount = next(iter(fractional.items()))
                raise ValueError(
                    f"{symbols.labels[s]} starts at {amount:.16g}, which is not a count. {advice}"
                )
            if any(
                units.is_stated(self.sbml, u) and units.molecules(self.sbml, u) != 1 for u in used
            ):
                self.notes.append(
                    f"{advice}. The file does not count in molecules, but its amounts are now "
                    "taken as counts, and that sets the noise"
                )
        if coarse := [
            f"{s} from {x:.4g} to {math.floor(x + 0.5)}"
            for s, x in fractional.items()
            if abs(x - round(x)) > 0.01 * x
        ]:
            self.notes.append(
                "Pass a larger molecules_per_unit= to keep the initial amounts. Rounding to whole "
                f"molecules now changes these by over 1%: {listed(coarse)}"
            )
        return {s: self._rounded(symbols.initial[s]) for s in amounts}

    def _is_count(self, species: str, start: Start) -> bool:
        """Whether a rule gives whole numbers on some trial states."""
        rng = np.random.default_rng(0)
        rule = start.written_out[species]
        trials: dict[str, Any] = {
            s: rng.integers(1, 100, 64) for s in rule.names() if s in self.symbols.species
        }
        trials |= {s: 100 * rng.random(64) for s in rule.names() if s in self.symbols.odes}
        values = {**start.values, TIME.value: 10 ** rng.uniform(-3, 9, 64), **trials}
        return bool(nearly_whole(evaluate(rule, values)).all())


def _possible_outcomes(event: Event, start: Mapping[str, float]) -> dict[str, Any]:
    """Return what an event might store at the start, for many values of each of its draws."""
    rng, values = np.random.default_rng(0), dict[str, Any](start)

    def on_trial(expr: Expr) -> Expr:
        expr = replace(expr, args=tuple(map(on_trial, expr.args)))
        word, args = expr.as_call()
        if word == expr.op:
            return expr
        share, key = rng.random(_TRIALS), f"(draw {len(values)})"
        if word == "uniform":
            low, high = (evaluate(x, values) for x in args)
            values[key] = low + share * (high - low)
        else:
            size = 10 ** (8 * share - 4)
            values[key] = np.floor(size) if word in WHOLE_DRAWS else size
        return name(key)

    assignments = {target: on_trial(x) for target, x in event.assignments.items()}
    return replace(event, assignments=assignments).outcome(values)
