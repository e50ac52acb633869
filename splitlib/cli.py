"""The `splitlib` command."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from splitlib._version import __version__
from splitlib.batch import command, options
from splitlib.batch.options import in_flags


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

    study = commands.add_parser(
        "study", help="find the fastest way to simulate a model, and a safe split"
    )
    study.add_argument("model", metavar="MODEL", type=Path, help="an SBML or Antimony file")
    study.add_argument("--t-end", metavar="T", type=float, required=True, help="the last time")
    study.add_argument(
        "--out", metavar="DIR", type=Path, required=True, help="where the results go"
    )
    study.add_argument(
        "--bias",
        metavar="TOL",
        type=float,
        help="the error allowed in a mean (default: 1%% of it, or a tenth of its deviation)",
    )
    study.add_argument(
        "--observables",
        metavar="EXPRESSION",
        nargs="+",
        help="species or expressions whose means matter (default: every species)",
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
        help="the error allowed in a Lie or Strang path, in molecules (default: a quarter of the "
        "model's own spread)",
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
        "--distinct-reactants",
        action=argparse.BooleanOptionalAction,
        help="read X^2 as X * (X - 1) in a reaction that takes two of X",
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
    parameters = {"output": str(args.folder.resolve()), "widgets": False}
    for path, _ in runner.execute_all(chosen, parameters):
        print(f"ran {path.stem}", flush=True)
    print(f"The figures are in {args.folder}")


def _scale(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # load() says what it may be


def _names(words: Sequence[str] | None) -> list[str] | None:
    """Accept names apart by commas as well as by spaces."""
    return None if words is None else " ".join(words).replace(",", " ").split()


def _expressions(words: Sequence[str] | None) -> list[str] | None:
    """Accept commas between expressions, other than within brackets."""
    if words is None:
        return None
    return [part for word in words for part in ([word] if "(" in word else word.split(",")) if part]


def _study(args: argparse.Namespace) -> None:
    print(f"Reading {args.model}, and trying a first path", flush=True)  # the imports take a while
    from splitlib.study.report import write_report

    settings = {
        "t_end": args.t_end,
        "first": _names(args.first),
        "rms": args.rms,
        "bias": args.bias,
        "observables": _expressions(args.observables),
        "molecules_per_unit": args.molecules_per_unit,
        "irreversible": _names(args.irreversible),
        "reversible": _names(args.reversible),
        "distinct_reactants": args.distinct_reactants,
        "n": args.paths,
        "cap": args.cap,
        "max_events": args.max_events,
        "seed": args.seed,
        "scheduler": args.scheduler,
    }
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the kernel is stopped
    given = {key: value for key, value in settings.items() if value is not None}
    try:
        lines = write_report(args.model, args.out, given, force=args.force, say=in_flags)
    except (ValueError, RuntimeError) as error:
        raise ValueError(in_flags(str(error))) from None
    print("\n".join(lines))


def _notebooks(args: argparse.Namespace) -> None:
    from splitlib import runner

    for path, notebook in runner.execute_all(args.files):
        runner.store(notebook, path)
        print(f"refreshed {path}", flush=True)
