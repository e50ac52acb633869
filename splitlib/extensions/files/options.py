"""The options of `load`, checked, and written so that they can be pasted."""

from collections.abc import Iterable
from dataclasses import dataclass

from splitlib.core.checks import BadArgument, positive
from splitlib.core.methods import name_list


@dataclass
class Options:
    molecules_per_unit: float | str | None = None
    irreversible: Iterable[str] = ()
    reversible: Iterable[str] = ()
    distinct_reactants: bool | None = None
    by_sign: bool = False

    def __post_init__(self) -> None:
        unit = self.molecules_per_unit
        if isinstance(unit, str) and unit != "declared":
            complaint = f" must be a number or 'declared', not {unit!r}"
            raise BadArgument("molecules_per_unit", complaint)
        if unit not in (None, "declared"):
            self.molecules_per_unit = positive(unit, "molecules_per_unit")
        for key in "distinct_reactants", "by_sign":
            if getattr(self, key) not in (None, True, False):
                raise TypeError(f"{key} must be True or False, not {getattr(self, key)!r}")
        self.irreversible = list(name_list(self.irreversible, "irreversible"))
        self.reversible = list(name_list(self.reversible, "reversible"))

    def __str__(self) -> str:
        """Write those that are not at their defaults, as Python."""
        defaults = vars(Options())
        given = {key: x for key, x in vars(self).items() if x != defaults[key]}
        return ", ".join(f"{key}={x!r}".removesuffix(".0") for key, x in given.items())
