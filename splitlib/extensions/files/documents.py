"""From text to a checked, flat SBML document. Nothing outside the text is ever opened."""

import re
from dataclasses import dataclass
from typing import Any

import libsbml

from splitlib.extensions.files import antimony_text, markup
from splitlib.extensions.files.limits import MAX_OPERANDS, on_a_large_stack
from splitlib.extensions.files.places import Label, Places

_COSMETIC = {*range(10400, 10600), *range(10700, 10900), *range(99400, 99500)}
_COSMETIC |= {10307, 10308, 10309, 20203, 20206, 21103, 21123}
"""libsbml's complaints about what alters no dynamics: annotations, units, SBO terms, notes,
metaids and empty lists."""
_COSMETIC.add(libsbml.RequiredPackagePresent)  # `markup` has refused any that is really used
_NOT_ASCII = {libsbml.InvalidIdSyntax, libsbml.InvalidUnitIdSyntax}
"""SBML forbids an id such as NFκB, but libsbml keeps it. In Antimony it is allowed."""


@dataclass(frozen=True)
class Document:
    sbml: Any
    places: Places


def parse(source: str) -> Document:
    source = re.sub(r"\r\n?", "\n", source.lstrip("\ufeff")).rstrip("\x1a")
    if not source.strip():
        raise ValueError("it is empty")
    if "\0" in source:
        raise ValueError("it is not a text file, so neither SBML nor Antimony")
    return on_a_large_stack(lambda: _document(source))


def _document(source: str) -> Document:
    places, ignored = Places(), _COSMETIC
    if not re.match(r"[\s\u200b-\u200f\u2060\ufeff]*<", source):
        source, places = antimony_text.to_sbml(source)
        ignored = _COSMETIC | _NOT_ASCII
    document = libsbml.readSBMLFromString(markup.prepare(source, places))
    _raise_first_error(document, places, ignored)
    if document.getModel() is None:
        raise ValueError("the document holds no model")
    if document.getLevel() == 1:
        for compartment in document.getModel().getListOfCompartments():
            compartment.setVolume(compartment.getVolume())  # or the default of 1 would be lost
        if not document.setLevelAndVersion(2, 4, False):
            raise ValueError("this Level 1 model cannot be converted to Level 2")
    if document.isPackageEnabled("comp"):
        _flatten(document, places)
    return Document(document, places)


def _raise_first_error(document: Any, places: Places, ignored: set[int]) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        matters = error.getPackage() in ("", "core", "comp")
        cosmetic = error.getErrorId() in ignored or "'sboTerm'" in error.getMessage()
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and matters and not cosmetic:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            line, _ = places.find("", "", error.getLine())
            raise ValueError(str(Label(f"{error.getShortMessage()}. {detail}", line)))


def _flatten(document: Any, places: Places) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    _check_submodels(document)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_first_error(document, places, _COSMETIC)
        raise ValueError("its submodels cannot be flattened")


def _check_submodels(document: Any) -> None:
    """Count instances level by level, so that a recursive or huge hierarchy is never built."""
    definition = document.getPlugin("comp").getModelDefinition
    level, instances = [document.getModel()], 0
    for _ in range(50):
        submodels = [s for model in level for s in model.getPlugin("comp").getListOfSubmodels()]
        level = [model for s in submodels if (model := definition(s.getModelRef())) is not None]
        instances += len(submodels)
        if not level:
            return
        if instances > MAX_OPERANDS:
            break
    raise ValueError(f"its submodels exceed the limit of 50 levels or {MAX_OPERANDS:,} instances")
