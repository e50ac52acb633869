"""What is worked out once, at time 0: the value of every name, and the stoichiometry."""

import math
from collections import ChainMap
from collections.abc import Collection, Mapping
from typing import Any

from splitlib.core.checks import located, nearly_whole, unknown
from splitlib.core.network import TIME, Event, Expr, Reaction, apply, evaluate, name, number
from splitlib.core.network.definition import in_order
from splitlib.extensions.files.places import Label
from splitlib.extensions.files.symbols import Symbols, behind, times


class Start:
    """Completes the `initial` values and the `rules` of some symbols, and evaluates them."""

    def __init__(self, symbols: Symbols, laws: dict[str, Expr], events: Collection[Event]) -> None:
        self.symbols, self.initial, self.rules = symbols, symbols.initial, symbols.rules
        self.assigned = {target for event in events for target in event.assignments}
        self.assigned |= set(symbols.odes)
        self.fixed: dict[str, str] = {}
        """For each name that `parameters=` must not override, the reason."""
        formulas = [*laws.values(), *self.rules.values(), *self.initial.values()]
        formulas += symbols.odes.values()
        for event in events:
            formulas += [event.trigger, *event.assignments.values(), *event.conversions.values()]
            if event.priority is not None:
                formulas.append(event.priority)
        formulas += [delay for _, delay in symbols.delays]
        used = {word for x in formulas for word in x.names()}
        self.rules |= {key: law for key, law in laws.items() if key in used}
        self._fill_in(used | self.assigned)

        with symbols.lines_added():
            self.values = self.evaluated({})
        self.written_out: dict[str, Expr] = {}
        for key, x in self.values.items():
            steady = key in self.initial and key not in self.assigned and key not in symbols.species
            if steady and not math.isfinite(x):
                self._fix(key, "not finite")  # a Model's rules may be, unlike its parameters
        for key, rule in in_order(self.rules).items():
            with located(str(symbols.labels[key])):
                self.written_out[key] = rule.substitute(self.written_out)

    def evaluated(self, given: Mapping[str, float]) -> dict[str, float]:
        """Return the first value of every name, if some are `given` other values."""
        values = {TIME.value: 0.0}
        for key, x in in_order(self.initial | self.rules).items():
            values[key] = given.get(key, float(evaluate(x, values)))
        return values

    def _fill_in(self, needed: set[str]) -> None:
        """Give species and compartments their defaults. A parameter has none."""
        symbols = self.symbols
        unset = [key for key in symbols.labels if key not in self.initial and key not in self.rules]
        species = [key for key in unset if key in symbols.species]
        missing = [key for key in unset if key in needed and key not in symbols.species]
        compartments = [key for key in missing if symbols.model.getCompartment(key) is not None]
        if parameters := [key for key in missing if key not in compartments]:
            raise ValueError(self._without_values(parameters))
        self.initial |= dict.fromkeys(compartments, number(1))
        idle = [s for s in species if symbols.species[s].getBoundaryCondition() and s not in needed]
        self.initial |= {s: number(0) for s in species if s not in idle}
        self.unsized = compartments
        """The compartments that matter and have no size, so that it is 1."""
        self.unset = [s for s in species if s in needed or s in symbols.reacting]
        """The species that matter and have no value, so that it is 0."""

    def _without_values(self, keys: list[str]) -> str:
        places, labels = self.symbols.places, [self.symbols.labels[key] for key in keys]
        if len(keys) == 1:
            message = f"{labels[0]} has no initial value"
        else:
            labels.sort(key=lambda label: label.line)
            message = f"{', '.join(label.inline for label in labels)} have no initial value"
        hints = [hint for hint in map(places.time_hint, keys) if hint]
        if len(hints) < len(keys):
            message += f". {places.how_to_give_a_value}"
        return message + "".join(hints)

    def _fix(self, key: str, reason: str) -> None:
        """Let nothing override an initial value. A parameter becomes a constant rule."""
        self.fixed[key] = reason
        if key not in self.symbols.species:
            del self.initial[key]
            self.rules[key] = self.written_out[key] = number(self.values[key])

    def constant(self, expr: Expr, what: str, owner: Label) -> float:
        """Evaluate a stoichiometry or a delay, and fix the parameters behind it."""
        if unset := [key for key in expr.names() if key not in self.values]:
            raise ValueError(f"{owner}: its {what} uses {unset[0]!r}, which has no value")
        for key in expr.substitute(self.written_out).names():
            species = self.symbols.species.get(key)
            if key == TIME.value or key in self.assigned or (species and not species.getConstant()):
                raise ValueError(
                    f"{owner}: a {what} that varies with {key.strip('()')!r} is not supported"
                )
        role = f"the {what} of {owner.inline}"
        for key in behind(expr.names(), ChainMap(self.initial, self.written_out)):
            if key in self.initial:
                self._fix(key, role if expr == name(key) else f"part of {role}")
        return float(evaluate(expr, self.values))


def in_molecules(reaction: Any, law: Expr, start: Start) -> Reaction:
    """Return a reaction with whole stoichiometries, and its rate in firings."""
    symbols, model = start.symbols, start.symbols.model
    where = symbols.labels[reaction.getId()]
    amounts: tuple[dict[str, float], ...] = {}, {}
    converted: dict[str, bool] = {}
    sides = reaction.getListOfReactants(), reaction.getListOfProducts()
    for side, references in zip(amounts, sides, strict=True):
        for reference in references:
            key = reference.getSpecies()
            if (species := symbols.species.get(key)) is None:
                raise ValueError(f"{where}: " + unknown("species", key, symbols.species))
            if key not in symbols.reacting:
                continue
            if key in symbols.rules or key in symbols.odes:
                raise ValueError(
                    f"{where} changes {key!r}, which a rule also sets; make it a boundary species"
                )
            amount = number(reference.getStoichiometry() / (reference.getDenominator() or math.nan))
            if reference.isSetStoichiometryMath():
                amount = symbols.math(reference.getStoichiometryMath(), where)
            elif reference.getId() in start.values:
                amount = name(reference.getId())
            if factor := species.getConversionFactor() or model.getConversionFactor():
                amount = apply("mul", amount, name(factor))
            converted[key] = bool(factor)
            side[key] = side.get(key, 0) + start.constant(amount, "stoichiometry", where)
    extent = symbols.extent_scale(reaction, converted)
    whole: tuple[dict[str, int], ...] = {}, {}
    for i, side in enumerate(amounts):
        for key, n in side.items():
            if math.isnan(n):
                raise ValueError(f"{where}: the stoichiometry of {key!r} is not set")
            n *= symbols.scales[key] / extent
            if not nearly_whole(n) or 0 < abs(n) < 0.5:
                raise ValueError(
                    f"{where}: the stoichiometry of {key!r} is {n:.16g}, and a fractional one is "
                    "not supported, since molecules are whole"
                )
            if n:  # a negative amount belongs on the other side
                target = whole[i if n > 0 else 1 - i]
                target[key] = target.get(key, 0) + abs(round(n))
    return Reaction(whole[0], whole[1], times(law, extent))
