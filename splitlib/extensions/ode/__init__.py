"""A split in which one group is solved by its ODE, as the paper's conclusion proposes.

A. Chevallier and S. Engblom analyse it in arXiv:1607.00805.
"""

from dataclasses import dataclass

from splitlib.core.methods import Method, Names, matching, name_list
from splitlib.core.network import Model
from splitlib.core.sampling.arguments import resolving_step
from splitlib.core.sampling.live import Paths
from splitlib.extensions.ode.flow import Flow, Recipe
from splitlib.extensions.ode.reference import reference_step
from splitlib.extensions.ode.rounds import take_step


@dataclass(frozen=True, init=False, repr=False)
class Hybrid(Method):
    """A symmetric split in which the named reactions follow their rate equations.

    A step is a flow for h/2, the other reactions for h with the flowing values held, and a flow for
    h/2. Those others stay exact, on the exact run's noise. The model's own ODEs always flow, so
    they need only ``Hybrid()``. Output times must be multiples of h. `docs/odes.md` has the rest.
    """

    first: tuple[str, ...]
    """The reactions that flow, directly or by patterns such as ``"bind_*"``."""

    stepwise = True
    strong_order, weak_order = 0.5, 2

    def __init__(self, first: Names = ()) -> None:
        object.__setattr__(self, "first", name_list(first, "the flowing group"))

    def __repr__(self) -> str:
        return f"{self.name}({list(self.first) or ''})"

    @property
    def named(self) -> tuple[tuple[str, ...]]:
        return (self.first,)

    def check(self, model: Model) -> None:
        if model.cell_dims:
            raise ValueError(f"{self.name} does not take a spatial model")
        if not matching(model, self.first, self.name) and model.reactions and not model.odes:
            raise ValueError(f"the model has no ODE, so name the reactions that {self.name} solves")

    def adapted(self, model: Model) -> Model:
        self.check(model)
        return Recipe(Flow, tuple(matching(model, self.first, self.name))).applied_to(model)

    def reference(self, model: Model) -> Method | None:
        return Hybrid() if model.odes else None

    def step(self, paths: Paths, h: float) -> None:
        if not paths.model.flow:
            raise ValueError(f"{self.name}.step serves only paths whose method is a {self.name}")
        take_step(paths, h)


resolving_step.register(Hybrid, reference_step)
