"""Models from SBML and Antimony."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from splitlib.core.checks import located
from splitlib.core.network import Model
from splitlib.core.network.characters import plain
from splitlib.extensions.files import documents, text
from splitlib.extensions.files.choices import Loaded, settle
from splitlib.extensions.files.options import Options


def load(
    path: str | os.PathLike[str],
    *,
    molecules_per_unit: float | str | None = None,
    irreversible: Iterable[str] = (),
    reversible: Iterable[str] = (),
    distinct_reactants: bool | None = None,
    by_sign: bool = False,
) -> Model:
    """Read a model from SBML or Antimony. `docs/model-files.md` says what is supported.

    Parameters
    ----------
    path
        A file, with any extension, or the text of a model. A gzipped file must end in ``.gz``.
    molecules_per_unit
        How many molecules one unit of amount is. Amounts are then rounded to whole molecules. By
        default it is the unit that the file states, or else amounts are taken as counts.
        ``"declared"`` also takes Level 2's default of the mole for a statement.
    irreversible
        The ids of reactions to keep as one channel, which stops where its rate would be negative.
    reversible
        The ids of reactions to read as two channels, forward and reverse, whatever their rate
        looks like.
    distinct_reactants
        Whether a reaction that takes two of X at a rate with the factor X² has X (X − 1) instead,
        as in COPASI, and likewise for more. By default it does not, with a warning if X is scarce.
    by_sign
        Whether a law with no separate reverse rate may run backwards while it is negative. That
        keeps the mean drift, but understates the noise near a rate of zero.

    Raises
    ------
    ValueError
        If the file is broken, uses a feature that is not supported, or needs some of these options.
        The message then ends with all of them.
    ImportError
        If it is Antimony, and the ``antimony`` package is not installed.
    """
    options = Options(molecules_per_unit, irreversible, reversible, distinct_reactants, by_sign)
    loaded = read(path, options)
    for note in loaded.notes:
        warnings.warn(note, stacklevel=2)
    return loaded.model


def read(path: str | os.PathLike[str], options: Options, drift_only: bool = False) -> Loaded:
    """Do the work of `load`, and leave the warnings to the caller.

    With `drift_only` no option is asked for, and the noise is a guess if there are `reasons`.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name or the text of a model, not {path!r}")
    if isinstance(path, str) and not path.strip():
        raise ValueError("path is empty; give a file name or the text of a model")
    is_text = isinstance(path, str) and _is_text(path)
    with located("the model text" if is_text else Path(path).name):
        document = documents.parse(str(path) if is_text else text.read(Path(path)))
        loaded = settle(document, options, drift_only)
        faults = loaded.missing
        if loaded.reasons and not drift_only:
            faults = [*faults, *loaded.reasons, f"To load it, pass {loaded.options}"]
        if faults:
            raise ValueError(". ".join(faults))
    return loaded


def _is_text(source: str) -> bool:
    """Whether a string is a model, and not the name of a file."""
    if os.path.exists(source):
        return False
    return re.search("[\n;<]|[-=]>", plain(source)) is not None
