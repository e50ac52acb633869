"""A model as HTML tables, for a notebook."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

from splitlib.core.network import Event, Expr, Model, Reaction, name
from splitlib.core.network.draws import as_written
from splitlib.display.typeset import escaped, mathml

_MOST_ROWS = 40
_MOST_VALUES = 60
_MOST_ASSIGNMENTS = 8
_MOST_TERMS = 120
"""A larger formula is shown as the beginning of its text."""
_CELL = "text-align:left;padding:0.3em 0.7em"


def model_html(model: Model) -> str:
    reactions = dict(islice(model.reactions.items(), len(model.reactions) - model.hops))
    where = "" if model.space is None else f" in a {escaped(repr(model.space))}"
    moving = getattr(model, "coefficients", {})
    show, header = partial(_formula, model), "Propensity in a cell" if where else "Propensity"
    parts = [
        f"<p><b>{escaped(model.name, 200)}</b>{where}</p>",
        _table(("Reaction", "Equation", header), reactions, partial(reaction_html, model)),
        _table(("Diffusing species", "Coefficient"), moving, lambda _, p: [show(name(p))]),
        _table(("Rule", "Value"), model.rules, lambda key, rule: [show(rule, key)]),
        _table(("ODE of", "Rate of change"), model.odes, lambda _, rate: [show(rate)]),
        _table(("Event", "When", "Sets"), model.events, lambda _, event: _event(model, event)),
        _values("Initial totals" if where else "Initial counts", model.species),
        _values("Parameters", model.parameters),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _formula(model: Model, expr: Expr, rule: str = "") -> str:
    expr = model.abbreviated(expr, rule)
    if expr.size <= _MOST_TERMS:
        return mathml(expr)
    start = str(expr)[:150]
    return f"<code>{escaped(start, 150)}</code> … ({expr.size:,} terms)"


def reaction_html(model: Model, _: str, reaction: Reaction) -> tuple[str, str]:
    equation = re.sub(r"\b(\d+) (?=\w)", "\\1\N{NO-BREAK SPACE}", reaction.equation)
    sides = (escaped(side.strip() or "∅", 160) for side in equation.split("->"))
    return " → ".join(sides), _formula(model, reaction.propensity)


def _event(model: Model, event: Event) -> tuple[str, str]:
    lines = []
    for target, value in islice(as_written(event), _MOST_ASSIGNMENTS):
        steps = [value, event.conversions[target]] if target in event.conversions else [value]
        lines += [_labelled(f"{escaped(target)} ←", _formula(model, step)) for step in steps]
    if len(event.assignments) > _MOST_ASSIGNMENTS:
        lines.append(f"… and {len(event.assignments) - _MOST_ASSIGNMENTS:,} more")
    when = _formula(model, event.trigger)
    if event.priority is not None:
        when += _labelled("with priority", _formula(model, event.priority))
    return when, "".join(lines)


def _labelled(label: str, formula: str) -> str:
    return f"<div>{label}&nbsp;{formula}</div>"


def _table(
    header: Sequence[str], items: Mapping[str, Any], row: Callable[..., Sequence[str]]
) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(f'<{tag} style="{_CELL}">{cell}</{tag}>' for cell in cells)
        return f"<tr>{inner}</tr>"

    if not (count := len(items)):
        return ""
    shown = islice(items.items(), _MOST_ROWS)
    body = "".join(line("td", [escaped(key), *row(key, x)]) for key, x in shown)
    if count > _MOST_ROWS:
        rest = _rest(count - _MOST_ROWS)
        body += f'<tr><td colspan="{len(header)}" style="{_CELL}">{rest}</td></tr>'
    head = f"<thead>{line('th', header)}</thead>"
    return f'<table style="margin:0 0 1em;table-layout:auto">{head}<tbody>{body}</tbody></table>'


def _values(title: str, values: Mapping[str, float]) -> str:
    if not values:
        return ""
    shown = [
        f"{escaped(key)}&nbsp;=&nbsp;{x if isinstance(x, int) else format(x, '.10g')}"
        for key, x in islice(values.items(), _MOST_VALUES)
    ]
    if len(values) > _MOST_VALUES:
        shown.append(_rest(len(values) - _MOST_VALUES))
    return f"<p><b>{title}:</b> {', '.join(shown)}</p>"


def _rest(count: int) -> str:
    return f"… and {count:,} more, which <code>print(model)</code> lists"
