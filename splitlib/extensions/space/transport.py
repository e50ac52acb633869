"""Reaction–diffusion models (section 2.3 of the paper)."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import by_name, check_known, number_array, real, suspects, whole
from splitlib.core.network import Expr, Model, apply, name, number
from splitlib.core.network.reactions import DIFFUSION, VOLUME, Reaction
from splitlib.core.network.restart import seeds_of
from splitlib.extensions.space.space import Space, one_each

EXITS = "(exits)"
"""The name of a cell's total jump rate, for a diffusion coefficient of 1."""

_MAX_WRITTEN_OUT = 2000


class SpatialModel(Model):
    """A network in every cell of a `space`. `species` holds totals, and `initial` the cells.

    Beside the network's own reactions it has a channel ``diffusion.S`` for the exits of each
    species S that diffuses, whose coefficient is a parameter.
    """

    _FREE = (*Model._FREE, EXITS)
    space: Space
    cell_dims = ("cell",)

    def __init__(
        self,
        model: Model,
        space: Space,
        diffusion: Mapping[str, float],
        initial: Mapping[str, NDArray[np.int64]],
    ) -> None:
        self.initial = dict(initial)
        parameters: dict[str, Any] = {p: x for p, x in model.parameters.items() if p != VOLUME}
        for p, formula in model._formulas.items():
            if p in parameters and not set(formula.names()) <= set(parameters):
                raise ValueError(
                    f"parameter {p!r} is defined by {formula}, which differs from cell to cell"
                )
            if p in parameters:
                parameters[p] = formula
        self.coefficients: dict[str, str] = {}
        """For each species that diffuses, the name of the parameter that is its coefficient."""
        hops = {}
        for s, value in diffusion.items():
            label = f"D_{s}"
            while label in model._kinds or label in parameters:
                label += "_"
            parameters[label], self.coefficients[s] = value, label
            rate = apply("mul", name(label), name(EXITS), name(s))
            hops[f"{DIFFUSION}.{s}"] = Reaction({s: 1}, {}, rate)
        super().__init__(
            {s: sum(counts.tolist()) for s, counts in initial.items()},
            parameters,
            {**model.reactions, **hops},
            rules=model.rules,
            derived_species=model.derived_species,
            name=model.name,
            fixed=model.fixed,
            boundary=[key for key in model.boundary if key in parameters],
        )
        self.space, self.needs_space = space, False
        self.cell_shape, self.hops = (len(space),), len(hops)

    def initial_values(self) -> dict[str, Any]:
        cells = {EXITS: self.space.rates.sum(axis=1)}
        if VOLUME not in self._kinds:
            cells[VOLUME] = self.space.volumes
        return {**super().initial_values(), **self.initial, **cells}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        own = [s for s in values if s in self.species and not self.is_sweep(s, values[s])]
        counts = {s: _counts(values[s], s, self.space) for s in own}
        totals = {s: sum(x.tolist()) for s, x in counts.items()}
        changed = copy.copy(super().with_values({**values, **totals}))
        changed.initial = self.initial | counts
        return changed

    def is_sweep(self, key: str, value: Any) -> bool:
        """The counts of a species are for the cells, unless they have one more dimension."""
        if key in self.species:
            return np.ndim(value) > 1 and np.shape(value) != self.space.shape
        return super().is_sweep(key, value)

    def cell_coordinates(self) -> dict[str, Any]:
        labels = {**self.space.coordinates, "volume": self.space.volumes, "cell": range(self.cells)}
        return {key: ("cell", np.array(values)) for key, values in labels.items()}

    def written_out(self) -> tuple[Model, dict[str, str]]:
        """The species become S_0, S_1, ... for each S in turn, and every jump is a reaction."""
        cells, links = range(len(self.space)), self.space.rates.tocoo()
        within = len(self.reactions) - self.hops
        size = within * len(cells) + self.hops * links.nnz
        if max(size, len(cells)) > _MAX_WRITTEN_OUT:
            raise ValueError(
                f"written out, this model has {size:,} reactions in {len(cells):,} cells, past the "
                f"limit of {_MAX_WRITTEN_OUT:,}; use a space of a few cells"
            )
        reactions, origins = {}, {}
        constants = {p: number(x) for p, x in self.parameters.items()}

        def add(label: str, origin: str, reaction: Reaction, k: int, j: int, exits: float) -> None:
            local: dict[str, Expr] = {VOLUME: number(self.space.volumes[k]), EXITS: number(exits)}
            local |= constants | {s: name(f"{s}_{k}") for s in self.species}
            products = reaction.reactants if k != j else reaction.products
            taken = {f"{s}_{k}": n for s, n in reaction.reactants.items()}
            given = {f"{s}_{j}": n for s, n in products.items()}
            origins[label] = origin
            reactions[label] = Reaction(taken, given, reaction.propensity.substitute(local))

        for r, (key, reaction) in enumerate(self.reactions.items()):
            if r < within:
                for k in cells:
                    add(f"{key} in {k}", key, reaction, k, k, 0)
            else:
                for k, j, rate in zip(links.row, links.col, links.data, strict=True):
                    add(f"{key} from {k} to {j}", key, reaction, k, j, rate)
        species = {f"{s}_{k}": self.initial[s][k] for s in self.species for k in cells}
        return Model(species, {}, reactions, name=self.name), origins

    def __repr__(self) -> str:
        lines = super().__repr__().split("\n")
        own = [line for line in lines[1:] if not line.startswith(f"  {DIFFUSION}.")]
        return "\n".join([f"{lines[0]} in a {self.space!r}", *own]).replace(
            "  species:", "  totals:", 1
        )


