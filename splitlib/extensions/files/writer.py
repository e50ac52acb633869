"""A model as SBML Level 3 Version 2, in molecule counts."""

import os
import re
from pathlib import Path
from typing import Any

import libsbml

from splitlib.core.checks import located
from splitlib.core.network import Event, Model, Reaction, check_model, formula
from splitlib.core.network.expression import COMPARISONS, TIME, Expr, apply, number
from splitlib.core.output import write_whole
from splitlib.extensions.files.limits import on_a_large_stack
from splitlib.extensions.files.net_rates.trials import Trials

_WORDS = {"add": "plus", "neg": "minus", "mul": "times", "div": "divide", "pow": "power"}
_WORDS |= {"le": "leq", "ge": "geq", "ne": "neq", "log": "ln", "log10": "log", "sqrt": "root"}
_WORDS |= {"ceil": "ceiling"} | {f"a{f}": f"arc{f}" for f in ("sin", "cos", "tan")}
_WORDS |= {f"a{f}h": f"arc{f}h" for f in ("sin", "cos", "tan")}
_IN_OTHER_TERMS = {
    "log2": "log(a) / log(2)",
    "trunc": "floor(a) if a >= 0 else ceil(a)",
    "whole": "a",
    "draw geometric": "floor(exponential(log(1 + 1 / a)))",
}
_LOGICAL = "and", "or", "not"


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a well-mixed model as SBML, which `load` reads back to give the same paths.

    A table becomes a piecewise. A rate that could turn negative is written as max(rate, 0), so
    that no reader takes it for a reversible reaction. A reaction or an event whose name is no
    free SBML id gets a similar id. What SBML cannot say, such as a drawn product, is refused.
    """
    if check_model(model).space is not None:
        raise ValueError("SBML cannot hold a spatial model; save the well-mixed one")
    write_whole(Path(path), on_a_large_stack(lambda: _Writer(model).text()).encode())


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model, self.trials = model, Trials(model, any_inputs=True)
        self.ids = {*model.species, *model.parameters, *model.rules}
        if odd := sorted(key for key in self.ids if not key.isascii()):
            raise ValueError(f"SBML cannot hold the name {odd[0]!r}, since its ids are ASCII")
        self.document = libsbml.SBMLDocument(3, 2)
        self.sbml = self.document.createModel()

    def text(self) -> str:
        model, sbml, cell = self.model, self.sbml, self.fresh("default_compartment")
        _set(sbml.createCompartment(), Id=cell, Size=1, SpatialDimensions=3, Constant=True)
        for s in (*model.species, *model.derived_species):
            species = _set(sbml.createSpecies(), Id=s, Compartment=cell, Constant=False)
            _set(species, HasOnlySubstanceUnits=True, BoundaryCondition=s in model.rules)
            species.setInitialAmount(float(model.species.get(s, 0)))
        for p, x in model.parameters.items():
            _set(sbml.createParameter(), Id=p, Value=x, Constant=p not in model.assigned)
        for key, expr in model._formulas.items():
            _set(sbml.createInitialAssignment(), Symbol=key, Math=self.math(expr, key))
        for key, expr in model.rules.items():
            if key not in model.derived_species:
                _set(sbml.createParameter(), Id=key, Constant=False)
            _set(sbml.createAssignmentRule(), Variable=key, Math=self.math(expr, key, rule=key))
        for key, reaction in model.reactions.items():
            self.add_reaction(key, reaction)
        for key, event in model.events.items():
            self.add_event(key, event)
        _set(sbml, Id=self.fresh(model.name), Name=model.name)
        _set(sbml, SubstanceUnits="item", ExtentUnits="item")
        return str(libsbml.writeSBMLToString(self.document))

    def add_reaction(self, key: str, reaction: Reaction) -> None:
        if reaction.drawn:
            raise ValueError(f"SBML cannot hold the drawn product of reaction {key!r}")
        made = _set(self.sbml.createReaction(), Id=self.fresh(key), Name=key, Reversible=False)
        sides = (reaction.reactants, made.createReactant), (reaction.products, made.createProduct)
        for side, create in sides:
            for s, n in side.items():
                _set(create(), Species=s, Stoichiometry=float(n), Constant=True)
        law = reaction.propensity
        for s in self.model.abbreviated(law).names():
            if self.sbml.getSpecies(s) and s not in (*reaction.reactants, *reaction.products):
                made.createModifier().setSpecies(s)
        law = apply("max", law, number(0)) if self.trials.dips(law) else law
        made.createKineticLaw().setMath(self.math(law, key))

    def add_event(self, key: str, event: Event) -> None:
        made = _set(self.sbml.createEvent(), Id=self.fresh(key), Name=key)
        made.setUseValuesFromTriggerTime(bool(event.values_at_trigger))
        trigger = _set(made.createTrigger(), Math=self.math(event.trigger, key, truth=True))
        _set(trigger, InitialValue=bool(event.initial_value), Persistent=bool(event.persistent))
        if event.priority is not None:
            made.createPriority().setMath(self.math(event.priority, key))
        for target, x in event.assignments.items():
            if target in event.conversions:
                x = event.conversions[target].substitute({target: x})
            if draws := x.of_kind("draw"):
                self.document.enablePackage(
                    libsbml.DistribExtension.getXmlnsL3V1V1(), "distrib", True
                )
                self.document.setPackageRequired("distrib", True)
            if len(set(draws)) < len(draws):
                raise ValueError(f"SBML cannot hold event {key!r}, which uses one draw twice")
            _set(made.createEventAssignment(), Variable=target, Math=self.math(x, key))

    def fresh(self, label: str) -> str:
        key = re.sub(r"\W|^(?=\d)|^$", "_", label, flags=re.ASCII)
        while key in self.ids:
            key += "_"
        self.ids.add(key)
        return key

    def math(self, expr: Expr, owner: str, rule: str = "", truth: bool = False) -> Any:
        with located(f"SBML cannot hold {owner!r}"):
            text = _mathml(self.model.abbreviated(expr, rule), truth)
        text = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{text}</math>'
        return libsbml.readMathMLFromStringWithNamespaces(text, self.document.getNamespaces())


def _set(element: Any, **attributes: Any) -> Any:
    for key, value in attributes.items():
        getattr(element, f"set{key}")(value)
    return element


def _mathml(expr: Expr, truth: bool = False) -> str:
    """Write a number, or a `truth` value. Many tools keep the two apart."""
    op, (word, args) = expr.op, expr.as_call()
    if truth != (op in (*COMPARISONS, *_LOGICAL)):
        return _mathml(formula("a != 0" if truth else "1 if a else 0", a=expr), truth)
    if op in _IN_OTHER_TERMS:
        return _mathml(formula(_IN_OTHER_TERMS[op], a=args[0]))
    if op == "gamma":
        raise ValueError("it has no gamma function")
    if op == "series":
        rows = zip(expr.value.times[1:], expr.value.values, strict=False)
        arms = [x for end, value in rows for x in (apply("lt", TIME, number(end)), number(value))]
        return _mathml(apply("if", *arms, number(expr.value.values[-1])))
    if op == "number":
        return f"<cn>{expr.value!r}</cn>"
    if op == "name":
        return _symbol("time") if expr == TIME else f"<ci>{expr.value}</ci>"
    if op == "if":
        pairs = zip(args[::2], args[1::2], strict=False)
        pieces = "".join(f"<piece>{_mathml(x)}{_mathml(test, True)}</piece>" for test, x in pairs)
        return f"<piecewise>{pieces}<otherwise>{_mathml(args[-1])}</otherwise></piecewise>"
    head = _symbol(f"distrib/{word}") if word != op else f"<{_WORDS.get(op, op)}/>"
    return f"<apply>{head}{''.join(_mathml(x, op in _LOGICAL) for x in args)}</apply>"


def _symbol(path: str) -> str:
    word = path.rpartition("/")[2]
    return f'<csymbol definitionURL="http://www.sbml.org/sbml/symbols/{path}">{word}</csymbol>'
