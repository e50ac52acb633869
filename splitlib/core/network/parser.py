"""Read propensities and reaction equations from text. Nothing is evaluated as Python.

No word is reserved: `lambda`, `in` and `gamma` are names wherever an operand is expected.
"""

import math
import re
from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import count, pairwise

from splitlib.core.checks import unknown, whole
from splitlib.core.network import expression as tree
from splitlib.core.network.characters import NUMBER, SUPERSCRIPTS, complaint, plain, spellings
from splitlib.core.network.expression import INFIX, TIME, Expr, apply, name, number

MAX_CHARACTERS = 4_200_000

NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|&&|\|\||\S")
_SYNONYMS = {"**": "^", "&&": "and", "||": "or"}
_OPERATORS = {symbol: (op, strength) for op, (symbol, strength) in INFIX.items()}
_OPERATORS |= {"-": _OPERATORS["+"], "%": ("mod", 7), "if": ("if", 1)}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "nan": math.nan}
_CONSTANTS |= {"true": 1.0, "True": 1.0, "false": 0.0, "False": 0.0}

_ARITY = {"if": 3, "pow": 2, "not": 1, **dict.fromkeys(tree.ELEMENTARY, 1)}
_serial = count()
_CHOICES = ("piecewise", "if", "where")
_SHORTHANDS = {
    ("ln", 1): "log(a)",
    ("log", 2): "log(a) / log(b)",
    ("factorial", 1): "gamma(a + 1)",
    ("mod", 2): "a - b * floor(a / b)",
    ("where", 3): "if(a, b, c)",
}


def parse(text: str, declared: Container[str] = ()) -> Expr:
    """Parse an expression. A name in `declared` hides a built-in word such as `pi`."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"the expression exceeds the size limit of {MAX_CHARACTERS:,} characters")
    parser = _Parser(text, declared)
    expr = parser.expression(0, 1)
    parser.expect("")
    return expr


def formula(text: str, **values: Expr) -> Expr:
    """Build a tree from a pattern, as in ``formula("1 / cos(a)", a=tree)``."""
    return parse(text, values).substitute(values)


def function(word: str, args: Sequence[Expr]) -> Expr:
    """Build a call of the function `word`."""
    if (word, len(args)) in _SHORTHANDS:
        return formula(_SHORTHANDS[word, len(args)], **dict(zip("abc", args, strict=False)))
    if _ARITY.get(word) == len(args) or (word in ("min", "max") and args):
        return apply(word, *args)
    if word in tree.DRAWS and len(args) == tree.DRAWS[word].__code__.co_argcount:
        return apply(f"draw {word}", Expr("draw", value=next(_serial)), *args)
    if word == "piecewise" and args:  # value, condition, value, condition, ..., otherwise
        otherwise = args[-1] if len(args) % 2 else number(math.nan)
        return _choice(_arms(word, args), otherwise)
    known = [*_ARITY, *tree.DRAWS, *(word for word, _ in _SHORTHANDS), "min", "max", "piecewise"]
    if word in known:
        raise ValueError(f"{word}() cannot take {len(args)} argument(s)")
    raise ValueError(unknown("function", word, known))


def closing_brackets(tokens: Sequence[str]) -> dict[int, int]:
    """Map the index of each "(" to that of its ")", if it has one."""
    opened, closing = [], {}
    for i, token in enumerate(tokens):
        if token == "(":
            opened.append(i)
        elif token == ")" and opened:
            closing[opened.pop()] = i
    return closing


def _arms(word: str, args: Sequence[Expr]) -> list[Expr]:
    """Return the pairs among a choice's arguments, each as its condition and then its value."""
    order = (1, 0) if word == "piecewise" else (0, 1)
    return [args[i + j] for i in range(0, len(args) - 1, 2) for j in order]


def _choice(arms: Sequence[Expr], otherwise: Expr) -> Expr:
    if not arms:
        return otherwise
    rest = otherwise.args if otherwise.op == "if" else (otherwise,)
    return apply("if", *arms, *rest)


