"""Whether a model that was read back from a file is the one that was written."""

from collections.abc import Iterator

import numpy as np

from splitlib.core.network import Event, Expr, Model, Reaction, apply, evaluate, name, number
from splitlib.extensions.files.net_rates.trials import Trials

_ROUNDING = 1e-12
"""An operation that is written in other terms may round otherwise."""


def differences(model: Model, back: Model) -> Iterator[str]:
    """Name the parts that differ. Formulas are compared on trial states."""
    trials = Trials(model, any_inputs=True)

    def agree(first: list[Expr], second: list[Expr]) -> bool:
        states = trials.states([key for x in first + second for key in x.names()])
        return len(first) == len(second) and all(
            np.allclose(evaluate(a, states), evaluate(b, states), _ROUNDING, 0, equal_nan=True)
            for a, b in zip(first, second, strict=True)
        )

    for own, read in (model.species, back.species), (model.parameters, back.parameters):
        yield from (repr(key) for key, x in own.items() if read.get(key) != x)
    for key, rule in model.rules.items():
        if not agree([rule], [back.rules[key]]):
            yield f"rule {key!r}"
    for key, rate in model.odes.items():
        if not agree([rate], [back.odes[key]]):
            yield f"the ODE of {key!r}"
    if len(back.reactions) != len(model.reactions):
        yield "the number of reactions"
    for (key, r), other in zip(model.reactions.items(), back.reactions.values(), strict=False):
        if r.change != other.change or not agree([_rate(r)], [_rate(other)]):
            yield f"reaction {key!r}"
    for (key, event), twin in zip(model.events.items(), back.events.values(), strict=True):
        if not agree(_formulas(event), _formulas(twin)):
            yield f"event {key!r}"


def is_possible(reaction: Reaction, species: list[str]) -> Expr:
    """Return the condition that there is enough of some `species` for a firing."""
    return apply("and", *(apply("ge", name(s), number(-reaction.change[s])) for s in species))


def _rate(reaction: Reaction) -> Expr:
    possible = is_possible(reaction, [s for s, by in reaction.change.items() if by < 0])
    return apply("if", possible, apply("max", reaction.propensity, number(0)), number(0))


def _formulas(event: Event) -> list[Expr]:
    values = list(event.stored.values())
    draws = {draw for x in values for draw in x.of_kind("draw")}
    priority = [] if event.priority is None else [event.priority]
    return [apply("not", event.trigger), *values, *priority, number(len(draws))]
