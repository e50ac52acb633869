"""A model as SBML Level 3 Version 2, in molecule counts."""

import gzip
import os
import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

from splitlib.core.checks import located
from splitlib.core.network import Event, Expr, Model, Reaction, apply, check_model, number
from splitlib.core.network.forms import vanishes
from splitlib.core.output import write_whole
from splitlib.extensions.files import Options, read
from splitlib.extensions.files.comparison import differences, is_possible
from splitlib.extensions.files.mathml_text import in_sbml_terms, mathml
from splitlib.extensions.files.net_rates.trials import Trials
from splitlib.extensions.files.text import is_gzipped

_CORE = "http://www.sbml.org/sbml/level3/version2/core"
_DISTRIB = "http://www.sbml.org/sbml/level3/version1/distrib/version1"


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a well-mixed model as SBML, which `load` reads back to give the same paths.

    A table becomes a piecewise. A rate that could turn negative is written as max(rate, 0), and
    one that could make a count negative gets a condition. A reaction or an event whose name is no
    free SBML id gets a similar id. What SBML cannot say, such as a drawn product, is refused, and
    so is a file that would not read back as the same model.
    """
    if check_model(model).space is not None:
        raise ValueError("SBML cannot hold a spatial model; save the well-mixed one")
    text = _Writer(model).text()
    with located("SBML cannot hold the model, since it would not load"):
        back = read(text, Options(distinct_reactants=False, by_sign=True)).model
    if part := next(differences(model, back), None):
        raise ValueError(f"SBML cannot hold the model: {part} would not read back the same")
    file, data = Path(path), text.encode()
    write_whole(file, gzip.compress(data) if is_gzipped(file) else data)


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.trials = model, Trials.of_each_kind(model)
        self.ids = {*model.species, *model.parameters, *model.rules}
        if odd := sorted(key for key in self.ids if not key.isascii()):
            raise ValueError(f"SBML cannot hold the name {odd[0]!r}, since its ids are ASCII")
        self.cell = self.fresh("default_compartment")
        self.packages: dict[str, object] = {}

    def text(self) -> str:
        model = self.model
        cell = _tag("compartment", id=self.cell, size=1, spatialDimensions=3, constant=True)
        values = [
            _tag("parameter", id=p, value=x, constant=p not in model.assigned)
            for p, x in model.parameters.items()
        ]
        named = [key for key in model.rules if key not in model.derived_species]
        values += [_tag("parameter", id=key, constant=False) for key in named]
        # A tool lets its user change a value, but not one that has an initial assignment.
        formulas = [
            _tag("initialAssignment", self.math(model._formulas[key], key), symbol=key)
            for key in model.sources()
        ]
        rules = [
            _tag("assignmentRule", self.math(x, key, rule=key), variable=key)
            for key, x in model.rules.items()
        ]
        rules += [
            _tag("rateRule", self.math(x, key), variable=key) for key, x in model.odes.items()
        ]
        lists = _lists(
            Compartments=[cell],
            Species=[self.species(s) for s in (*model.species, *model.derived_species)],
            Parameters=values,
            InitialAssignments=formulas,
            Rules=rules,
            Reactions=[self.reaction(key, x) for key, x in model.reactions.items()],
            Events=[self.event(key, x) for key, x in model.events.items()],
        )
        units = {"substanceUnits": "item", "extentUnits": "item"}
        body = _tag("model", *lists, id=self.fresh(model.name), name=model.name, **units)
        root = _tag("sbml", body, xmlns=_CORE, level=3, version=2, **self.packages)
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'

    def species(self, key: str) -> str:
        return _tag(
            "species",
            id=key,
            compartment=self.cell,
            initialAmount=self.model.species.get(key, 0),
            hasOnlySubstanceUnits=True,
            boundaryCondition=key in self.model.rules or key in self.model.odes,
            constant=False,
        )

    def reaction(self, key: str, reaction: Reaction) -> str:
        if reaction.drawn:
            raise ValueError(
                f"SBML cannot hold the drawn product of reaction {key!r}, {reaction.equation}"
            )
        model, law = self.model, reaction.propensity
        for s in reaction.change.keys() & model.odes:
            raise ValueError(
                f"SBML cannot hold {s!r}, which both an ODE and reaction {key!r} change"
            )
        reactants, products = (
            [_tag("speciesReference", species=s, stoichiometry=n, constant=True) for s, n in side]
            for side in (reaction.reactants.items(), reaction.products.items())
        )
        others = {*model.species, *model.derived_species}
        others -= {*reaction.reactants, *reaction.products}
        modifiers = [s for s in model.abbreviated(law).names() if s in others]
        unguarded = [
            s
            for s, by in reaction.change.items()
            if not all(vanishes(law.substitute({s: number(n)})) for n in range(-by))
        ]
        if any(trials.dips(law) for trials in self.trials):
            law = apply("max", law, number(0))
        if unguarded:
            law = apply("if", is_possible(reaction, unguarded), law, number(0))
        lists = _lists(
            Reactants=reactants,
            Products=products,
            Modifiers=[_tag("modifierSpeciesReference", species=s) for s in modifiers],
        )
        rate = _tag("kineticLaw", self.math(law, key))
        return _tag("reaction", *lists, rate, id=self.fresh(key), name=key, reversible=False)

    def event(self, key: str, event: Event) -> str:
        others = {s for k, x in self.model.events.items() if k != key for s in x.assignments}
        sizes = {s for target, x in event.conversions.items() for s in x.names() if s != target}
        if event.values_at_trigger and sizes & others:
            raise ValueError(
                f"SBML cannot hold event {key!r} in counts, since another event may change "
                f"{min(sizes & others)!r} before it fires"
            )
        with located(f"SBML cannot hold {key!r}"):
            values = event.stored
            draws = [draw for x in values.values() for draw in in_sbml_terms(x).of_kind("draw")]
        if len(set(draws)) < len(draws):
            raise ValueError(
                f"SBML cannot hold event {key!r}, which would use one draw twice. Use a named "
                "draw only once, and round with floor() or ceil(), not trunc(), whole() or %"
            )
        if draws:
            self.packages = {"xmlns:distrib": _DISTRIB, "distrib:required": True}
        flags = {"initialValue": bool(event.initial_value), "persistent": bool(event.persistent)}
        parts = [_tag("trigger", self.math(event.trigger, key, truth=True), **flags)]
        if event.priority is not None:
            parts.append(_tag("priority", self.math(event.priority, key)))
        parts += _lists(
            EventAssignments=[
                _tag("eventAssignment", self.math(x, key), variable=s) for s, x in values.items()
            ]
        )
        early = bool(event.values_at_trigger)
        return _tag("event", *parts, id=self.fresh(key), name=key, useValuesFromTriggerTime=early)

    def fresh(self, label: str) -> str:
        key = re.sub(r"\W|^(?=\d)|^$", "_", label, flags=re.ASCII)
        while key in self.ids:
            key += "_"
        self.ids.add(key)
        return key

    def math(self, expr: Expr, owner: str, rule: str = "", truth: bool = False) -> str:
        with located(f"SBML cannot hold {owner!r}"):
            text = mathml(in_sbml_terms(self.model.abbreviated(expr, rule)), truth)
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{text}</math>'


def _tag(tag: str, /, *children: str, **attributes: object) -> str:
    texts = {k: str(x).lower() if isinstance(x, bool) else str(x) for k, x in attributes.items()}
    opening = " ".join([tag, *(f"{key}={quoteattr(text)}" for key, text in texts.items())])
    inside = "".join(f"\n{child}" for child in children).replace("\n", "\n  ")
    return f"<{opening}>{inside}\n</{tag}>" if children else f"<{opening}/>"


def _lists(**members: list[str]) -> list[str]:
    return [_tag(f"listOf{kind}", *tags) for kind, tags in members.items() if tags]
