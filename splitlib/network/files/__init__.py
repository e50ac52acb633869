"""Models from SBML and Antimony."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from splitlib.network.files import documents, text
from splitlib.network.files.sbml import Reader
from splitlib.network.files.units import check_option
from splitlib.network.model import Model, located


def load(
    path: str | os.PathLike[str],
    *,
    molecules_per_unit: float | str | None = None,
    irreversible: Iterable[str] = (),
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
        The ids of reactions to keep as one channel, even if their rate looks like a net rate.

    Raises
    ------
    ValueError
        If the file is broken, or uses a feature that is not supported.
    """
    check_option(molecules_per_unit)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name or the text of a model, not {path!r}")
    is_text = (
        isinstance(path, str) and re.search(r"[\n;<]|[-=]>", path) and not os.path.exists(path)
    )
    with located("the model text" if is_text else Path(path).name):
        source = str(path) if is_text else text.read(Path(path))
        kept = [irreversible] if isinstance(irreversible, str) else list(irreversible)
        reader = Reader(documents.parse(source), molecules_per_unit, kept)
        model = reader.model()
    for note in dict.fromkeys(reader.notes):
        warnings.warn(note, stacklevel=2)
    return model
