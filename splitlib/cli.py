"""The `splitlib` command."""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from splitlib._version import __version__
from splitlib.batch import command, options


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure that the user can mend is one line, and a non-zero status."""
    args = _parser().parse_args(argv)
    if args.run is not command.run:  # a bar inside a notebook would be stored as an output
        os.environ["SPLITLIB_PROGRESS"] = "0"
    try:
        args.run(args)
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        print("splitlib: error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("splitlib: interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="splitlib", description="Measure the error of splitting a stochastic reaction network."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    simulate = commands.add_parser("simulate", help="write paths of a model as CSV or netCDF")
    options.add_options(simulate)
    simulate.set_defaults(run=command.run)

    figures = commands.add_parser("figures", help="run the notebooks and write every figure")
    figures.add_argument("folder", metavar="DIR", type=Path, help="where the figures go")
    figures.add_argument(
        "--only", metavar="WORD", default="", help="run only notebooks with WORD in their name"
    )
    figures.set_defaults(run=_figures)

    study = commands.add_parser("study", help="report on splitting an SBML or Antimony model")
    study.add_argument("model", metavar="MODEL", type=Path, help="an SBML or Antimony file")
    study.add_argument("--t-end", metavar="T", type=float, required=True, help="the last time")
    study.add_argument(
        "--out", metavar="DIR", type=Path, required=True, help="where the results go"
    )
    study.add_argument(
        "--first",
        metavar="NAMES",
        nargs="+",
        help="the first group's reaction ids or patterns (default: the fast reactions)",
    )
    study.add_argument(
        "--rms",
        metavar="TOL",
        type=float,
        help="the error allowed, in molecules (default: a quarter of the model's own spread)",
    )
    study.add_argument(
        "--molecules-per-unit",
        metavar="N",
        type=_scale,
        help="molecules in a unit of amount, or 'declared' to follow the file's units",
    )
    study.add_argument(
        "--irreversible",
        metavar="NAMES",
        nargs="+",
        default=[],
        help="reactions to keep as one channel",
    )
    study.add_argument(
        "--reversible",
        metavar="NAMES",
        nargs="+",
        default=[],
        help="reactions to read as two channels, forward and reverse",
    )
    study.add_argument(
        "--paths",
        metavar="N",
        type=int,
        help="paths for the error curves (default: by the model's cost)",
    )
    study.add_argument("--cap", metavar="P", type=int, help="a ceiling on every count")
    study.add_argument(
        "--max-events", metavar="N", type=float, help="the limit on one path's events"
    )
    study.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the paths on this Dask scheduler"
    )
    study.add_argument("--seed", type=int, default=1, help="the seed (default: 1)")
    study.add_argument("--force", action="store_true", help="replace earlier results in DIR")
    study.set_defaults(run=_study)

    notebooks = commands.add_parser("notebooks", help="run notebooks and store their outputs")
    notebooks.add_argument("files", metavar="NOTEBOOK", type=Path, nargs="+")
    notebooks.set_defaults(run=_notebooks)
    return parser


def _figures(args: argparse.Namespace) -> None:
    from splitlib import runner

    chosen = [path for path in runner.experiments() if args.only in path.stem]
    if not chosen:
        names = ", ".join(path.stem for path in runner.experiments())
        raise ValueError(f"--only {args.only} matches none of the notebooks: {names}")
    args.folder.mkdir(parents=True, exist_ok=True)
    for path in chosen:
        start = time.monotonic()
        runner.execute(path, {"output": str(args.folder.resolve()), "widgets": False})
        print(f"{path.stem}: {time.monotonic() - start:.0f} s", flush=True)
    print(f"The figures are in {args.folder}")


def _scale(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # load() says what it may be


def _names(words: Sequence[str] | None) -> list[str] | None:
    """Accept names apart by commas as well as by spaces."""
    return None if words is None else " ".join(words).replace(",", " ").split()


def _study(args: argparse.Namespace) -> None:
    from splitlib.study.report import write_report

    settings = {
        "t_end": args.t_end,
        "first": _names(args.first),
        "rms": args.rms,
        "molecules_per_unit": args.molecules_per_unit,
        "irreversible": _names(args.irreversible),
        "reversible": _names(args.reversible),
        "n": args.paths,
        "cap": args.cap,
        "max_events": args.max_events,
        "seed": args.seed,
        "scheduler": args.scheduler,
    }
    given = {key: value for key, value in settings.items() if value is not None}
    try:
        lines = write_report(args.model, args.out, given, force=args.force)
    except (ValueError, RuntimeError) as error:
        raise ValueError(_in_flags(str(error))) from None
    print(_in_flags("\n".join(lines)))


def _in_flags(message: str) -> str:
    """Rewrite advice on Python arguments as advice on this command's options."""
    option = r"\b(molecules_per_unit|irreversible|reversible|cap|max_events)="
    option += r"(?:\['(\w+)'\]|'(\w+)'|(\d*))"
    return re.sub(
        option, lambda m: f"--{m[1].replace('_', '-')} {m[2] or m[3] or m[4]}".strip(), message
    )


def _notebooks(args: argparse.Namespace) -> None:
    from splitlib import runner

    for path in args.files:
        runner.store(runner.execute(path.resolve()), path)
        print(f"refreshed {path}", flush=True)
