"""A whole model as an ODE: every reaction flows, and every draw is at its mean."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from splitlib.core.methods import Method
from splitlib.core.network import Expr, Model, Reaction, apply, number
from splitlib.core.network.expression import COMPARISONS
from splitlib.core.network.forms import parts
from splitlib.extensions.ode.flow import STEPPING, Flow, Flux, Recipe, with_dependents
from splitlib.extensions.ode.means import at_means, deviations


class MeanField(Flow):
    """After the fluxes that move the mean come some that are only read."""

    softens = False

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
        self.events = {
            label: replace(x, assignments={s: at_means(f) for s, f in x.assignments.items()})
            for label, x in model.events.items()
        }

        self.moving_fluxes = self.fading.start
        formulas = [
            *(flux.rate for flux in self.fluxes[: self.moving_fluxes]),
            *(self.continuous(x.trigger) for x in model.events.values()),
        ]
        steps = dict.fromkeys(x for f in formulas for x in parts(f) if x.op in STEPPING)
        staircases = [x for x in steps if x.op not in COMPARISONS and noisy.intersection(x.names())]
        self.rounded = {
            s for f in self.fluxes for x in parts(f.rate) if x in staircases for s in x.names()
        }
        """The values that rates round. Such steps are too many to stop at."""
        switches = [x for x in steps if x not in staircases and set(self.unknowns) & {*x.names()}]
        self.switches = slice(len(self.fluxes), len(self.fluxes) + len(switches))
        """The other comparisons and roundings of unknowns, in rates and in triggers."""
        self.fluxes += [Flux(x, {}) for x in switches]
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


class SoftMeanField(MeanField):
    softens = True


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

    kind: type[MeanField] = MeanField

    def check(self, model: Model) -> None:
        """It suits every model."""

    def adapted(self, model: Model) -> Model:
        return Recipe(self.kind, tuple(model.reactions)).applied_to(model)


class SoftWhole(Whole):
    kind = SoftMeanField
