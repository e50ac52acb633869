"""From a file's bytes to its text, however it was saved."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

MAX_BYTES = 64 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read(path: Path) -> str:
    with path.open("rb") as file:
        try:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = stream.read(MAX_BYTES + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip data are damaged: {error}") from None
    check_size(len(data))
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("this is a zip or COMBINE archive; unpack it, and load the model inside")
    return _decode(data)


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it exceeds the size limit of {MAX_BYTES // 2**20} MiB")


def _decode(data: bytes) -> str:
    """Trust a byte-order mark, then the bytes themselves, and only then an XML declaration.

    Editors often re-encode a file and leave its declaration alone. A wrong guess at a code page
    garbles a title or a name, but no number, since those are ASCII.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
            if encoding != "utf-8-sig":
                raise ValueError(
                    f"line {line}: the text is damaged or cut short; save it again as UTF-8"
                ) from None
            return data.decode(encoding, "replace")  # the damage may be only in a comment
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data)
    try:
        named = data.decode(declared[1].decode()) if declared else ""
    except (UnicodeError, LookupError):
        named = ""
    return named if named.lstrip().startswith("<?xml") else data.decode("cp1252", "replace")
