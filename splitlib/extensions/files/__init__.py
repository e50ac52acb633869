"""Models from SBML and Antimony."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from splitlib.core.checks import located
from splitlib.core.methods import reaction_id
from splitlib.core.network import Model
from splitlib.core.network.characters import plain
from splitlib.extensions.files import documents, notes, pairs, text
from splitlib.extensions.files.net_rates import into_channels
from splitlib.extensions.files.sbml import Reader
from splitlib.extensions.files.units import check_option


def load(
    path: str | os.PathLike[str],
    *,
    molecules_per_unit: float | str | None = None,
    irreversible: Iterable[str] = (),
    reversible: Iterable[str] = (),
    distinct_reactants: bool | None = None,
) -> Model:
    """Read a model from SBML or Antimony. `docs/model-files.md` says what is supported.

    Parameters
    ----------
    path
        A file, which may be gzipped and have any extension, or the text of a model.
    molecules_per_unit
        How many molecules one unit of amount is, or ``"declared"`` to take that from the file's
        units. Amounts are then rounded to whole molecules. By default they are taken as counts.
    irreversible
        The ids of reactions to keep as one channel, which stops where its rate would be negative.
    reversible
        The ids of reactions to read as two channels, forward and reverse, whatever their rate
        looks like.
    distinct_reactants
        Whether a reaction that takes two of X at a rate with the factor X² has X (X − 1) instead,
        as in COPASI, and likewise for more. By default it does not, with a warning if X is scarce.

    Raises
    ------
    ValueError
        If the file is broken, or uses a feature that is not supported.
    ImportError
        If it is Antimony, and the ``antimony`` package is not installed.
    """
    loaded = read(path, molecules_per_unit, irreversible, reversible, distinct_reactants)
    for note in loaded.notes:
        warnings.warn(note, stacklevel=2)
    return loaded.model


class Loaded(NamedTuple):
    model: Model
    notes: list[str]
    """What the user should be told."""
    reactions: dict[str, str]
    """For each reaction of the file, how a message names it and its line."""


def read(
    path: str | os.PathLike[str],
    molecules_per_unit: float | str | None,
    irreversible: Iterable[str],
    reversible: Iterable[str],
    distinct_reactants: bool | None = None,
) -> Loaded:
    """Do the work of `load`, and leave the warnings to the caller."""
    check_option(molecules_per_unit)
    if distinct_reactants not in (None, True, False):
        raise TypeError(f"distinct_reactants must be True or False, not {distinct_reactants!r}")
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name or the text of a model, not {path!r}")
    if isinstance(path, str) and not path.strip():
        raise ValueError("path is empty; give a file name or the text of a model")
    is_text = isinstance(path, str) and _is_text(path)
    with located("the model text" if is_text else Path(path).name):
        document = documents.parse(str(path) if is_text else text.read(Path(path)))
        own = document.places.own
        try:
            reader = Reader(document.sbml, document.places, molecules_per_unit)
            whole = reader.model()
        except ValueError as error:
            raise ValueError("; ".join([own(str(error)), *document.notes])) from None
        declared = reader.declarations()
        one, two = _ids(irreversible, "irreversible"), _ids(reversible, "reversible")
        finder = reader.finder(whole)
        model, readings = into_channels(whole, declared, finder, irreversible=one, reversible=two)
    said = [*document.notes, *map(own, reader.notes)]
    said += notes.on_minus_signs(readings, declared, model)
    places = {key: x.where for key, x in declared.items()}
    if distinct_reactants:
        model = model.with_channels({key: pairs.corrected(x) for key, x in model.reactions.items()})
    elif distinct_reactants is None:
        keys = [reaction_id(key) for key, x in model.reactions.items() if pairs.matters(model, x)]
        said += [notes.on_pairs(places[key] for key in dict.fromkeys(keys))] if keys else []
    return Loaded(model, said, places)


def _is_text(source: str) -> bool:
    """Whether a string is a model, and not the name of a file."""
    if os.path.exists(source):
        return False
    return "\n" in source or re.search("[\n;<]|[-=]>", plain(source)) is not None


def _ids(given: Iterable[str], option: str) -> list[str]:
    if isinstance(given, str):
        return [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"{option} must be a list of reaction ids, not {given!r}")
    return list(given)
