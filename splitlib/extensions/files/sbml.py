"""From an SBML document to a `Model`. What cannot be kept exactly is refused or reported."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from splitlib.core.network import Event, Model, name
from splitlib.extensions.files import rate_rules
from splitlib.extensions.files.amounts import Amounts
from splitlib.extensions.files.documents import Document
from splitlib.extensions.files.places import Places
from splitlib.extensions.files.start import Start, in_molecules
from splitlib.extensions.files.symbols import Symbols


class Reader:
    """Reads a document at one `molecules_per_unit`. Events store whole counts if it `rounds`."""

    def __init__(
        self, document: Document, molecules_per_unit: float | str | None, rounds: bool = True
    ) -> None:
        self.rounds = rounds
        self.document = document  # which owns the model
        self.sbml = document.sbml.getModel()
        _refuse_unsupported(self.sbml, document.places)
        self.symbols = symbols = Symbols(self.sbml, document.places, molecules_per_unit)
        laws = {key: symbols.law(reaction) for key, reaction in symbols.reactions.items()}
        self.events = self._events()
        self.start = start = Start(symbols, laws, self.events.values())
        for where, delay in symbols.delays:
            if start.constant(delay, "delay", where) != 0:
                raise ValueError(f"{where}: a delay other than zero is not supported")
        self.reactions = {k: in_molecules(x, laws[k], start) for k, x in symbols.reactions.items()}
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
        events = {}
        for key, event in rate_rules.keeping_amounts(self.events, start).items():
            counted = {
                s: amounts.rounded(s, x)
                for s, x in event.conversions.items()
                if s in counts and self.rounds
            }
            events[key] = replace(event, conversions={**event.conversions, **counted})
        odes, changed = rate_rules.in_counts(symbols), {*amounts.reacting, *symbols.odes}
        ruled = (s for s in symbols.species if s in symbols.rules)
        derived = [s for s in ruled if s in symbols.concentrations or amounts.rule_counts(s)]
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

    def _events(self) -> dict[str, Event]:
        symbols, events = self.symbols, {}
        symbols.by_id(x for x in self.sbml.getListOfEvents() if x.isSetId())
        for i, event in enumerate(self.sbml.getListOfEvents(), 1):
            key = event.getId() or f"event {i}"
            where = symbols.event_labels[key] = symbols.places.label(f"event {key!r}", event)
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


def _refuse_unsupported(model: Any, places: Places) -> None:
    for rule in (x for x in model.getListOfRules() if x.isAlgebraic()):
        key = rule.getIdAttribute() or rule.getMetaId()
        where = places.label(f"algebraic rule {key!r}" if key else "an algebraic rule", rule)
        raise ValueError(
            f"{where} is not supported: it would need an equation solver. Solve it for one name, "
            "and write that as an assignment rule"
        )
    for reaction in (x for x in model.getListOfReactions() if x.isSetFast() and x.getFast()):
        raise ValueError(
            f"{places.label(f'reaction {reaction.getId()!r}', reaction)} is fast, which is not "
            'supported: it has no finite rate. To run it at its rate law, set fast="false"'
        )
    for constraint in model.getListOfConstraints():
        key = constraint.getIdAttribute() or constraint.getMetaId()
        where = places.label(f"constraint {key}" if key else "a constraint", constraint)
        raise ValueError(f"{where} is not supported: it would go unchecked, so remove it")
