"""A model as HTML tables, for a notebook."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from splitlib.core.network import Event, Expr, Model, Reaction, name
from splitlib.display.typeset import escaped, mathml

_MOST_ROWS = 40
_MOST_VALUES = 60
_MOST_ASSIGNMENTS = 8
_MOST_TERMS = 120
"""A larger formula is shown as the beginning of its text."""
_CELL = "text-align:left;padding:0.3em 0.7em"


def model_html(model: Model) -> str:
    reactions = list(model.reactions.items())[: len(model.reactions) - model.hops]
    where = "" if model.space is None else f" in a {escaped(repr(model.space))}"
    moving = getattr(model, "coefficients", {})
    parts = [
        f"<p><b>{escaped(model.name, 200)}</b>{where}</p>",
        _table(
            ("Reaction", "Equation", "Propensity in a cell" if where else "Propensity"),
            ((escaped(k), _equation(r), _formula(model, r.propensity)) for k, r in reactions),
            len(reactions),
        ),
        _table(
            ("Diffusing species", "Coefficient"),
            ((escaped(s), mathml(name(p))) for s, p in moving.items()),
            len(moving),
        ),
        _table(
            ("Rule", "Value"),
            ((escaped(k), _formula(model, rule, k)) for k, rule in model.rules.items()),
            len(model.rules),
        ),
        _table(
            ("Event", "When", "Sets"),
            (_event(model, k, event) for k, event in model.events.items()),
            len(model.events),
        ),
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


def _equation(reaction: Reaction) -> str:
    return " → ".join(escaped(side.strip() or "∅", 160) for side in reaction.equation.split("->"))


def _event(model: Model, label: str, event: Event) -> tuple[str, str, str]:
    lines = []
    for target, value in islice(event.assignments.items(), _MOST_ASSIGNMENTS):
        steps = [value, event.conversions[target]] if target in event.conversions else [value]
        lines += [_labelled(f"{escaped(target)} ←", _formula(model, step)) for step in steps]
    if len(event.assignments) > _MOST_ASSIGNMENTS:
        lines.append(f"… and {len(event.assignments) - _MOST_ASSIGNMENTS:,} more")
    when = _formula(model, event.trigger)
    if event.priority is not None:
        when += _labelled("with priority", _formula(model, event.priority))
    return escaped(label), when, "".join(lines)


def _labelled(label: str, formula: str) -> str:
    return f"<div>{label}&nbsp;{formula}</div>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], count: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(f'<{tag} style="{_CELL}">{cell}</{tag}>' for cell in cells)
        return f"<tr>{inner}</tr>"

    if not count:
        return ""
    body = "".join(line("td", row) for row in islice(rows, _MOST_ROWS))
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
