"""A whole model as an ODE: every reaction flows, and every draw is at its mean."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from splitlib.core.methods import Method
from splitlib.core.network import Expr, Model, Reaction, apply, formula, number
from splitlib.core.network.expression import ROUNDINGS
from splitlib.core.network.forms import parts
from splitlib.extensions.ode.flow import Flow, Flux, Recipe, with_dependents
from splitlib.extensions.ode.means import at_means, deviations, has_valid_draws


class MeanField(Flow):
    def __init__(self, key: Recipe, model: Model) -> None:
        super().__init__(key, model)
        self.real_valued = {**dict.fromkeys(model.species, 0.0), **model.real_valued}
        drawn = {
            target
            for event in model.events.values()
            for target, x in event.assignments.items()
            if x.of_kind("draw")
        }
        conversions = [pair for x in model.events.values() for pair in x.conversions.items()]
        noisy = with_dependents(model, model.changing | drawn, [*model.odes.items(), *conversions])
        self.noisy = [key for key in (*model.species, *model.parameters) if key in noisy]
        """The unknowns that vary from path to path. They come first."""
        self.unknowns = self.noisy + [key for key in self.unknowns if key not in noisy]
        growing = self.growing | {key for key, rate in model.odes.items() if key in rate.names()}
        self.may_grow = np.array([key in growing for key in self.unknowns], bool)
        for label, event in model.events.items():
            assignments = {s: _at_valid_means(x) for s, x in event.assignments.items()}
            adapted = self.events[label]
            self.events[label] = replace(
                adapted, assignments={**adapted.assignments, **assignments}
            )
        rates = [*(x.propensity for x in model.reactions.values()), *model.odes.values()]
        staircases = (x for rate in rates for x in parts(rate) if x.op in ROUNDINGS)
        self.rounded = {s for x in staircases for s in x.names()}
        """The values that rates round."""
        self.diffusion = [term for label in model.reactions for term in self._diffusion(label)]
        """The terms of Σ w ννᵀ: each is two species, a flux and its weight."""

    def _diffusion(self, label: str) -> Iterator[tuple[str, str, int, float]]:
        reaction = self.original.reactions[label]
        for a, b in product(reaction.change, repeat=2):
            if reaction.drawn:
                size = self.solvable(_mean_product(reaction, a, b))
                self.fluxes.append(Flux(apply("mul", self.rate(reaction), size), {}))
                yield a, b, len(self.fluxes) - 1, 1.0
            else:
                yield a, b, self.first_flux[label], reaction.change[a] * reaction.change[b]


def _at_valid_means(value: Expr) -> Expr:
    if not value.of_kind("draw"):
        return value
    return formula("mean if valid else nan", mean=at_means(value), valid=has_valid_draws(value))


def _mean_product(reaction: Reaction, a: str, b: str) -> Expr:
    """Return the mean of the product of what a firing adds to two species."""
    first, second = (
        apply("add", number(reaction.change[s]), reaction.drawn.get(s, number(0))) for s in (a, b)
    )
    others = deviations(second)
    shared = [
        apply("mul", x, others[draw]) for draw, x in deviations(first).items() if draw in others
    ]
    return apply("add", apply("mul", at_means(first), at_means(second)), *shared)


class Whole(Method):
    """Prepares a job for the rate equations. It takes no steps."""

    def check(self, model: Model) -> None:
        """It suits every model."""

    def adapted(self, model: Model) -> Model:
        return Recipe(MeanField, tuple(model.reactions)).applied_to(model)
