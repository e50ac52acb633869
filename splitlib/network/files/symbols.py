"""What each identifier of an SBML model means, in molecule counts."""

import math
from typing import Any

from splitlib.network.expression import Expr, apply, name, number
from splitlib.network.files import units
from splitlib.network.files.mathml import Translator
from splitlib.network.model import located


def times(expr: Expr, factor: float) -> Expr:
    return expr if factor == 1 else apply("mul", number(factor), expr)


class Symbols:
    """Sorts the identifiers into `initial` values and `rules`, and translates mathematics.

    A species' name stands for its count. Where SBML means its amount or concentration, the
    translation divides by the molecules per unit and by the compartment's size.
    """

    def __init__(self, model: Any, molecules_per_unit: float | str | None) -> None:
        self.model, self.option = model, molecules_per_unit
        self.delays: list[tuple[str, Expr]] = []
        self.where = ""
        functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._translate = Translator(functions, lambda x: self.delays.append((self.where, x)))
        self.species = {s.getId(): s for s in model.getListOfSpecies()}
        self.reactions = {r.getId(): r for r in model.getListOfReactions()}
        self.references = [
            reference
            for r in model.getListOfReactions()
            for reference in (*r.getListOfReactants(), *r.getListOfProducts())
            if reference.isSetId() and model.getLevel() > 2
        ]
        self.initial: dict[str, Expr] = {}
        self.rules: dict[str, Expr] = {}
        # Antimony puts species in a compartment of size 1 that the user never wrote.
        default = model.getCompartment("default_compartment")
        unit = default and default.getConstant() and default.getSize() == 1
        self.nominal = (
            default.getId() if unit and not model.getInitialAssignment(default.getId()) else None
        )
        self._collect_values()
        self._collect_formulas()

    def scale(self, unit: str, what: str) -> float:
        """Return the molecules in one unit of amount."""
        if self.option != "declared":
            return float(self.option or 1)
        if (factor := units.molecules(self.model, unit)) is None:
            raise ValueError(
                f"{what} has no unit that counts molecules; give molecules_per_unit a number"
            )
        return factor

    def species_scale(self, species: str) -> float:
        return self.scale(
            units.substance_unit(self.model, self.species[species]), f"species {species!r}"
        )

    def _size(self, species: str) -> Expr | None:
        """Return the size that a species' amount is divided by in mathematics, if any."""
        element = self.species[species]
        compartment = self.model.getCompartment(element.getCompartment())
        if compartment is None:
            raise ValueError(f"species {species!r} is in no known compartment")
        point = self.model.getLevel() < 3 and compartment.getSpatialDimensionsAsDouble() == 0
        amount = element.getHasOnlySubstanceUnits() or point  # Level 3 has no rule for points
        return None if amount or compartment.getId() == self.nominal else name(compartment.getId())

    def stored(self, target: str, value: Expr) -> Expr:
        """Convert a value that SBML assigns to `target` into what we keep under that name."""
        if target not in self.ids:
            raise ValueError(f"its target {target!r} does not exist")
        if target not in self.species:
            return value
        size = self._size(target)
        return times(apply("mul", value, size) if size else value, self.species_scale(target))

    def math(self, element: Any, where: str, local: dict[str, str] | None = None) -> Expr:
        """Translate an element's mathematics. `local` renames a rate law's own parameters."""

        def lookup(word: str) -> Expr:
            if local and word in local:
                return name(local[word])
            if word not in self.ids:
                raise ValueError(f"it uses {word!r}, which the model does not define")
            if word not in self.species:
                return number(1) if word == self.nominal else name(word)
            scale, size = self.species_scale(word), self._size(word)
            amount = name(word) if scale == 1 else apply("div", name(word), number(scale))
            return apply("div", amount, size) if size else amount

        self.where = where
        with located(where):
            return self._translate(element.getMath(), lookup)

    def _collect_values(self) -> None:
        model = self.model
        values = [
            *(
                (c, c.getSize() if c.isSetSize() else math.nan)
                for c in model.getListOfCompartments()
            ),
            *(
                (p, p.getValue() if p.isSetValue() else math.nan)
                for p in model.getListOfParameters()
            ),
            *((r, r.getStoichiometry()) for r in self.references),
        ]
        self.ids: set[str] = set()
        for element in (
            *(e for e, _ in values),
            *model.getListOfSpecies(),
            *model.getListOfReactions(),
        ):
            if element.getId() in self.ids:
                raise ValueError(
                    f"line {element.getLine()}: the id {element.getId()!r} is used twice"
                )
            self.ids.add(element.getId())
        self.initial = {e.getId(): number(x) for e, x in values if not math.isnan(x)}
        self.initial.pop(self.nominal or "", None)
        for key, s in self.species.items():
            if s.isSetInitialAmount():
                self.initial[key] = times(number(s.getInitialAmount()), self.species_scale(key))
            elif s.isSetInitialConcentration():
                amount = number(s.getInitialConcentration())
                if s.getCompartment() != self.nominal:
                    amount = apply("mul", amount, name(s.getCompartment()))
                self.initial[key] = times(amount, self.species_scale(key))

    def _collect_formulas(self) -> None:
        for assignment in self.model.getListOfInitialAssignments():
            if assignment.isSetMath():
                target = assignment.getSymbol()
                value = self.math(assignment, f"the initial assignment to {target!r}")
                with located("an initial assignment"):
                    self.initial[target] = self.stored(target, value)
        for rule in self.model.getListOfRules():
            target = rule.getVariable()
            if rule.isAlgebraic():
                label = rule.getIdAttribute() or rule.getMetaId() or rule.getFormula()
                raise ValueError(
                    f"algebraic rule {label!r} (line {rule.getLine()}) is not supported: "
                    "it would need an equation solver"
                )
            if rule.isRate():
                raise ValueError(
                    f"the rate rule for {target!r} is not supported: "
                    "it changes the state continuously"
                )
            if target in self.rules:
                raise ValueError(f"there are two rules for {target!r}")
            if rule.isSetMath():
                value = self.math(rule, f"the rule for {target!r}")
                with located("a rule"):
                    self.rules[target] = self.stored(target, value)
                self.initial.pop(target, None)

    def law(self, reaction: Any) -> Expr:
        """Translate a rate law. Each local parameter becomes a global one, reaction_parameter."""
        key, law, local = reaction.getId(), reaction.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            raise ValueError(f"reaction {key!r} has no rate law")
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            renamed = f"{key}_{parameter.getId()}"
            while renamed in self.ids:
                renamed += "_"
            self.ids.add(renamed)
            local[parameter.getId()] = renamed
            if parameter.isSetValue():
                self.initial[renamed] = number(parameter.getValue())
        return self.math(law, f"reaction {key!r}", local)
