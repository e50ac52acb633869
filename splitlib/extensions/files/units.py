"""How many molecules a unit of amount is."""

import math
import sys
from collections import Counter
from collections.abc import Collection
from itertools import count, takewhile
from typing import Any

import libsbml

AVOGADRO = 6.02214076e23
COARSE = 0.01
"""Rounding that changes an amount by a larger share is reported, and is never advised."""
ROOMY = 1e14
"""The largest count that is advised, which leaves it room to grow."""
POPULATION = 1e5
"""An amount this large is likely a count, since a concentration would be given in a larger unit."""
DEFAULT_COMPARTMENT = "default_compartment"

_COUNTED = "item", "dimensionless", "molecule", "cell"
_KNOWN: dict[str, tuple[float, dict[str, int]]] = {
    **dict.fromkeys(_COUNTED, (1.0, {"amount": 1})),
    "mole": (AVOGADRO, {"amount": 1}),
    "avogadro": (6.02214179e23, {"amount": 1}),
    "litre": (1e-3, {"metre": 3}),
}
"""Sizes and dimensions. Antimony also takes a word such as molecule, and leaves it undefined."""
_LEVEL_2_DEFAULTS = {"substance": "mole", "time": "second", "volume": "litre"}


class NoScale(Exception):
    """The amounts cannot be counted until `molecules_per_unit` is given another value."""


def _measure(model: Any, unit: str) -> tuple[float, dict[str, float]]:
    """Return the size of the unit with this id, and the power of each of its dimensions."""
    definition = model.getUnitDefinition(unit)
    parts = [
        (
            libsbml.UnitKind_toString(x.getKind()),
            x.getMultiplier() * float(f"1e{x.getScale()}"),
            x.getExponentAsDouble(),
        )
        for x in (definition.getListOfUnits() if definition else ())
    ]
    defaults = _LEVEL_2_DEFAULTS if model.getLevel() < 3 else {}
    total, powers = 1.0, Counter[str]()
    for kind, factor, exponent in parts or [(defaults.get(unit, unit), 1.0, 1)]:
        size, dimensions = _KNOWN.get(kind, (1.0, {kind: 1}))
        try:
            total *= math.pow(factor * size, exponent)
        except (OverflowError, ValueError):
            total = math.nan
        if kind not in ("dimensionless", "avogadro"):
            powers.update({key: n * exponent for key, n in dimensions.items()})
    return total, {key: n for key, n in powers.items() if n} or {"amount": 1}


def ratio(model: Any, unit: str, other: str) -> float | None:
    """Return how many of the `other` a unit is, or None if they measure different things."""
    (size, kind), (base, base_kind) = _measure(model, unit), _measure(model, other)
    if kind != base_kind or not (0 < size < math.inf and 0 < base < math.inf):
        return None
    return 1.0 if math.isclose(size, base) else size / base


def substance_unit(model: Any, species: Any) -> str:
    unit = species.getSubstanceUnits() or model.getSubstanceUnits() or model.getExtentUnits()
    if species.getCompartment() == DEFAULT_COMPARTMENT:
        # Antimony takes the unit of X = 10 item for a concentration's, and multiplies it by litres.
        unit = unit.removesuffix("_litre")
    return unit or "substance"


def molecules(model: Any, species: Any) -> float | None:
    """Return the molecules in a unit of a species' amount, or None if it counts no molecules.

    Early Level 2 lets a concentration be per another unit of size than its compartment's.
    """
    factor = ratio(model, substance_unit(model, species), "item")
    if factor and species.isSetSpatialSizeUnits() and species.isSetInitialConcentration():
        own = model.getCompartment(species.getCompartment()).getUnits() or "volume"
        return factor * (ratio(model, own, species.getSpatialSizeUnits()) or 1)
    return factor


def is_stated(model: Any, species: Any) -> bool:
    """Whether the file names the unit. Level 2's default of the mole is often not meant."""
    unit = substance_unit(model, species)
    return unit != "substance" or model.getUnitDefinition(unit) is not None


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def law_factor(model: Any, reaction: Any) -> float:
    """Return what converts a rate law with units of its own to those of its species and time."""
    law, per_unit = reaction.getKineticLaw(), 1.0
    if (unit := law.getSubstanceUnits()) not in ("", "substance"):
        species = [s for x in references(reaction) if (s := model.getSpecies(x.getSpecies()))]
        sizes = {molecules(model, s) if is_stated(model, s) else None for s in species}
        own = ratio(model, unit, "item")
        if any(substance_unit(model, s) != unit for s in species):
            per_unit = own / size if own and (size := sizes.pop()) and not sizes else math.nan
    factor = per_unit / (ratio(model, law.getTimeUnits() or "time", "time") or math.nan)
    if math.isnan(factor):
        raise ValueError(
            "the units of its rate law cannot be converted to those of its species and of time; "
            "write the law in those, and remove its substanceUnits and timeUnits"
        )
    return 1.0 if math.isclose(factor, 1) else factor


def is_coarse(amount: float) -> bool:
    return abs(amount - round(amount)) > COARSE * amount


def finest(amounts: Collection[float], most: float = ROOMY) -> float:
    """Return the largest power of ten at which no amount is above `most` molecules."""
    power = math.floor(math.log10(most) - math.log10(max(amounts, default=1)))
    return float(f"1e{min(power, sys.float_info.max_10_exp)}")


def advised(amounts: Collection[float]) -> float:
    """Return the least power of ten at which rounding keeps those `amounts` that any would keep."""
    most = finest(amounts)
    kept = [x for x in amounts if x * most >= 0.5]
    powers = takewhile(lambda n: n < most, (float(f"1e{p}") for p in count()))
    return next((n for n in powers if not any(is_coarse(x * n) for x in kept)), most)
