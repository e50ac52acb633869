"""Tables and files for people to read. Names from a model always stay plain text."""

import html
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import SupportsFloat

_NUMBER = re.compile(r"[-\d.,e+ ±]+")
_LONG_WORD = 16


class Typeset(str):
    """A table's cell that has HTML of its own."""

    markup: str

    def __new__(cls, text: str, markup: str) -> "Typeset":
        cell = super().__new__(cls, text)
        cell.markup = markup
        return cell


def _markup(text: str) -> str:
    return text.markup if isinstance(text, Typeset) else html.escape(text)


def _cell(tag: str, text: str) -> str:
    """A number stays whole, and a long name breaks rather than widen the table."""
    wrap = "white-space:nowrap" if _NUMBER.fullmatch(text) else "overflow-wrap:break-word"
    content = _markup(text)
    if max(map(len, text.split()), default=0) > _LONG_WORD:
        wrap, content = "overflow-wrap:anywhere", content.replace("_", "_<wbr/>")
    return f'<{tag} style="text-align:left;{wrap}">{content}</{tag}>'


def _line(text: str, columns: int) -> str:
    """Return a row with one cell, which scrolls if it cannot be broken to fit a page."""
    inner = f'<div style="max-width:60em;overflow:auto hidden">{_markup(text)}</div>'
    return f'<tr class="below"><td colspan="{columns}" style="text-align:left">{inner}</td></tr>'


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text that show as a table in a notebook and as columns in a terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""
    below: int | None = None
    """A column that needs the whole width, so that in HTML it has a line under each row."""

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = ["-" * width for width in widths]
        lines = [
            "  ".join(map(str.ljust, row, widths)).rstrip()
            for row in (self.header, rule, *self.rows)
        ]
        return "\n".join(filter(None, [self.title, *lines, self.note]))

    def _repr_html_(self) -> str:
        def cells(tag: str, row: Sequence[str]) -> str:
            beside = (_cell(tag, x) for i, x in enumerate(row) if i != self.below)
            return f"<tr>{''.join(beside)}</tr>"

        body = ""
        for row in self.rows:
            body += cells("td", row)
            if self.below is not None:
                body += _line(row[self.below], len(row) - 1)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            + (f"<p><b>{html.escape(self.title)}</b></p>" if self.title else "")
            + f"<table><thead>{cells('th', self.header)}</thead><tbody>{body}</tbody></table>"
            + (f"<p>{html.escape(self.note)}</p>" if self.note else "")
            + "</div>"
        )


def estimate(value: SupportsFloat, error: SupportsFloat) -> str:
    """Write ``value ± error``, rounded at the second digit of the error."""
    value, error = float(value), float(error)
    if value != value:
        return "not resolved"
    if not error > 0:
        return f"{value:#.4g}".rstrip(".")
    places = 1 - int(f"{error:.1e}".split("e")[1])
    return " ± ".join(f"{round(x, places):.{max(places, 0)}f}" for x in (value, error))


def step_label(h: float) -> str:
    """Write a step as a fraction where it is the reciprocal of a whole number, but not as 1/200."""
    is_fraction = 1e-6 < h < 1 and (1 / h).is_integer() and (1 / h) % 5 != 0
    return f"1/{1 / h:.0f}" if is_fraction else f"{h:.4g}"


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return UTF-8 CSV. Text that a spreadsheet would run as a formula gains a leading '."""

    def cell(x: object) -> str:
        if not isinstance(x, str):
            return "" if x is None or x != x else f"{x:.10g}" if isinstance(x, float) else str(x)
        x = "'" + x if x.lstrip().startswith(("=", "+", "-", "@")) else x
        # The csv module would leave a bare carriage return unquoted.
        return '"' + x.replace('"', '""') + '"' if set(x) & set(',"\r\n') else x

    return "".join(",".join(map(cell, row)) + "\n" for row in (header, *rows)).encode()


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block succeeds, or else is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")  # tempfile's would be private
    try:
        yield draft
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, content: bytes) -> None:
    """Write by renaming a finished draft, so that `path` is never seen half written."""
    with draft_of(path) as draft:
        draft.write_bytes(content)


def two_digits(x: float) -> str:
    return f"{float(f'{x:.2g}'):,g}"
