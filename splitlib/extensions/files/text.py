"""From a file's bytes to its text, however it was saved."""

import codecs
import gzip
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

MAX_BYTES = 64 * 2**20

_RANKS = {"utf_32": 0, "utf_16": 0, "utf_8": 0, "cp1252": 1, "utf_16_le": 2, "utf_16_be": 2}
"""Of the encodings that fit, the lowest rank wins. The library's own ranking is made for prose,
and would misread the UTF-8 of a name such as NFκB."""
_MOST_MESS = 3
"""By the library's measure, formulas stay below this, and UTF-16 read bytewise is near 4."""


def is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def read(path: Path) -> str:
    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip data are damaged: {error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"it exceeds the size limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError("it is gzipped; unpack it, or give it a name that ends in .gz")
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("this is a zip or COMBINE archive; unpack it, and load the model inside")
    data = data.removeprefix(codecs.BOM_UTF8)
    fits = from_bytes(data, threshold=_MOST_MESS, cp_isolation=list(_RANKS))
    if not fits:
        raise ValueError("it is not a text file, or its text is damaged; save the model as UTF-8")
    return str(min(fits, key=lambda fit: _RANKS[fit.encoding]))