class _Parser:
    """Precedence climbing, with Python's precedences and `^` for powers."""

    def __init__(self, text: str, declared: Container[str]) -> None:
        self.declared = declared
        spelt = spellings(text)
        origins = [i for i, spelling in enumerate(spelt) for _ in spelling]
        matches = list(_TOKEN.finditer("".join(spelt)))
        self.tokens = [*(_SYNONYMS.get(m[0], m[0]) for m in matches), ""]
        self.positions = [*(origins[m.start()] for m in matches), len(text)]
        self.closing = closing_brackets(self.tokens)
        self.next = 0

    def peek(self) -> str:
        return self.tokens[self.next]

    def take(self) -> str:
        self.next += 1
        return self.tokens[self.next - 1]

    def after_bracket(self, index: int) -> str | None:
        """Return the token that follows the bracket which opens at `index`, if one does."""
        return self.tokens[self.closing[index] + 1] if index in self.closing else None

    def error(self, wanted: str) -> ValueError:
        token = self.peek()
        found = repr(token) if token else "the end"
        if not token.isascii() and (token[0] in SUPERSCRIPTS or not re.fullmatch(NAME, token)):
            found += f": {complaint(token[0])}"
        position = self.positions[self.next] + 1
        return ValueError(f"expected {wanted} at character {position}, but found {found}")

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise self.error(repr(token) if token else "an operator")
        self.take()

    def next_operator(self) -> tuple[str, int]:
        return _OPERATORS.get(self.peek(), ("", -1))

    def expression(self, least: int, depth: int) -> Expr:
        """Parse operators that bind at least as tightly as `least`."""
        tree.check_depth(depth)
        left = self.operand(depth)
        while self.next_operator()[1] >= least:
            op, strength = self.next_operator()
            if op == "if":
                left = self.conditional(left, depth)
            elif op in ("pow", "div", "mod"):
                self.take()
                right = self.expression(8, depth + 1)
                left = function(op, [left, right]) if op == "mod" else apply(op, left, right)
            elif op in tree.COMPARISONS:
                terms, tests = [left], []
                while self.next_operator()[0] in tree.COMPARISONS:
                    tests.append(_OPERATORS[self.take()][0])
                    terms.append(self.expression(strength + 1, depth + 1))
                pairs = zip(tests, pairwise(terms), strict=True)
                left = apply("and", *(apply(test, *pair) for test, pair in pairs))
            else:
                terms = [left]
                while self.next_operator()[0] == op:
                    negated = self.take() == "-"
                    term = self.expression(strength + 1, depth + 1)
                    terms.append(apply("neg", term) if negated else term)
                left = apply(op, *terms)
        return left

    def conditional(self, value: Expr, depth: int) -> Expr:
        """Parse the rest of ``a if c else b if d else ...`` as one flat choice."""
        arms, opened = [], 0
        while self.peek() == "if":
            self.take()
            arms += [self.expression(2, depth + 1), value]
            self.expect("else")
            while self.after_bracket(self.next) in (")", ",", ""):
                self.take()
                opened += 1
            value = self.expression(2, depth + 1)
        for _ in range(opened):
            self.expect(")")
        return _choice(arms, value)

    def call(self, word: str, depth: int) -> Expr:
        """Parse a call's arguments. A choice that is the last resort of another joins it."""
        self.expect("(")
        arms, opened = [], 1
        args = [] if self.peek() == ")" else [self.expression(0, depth + 1)]
        while self.peek() == ",":
            self.take()
            paired = len(args) % 2 == 0 if word == "piecewise" else len(args) == 2
            chained = word in _CHOICES and self.peek() in _CHOICES
            if paired and chained and self.after_bracket(self.next + 1) == ")":
                arms += _arms(word, args)
                word, args, opened = self.take(), [], opened + 1
                self.expect("(")
            args.append(self.expression(0, depth + 1))
        for _ in range(opened):
            self.expect(")")
        return _choice(arms, function(word, args))

    def operand(self, depth: int) -> Expr:
        token = self.peek()
        if re.fullmatch(NUMBER, token):
            return number(float(self.take()))
        if token in ("-", "+"):
            self.take()
            inner = self.expression(8, depth + 1)
            return apply("neg", inner) if token == "-" else inner
        if token == "!" or (token == "not" and token not in self.declared):
            self.take()
            return apply("not", self.expression(8 if token == "!" else 4, depth + 1))
        if token == "(":
            self.take()
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        if not re.fullmatch(NAME, token):
            raise self.error("a number, a name or '('")
        self.take()
        if self.peek() == "(":
            return self.call(token, depth)
        if token not in self.declared and (raised := re.search(f"[{SUPERSCRIPTS}]", token)):
            raise ValueError(f"in {token!r}, {complaint(raised[0])}")
        if token in _CONSTANTS and token not in self.declared:
            return number(_CONSTANTS[token])
        return TIME if token == "time" and token not in self.declared else name(token)


Side = dict[str, int]


def parse_equation(text: str) -> tuple[Side, Side, dict[str, str]]:
    """Split "2 X -> Y + b Z" into its reactants, its products, and those that have a formula."""
    spelt = plain(text)
    if len(_split(spelt, "<-|<=")) > 1:
        raise ValueError("write a reversible reaction as two reactions, each with a propensity")
    if len(sides := _split(spelt, "[-=]>")) != 2:
        raise ValueError(f"the equation {text!r} needs exactly one '->', as in '2 X + Y -> Z'")
    left, right = ([] if x in ("", "0", "∅") else _split(x, r"\+") for x in sides)
    fixed, drawn = [], defaultdict(list)
    for term in right:
        if match := re.fullmatch(rf"(.*\)|{NAME}(?=[\s*]))\s*\*?\s*({NAME})", term):
            drawn[match[2]].append(match[1])
        else:
            fixed.append(term)
    return _side(left), _side(fixed), {s: " + ".join(x) for s, x in drawn.items()}


def _split(text: str, separator: str) -> list[str]:
    """Split a text, other than within brackets."""
    brackets = closing_brackets(text).items()
    cuts = (
        m for m in re.finditer(separator, text) if not any(a < m.start() < b for a, b in brackets)
    )
    ends = [0, *(i for match in cuts for i in match.span()), len(text)]
    return [text[a:b].strip() for a, b in zip(ends[::2], ends[1::2], strict=True)]


def _side(terms: list[str]) -> Side:
    side: Side = {}
    for term in terms:
        match = re.fullmatch(rf"(?:([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*(?:\*\s*)?)?({NAME})", term)
        if not match:
            raise ValueError(
                f"cannot read {term!r} as a species with a coefficient, such as '2 X'. Only a "
                "product's number may be a parameter, or a formula in brackets"
            )
        coefficient = whole(float(match[1] or 1), f"the coefficient of {match[2]!r}")
        side[match[2]] = side.get(match[2], 0) + coefficient
    return side
