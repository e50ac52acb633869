"""From Antimony to SBML, by the antimony package, with errors in the user's own terms."""

import re
from bisect import bisect_left
from itertools import pairwise
from typing import Any

from splitlib.core.network import NAME
from splitlib.core.network.characters import NUMBER
from splitlib.extensions.files.antimony_outline import TOP_LEVEL, Outline, Statement
from splitlib.extensions.files.antimony_tokens import Token, joined, regrouped, tokenize

_NOT_A_UNIT = re.compile(r"[xXeE]|[xXdDeE_][0-9_]+|(?![µμΩÅ]).*[^\0-\x7f].*|pi|time")
"""Antimony takes any word after a number for its unit, and so reads 1.5x10^3 as 1.5^3."""
_DECORATION = re.compile(
    rf'(?:{NAME} \. )*{NAME} (?!is ){NAME}(?: \. {NAME})? ""(?: , "")*|model \. .*'
    rf"|(?P<owner>{NAME})(?: \. {NAME})* \. "
    r"(?:sboTerm|pos|position|x|y|size|width|height|shape|\w*[cC]olor|font\w*|line\w*|\w+_pos|b[12])"
    r" = .*"
)
_HINTS = {
    r"-->": "Write an arrow as -> or =>",
    r"\*\*": "Write a power with ^",
    r"[0-9],[0-9]+$": "Write a decimal point, not a comma",
    r"^[^;]*[0-9] ?\*[^;]*[-=]>|[-=]>[^;]*\*": "Write a stoichiometry as in 2 X, with no *",
    r"[-=]> ?0 ?;|(?:^|: ?)0 ?[-=]>": "Leave a side of a reaction empty, as in X -> ; k*X",
    r"[-=]>[^;]*$": "A reaction needs a semicolon and a rate law, as in A -> B; k*A",
}


def to_sbml(source: str) -> tuple[str, Outline]:
    """Return the SBML, and where its elements came from."""
    library = _library()
    tokens = tokenize(source)
    outline = Outline(tokens)
    _check_statements(outline.statements)
    error = _load(library, tokens, outline)
    if error and (decoration := _decoration(outline)):
        tokens = [token for token in tokens if id(token) not in decoration]
        error = _load(library, tokens, outline)
    if error:
        raise ValueError(_explained(error, library, tokens, outline))
    main = library.getMainModuleName()
    outline.main = outline.own(main)
    _check_nothing_is_left_out(outline)
    return library.getSBMLString(main), outline


def _library() -> Any:
    try:
        import antimony
    except (ImportError, OSError) as error:
        raise ImportError(
            "this is not SBML, and reading it as Antimony needs the 'antimony' package, which is "
            "not installed or does not load. Run 'pip install antimony'. Where it has no wheel, as "
            "on Linux aarch64, convert the model to SBML on another machine, or build it in Python "
            "with splitlib.Model",
            name="antimony",
        ) from error
    return antimony


def _check_statements(statements: list[Statement]) -> None:
    units = {s.tokens[1].text for s in statements if s.words.startswith("unit ")}
    for statement in statements:
        tokens = statement.tokens
        texts = [token.text for token in tokens]
        if "import" in texts:
            raise ValueError(
                f"line {tokens[0].line}: import is not supported, since no other file is opened; "
                "paste that file's text in its place"
            )
        if "/ *" in statement.words:
            raise ValueError(f"line {tokens[0].line}: a comment that /* opens is not closed by */")
        if statement.is_reaction:  # in its equation, a number before a name is a stoichiometry
            tokens = tokens[texts.index(";") :] if ";" in texts else []
        for number, word in pairwise(tokens):
            odd = re.fullmatch(NAME, word.text) and _NOT_A_UNIT.fullmatch(word.text)
            if odd and word.text not in units and re.fullmatch(NUMBER, number.text):
                raise ValueError(
                    f"line {word.line}: in {number.text + word.gap + word.text!r}, Antimony would "
                    f"take {word.text!r} for a unit; write a product with *, and a number as 1.5e3"
                )


def _load(library: Any, tokens: list[Token], outline: Outline) -> str:
    """Give the text to Antimony, and return its complaint, if any."""
    text = outline.in_ascii(joined(regrouped(tokens)))
    if re.search(r"\bgeometric ?\(", text) and "geometric" not in outline.modules:
        text = "function geometric(b) floor(exponential(ln(1 + 1 / b))) end; " + text
    library.clearPreviousLoads()
    if library.loadAntimonyString(text) >= 0:
        return ""
    return outline.own(library.getLastError()) or "it cannot be read"


