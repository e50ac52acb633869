"""Antimony text as tokens, with pasted characters made plain and without comments."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

from splitlib.core.network.characters import NUMBER, complaint, plain
from splitlib.core.network.expression import MAX_PIECES
from splitlib.core.network.parser import NAME, closing_brackets
from splitlib.extensions.files.limits import MAX_NESTING, MAX_OPERANDS, TOO_LARGE

ARROWS = ("->", "=>")

_PROSE = re.compile(
    r"(?P<comment>/\*.*?\*/|(?://|#)[^\n\x85\u2028\u2029]*)|```(?:(?!```).)*+```"
    r'|"(?P<straight>(?:\\"|[^"\n])*)"|[“„](?P<curly>[^“”\n]*)[“”]|‘(?P<single>[^\n;]*)’'
    r'|["“”„«](?P<mixed>[^"“”\n]*)["“”»]',
    re.S,
)
_TOKEN = re.compile(rf"[ \t]+|\\[ \t]*\n|{NUMBER}|{NAME}|<[-=]>|[-=]>|[:<>=!]=|&&|\|\||.", re.S)
_UNREADABLE = re.compile(r'[^\t\n -~]|["?@\[\]`~]')
_SUBSCRIPT = re.compile("[₀-₉ₐ-ₜᵢ-ᵪⱼ]")
_LOOKALIKES = str.maketrans(
    "ΑΒΕΖΗΙΚΜΝΟΡΤΥΧοАВЕКМНОРСТХаеорсух", "ABEZHIKMNOPTYXoABEKMHOPCTXaeopcyx"
)
_OPERATOR = re.compile(r"[-+*/^%!<>]|[<>=!]=|&&|\|\||and|or")
_PIECES_PER_CALL = 100
"""Antimony's time grows as the square of a call's length, and also of the depth of calls."""


@dataclass(frozen=True, slots=True)
class Token:
    text: str
    line: int
    gap: str = ""
    """A space, if anything lay between this token and the last."""


def tokenize(source: str) -> list[Token]:
    """Return the tokens. A line end is one, unless a backslash or a comment hides it."""
    tokens, line, gap = [], 1, ""
    for text, breaks in _pieces(source):
        if text == " ":
            gap = " "
        else:
            if not re.fullmatch(r'".*"', text):
                _check_characters(text, line)
            tokens.append(Token("->" if text in ("<->", "<=>") else text, line, gap))
            gap = ""
        line += breaks
    _check_lookalikes(tokens)
    return [*tokens, Token("\n", line)]


def _pieces(source: str) -> Iterator[tuple[str, int]]:
    """Yield each token, or a space for what parts tokens, and the line ends that it spans."""
    done = 0
    for match in _PROSE.finditer(source):
        yield from _code(source[done : match.start()])
        done, breaks = match.end(), match[0].count("\n")
        if match.lastgroup == "comment":
            yield " ", breaks
        else:
            words = match[match.lastgroup] if match.lastgroup else "notes"
            yield '"' + re.sub(r'\\*"', r'\\"', words.rstrip("\\")) + '"', breaks
    yield from _code(source[done:])


def _code(text: str) -> Iterator[tuple[str, int]]:
    for token in _TOKEN.findall(re.sub(r"∅(?= *<?[-=]>)|(?<=[-=]>) *∅", " ", plain(text))):
        blank = token[0] in " \t" or (token[0] == "\\" and token[-1] == "\n")
        yield " " if blank else token, token.count("\n")


def _check_characters(text: str, line: int) -> None:
    for character in _UNREADABLE.findall(text):
        letter = unicodedata.category(character) in ("Lu", "Ll", "Lo", "Mn")
        in_name = (letter or _SUBSCRIPT.match(character)) and re.fullmatch(NAME, text)
        if not in_name:
            raise ValueError(f"line {line}: {complaint(character)}")


def _check_lookalikes(tokens: list[Token]) -> None:
    """Refuse two names that look the same, such as the micro sign and the Greek mu."""
    seen: dict[str, Token] = {}
    for token in tokens:
        if token.text.startswith('"'):
            continue
        first = seen.setdefault(
            unicodedata.normalize("NFKC", token.text).translate(_LOOKALIKES), token
        )
        if first.text != token.text:
            raise ValueError(
                f"line {token.line}: {token.text!r} looks like {first.text!r} of line "
                f"{first.line}, but the characters differ ({token.text!a} and {first.text!a}); "
                "spell them alike, or rename one"
            )


@dataclass
class _Bracket:
    piecewise: bool
    operators_before: int
    most_operators: int = 0
    commas: int = 0
    merged: int = 0
    """How many calls of piecewise were merged into this one, and are still open."""


def regrouped(tokens: list[Token]) -> list[Token]:
    """Recast each piecewise, flat or chained, as a short chain of calls; check the limits."""
    texts = [token.text for token in tokens]
    closing, operators = closing_brackets(texts), 0
    kept: list[Token] = []
    opened: list[_Bracket] = []
    for i, token in enumerate(tokens):
        inner = opened[-1] if opened else None
        if token.text == "(":
            piecewise = texts[i - 1] == "piecewise"
            last = i in closing and texts[i - 2] == "," and texts[closing[i] + 1] == ")"
            if piecewise and last and inner and inner.piecewise and inner.commas % 2 == 0:
                kept.pop()
                inner.merged += 1
                continue
            opened.append(_Bracket(piecewise, operators))
        elif token.text == ")" and inner:
            if inner.merged:
                inner.merged -= 1
                continue
            operators = max(operators, opened.pop().most_operators)
            if inner.piecewise:
                kept += [token] * (inner.commas // (2 * _PIECES_PER_CALL))
        elif token.text == "," and inner and inner.piecewise:
            inner.most_operators = max(inner.most_operators, operators)
            operators = inner.operators_before
            inner.commas += 1
            if inner.commas > 2 * MAX_PIECES:
                raise ValueError(
                    f"line {token.line}: a piecewise exceeds the limit of {MAX_PIECES:,} pieces"
                )
            if inner.commas % (2 * _PIECES_PER_CALL) == 0:
                token = replace(token, text=", piecewise(")
        elif token.text in (";", "\n"):
            operators, opened = 0, []
        elif _OPERATOR.fullmatch(token.text) or (token.text == "," and inner):
            operators += 1
        if len(opened) > MAX_NESTING or operators > MAX_OPERANDS:
            raise ValueError(f"line {token.line}: a formula {TOO_LARGE}")
        kept.append(token)
    return kept


def joined(tokens: list[Token]) -> str:
    """Return the text, with each statement on the line where the user began it."""
    parts, line = [], 1
    for token in tokens:
        if token.text == "\n":
            parts.append("\n" * (token.line + 1 - line))
            line = token.line + 1
        else:
            parts.append(token.gap + token.text)
    return "".join(parts)
