"""A reaction network: species, parameters and reactions."""

import copy
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

from splitlib._checks import real, unknown, whole
from splitlib.network.expression import Expr, number
from splitlib.network.parser import NAME, parse, parse_equation


@contextmanager
def located(where: str) -> Iterator[None]:
    """Prefix the message of a ValueError or TypeError with the element it concerns."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{where}: {error}") from None


@dataclass(frozen=True)
class Reaction:
    """One reaction channel."""

    reactants: Mapping[str, int]
    products: Mapping[str, int]
    propensity: Expr

    @property
    def change(self) -> dict[str, int]:
        """The net change of each species that a firing changes."""
        involved = {**self.reactants, **self.products}
        net = {s: self.products.get(s, 0) - self.reactants.get(s, 0) for s in involved}
        return {s: by for s, by in net.items() if by}

    @property
    def equation(self) -> str:
        sides = (
            " + ".join(s if n == 1 else f"{n} {s}" for s, n in side.items())
            for side in (self.reactants, self.products)
        )
        return " -> ".join(sides).strip()


class Model:
    """A stochastic reaction network. It does not change once built.

    Parameters
    ----------
    species
        The initial count of each species.
    parameters
        The value of each parameter.
    reactions
        For each name, an equation such as ``"2 X + Y -> Z"`` and a propensity such as
        ``"k * X * (X - 1) * Y"``. The propensity is the whole expression, in molecule counts:
        no mass-action factor is added.
    name
        A title for plots and reports.
    """

    def __init__(
        self,
        species: Mapping[str, int],
        parameters: Mapping[str, float] | None = None,
        reactions: Mapping[str, tuple[str, str | float | Expr] | Reaction] | None = None,
        *,
        name: str = "model",
    ) -> None:
        self.name = str(name)
        species = _mapping(species, "species")
        parameters = _mapping(parameters, "parameters")
        self._kinds = _declare({"species": species, "parameter": parameters})
        if not species:
            raise ValueError("species is empty: a model needs at least one")
        self._species = {s: whole(n, f"the initial count of {s!r}") for s, n in species.items()}
        self._parameters = {p: real(v, f"parameter {p!r}") for p, v in parameters.items()}
        self._reactions = {}
        for label, reaction in _mapping(reactions, "reactions").items():
            with located(f"reaction {label!r}"):
                self._reactions[label] = self._reaction(reaction)
        self.compiled: dict[str, Any] = {}
        """The engine's tables, shared by all copies that differ only in parameter values."""

    @property
    def species(self) -> Mapping[str, int]:
        return MappingProxyType(self._species)

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._parameters)

    @property
    def reactions(self) -> Mapping[str, Reaction]:
        return MappingProxyType(self._reactions)

    def with_parameters(self, parameters: Mapping[str, float] | None) -> Self:
        """Return a copy with some parameters changed. It needs no new compilation."""
        changed = copy.copy(self)
        changed._parameters = dict(self._parameters)
        for p, value in _mapping(parameters, "parameters").items():
            if p not in self._parameters:
                raise ValueError(unknown("parameter", p, self._parameters))
            changed._parameters[p] = real(value, f"parameter {p!r}")
        return changed

    def expression(self, source: str | float | Expr) -> Expr:
        """Parse an expression over this model's names."""
        if isinstance(source, str):
            source = parse(source, self._kinds)
        elif not isinstance(source, Expr):
            source = number(real(source, "an expression that is not a string"))
        for used in source.names():
            if used not in self._kinds:
                raise ValueError(unknown("name", used, self._kinds))
        return source

    def _reaction(self, source: Any) -> Reaction:
        if isinstance(source, Reaction):
            reactants, products, propensity = source.reactants, source.products, source.propensity
        elif isinstance(source, tuple | list) and len(source) == 2 and isinstance(source[0], str):
            (reactants, products), propensity = parse_equation(source[0]), source[1]
        else:
            raise TypeError(f"expected a pair such as ('X ->', 'mu * X'), not {source!r}")
        for s in (*reactants, *products):
            if s not in self._species:
                raise ValueError(unknown("species", s, self._species))
        return Reaction(dict(reactants), dict(products), self.expression(propensity))

    def __repr__(self) -> str:
        lines = [f"Model {self.name!r}"]
        for title, values in (("species", self._species), ("parameters", self._parameters)):
            lines.append(f"  {title}: " + ", ".join(f"{k} = {v:.10g}" for k, v in values.items()))
        lines += [f"  {k}: {r.equation}  at  {r.propensity}" for k, r in self._reactions.items()]
        return "\n".join(lines)


def check_model(model: object) -> Model:
    """Return `model` if it is one."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {model!r}")
    return model


def check_cap(model: Model, cap: int | None) -> int | None:
    """Return `cap` if it is None, or a ceiling that no initial count exceeds."""
    if cap is None:
        return None
    cap = whole(cap, "cap")
    for species, count in model.species.items():
        if count > cap:
            raise ValueError(f"the initial count of {species!r}, {count}, is above cap={cap}")
    return cap


def _mapping(value: Any, what: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dict keyed by name, not {value!r}")
    for key in value:
        if not isinstance(key, str) or not key:
            raise TypeError(f"the names in {what} must be non-empty strings, not {key!r}")
    return dict(value)


def _declare(groups: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return the kind of each name, having checked that it is well formed and unique."""
    kinds: dict[str, str] = {}
    for kind, names in groups.items():
        for word in names:
            if not re.fullmatch(NAME, word):
                raise ValueError(
                    f"the {kind} name {word!r} must be letters, digits and underscores, "
                    "and not start with a digit"
                )
            if word in kinds:
                raise ValueError(f"{word!r} is both a {kinds[word]} and a {kind}")
            kinds[word] = kind
    return kinds
