"""What each identifier of an SBML model means, in molecule counts."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

from splitlib.core.checks import located
from splitlib.core.network import TIME, Expr, apply, name, number
from splitlib.core.network.definition import refuse_draws
from splitlib.core.network.forms import reachable
from splitlib.extensions.files import units
from splitlib.extensions.files.mathml import Translator
from splitlib.extensions.files.places import Label, Places

_SUBJECT = re.compile(r"[a-z ]*'([^']+)'|the definitions of (\w+)")
"""How the errors of a `Model` begin."""


def times(expr: Expr, factor: float) -> Expr:
    return expr if factor == 1 else apply("mul", number(factor), expr)


def behind(names: Iterable[str], definitions: Mapping[str, Expr]) -> list[str]:
    """Return some names, and all those that their definitions lead to."""
    return reachable(names, lambda key: definitions[key].names() if key in definitions else ())


class Symbols:
    """Sorts the identifiers into `initial` values, `rules` and `odes`, and translates mathematics.

    A species' name stands for its count. Where SBML means its amount or concentration, the
    translation divides by the molecules per unit and by the compartment's size.
    """

    def __init__(self, model: Any, places: Places, molecules_per_unit: float | str | None) -> None:
        self.model, self.places, self.option = model, places, molecules_per_unit
        self.functions = self.by_id(model.getListOfFunctionDefinitions())
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.reactions = {r.getId(): r for r in model.getListOfReactions()}
        ends = [x for r in self.reactions.values() for x in units.references(r)]
        held = {s for s, x in self.species.items() if x.getBoundaryCondition() or x.getConstant()}
        self.reacting = {x.getSpecies() for x in ends} - held
        references = [x for x in ends if x.isSetId() and model.getLevel() > 2]
        self.labels = self._labels(references)
        """Every name that mathematics may use, and the place that gives it its value."""
        self.event_labels: dict[str, Label] = {}
        self.delays: list[tuple[Label, Expr]] = []
        # Antimony puts species in a compartment of size 1 that the user never wrote.
        default = model.getCompartment(units.DEFAULT_COMPARTMENT)
        unit = default and default.getConstant() and default.getSize() == 1
        unwritten = unit and not model.getInitialAssignment(default.getId())
        self.nominal = default.getId() if unwritten else None
        self.scales = {s: self._scale(s) for s in self.species}
        """The molecules in one unit of each species' amount."""
        self.sizes = {s: size for s in self.species if (size := self._size(s))}
        """The compartment of each species that mathematics takes as a concentration."""
        self.concentrations: dict[str, str] = {}
        """The name of each that is itself the unknown of its rate rule. Its count is a rule."""
        self.initial = self._values(references)
        self._collect_formulas()
        # The slope of a size that is a rule is unknown, so the ODE cannot be for the amount.
        changing = {TIME.value, *self.odes, *self.reacting, *self.reactions}
        ruled = {s: size for s in self.odes if (size := self.sizes.get(s)) in self.rules}
        if moving := [s for s, x in ruled.items() if changing & set(behind([x], self.rules))]:
            self._follow_concentrations(moving)

    def _follow_concentrations(self, species: Iterable[str]) -> None:
        """Translate again, with a parameter for the concentration of each of some species."""
        for s in species:
            key = self.concentrations[s] = self._new_name(f"{s}_concentration", self.labels[s])
            size, element = name(self.sizes[s]), self.species[s]
            if element.isSetInitialAmount():
                self.initial[key] = apply("div", number(element.getInitialAmount()), size)
            elif element.isSetInitialConcentration():
                self.initial[key] = number(element.getInitialConcentration())
        self._collect_formulas()
        for s, key in self.concentrations.items():
            self.rules[s] = self.stored(s, name(key), self.labels[s])
            self.initial.pop(s, None)

    def _new_name(self, key: str, label: Label) -> str:
        while key in self.labels:
            key += "_"
        self.labels[key] = label
        return key

    def target(self, key: str) -> str:
        """Return the name that an assignment or a rate rule for `key` changes."""
        return self.concentrations.get(key, key)

    def by_id(self, elements: Iterable[Any], what: str = "the id") -> dict[str, Any]:
        """Refuse a repeated id. That of a rule or an assignment is the id of its target."""
        found = {}
        for element in elements:
            if (key := element.getId()) in found:
                where = self.places.label(f"{what} {key!r}", element)
                raise ValueError(f"{where} is used twice; rename or remove one")
            found[key] = element
        return found

    def _scale(self, species: str) -> float:
        if isinstance(self.option, int | float):
            return self.option
        element = self.species[species]
        if self.option is None and not units.is_stated(self.model, element):
            return 1.0
        factor = units.molecules(self.model, element)
        if factor is None and (self.option or species in self.reacting):
            raise units.NoScale(f"{self.labels[species]} has no unit that counts molecules")
        return factor or 1.0

    def extent_scale(self, reaction: Any, converted: Mapping[str, bool]) -> float:
        """Return the firings in a unit of extent, given which species have a conversion factor."""
        if isinstance(self.option, int | float):
            return self.option
        where, extent = self.labels[reaction.getId()], self.model.getExtentUnits()
        scales = {self.scales[s] for s in converted}
        stated = {
            f"species {s!r}": units.substance_unit(self.model, self.species[s])
            for s, has_factor in converted.items()
            if not has_factor and units.is_stated(self.model, self.species[s])
        }
        stated |= {"the model's extent": extent} if extent else {}
        for (one, unit), (other, other_unit) in pairwise(stated.items()):
            if units.ratio(self.model, unit, other_unit) != 1:
                if "dimensionless" in (unit, other_unit):  # which leaves the amount open
                    raise units.NoScale(f"{where} mixes a unit of amount with none")
                raise ValueError(
                    f"{where} mixes units of amount, since {one} and {other} have different ones. "
                    "Write them in one unit, or give the species a conversionFactor in SBML"
                )
        if any(converted.values()) and (extent or scales != {1}):
            if (factor := units.ratio(self.model, extent, "item")) is None:
                raise units.NoScale("the model's extent has no unit that counts molecules")
            return factor
        if scales and not math.isclose(min(scales), max(scales)):
            raise units.NoScale(f"{where} mixes units of amount")
        return min(scales, default=1.0)

    def _size(self, species: str) -> str | None:
        element = self.species[species]
        compartment = self.model.getCompartment(element.getCompartment())
        if compartment is None:
            raise ValueError(f"{self.labels[species]} is in no known compartment")
        point = self.model.getLevel() < 3 and compartment.getSpatialDimensionsAsDouble() == 0
        amount = element.getHasOnlySubstanceUnits() or point  # Level 3 has no rule for points
        return None if amount or compartment.getId() == self.nominal else compartment.getId()

    def stored(self, target: str, value: Expr, where: Label) -> Expr:
        """Convert a value that SBML assigns to `target` into what we keep under that name."""
        if target not in self.labels:
            raise ValueError(f"{where}: its target {target!r} does not exist")
        amount = apply("mul", value, name(self.sizes[target])) if target in self.sizes else value
        return times(amount, self.scales.get(target, 1))

    def math(self, element: Any, where: Label, local: dict[str, str] | None = None) -> Expr:
        """Translate an element's mathematics. `local` renames a rate law's own parameters."""

        def lookup(word: str) -> Expr:
            if local and word in local:
                return name(local[word])
            if word not in self.labels:
                hint = self.places.time_hint(word)
                raise ValueError(f"it uses {word!r}, which the model does not define{hint}")
            if (word := self.target(word)) == self.nominal:
                return number(1)
            scale, size = self.scales.get(word, 1), self.sizes.get(word)
            amount = name(word) if scale == 1 else apply("div", name(word), number(scale))
            return apply("div", amount, name(size)) if size else amount

        translator = Translator(self.functions)
        with located(str(where)):
            expr = translator.translate(element.getMath(), lookup)
            if element.getElementName() != "eventAssignment":
                refuse_draws(expr)
        self.delays += [(where, delay) for delay in translator.delays]
        return expr

    @contextmanager
    def lines_added(self) -> Iterator[None]:
        """Add the line to an error that names an element, but comes from outside the loader."""
        try:
            yield
        except ValueError as error:
            message, labels = str(error), self.labels | self.event_labels
            subject = _SUBJECT.match(message)
            if subject is None or (label := labels.get(subject[1] or subject[2])) is None:
                raise
            rest = message[subject.end() :]
            raise ValueError(f"{replace(label, what=subject[0])}{rest}") from None

    def _labels(self, references: list[Any]) -> dict[str, Label]:
        model, labels = self.model, {}
        valued = *model.getListOfCompartments(), *model.getListOfParameters(), *references
        named = *valued, *model.getListOfSpecies(), *model.getListOfReactions()
        for key, element in self.by_id(named).items():
            kind = element.getElementName().replace("speciesReference", "the stoichiometry")
            labels[key] = self.places.label(f"{kind} {key!r}", element)
        return labels

    def _values(self, references: list[Any]) -> dict[str, Expr]:
        values = [(c, c.getSize()) for c in self.model.getListOfCompartments() if c.isSetSize()]
        values += [(p, p.getValue()) for p in self.model.getListOfParameters() if p.isSetValue()]
        values += [(r, r.getStoichiometry()) for r in references]
        initial = {e.getId(): number(x) for e, x in values if not math.isnan(x)}
        initial.pop(self.nominal, None)
        for key, s in self.species.items():
            if s.isSetInitialAmount():
                initial[key] = times(number(s.getInitialAmount()), self.scales[key])
            elif s.isSetInitialConcentration():
                amount = number(s.getInitialConcentration())
                if s.getCompartment() != self.nominal:
                    amount = apply("mul", amount, name(s.getCompartment()))
                initial[key] = times(amount, self.scales[key])
        return initial

    def _collect_formulas(self) -> None:
        self.rules: dict[str, Expr] = {}
        self.odes: dict[str, Expr] = {}
        """For a concentration, what its rate rule would do to the count at a fixed size."""
        assignments = (x for x in self.model.getListOfInitialAssignments() if x.isSetMath())
        for key, assignment in self.by_id(assignments, "the initial assignments' target").items():
            target = self.target(key)
            where = self.places.label(f"the initial assignment to {target!r}", assignment)
            self.initial[target] = self.stored(target, self.math(assignment, where), where)
            self.labels[target] = replace(self.labels[target], line=where.line)
        rules = (x for x in self.model.getListOfRules() if x.isSetMath())
        for key, rule in self.by_id(rules, "the rules' target").items():
            target, kind = self.target(key), "rate rule" if rule.isRate() else "rule"
            where = self.places.label(f"the {kind} for {target!r}", rule)
            value = self.stored(target, self.math(rule, where), where)
            if rule.isRate():
                self.odes[target] = value
            else:
                self.rules[target] = value
                self.labels[target] = replace(self.labels[target], line=where.line)
                self.initial.pop(target, None)

    def law(self, reaction: Any) -> Expr:
        """Translate a rate law. Each local parameter becomes a global one, reaction_parameter."""
        key, law, local = reaction.getId(), reaction.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            raise ValueError(f"{self.labels[key]} has no rate law; give it one, or remove it")
        for parameter in self.by_id(map(law.getParameter, range(law.getNumParameters()))).values():
            what = f"in reaction {key!r}, parameter {parameter.getId()!r}"
            label = self.places.label(what, parameter)
            renamed = self._new_name(f"{key}_{parameter.getId()}", label)
            local[parameter.getId()] = renamed
            if parameter.isSetValue():
                self.initial[renamed] = number(parameter.getValue())
        with located(str(self.labels[key])):
            factor = units.law_factor(self.model, reaction)
        return times(self.math(law, self.labels[key], local), factor)
