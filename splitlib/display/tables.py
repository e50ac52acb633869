"""A model as HTML tables, for a notebook."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

from splitlib.core.network.expression import Expr, name
from splitlib.core.network.model import Model
from splitlib.core.network.reactions import Event, Reaction
from splitlib.display.typeset import escaped, mathml

_MOST_ROWS = 40
_MOST_VALUES = 60
_MOST_ASSIGNMENTS = 8
_MOST_TERMS = 120
"""A larger formula is shown as the beginning of its text."""
_CELL = "text-align:left;padding:0.3em 0.7em"


def model_html(model: Model) -> str:
    formulas = _Formulas(model.rules)
    reactions = list(model.reactions.items())[: len(model.reactions) - model.hops]
    where = "" if model.space is None else f" in a {escaped(repr(model.space))}"
    moving = getattr(model, "coefficients", {})
    parts = [
        f"<p><b>{escaped(model.name, 200)}</b>{where}</p>",
        _table(
            ("Reaction", "Equation", "Propensity in a cell" if where else "Propensity"),
            ((escaped(k), _equation(r), formulas.show(r.propensity)) for k, r in reactions),
            len(reactions),
        ),
        _table(
            ("Diffusing species", "Coefficient"),
            ((escaped(s), mathml(name(p))) for s, p in moving.items()),
            len(moving),
        ),
        _table(
            ("Rule", "Value"),
            ((escaped(k), formulas.definition(rule)) for k, rule in model.rules.items()),
            len(model.rules),
        ),
        _table(
            ("Event", "When", "Sets"),
            (_event(k, event, formulas) for k, event in model.events.items()),
            len(model.events),
        ),
        _values("Initial totals" if where else "Initial counts", model.species),
        _values("Parameters", model.parameters),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class _Formulas:
    """Shows expressions with the names of the rules, which a model keeps written out in them."""

    def __init__(self, rules: Mapping[str, Expr]) -> None:
        self.by_size: dict[int, list[tuple[str, Expr]]] = {}
        for label, rule in rules.items():
            self.by_size.setdefault(rule.size, []).append((label, rule))

    def show(self, expr: Expr) -> str:
        return _formula(self._named(expr))

    def definition(self, rule: Expr) -> str:
        return _formula(self._named_within(rule))

    def _named(self, expr: Expr) -> Expr:
        if not expr.args:
            return expr
        for label, rule in self.by_size.get(expr.size, []):
            if rule == expr:
                return name(label)
        return self._named_within(expr)

    def _named_within(self, expr: Expr) -> Expr:
        if not expr.args or not self.by_size:
            return expr
        return Expr(expr.op, tuple([self._named(arg) for arg in expr.args]))


def _formula(expr: Expr) -> str:
    if expr.size <= _MOST_TERMS:
        return mathml(expr)
    start = str(expr)[:150]
    return f"<code>{escaped(start, 150)}</code> … ({expr.size:,} terms)"


def _equation(reaction: Reaction) -> str:
    sides = (
        " + ".join(s if n == 1 else f"{n}\N{NO-BREAK SPACE}{s}" for s, n in side.items()) or "∅"
        for side in (reaction.reactants, reaction.products)
    )
    return " → ".join(escaped(side, 160) for side in sides)


def _event(label: str, event: Event, formulas: _Formulas) -> tuple[str, str, str]:
    lines = []
    for target, value in islice(event.assignments.items(), _MOST_ASSIGNMENTS):
        steps = [value, event.conversions[target]] if target in event.conversions else [value]
        lines += [_labelled(f"{escaped(target)} ←", formulas.show(step)) for step in steps]
    if len(event.assignments) > _MOST_ASSIGNMENTS:
        lines.append(f"… and {len(event.assignments) - _MOST_ASSIGNMENTS:,} more")
    when = formulas.show(event.trigger)
    if event.priority is not None:
        when += _labelled("with priority", formulas.show(event.priority))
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
