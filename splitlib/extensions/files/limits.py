"""What keeps libsbml and Antimony, which recurse over operands and levels, from crashing."""

import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from splitlib.core.network.expression import MAX_PIECES
from splitlib.core.network.parser import closing_brackets

MAX_NESTING = 500
MAX_OPERANDS = 5000
"""The pieces of a piecewise lie side by side, so each counts on its own."""
TOO_LARGE = f"exceeds the limit of {MAX_NESTING} levels or {MAX_OPERANDS:,} operands"
TOO_MANY_PIECES = f"a piecewise exceeds the limit of {MAX_PIECES:,} pieces"

_STACK_BYTES = 128 * 2**20
"""Antimony overflows the usual 8 MiB within the limits. Only the pages used take memory."""
_ONE_AT_A_TIME = threading.Lock()  # the stack size is global, and so is Antimony's state
_PIECES_PER_CALL = 100
"""Antimony's time grows as the square of a call's length, and also of the depth of calls."""
_OPERATOR = re.compile(r"[-+*/^%!<>]|[<>=!]=|&&|\|\||and|or")

T = TypeVar("T")


def on_a_large_stack(work: Callable[[], T]) -> T:
    """Return the result of `work`, however little stack the calling thread has."""
    with _ONE_AT_A_TIME, ThreadPoolExecutor(1) as pool:
        usual = threading.stack_size(_STACK_BYTES)
        try:
            future = pool.submit(work)
        finally:
            threading.stack_size(usual)
        return future.result()


@dataclass
class _Bracket:
    piecewise: bool
    operators_before: int
    most_operators: int = 0
    commas: int = 0


def regrouped(tokens: list[str]) -> list[str]:
    """Return a text for each token, so that a piecewise is a short chain of calls in Antimony."""
    texts, closing, operators = list(tokens), closing_brackets(tokens), 0
    opened: list[_Bracket] = []
    for i, token in enumerate(tokens):
        inner = opened[-1] if opened else None
        if token == "(":
            piecewise = tokens[i - 1] == "piecewise"
            after = closing.get(i, len(tokens)) + 1
            last = piecewise and tokens[i - 2] == "," and tokens[after : after + 1] == [")"]
            if last and inner and inner.piecewise and inner.commas % 2 == 0:
                texts[i - 1] = texts[i] = texts[closing[i]] = ""
            else:
                opened.append(_Bracket(piecewise, operators))
        elif texts[i] == ")" and inner:
            operators = max(operators, opened.pop().most_operators)
            texts[i] *= 1 + inner.commas // (2 * _PIECES_PER_CALL)
        elif token == "," and inner and inner.piecewise:
            inner.most_operators = max(inner.most_operators, operators)
            operators = inner.operators_before
            inner.commas += 1
            if inner.commas > 2 * MAX_PIECES:
                raise ValueError(TOO_MANY_PIECES)
            if inner.commas % (2 * _PIECES_PER_CALL) == 0:
                texts[i] = ", piecewise("
        elif _OPERATOR.fullmatch(token) or (token == "," and inner):
            operators += 1
        if len(opened) > MAX_NESTING or operators > MAX_OPERANDS:
            raise ValueError(f"a formula {TOO_LARGE}")
    return texts
