"""The parts of a model: a reaction channel, and an event."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from splitlib.core.network.expression import Expr, evaluate

VOLUME = "volume"
"""In a spatial model, the name of a cell's size."""
DIFFUSION = "diffusion"
"""In a spatial model, the name of the transport."""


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


@dataclass(frozen=True)
class Event:
    """Sets species or parameters at the instant when `trigger` turns true, as in SBML.

    Parameters
    ----------
    trigger
        A condition on the state or the time, such as ``"time >= 25"``.
    assignments
        An expression for the new value of each species or parameter.
    priority
        Of simultaneous events, the highest goes first. Equal priorities go in random order,
        and events without one go last, in the model's order.
    initial_value
        The trigger's value before time 0. If false, the event can fire at time 0.
    persistent
        Whether it still fires if a simultaneous event has made the trigger false again. If it
        does, it fires once for each time that the trigger has turned true.
    values_at_trigger
        Whether its values are computed before any simultaneous event fires.
    conversions
        For some of the targets, an expression that turns the assigned value, for which the
        target's name stands, into what is stored. It is computed when the event fires, as is the
        size that turns a concentration into a count.
    """

    trigger: Any
    assignments: Mapping[Any, Any]
    priority: Any = None
    initial_value: bool = False
    persistent: bool = True
    values_at_trigger: bool = True
    conversions: Mapping[Any, Any] = field(default_factory=dict)

    def outcome(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return what a model's event would store, if it fired at once in these states."""
        stored = {}
        for target, expr in self.assignments.items():
            value = evaluate(expr, values)
            if target in self.conversions:
                value = evaluate(self.conversions[target], {**values, target: value})
            stored[target] = value
        return stored


def negative_rate_remedy(channel: str) -> str:
    """Say what to do about a channel whose rate turns negative."""
    if channel.endswith((".forward", ".reverse")):
        return "Write the reaction as two, each with a rate that cannot be negative"
    return (
        "Write the rate as max(0, ...) if the reaction should only stop. If it should run "
        f"backwards, write it as two reactions, or load its file with reversible=[{channel!r}]"
    )
