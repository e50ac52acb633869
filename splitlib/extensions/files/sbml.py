"""From an SBML document to a `Model`. What cannot be kept exactly is refused or reported."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from splitlib.core.checks import located
from splitlib.core.network import TIME, Event, Model, Reaction, evaluate, name
from splitlib.core.network.definition import in_order
from splitlib.extensions.files import rate_rules
from splitlib.extensions.files.amounts import Amounts, are_counts
from splitlib.extensions.files.documents import Document
from splitlib.extensions.files.net_rates import into_channels
from splitlib.extensions.files.net_rates.reading import Declaration, Reading
from splitlib.extensions.files.net_rates.rooms import Finder
from splitlib.extensions.files.options import Options
from splitlib.extensions.files.start import Start, stoichiometry
from splitlib.extensions.files.symbols import Symbols, times


class Reader:
    """Reads a document at one `molecules_per_unit`. Events store whole counts if it `rounds`."""

    def __init__(
        self, document: Document, molecules_per_unit: float | str | None, rounds: bool = True
    ) -> None:
        self.rounds = rounds
        self.document, self.places = document, document.places  # the document owns the model
        self.sbml = document.sbml.getModel()
        self.symbols = symbols = Symbols(self.sbml, self.places, molecules_per_unit)
        self._refuse_unsupported()
        laws = {key: symbols.law(reaction) for key, reaction in symbols.reactions.items()}
        self.events = self._events()
        self.start = start = Start(symbols, laws, self.events.values())
        for where, delay in symbols.delays:
            if start.constant(delay, "delay", where) != 0:
                raise ValueError(f"{where}: a delay other than zero is not supported")
        sides = {key: stoichiometry(r, start) for key, r in symbols.reactions.items()}
        self.reactions: dict[str, Reaction] = {}
        for key, (reactants, products, scale) in sides.items():
            with located(str(symbols.labels[key])):
                law = times(laws[key].substitute(start.written_out), scale)
            self.reactions[key] = Reaction(reactants, products, law)
        self.amounts = Amounts(start, self.reactions.values(), self.events.values())

    @cached_property
    def model(self) -> Model:
        """It has one channel for each rate law."""
        symbols, start, amounts = self.symbols, self.start, self.amounts
        amounts.check()
        counts = {s: amounts.rounded(s, symbols.initial[s]) for s in amounts.first}
        species = {
            s: counts.get(s) or symbols.initial[s]
            for s in symbols.species
            if s in counts or s in symbols.odes
        }
        events, reacting = {}, amounts.reacting
        for key, event in rate_rules.keeping_amounts(self.events, start).items():
            counted = {
                s: amounts.rounded(s, x)
                for s, x in event.conversions.items()
                if s in counts and self.rounds
            }
            events[key] = replace(event, conversions={**event.conversions, **counted})
        odes, changed = rate_rules.in_counts(symbols), {*reacting, *symbols.odes}
        ruled = (s for s in symbols.species if s in symbols.rules)
        derived = [s for s in ruled if s in symbols.concentrations or self._is_count(s, start)]
        with symbols.lines_added():
            return Model(
                species,
                {key: x for key, x in symbols.initial.items() if key not in species},
                self.reactions,
                rules=symbols.rules,
                events=events,
                odes=odes,
                derived_species=derived,
                name=self.sbml.getName() or self.sbml.getId().strip("_") or "model",
                fixed=start.fixed,
                boundary=[s for s in symbols.species if s not in changed],
            )

    def unrounded(self, given: Mapping[str, float]) -> dict[str, float]:
        """Return the first counts that are not `given`, where an ODE starts."""
        values = {TIME.value: 0.0}
        for key, x in in_order(self.symbols.initial | self.symbols.rules).items():
            values[key] = given.get(key, float(evaluate(x, values)))
        free = (s for s in self.amounts.first if s not in self.start.fixed and s not in given)
        return {s: values[s] for s in free}

    def declarations(self) -> dict[str, Declaration]:
        return {
            key: Declaration(
                self.symbols.labels[key].inline,
                reaction.getReversible(),
                frozenset(x.getSpecies() for x in reaction.getListOfReactants()),
                frozenset(x.getSpecies() for x in reaction.getListOfProducts()),
            )
            for key, reaction in self.symbols.reactions.items()
        }

    def channels(self, options: Options) -> tuple[Model, dict[str, Reading]]:
        """Return the model with each net rate as two channels, and how each minus sign was read."""
        symbols, model = self.symbols, self.model
        scales = {s: symbols.species_scale(s) for s in symbols.species if s in model.species}
        finder = Finder(model, scales, {x.getId() for x in self.sbml.getListOfCompartments()})
        one, two = list(options.irreversible), list(options.reversible)
        return into_channels(model, self.declarations(), finder, irreversible=one, reversible=two)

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
                target = symbols.target(assignment.getVariable())
                conversions[target] = symbols.stored(target, name(target), where)
                assignments[target] = symbols.math(assignment, where)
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

    def _is_count(self, species: str, start: Start) -> bool:
        """Whether a rule gives whole numbers on some trial states."""
        rng = np.random.default_rng(0)
        rule = start.written_out[species]
        trials: dict[str, Any] = {
            s: rng.integers(1, 100, 64) for s in rule.names() if s in self.symbols.species
        }
        trials |= {s: 100 * rng.random(64) for s in rule.names() if s in self.symbols.odes}
        values = {**start.values, TIME.value: 10 ** rng.uniform(-3, 9, 64), **trials}
        return are_counts(evaluate(rule, values))
