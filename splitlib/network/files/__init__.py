"""Models from SBML and Antimony."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from splitlib.network.files import documents, text
from splitlib.network.files.net_rates import into_channels
from splitlib.network.files.sbml import Reader
from splitlib.network.files.units import check_option
from splitlib.network.model import Model, located


def load(
    path: str | os.PathLike[str],
    *,
    molecules_per_unit: float | str | None = None,
    irreversible: Iterable[str] = (),
    reversible: Iterable[str] = (),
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
    reversible
        The ids of reactions to read as two channels, forward and reverse, whatever their rate
        looks like.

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
        reader = Reader(documents.parse(source), molecules_per_unit)
        model, notes = into_channels(
            reader.model(),
            reader.declarations(),
            irreversible=_ids(irreversible, "irreversible"),
            reversible=_ids(reversible, "reversible"),
        )
    for note in dict.fromkeys([*reader.notes, *notes]):
        warnings.warn(note, stacklevel=2)
    return model


def _ids(given: Iterable[str], option: str) -> list[str]:
    if isinstance(given, str):
        return [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"{option} must be a list of reaction ids, not {given!r}")
    return list(given)
