"""From libsbml's syntax trees to expressions."""

import math
from collections.abc import Callable, Mapping
from itertools import combinations, pairwise
from typing import Any

import libsbml

from splitlib.core.network import TIME, Expr, apply, number
from splitlib.core.network.expression import CHAINED, COMPARISONS, DRAWS, MAX_SIZE, check_depth
from splitlib.core.network.parser import formula, function
from splitlib.extensions.files.markup import SPECIAL_FUNCTION
from splitlib.extensions.files.mathml_text import WORDS

_MOST_NODES = 10**6
"""More than any `Expr` holds. It bounds the work where functions ignore their arguments."""
_KINDS = {value: key[4:].lower() for key, value in vars(libsbml).items() if key.startswith("AST_")}

_LEAVES = {
    "constant_e": number(math.e),
    "constant_pi": number(math.pi),
    "constant_true": number(1),
    "constant_false": number(0),
    "name_avogadro": number(6.02214179e23),  # as SBML Level 3 fixes it
    "name_time": TIME,
}
_OPERATIONS = {word: op for op, word in WORDS.items()}
_FORMULAS = {
    ("minus", 1): "-a",
    ("minus", 2): "a - b",
    ("divide", 2): "a / b",
    ("implies", 2): "not a or b",
    ("log", 2): "log10(b) / log10(a)",
    ("root", 2): "b ^ (1 / a) if b >= 0 or mod(a, 2) != 1 else -(-b) ^ (1 / a)",
    ("quotient", 2): "trunc(a / b)",
    ("rem", 2): "a - b * trunc(a / b)",
}
for _word, _of in {"sec": "cos", "csc": "sin", "cot": "tan"}.items():
    for _h in "", "h":
        _FORMULAS[_word + _h, 1] = f"1 / {_of}{_h}(a)"
        _FORMULAS[f"arc{_word}{_h}", 1] = f"a{_of}{_h}(1 / a)"


class Translator:
    """Translates one formula, and writes out function definitions as it goes.

    libsbml has a converter for that, but it puts no bound on the size of its result.
    """

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions, self.visited = functions, 0
        self.delays: list[Expr] = []
        """Those that were left out, and so must be zero."""

    def translate(self, node: Any, lookup: Callable[[str], Expr], depth: int = 1) -> Expr:
        if node is None:
            raise ValueError("it has no mathematics")
        check_depth(depth)
        self.visited += 1
        if self.visited > _MOST_NODES:
            raise ValueError(f"the expression exceeds the size limit of {MAX_SIZE:,} terms")
        kind = _KINDS.get(node.getType(), "unknown")
        if node.isNumber():
            if kind == "real_e":  # multiplying by the power of ten would round twice
                return number(float(f"{node.getMantissa():.20f}e{node.getExponent()}"))
            return number(node.getValue())
        if kind == "name":
            return lookup(node.getName())
        if kind in _LEAVES:
            return _LEAVES[kind]
        if kind in ("plus", "minus", "times") and node.getNumChildren() > 1:
            terms = [(self.translate(x, lookup, depth + 1), minus) for x, minus in _run(node)]
            signed = (apply("neg", x) if minus else x for x, minus in terms)
            return apply("mul" if kind == "times" else "add", *signed)
        args = [self.translate(x, lookup, depth + 1) for x in _children(node)]
        if kind.startswith("distrib"):
            return _draw(kind.rpartition("_")[2], args)
        if kind == "function":
            return self._call(node.getName(), args, depth)
        if kind == "function_delay" and len(args) == 2:
            self.delays.append(args[1])
            return args[0]
        return _operation(kind.split("_", 1)[-1], args, node.getName())

    def _call(self, name: str, args: list[Expr], depth: int) -> Expr:
        definition = self.functions.get(name)
        if definition is None or definition.getBody() is None:
            raise ValueError(f"the function {name!r} is not defined")
        if SPECIAL_FUNCTION.search(definition.getAnnotationString()):
            raise ValueError(
                f"the function {name!r} is not supported: its annotation says that it stands for "
                "a random draw or a special symbol"
            )
        formal = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(formal) != len(args):
            raise ValueError(
                f"the function {name!r} takes {len(formal)} arguments, not {len(args)}"
            )

        def lookup(word: str) -> Expr:
            if word not in formal:
                raise ValueError(f"the function {name!r} uses {word!r}, which is not its argument")
            return args[formal.index(word)]

        return self.translate(definition.getBody(), lookup, depth + 1)


def _draw(word: str, args: list[Expr]) -> Expr:
    if word not in DRAWS or len(args) > 2:
        raise ValueError(
            f"this random draw from {word}() is not supported; choose from {', '.join(DRAWS)}, "
            "without truncation"
        )
    return function(word, args)


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _run(node: Any) -> list[tuple[Any, bool]]:
    """Flatten a long sum or product, which libsbml nests to the left; mark what is subtracted."""
    sums = libsbml.AST_PLUS, libsbml.AST_MINUS
    same, terms = sums if node.getType() in sums else (libsbml.AST_TIMES,), []
    while node.getType() in same and node.getNumChildren() > 1:
        minus = node.getType() == libsbml.AST_MINUS
        node, *rest = _children(node)
        terms += [(x, minus) for x in reversed(rest)]
    return [(node, False), *reversed(terms)]


def _operation(word: str, args: list[Expr], name: str | None) -> Expr:
    op = _OPERATIONS.get(word, word)
    if op in CHAINED:
        return apply(op, *args)
    if op in COMPARISONS:
        pairs = combinations(args, 2) if op == "ne" else pairwise(args)
        return apply("and", *(apply(op, *pair) for pair in pairs))
    if word == "xor":
        true = apply("add", *(apply("ne", x, number(0)) for x in args))
        return formula("mod(n, 2)", n=true)
    if word == "root" and args[:-1] == [number(2)]:
        return apply("sqrt", args[-1])
    if (word, len(args)) in _FORMULAS:
        return formula(_FORMULAS[word, len(args)], a=args[0], b=args[-1])
    try:
        return function(op, args)
    except ValueError as error:
        if str(error).startswith("unknown function"):
            raise ValueError(f"the MathML operator {name or word!r} is not supported") from None
        raise
