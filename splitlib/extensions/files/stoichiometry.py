"""The whole numbers of molecules that a reaction of an SBML model takes and gives."""

import math
from typing import Any

from splitlib.core.checks import nearly_whole, unknown
from splitlib.core.network.expression import apply, name, number
from splitlib.extensions.files.start import Start


def sides(reaction: Any, start: Start) -> tuple[dict[str, int], dict[str, int], float]:
    """Return the reactants, the products, and the firings in one unit of extent."""
    symbols, model = start.symbols, start.symbols.model
    where = symbols.labels[reaction.getId()]
    amounts: tuple[dict[str, float], ...] = {}, {}
    converted = False
    for side, references in zip(
        amounts, (reaction.getListOfReactants(), reaction.getListOfProducts()), strict=True
    ):
        for reference in references:
            key = reference.getSpecies()
            if (species := symbols.species.get(key)) is None:
                raise ValueError(f"{where}: " + unknown("species", key, symbols.species))
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if key in symbols.rules:
                raise ValueError(
                    f"{where} changes {key!r}, which a rule also sets; make it a boundary species"
                )
            amount = number(reference.getStoichiometry() / (reference.getDenominator() or math.nan))
            if reference.isSetStoichiometryMath():
                amount = symbols.math(reference.getStoichiometryMath(), where)
            elif reference.getId() in start.values:
                amount = name(reference.getId())
            if factor := species.getConversionFactor() or model.getConversionFactor():
                amount, converted = apply("mul", amount, name(factor)), True
            side[key] = side.get(key, 0) + start.constant(amount, "stoichiometry", where)
    scales = {s: symbols.species_scale(s) for side in amounts for s in side}
    extent = min(scales.values(), default=1.0)
    if converted:
        extent = symbols.scale(model.getExtentUnits(), f"{where}: the model's extent")
    elif len(set(scales.values())) > 1:
        raise ValueError(f"{where} mixes units of amount; give molecules_per_unit a number")
    whole: tuple[dict[str, int], ...] = {}, {}
    for i, side in enumerate(amounts):
        for key, n in side.items():
            if math.isnan(n):
                raise ValueError(f"{where}: the stoichiometry of {key!r} is not set")
            if not nearly_whole(n := n * scales[key] / extent):
                raise ValueError(
                    f"{where}: the stoichiometry of {key!r} is {n:.16g}, and a fractional one is "
                    "not supported, since molecules are whole"
                )
            if n:  # a negative amount belongs on the other side
                target = whole[i if n > 0 else 1 - i]
                target[key] = target.get(key, 0) + abs(round(n))
    return whole[0], whole[1], extent
