"""How many molecules a unit of amount is."""

import math
from collections.abc import Iterable
from typing import Any

import libsbml

from splitlib.core.checks import MAX_COUNT, BadArgument, nearly_whole, positive

AVOGADRO = 6.02214076e23
_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": AVOGADRO, "avogadro": 6.02214179e23}


def check_option(molecules_per_unit: object) -> None:
    if isinstance(molecules_per_unit, str) and molecules_per_unit != "declared":
        raise BadArgument(
            "molecules_per_unit", f" must be a number or 'declared', not {molecules_per_unit!r}"
        )
    if molecules_per_unit not in (None, "declared"):
        positive(molecules_per_unit, "molecules_per_unit")


def molecules(model: Any, unit: str) -> float | None:
    """Return the molecules in the unit with this id, or None if it counts no molecules."""
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return _MOLECULES.get("mole" if unit == "substance" and model.getLevel() < 3 else unit)
    total = 1.0
    for part in definition.getListOfUnits():
        kind = _MOLECULES.get(libsbml.UnitKind_toString(part.getKind()))
        if kind is None or abs(part.getScale()) > 100 or abs(part.getExponentAsDouble()) > 1:
            return None
        total *= (
            part.getMultiplier() * 10.0 ** part.getScale() * kind
        ) ** part.getExponentAsDouble()
    return total if 0 < total < math.inf else None


def substance_unit(model: Any, species: Any) -> str:
    return species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"


def is_stated(model: Any, unit: str) -> bool:
    """Whether the file names the unit. Level 2's default of the mole is often not meant."""
    return unit != "substance" or model.getUnitDefinition(unit) is not None


def advice(amounts: Iterable[float], declared: set[float | None]) -> str:
    """Say which `molecules_per_unit` would make sense of the amounts."""
    amounts, options = list(amounts), []
    factor = max(filter(None, declared), default=1) if None not in declared else 1
    if factor != 1 and max(amounts, default=0) * factor <= MAX_COUNT:
        options.append(
            f"molecules_per_unit='declared' for the file's units ({factor:.9g} molecules each)"
        )
    power = next((p for p in range(10) if all(nearly_whole(x * 10**p) for x in amounts)), None)
    if power:
        options.append(f"molecules_per_unit={10**power} to make the amounts whole")
    elif not options:
        options.append("molecules_per_unit= with the number of molecules that one unit stands for")
    rounding = "" if power == 0 else ", and round them"
    options.append(f"molecules_per_unit=1 to take the amounts as counts{rounding}")
    return "Pass " + ", or ".join(options)
