"""From text to a checked, flat SBML document. Nothing outside the text is ever opened."""

import re
import threading
from itertools import accumulate
from typing import Any
from xml.parsers import expat

import libsbml

from splitlib.network.files.text import check_size

MAX_NESTING = 500
MAX_OPERANDS = 5000
"""libsbml and Antimony recurse over operands and levels, and would crash on far more."""

_ANTIMONY = threading.Lock()  # the library has one global state
_COSMETIC = {*range(10400, 10600), *range(10700, 10900), *range(99400, 99500)}
_COSMETIC |= {10307, 10308, 10309, 20203, 20206, 21103, 21123}
"""libsbml's complaints about what alters no dynamics: annotations, units, SBO terms, notes,
metaids and empty lists."""


def parse(source: str) -> Any:
    check_size(len(source))
    source = re.sub(r"\r\n?", "\n", source.lstrip("\ufeff")).rstrip("\x1a")
    if not source.strip():
        raise ValueError("it is empty")
    if "\0" in source:
        raise ValueError("it is not a text file, so neither SBML nor Antimony")
    return _sbml(source if source.lstrip().startswith("<") else _antimony(source))


def _antimony(source: str) -> str:
    import antimony  # only Antimony files need it

    uncommented = re.sub(
        r'"[^"\n]*"|```.*?```|/\*.*?\*/|(?://|#)[^\n]*', _blank, source, flags=re.S
    )
    if found := re.search(r"\bimport\b", uncommented):
        line = source.count("\n", 0, found.start()) + 1
        raise ValueError(f"line {line}: import is not supported, since no other file is opened")
    depth = accumulate(1 if x == "(" else -1 for x in re.findall(r"[()]", uncommented))
    statements = re.split(r";|(?<!\\)\n", uncommented)
    operators = max(len(re.findall(r"[-+*/^%!&|<>]", statement)) for statement in statements)
    if max(depth, default=0) > MAX_NESTING or operators > MAX_OPERANDS:
        raise ValueError(
            f"a formula exceeds the limit of {MAX_NESTING} levels or {MAX_OPERANDS:,} operators"
        )
    with _ANTIMONY:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(source + "\n") < 0:
            reason = " ".join(antimony.getLastError().split())
            raise ValueError(f"it is neither SBML nor valid Antimony: {reason}")
        return antimony.getSBMLString(antimony.getMainModuleName())


def _blank(match: re.Match[str]) -> str:
    return re.sub(r"[^\n]", " ", match[0])


def _sbml(source: str) -> Any:
    # The text is decoded by now. Restate its declaration, keeping every line's number.
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", _blank, source)
    source = '<?xml version="1.0" encoding="UTF-8"?>' + body
    _scan(source)
    document = libsbml.readSBMLFromString(source)
    _raise_first_error(document)
    if document.getModel() is None:
        raise ValueError("the document holds no model")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise ValueError("this Level 1 model cannot be converted to Level 2")
    if document.isPackageEnabled("comp"):
        _flatten(document)
    return document


def _scan(source: str) -> None:
    """Check with expat what is unsafe to leave to libsbml."""
    parser = expat.ParserCreate(namespace_separator=" ")
    children: list[int] = []

    def refuse(reason: str) -> None:
        raise ValueError(f"line {parser.CurrentLineNumber}: {reason}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        space, _, tag = tag.rpartition(" ")
        if not children:
            if tag != "sbml":
                refuse(f"the root element is <{tag}>, so this is not SBML")
            for key, value in attributes.items():
                if key.endswith(" required") and value.strip() in ("true", "1"):
                    package = key.removesuffix(" required")
                    if "/comp/" not in package and "/l3v2extendedmath/" not in package:
                        refuse(f"the model requires the package {package}, which is not supported")
        elif "MathML" in space:
            children[-1] += 1
        if tag == "externalModelDefinition":
            refuse("an external model definition is not supported, since no other file is opened")
        children.append(0)
        if len(children) > MAX_NESTING or sum(children) > MAX_OPERANDS:
            refuse(f"it exceeds the limit of {MAX_NESTING} levels or {MAX_OPERANDS:,} operands")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: children.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE is not allowed, since its entities could reach outside the file"
    )
    try:
        parser.Parse(source, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"line {error.lineno}: broken XML: {expat.ErrorString(error.code)}"
        ) from None


def _raise_first_error(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        matters = error.getPackage() in ("", "core", "comp")
        cosmetic = error.getErrorId() in _COSMETIC or "'sboTerm'" in error.getMessage()
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and matters and not cosmetic:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise ValueError(f"line {error.getLine()}: {error.getShortMessage()}. {detail}")


def _flatten(document: Any) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    _check_submodels(document)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_first_error(document)
        raise ValueError("its submodels cannot be flattened")


def _check_submodels(document: Any) -> None:
    """Count instances level by level, so that a recursive or huge hierarchy is never built."""
    level, instances = [document.getModel()], 0
    for _ in range(50):
        submodels = [s for model in level for s in model.getPlugin("comp").getListOfSubmodels()]
        found = (document.getPlugin("comp").getModelDefinition(s.getModelRef()) for s in submodels)
        level, instances = (
            [model for model in found if model is not None],
            instances + len(submodels),
        )
        if not level or instances > MAX_OPERANDS:
            break
    if level:
        raise ValueError(
            f"its submodels exceed the limit of 50 levels or {MAX_OPERANDS:,} instances"
        )
