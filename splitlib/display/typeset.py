"""An expression as MathML.

A notebook that is not trusted loses its MathML tags and keeps their text. So fractions, powers and
the like carry hidden operators and brackets, with which that text is still the right formula.
"""

import html
import math

from splitlib.core.network.expression import COMPARISONS, INFIX, TIME, Expr

_SYMBOLS = {"mul": "⋅", "le": "≤", "ge": "≥", "eq": "=", "ne": "≠"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_NEGATION, _POWER, _ATOM = 7, 9, 10
"""Binding strengths, on the scale of `INFIX`."""


def mathml(expr: Expr) -> str:
    """Return HTML. Browsers do not wrap MathML, so each operand is a formula of its own."""
    expr = Expr("mul", tuple(_factors(expr))) if expr.op == "mul" else expr
    pieces = _operands(expr) if expr.op in ("add", "mul", "and", "or") else [_row(expr)]
    start = '<math displaystyle="true" style="font-size:1.1em;margin:2px 0">'
    return "<span>" + "<wbr/>".join(f"{start}{piece}</math>" for piece in pieces) + "</span>"


def _factors(expr: Expr) -> list[Expr]:
    """A product within a product needs no brackets, so a line may break between its factors too."""
    return [x for arg in expr.args for x in _factors(arg)] if expr.op == "mul" else [expr]


def escaped(text: str, most: int = 60) -> str:
    """Return a user's text as HTML, without its middle if it is long."""
    if len(text) > most:
        text = text[: most // 2] + "…" + text[-(most // 2) :]
    return html.escape(text)


def _row(expr: Expr, least: int = 0) -> str:
    """Return one element, in brackets if `expr` binds less tightly than `least`."""
    markup, strength = _markup(expr)
    return _fenced(markup) if strength < least else f"<mrow>{markup}</mrow>"


def _markup(expr: Expr) -> tuple[str, int]:
    op, args = expr.op, expr.args
    if op == "number":
        return _number(expr.value)
    if not args:
        return f"<mi>{escaped('time' if expr == TIME else str(expr.value))}</mi>", _ATOM
    if op == "neg":
        return "<mo>−</mo>" + _row(args[0], _NEGATION + (args[0].op == "neg")), _NEGATION
    if op == "not":
        return _word("not") + _row(args[0], _POWER), 4
    if op == "div" and args[0].op == "div":  # one bar reads better than a stack
        top, bottom = args[0].args
        return _markup(Expr("div", (top, Expr("mul", (bottom, args[1])))))
    if op == "div":
        return f"<mfrac>{_part(args[0])}{_part(args[1], '/')}</mfrac>", _POWER
    if op == "pow":
        return f"<msup>{_row(args[0], _ATOM)}{_part(args[1], '^')}</msup>", _POWER
    if op == "sqrt":
        return f"<msqrt>{_hidden('sqrt(')}{_row(args[0])}{_hidden(')')}</msqrt>", _POWER
    if op == "if":
        return _cases(args), 1
    if op in _FENCES:
        return _fenced(_row(args[0]), _FENCES[op]), _ATOM
    if op in INFIX:
        return "".join(_operands(expr)), INFIX[op][1]
    op, args = expr.as_call()
    listed = "<mo>,</mo>".join(_row(arg) for arg in args)
    return f"<mi>{'ln' if op == 'log' else op}</mi>{_fenced(listed)}", _ATOM


def _operands(expr: Expr) -> list[str]:
    """Return the operands of an infix operation, each after its operator."""
    symbol, strength = INFIX[expr.op]
    least = strength + (expr.op in COMPARISONS)
    if symbol.isalpha():
        between = _word(symbol)
    else:
        between = f'<mo form="infix">{html.escape(_SYMBOLS.get(expr.op, symbol))}</mo>'
    pieces = [_row(expr.args[0], least)]
    for arg in expr.args[1:]:
        if expr.op == "add" and arg.op == "neg":
            pieces.append('<mo form="infix">−</mo>' + _later(arg.args[0], strength + 1))
        elif expr.op in ("add", "mul"):
            pieces.append(between + _later(arg, least))
        else:
            pieces.append(between + _row(arg, least))
    return pieces


def _later(expr: Expr, least: int) -> str:
    """Return an operand that follows +, − or ⋅, where a leading minus needs brackets."""
    negative = expr.op == "neg" or (expr.op == "number" and expr.value < 0)
    return _row(expr, _ATOM if negative else least)


def _number(value: float) -> tuple[str, int]:
    if value < 0:
        return "<mo>−</mo>" + _number(-value)[0], _NEGATION
    if value in (math.inf, math.pi):
        return f"<mi>{'π' if value == math.pi else '∞'}</mi>", _ATOM
    digits, _, exponent = f"{value:.10g}".partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>", _ATOM
    power = f"<msup><mn>10</mn>{_part(Expr('number', value=float(exponent)), '^')}</msup>"
    if digits == "1":
        return power, _POWER
    return f"<mn>{digits}</mn><mo>×</mo>{power}", INFIX["mul"][1]


def _cases(args: tuple[Expr, ...]) -> str:
    rows = [
        (_row(args[i + 1], 2), _word("if") + _row(args[i], 2) + _hidden("; "))
        for i in range(0, len(args) - 1, 2)
    ]
    rows.append((_row(args[-1], 2), _word("otherwise")))
    cell = '<mtd columnalign="left" style="text-align:left;padding:0.15em 0.3em">'
    body = "".join(f"<mtr>{cell}{value}</mtd>{cell}{when}</mtd></mtr>" for value, when in rows)
    # A border stands for the brace, which stretches only where a mathematical font is installed.
    return f'<mtable style="border-left:1px solid;border-radius:0.5em">{body}</mtable>'


def _part(expr: Expr, operator: str = "") -> str:
    """Return a numerator, a denominator or an exponent, whose brackets go without saying."""
    markup, strength = _markup(expr)
    if strength < _ATOM:
        return f"<mrow>{_hidden(operator + '(')}<mrow>{markup}</mrow>{_hidden(')')}</mrow>"
    return f"<mrow>{_hidden(operator)}{markup}</mrow>"


def _fenced(markup: str, pair: str = "()") -> str:
    return f"<mrow><mo>{pair[0]}</mo><mrow>{markup}</mrow><mo>{pair[1]}</mo></mrow>"


def _word(text: str) -> str:
    return f"<mtext>&nbsp;{text}&nbsp;</mtext>"


def _hidden(text: str) -> str:
    return f'<mtext style="display:none">{text}</mtext>' if text else ""
