"""The command's flags, and messages that speak of them."""

import argparse
import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

POINTS = 101


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL --t-end T [--paths N] --out FILE [options]"
    parser.description = "Simulate a model file, and write its paths as tidy CSV or as netCDF."
    parser.add_argument("model", metavar="MODEL", type=Path, help="an SBML or Antimony file")
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}

    add = parser.add_argument_group("what to sample").add_argument
    add("--t-end", metavar="T", type=number, help="the last time")
    add(
        "--points",
        metavar="N",
        type=number,
        help=f"how many evenly spaced times, from 0 to T (default: {POINTS})",
    )
    add("--times", metavar="T", help="the times themselves, in place of those", **many)
    add("--paths", metavar="N", type=number, default=1, help="how many paths (default: 1)")
    add("--seed", type=number, help="the seed (default: a fresh one, which is printed)")

    add = parser.add_argument_group("the output").add_argument
    add("--out", metavar="FILE", type=Path, required=True, help="a .csv or .nc file")
    add("--plot", metavar="FILE", type=Path, help="also draw a .png, .pdf or .svg picture")
    add("--plot-species", metavar="NAMES", help="the species or rules in the picture", **many)
    add("--force", action="store_true", help="replace files that exist")

    add = parser.add_argument_group("the model").add_argument
    add("--parameters", metavar="NAME=VALUE", help="other values for parameters", **many)
    add("--initial", metavar="NAME=COUNT", help="other starting counts, in molecules", **many)
    add(
        "--molecules-per-unit",
        metavar="N",
        help="molecules in a unit of amount, or 'declared' to follow the file's units",
    )
    add("--reversible", metavar="NAMES", help="reactions to read as two channels", **many)
    add("--irreversible", metavar="NAMES", help="reactions to keep as one channel", **many)
    add(
        "--distinct-reactants",
        action=argparse.BooleanOptionalAction,
        help="read X^2 as X * (X - 1) in a reaction that takes two of X",
    )

    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        type=str.lower,
        choices=["exact", "lie", "strang", "leap"],
        default="exact",
        help="(default: exact)",
    )
    add("--h", metavar="STEP", type=number, help="the step, such as 0.5 or 1/8")
    add(
        "--first",
        metavar="NAMES",
        help="ids or patterns of the reactions that go first, or leap (default: from a pilot run)",
        **many,
    )
    add("--coupled", action="store_true", help="leap on the exact run's noise, which is slower")
    add("--cap", metavar="P", type=number, help="a ceiling on every count")
    add("--max-events", metavar="N", type=number, help="the limit on one path's events")
    add("--threads", metavar="N", type=number, help="(default: one for each core)")


def number(text: str) -> float:
    """Read 12, 1e-3 or 1/8. An integer stays one, so that a seed keeps all its digits."""
    if re.fullmatch(r"[+-]?\d{1,30}", text):
        return int(text)
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"{text!r} is not a number") from None


def words(given: Sequence[str]) -> list[str]:
    """Accept words apart by commas as well as by spaces."""
    return " ".join(given).replace(",", " ").split()


def assignments(given: Sequence[str], flag: str) -> dict[str, float]:
    """Read words of the form NAME=VALUE."""
    values: dict[str, float] = {}
    for word in words([re.sub(r"\s*=\s*", "=", " ".join(given))]):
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


_ARGUMENT = re.compile(
    r"(?<![\w-])(molecules_per_unit|irreversible|reversible|cap|max_events|parameters|initial|h)="
    r"(?:\[([^]]+)\]|'(\w+)'|(\d*))"
)
_PHRASES = {
    r"^molecules_per_unit must": "--molecules-per-unit must",
    r"(^|: )(irreversible|reversible|initial): ": r"\1--\2: ",
    r"^(Lie|Strang|Leap): ": "--first: ",
    r"distinct_reactants=True (.*), or False": r"--distinct-reactants \1, or --no-distinct-reactants",
    r"^times must": "--times must",
    r"^h must": "--h must",
    r"both in parameters and in initial": "both in --parameters and in --initial",
    r"for n=([\d,]+) paths": r"for \1 paths",
    r"fewer paths or times, or use convergence\(\).*": "fewer --paths or --points",
    r"choose another h, or other times": "choose another --h, or other --points or --times",
    r"h=0 for the exact process": "--method exact",
    r"the first group of \w+\(\[.*\]\)": "the first group",
    r"its coordinate is not$": "its value as a rule is not",
}


def in_flags(message: str) -> str:
    """Rewrite advice on Python arguments as advice on the flags, in one line."""
    message = " ".join(message.split())
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)

    def flag(m: re.Match[str]) -> str:
        value = re.sub("[',]", "", m[2] or m[3] or m[4])
        return f"--{m[1].replace('_', '-')} {value}".strip()

    return _ARGUMENT.sub(flag, message)
