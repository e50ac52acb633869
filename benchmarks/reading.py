"""Published models as the benchmarks take them."""

from pathlib import Path

import splitlib as sl
from splitlib.extensions.files import Options, documents, text
from splitlib.extensions.files.net_rates import into_channels
from splitlib.extensions.files.sbml import Reader


def first_reading(file: Path, scale: float | str | None) -> sl.Model:
    """Return the model at just this scale, with each minus sign read by the general rule.

    `load` would ask for a choice on some. Speed and drift can be measured whichever is meant.
    """
    reader = Reader(documents.parse(text.read(file)), scale)
    return into_channels(reader.model, reader.symbols, Options())[0]
