"""The flags that `study` and `simulate` share, and messages that speak of flags."""

import argparse
import re
import shlex
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

from splitlib.core.checks import BadArgument

_ARGUMENTS = "start t_end times points h seed cap max_events threads parameters initial rms bias"
_ARGUMENTS += " molecules_per_unit reversible irreversible distinct_reactants by_sign max_paths"
FLAGS = {name: "--" + name.replace("_", "-") for name in _ARGUMENTS.split()}
FLAGS |= {"n": "--paths"} | dict.fromkeys(["Lie", "Strang", "Leap", "Hybrid"], "--first")
"""The flag for each of the library's arguments."""
_NAME = rf"(?<![\w-])({'|'.join(FLAGS)})="
_KEYWORD = re.compile(rf"{_NAME}(\[[^]]*\]|'\w+'|[\w.+-]*\w|)(?:(?<!=),(?= {_NAME}))?| '[^']*'")
"""An argument and its value, with the comma before the next one; or else the user's quoted text."""


class Words(argparse.Action):
    """Gathers words that are apart by commas or by spaces."""

    def __call__(self, _: Any, args: Any, values: Any, __: Any = None) -> None:
        words = re.sub(r"\s*=\s*", "=", " ".join(values)).replace(",", " ").split()
        setattr(args, self.dest, [*(getattr(args, self.dest) or []), *words])


WORDS: dict[str, Any] = {"nargs": "+", "action": Words}


def add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=Path, help="an SBML or Antimony file")
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    add = parser.add_argument_group("how to read the model").add_argument
    scale = "molecules in a unit of amount, or 'declared' (default: as the file states, or 1)"
    add("--molecules-per-unit", metavar="N", type=_scale, help=scale)
    add("--reversible", metavar="NAMES", help="reactions to read as two channels", **WORDS)
    add("--irreversible", metavar="NAMES", help="reactions to keep as one channel", **WORDS)
    distinct = "read X^2 as X * (X - 1) in a reaction that takes two of X"
    add("--distinct-reactants", action=argparse.BooleanOptionalAction, help=distinct)
    signed = "let a law with no separate reverse rate run backwards while it is negative"
    add("--by-sign", action="store_const", const=True, help=signed)
    add = parser.add_argument_group("how to run it").add_argument
    first = "ids or patterns of the reactions that go first, or flow (default: from a pilot run)"
    add("--first", metavar="NAMES", help=first, **WORDS)
    add("--cap", metavar="P", type=number, help="a ceiling on every count")
    add("--max-events", metavar="N", type=number, help="the limit on one path's events")
    add("--threads", metavar="N", type=number, help="(default: one for each core)")


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of some options that were given."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


READING = "molecules_per_unit", "reversible", "irreversible", "distinct_reactants", "by_sign"
LIMITS = "cap", "max_events"


def number(text: str) -> float:
    """Read 12, 1e-3 or 1/8. An integer stays one, so that a seed keeps all its digits."""
    if re.fullmatch(r"[+-]?\d{1,30}", text):
        return int(text)
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"{text!r} is not a number") from None


def _scale(text: str) -> float | str:
    try:
        return number(text)
    except ValueError:
        return text  # load() says what it may be


def assignments(words: Sequence[str] | None, flag: str) -> dict[str, float]:
    """Read words of the form NAME=VALUE."""
    values: dict[str, float] = {}
    for word in words or ():
        name, _, text = word.partition("=")
        if not name or not text:
            raise ValueError(f"{flag} takes NAME=VALUE, not {word!r}")
        if name in values:
            raise ValueError(f"{flag} gives {name!r} twice")
        try:
            values[name] = number(text)
        except ValueError as error:
            raise ValueError(f"{flag} {word}: {error}") from None
    return values


def in_flags(message: object) -> str:
    """Write an error or a warning in one line, with a flag for each `argument=` in it."""
    text = " ".join(str(message).split())
    if isinstance(message, BadArgument) and message.argument in FLAGS:
        text = re.sub(
            rf"(^|: ){message.argument}\b", rf"\1{FLAGS[message.argument]}", text, count=1
        )

    def flag(keyword: re.Match[str]) -> str:
        if not keyword[1]:
            return keyword[0]
        name, value = FLAGS[keyword[1]], re.sub(r"[][',]", "", keyword[2])
        switches = {"True": name, "False": f"--no-{name[2:]}", "": name}
        return switches.get(value, f"{name} {shlex.join(value.split())}")

    return _KEYWORD.sub(flag, text)


def sentence(warning: str) -> str:
    return f"{warning[0].upper()}{warning[1:]}."


@contextmanager
def relaying(tell: Callable[[str], None]) -> Iterator[None]:
    """Pass on the text of each of the library's warnings, when it is raised."""

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if category is UserWarning:
            tell(str(message))

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield
