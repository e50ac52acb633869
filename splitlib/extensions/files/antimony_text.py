"""From Antimony to SBML, by the antimony package, with errors in the user's own terms."""

import re
from bisect import bisect_left
from typing import Any

from splitlib.core.checks import located
from splitlib.core.network import NAME
from splitlib.core.network.characters import NUMBER
from splitlib.core.network.forms import reachable
from splitlib.extensions.files import antimony_statements as syntax
from splitlib.extensions.files.antimony_outline import Module, Outline, modules_of
from splitlib.extensions.files.antimony_statements import TOP_LEVEL, Statement
from splitlib.extensions.files.limits import regrouped

_NOT_A_UNIT = re.compile(r"[xXeE]|[xXdDeE_][0-9_]+|(?![µμΩÅ]).*[^\0-\x7f].*|pi|time")
"""Antimony takes any word after a number for its unit, and so reads 1.5x10^3 as 1.5^3."""
_DECORATION = re.compile(
    rf'(?:{NAME} \. )*{NAME} (?!is ){NAME}(?: \. {NAME})? "\w*"(?: , "\w*")*'
    r"|model \. (?:autolayout|layout|sboTerm) .*"
    rf"|(?P<owner>{NAME})(?: \. {NAME})* \. "
    r"(?:sboTerm|pos|position|x|y|size|width|height|shape|\w*[cC]olor|font\w*|line\w*|\w+_pos|b[12])"
    r" = .*"
)
_GEOMETRIC = "function geometric(b) floor(exponential(ln(1 + 1 / b))) end; "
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
    statements = list(syntax.statements(source))
    modules = modules_of(statements)
    kept = _without_decoration(statements, modules)
    units = {s.tokens[1] for s in kept if s.words.startswith("unit ")}
    code = [_code(statement, units) for statement in kept]
    if "geometric" not in modules and any("geometric (" in s.words for s in kept):
        code[0] = _GEOMETRIC + code[0]
    if reason := _complaint(library, "".join(code)):
        raise ValueError(_explained(reason, library, kept, code))
    main = syntax.unescaped(library.getMainModuleName())
    _check_nothing_is_left_out(statements, modules, main)
    sbml = library.getSBMLString(syntax.escaped(main))
    return syntax.ESCAPED.sub(r"&#x\1;", sbml), Outline(modules, main)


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


def _without_decoration(statements: list[Statement], modules: dict[str, Module]) -> list[Statement]:
    """Drop what only annotates the model or lays out its diagram, and so any errors in that."""
    matches = [(s, _DECORATION.fullmatch(s.words)) for s in statements]
    # In a.size = 2, an `a` that is a submodel, or is misspelt, may be meant to set a parameter.
    owners = {None, "species", "reaction", "compartment"}
    owners |= {token for s, match in matches if not match for token in s.tokens}
    owners -= {key for module in modules.values() for key in module.submodels}
    return [s for s, match in matches if not (match and match["owner"] in owners)]


def _code(statement: Statement, units: set[str]) -> str:
    """Return what Antimony is given for a statement. Refuse one that it would misread."""
    with located(f"line {statement.line}"):
        if "import" in statement.tokens:
            raise ValueError(
                "import is not supported, since no other file is opened; "
                "paste that file's text in its place"
            )
        if "/ *" in statement.words:
            raise ValueError("a comment that /* opens is not closed by */")
        # In a reaction's equation, a number before a name is a stoichiometry.
        formula = statement.words.partition(";")[2] if statement.is_reaction else statement.words
        for number, word in re.findall(rf"(?<!\S)({NUMBER}) ({NAME})", formula):
            if _NOT_A_UNIT.fullmatch(word) and word not in units:
                raise ValueError(
                    f"after {number}, Antimony would take {word!r} for a unit; "
                    "write a product with *, and a number as 1.5e3"
                )
        texts = iter(regrouped(statement.tokens))
    code = syntax.TOKEN.sub(lambda _: next(texts), statement.code) + statement.ending
    return syntax.escaped(code).replace(syntax.HIDDEN_BREAK, " ")


def _complaint(library: Any, code: str) -> str:
    """Load the code, and return any error without its line or its quotations from the standard."""
    library.clearPreviousLoads()
    if library.loadAntimonyString(code + "\n") >= 0:
        return ""
    error = re.sub(r"^Error in model string, line \d+:", "", library.getLastError())
    error = syntax.unescaped(error) or "it cannot be read"
    if detail := re.search(r"from libSBML:\s*(.+?)(?:\n\n|\Z)", error, re.S):
        error = detail[1].strip().splitlines()[-1]
    if unit := re.search(r"unknown unit definition: ('.*')", error):
        return f"{unit[1]} follows a number, but is not a unit; write a product with *"
    error = " ".join(re.sub(r"(?:end of line or )?'\\n'", "end of line", error).split()).rstrip(".")
    if error.startswith("Unable to set a unit definition"):
        error += ". A name that follows a number is taken for its unit; write a product with *"
    return error if len(error) <= 400 else f"{error[:150]} ... {error[-200:]}"


def _explained(reason: str, library: Any, statements: list[Statement], code: list[str]) -> str:
    """Antimony finds some errors only at the end, so seek the statement that brings one on."""

    def fails_after(i: int) -> bool:
        closing = "" if statements[i].module == TOP_LEVEL else "\nend"
        return _complaint(library, "".join(code[: i + 1]) + closing) == reason

    if "unexpected end of file" in reason and (unclosed := statements[-1].module) != TOP_LEVEL:
        line = next(s.line for s in statements if s.module == unclosed)
        return f"line {line}: {unclosed!r} is not closed by 'end'"
    first = statements[bisect_left(range(len(code) - 1), True, key=fails_after)]
    message = f"line {first.line}: {first.text!r} is neither SBML nor valid Antimony: {reason}"
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, first.text)]
    return f"{message}. {hints[0]}" if hints and not first.text.endswith("...") else message


def _check_nothing_is_left_out(
    statements: list[Statement], modules: dict[str, Module], main: str
) -> None:
    """Antimony keeps one model. It takes the statements outside any for a model of their own."""
    used = reachable([main], lambda key: modules[key].submodels.values())
    heading = re.compile(rf"(?:model|module) (?:\* )?{NAME}(?: \(.*)?")
    models = [s for s in statements if heading.fullmatch(s.words)]
    left_out = [s for s in models if s.module not in used]
    top = (s for s in statements if s.module == TOP_LEVEL and s.words != "end")
    outside = next((s for s in top if s.tokens[0] not in modules or s.tokens[-1] == ")"), None)
    if outside and (left_out or main != TOP_LEVEL):
        model = (left_out or models)[-1].module
        raise ValueError(
            f"line {outside.line}: {outside.text!r} is outside the model {model!r}, and one of "
            "the two would be lost. Move it to before that model's 'end'"
        )
    if left_out and [s.module for s in models if s.tokens[1] == "*"] != [main]:
        raise ValueError(
            f"line {left_out[0].line}: the model {left_out[0].module!r} would be lost, "
            f"since there are several. Mark just the one to load, as in 'model *{main}'"
        )
