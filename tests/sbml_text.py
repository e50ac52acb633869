"""Write small SBML documents, with formulas in infix, and read off a model's rates."""

import libsbml
import pytest

import splitlib as sl
from splitlib.core.network.expression import TIME, evaluate


def rates(model, **state):
    values = {**model.parameters, **model.species, TIME.value: 0, **state}
    return {key: float(evaluate(r.propensity, values)) for key, r in model.reactions.items()}


def load_with(warning, source, **options):
    """Load a model that must give exactly one warning, which matches `warning`."""
    with pytest.warns(UserWarning, match=warning) as seen:
        model = sl.load(source, **options)
    assert len(seen) == 1
    return model


def advised(source, **options):
    """Return the options that a refusal ends with."""
    with pytest.raises(ValueError, match="To load it, pass ") as caught:
        sl.load(source, **options)
    return eval(f"dict({str(caught.value).rpartition('To load it, pass ')[2]})")


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1].strip()


def species(name, amount=None, **attributes):
    defaults = {
        "compartment": "c",
        "hasOnlySubstanceUnits": "true",
        "boundaryCondition": "false",
        "constant": "false",
    }
    if amount is not None:
        defaults["initialAmount"] = amount
    return tag("species", id=name, **defaults | attributes)


def parameter(name, value):
    return tag("parameter", id=name, value=value, constant="false")


def reaction(name, reactants, products, law, local="", reversible="false", fast="false"):
    def side(kind, names):
        one = {"stoichiometry": 1, "constant": "true"}
        references = (
            tag("speciesReference", **one | (x if isinstance(x, dict) else {"species": x}))
            for x in names
        )
        return tag(kind, "".join(references)) if names else ""

    law = (
        tag("kineticLaw", math(law) + (local and tag("listOfLocalParameters", local)))
        if law
        else ""
    )
    inside = side("listOfReactants", reactants) + side("listOfProducts", products) + law
    return tag("reaction", inside, id=name, reversible=reversible, fast=fast)


def event(name, trigger, delay="", **assignments):
    inside = tag("trigger", math(trigger), initialValue="false", persistent="true")
    inside += delay and tag("delay", math(delay))
    actions = "".join(tag("eventAssignment", math(x), variable=k) for k, x in assignments.items())
    return tag(
        "event",
        inside + tag("listOfEventAssignments", actions),
        id=name,
        useValuesFromTriggerTime="true",
    )


def tag(name, inside="", /, **attributes):
    return (
        f"<{name}" + "".join(f' {k}="{v}"' for k, v in attributes.items()) + f">{inside}</{name}>\n"
    )


def document(size=1, root="", model="", **lists):
    """Each keyword is a list's name and its content. The default is X decaying from 10."""
    lists = {
        "Compartments": tag("compartment", id="c", size=size, spatialDimensions=3, constant="true"),
        "Species": species("X", 10),
        "Parameters": parameter("k", 2),
        "Reactions": reaction("decay", "X", "", "k * X"),
        **lists,
    }
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" '
        f'level="3" version="1" {root}>\n'
        f'<model id="m" {model}>\n'
        + "".join(tag(f"listOf{key}", inside) for key, inside in lists.items())
        + "</model></sbml>\n"
    )