def spatial(
    model: Model,
    space: Space,
    *,
    diffusion: Mapping[str, float],
    initial: Mapping[str, ArrayLike] | None = None,
) -> SpatialModel:
    """Put a copy of `model` in every cell of `space`, and let molecules jump between the cells.

    Propensities are per cell, and may use the cell's ``volume``. In a split, ``"diffusion"``
    names all of the transport.

    Parameters
    ----------
    diffusion
        The coefficient of each species that moves. That of S becomes the parameter ``D_S``.
    initial
        The counts in each cell: one for all, a flat array, or one of the grid's shape. A species
        that is left out starts with the model's count in every cell.
    """
    if not isinstance(model, Model) or model.space is not None:
        raise TypeError(f"model must be a well-mixed Model, not {type(model).__name__}")
    if not isinstance(space, Space):
        raise TypeError(
            f"space must be a Space, such as Space.grid(...), not {type(space).__name__}"
        )
    model.refuse_tables_and_draws("a spatial model")
    model.refuse_events_and_time("a spatial model")
    for key in model.reactions:
        if key.partition(".")[0] == DIFFUSION:
            raise ValueError(f"the reaction name {key!r} is taken by the transport; rename it")
    diffusion, initial = by_name(diffusion, "diffusion"), by_name(initial, "initial")
    check_known("species", diffusion, model.species, "diffusion")
    check_known("species", initial, model.species, "initial")
    coefficients = {
        s: real(diffusion[s], f"the diffusion coefficient of {s!r}", least=0)
        for s in model.species
        if s in diffusion
    }
    counts = {s: _counts(initial.get(s, n), s, space) for s, n in model.species.items()}
    in_space = SpatialModel(model, space, coefficients, counts)
    in_space.earlier_seeds = model.earlier_seeds + seeds_of(initial)
    return in_space


def _counts(given: ArrayLike, species: str, space: Space) -> NDArray[np.int64]:
    what = f"the initial count of {species!r}"
    counts = one_each(number_array(given, what), what, space.shape).astype(float)
    for k in suspects(counts):
        whole(counts[k], f"{what} in cell {k}")
    return counts.astype(np.int64)
