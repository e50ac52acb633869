"""Where a model may hold random draws, and how an event shares one between its assignments."""

from dataclasses import replace

from splitlib.core.checks import warn
from splitlib.core.network.expression import Expr, name
from splitlib.core.network.forms import parts
from splitlib.core.network.reactions import Event


def refuse_draws(expr: Expr) -> None:
    if expr.of_kind("draw"):
        raise ValueError(
            "a random draw is not supported here, but only in an event's assignment, or as the "
            "number of a product"
        )


def as_written(event: Event) -> list[tuple[str, Expr]]:
    """Return an event's named draws, and then its assignments in terms of those names."""
    names: dict[Expr, Expr] = {}

    def shortened(expr: Expr) -> Expr:
        if names and expr in names:
            return names[expr]
        return replace(expr, args=tuple(map(shortened, expr.args)))

    lines = []
    for label, draw in event.draws.items():
        lines.append((label, shortened(draw)))
        names[draw] = name(label)
    return [*lines, *((target, shortened(x)) for target, x in event.assignments.items())]


def warn_of_a_repeated_draw(label: str, event: Event) -> None:
    """Draws that look alike are independent. If both have names, that is taken to be meant."""
    named = {part for draw in event.draws.values() for part in parts(draw)}
    seen: dict[tuple[str, tuple[Expr, ...]], Expr] = {}
    for draw in (x for value in event.assignments.values() for x in parts(value)):
        if not draw.op.startswith("draw "):
            continue
        first = seen.setdefault(draw.as_call(), draw)
        if first != draw and not {first, draw} <= named:
            warn(
                f"event {label!r} holds {draw} twice, and the two are drawn independently. To use "
                f"one draw twice, name it, as in Event(..., draws={{'k': '{draw}'}}); in a file, "
                "assign it to a parameter on which a second event triggers. If two are meant, "
                "give each a name"
            )
            return