def _decoration(outline: Outline) -> set[int]:
    """Return the identities of the tokens that only annotate the model or lay out its diagram."""
    matches = [(s, _DECORATION.fullmatch(s.words)) for s in outline.statements]
    # In a.size = 2, an `a` that is a submodel, or is misspelt, may be meant to set a parameter.
    owners = {None, "species", "reaction", "compartment"}
    owners |= {token.text for s, match in matches if not match for token in s.tokens}
    owners -= {key for module in outline.modules.values() for key in module.submodels}
    return {
        id(token)
        for statement, match in matches
        if match and match["owner"] in owners
        for token in statement.tokens
    }


def _reason(error: str) -> str:
    """Keep the cause, without Antimony's line number or libsbml's quotations from the standard."""
    error = re.sub(r"^Error in model string, line \d+:", "", error)
    if detail := re.search(r"from libSBML:\s*(.+?)(?:\n\n|\Z)", error, re.S):
        error = detail[1].strip().splitlines()[-1]
    if unit := re.search(r"unknown unit definition: ('.*')", error):
        return f"{unit[1]} follows a number, but is not a unit; write a product with *"
    error = " ".join(re.sub(r"(?:end of line or )?'\\n'", "end of line", error).split()).rstrip(".")
    if error.startswith("Unable to set a unit definition"):
        error += ". A name that follows a number is taken for its unit; write a product with *"
    return error if len(error) <= 400 else f"{error[:150]} ... {error[-200:]}"


def _explained(error: str, library: Any, tokens: list[Token], outline: Outline) -> str:
    reason = _reason(error)
    if "unexpected end of file" in reason and len(outline.modules) > 1:
        last = list(outline.modules)[-1]
        return f"line {outline.modules[last].mentions[last]}: {last!r} is not closed by 'end'"
    # Antimony finds some errors only at the end. Seek the first statement that brings this one on.
    index = {id(token): i for i, token in enumerate(tokens)}
    statements = [s for s in outline.statements if id(s.tokens[-1]) in index]

    def fails_after(statement: Statement) -> bool:
        end = index[id(statement.tokens[-1])] + 1
        line = tokens[end].line
        ending = [] if tokens[end].text == "end" else [tokens[end]]
        if statement.module != TOP_LEVEL:
            ending.append(Token("end", line, " "))
        return (
            _reason(_load(library, [*tokens[:end], *ending, Token("\n", line)], outline)) == reason
        )

    first = bisect_left(statements, True, key=fails_after)
    if first == len(statements):
        stated = re.match(r"Error in model string, line (\d+):", error)
        where = f"line {stated[1]}: " if stated else ""
        return f"{where}it is neither SBML nor valid Antimony: {reason}"
    line, text = statements[first].tokens[0].line, statements[first].text
    message = f"line {line}: {text!r} is neither SBML nor valid Antimony: {reason}"
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, text)]
    return f"{message}. {hints[0]}" if hints and not text.endswith("...") else message


def _check_nothing_is_left_out(outline: Outline) -> None:
    """Antimony keeps one model. It takes the statements outside any for a model of their own."""
    used = [outline.main]
    for key in used:
        used += set(outline.modules[key].submodels.values()) - set(used)
    models = [s for s in outline.statements if re.match(rf"(model|module) (\* )?{NAME}", s.words)]
    models = [s for s in models if s.tokens[-1].text in (")", s.module)]
    left_out = [s for s in models if s.module not in used]
    outside = [
        s
        for s in outline.statements
        if s.module == TOP_LEVEL
        and (s.tokens[0].text not in outline.modules or s.words.endswith(")"))
    ]
    if outside and (left_out or outline.main != TOP_LEVEL):
        model = (left_out or models)[-1].module
        raise ValueError(
            f"line {outside[0].tokens[0].line}: {outside[0].text!r} is outside the model "
            f"{model!r}, and one of the two would be lost. Move it to before that model's 'end'"
        )
    if left_out and [s.module for s in models if s.tokens[1].text == "*"] != [outline.main]:
        raise ValueError(
            f"line {left_out[0].tokens[0].line}: the model {left_out[0].module!r} would be lost, "
            f"since there are several. Mark just the one to load, as in 'model *{outline.main}'"
        )
