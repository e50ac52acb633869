"""Tables and files for people to read. Names from a model always stay plain text."""

import html
import os
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import SupportsFloat


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text that show as a table in a notebook and as columns in a terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""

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
            inner = (f'<{tag} style="text-align:left">{html.escape(x)}</{tag}>' for x in row)
            return f"<tr>{''.join(inner)}</tr>"

        body = "".join(cells("td", row) for row in self.rows)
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
    places = max(0, 1 - int(f"{error:.1e}".split("e")[1]))
    return f"{value:.{places}f} ± {error:.{places}f}"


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


def write_whole(path: Path, content: bytes) -> None:
    """Write by renaming a finished draft, so that `path` is never seen half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.draft")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def two_digits(x: float) -> str:
    return f"{float(f'{x:.2g}'):,g}"
