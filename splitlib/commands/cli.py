"""The `splitlib` command."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from splitlib._version import __version__
from splitlib.commands import options, simulate
from splitlib.commands.options import in_flags, number


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure that the user can mend is one line, and a non-zero status."""
    args = _parser().parse_args(argv)
    if args.run is not simulate.run:  # a bar inside a notebook would be stored as an output
        os.environ["SPLITLIB_PROGRESS"] = "0"
    # A request to terminate is taken as Ctrl-C, so that kernels stop and drafts are removed.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        args.run(args)
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError, ImportError) as error:
        print("splitlib: error:", in_flags(error) or type(error).__name__, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("splitlib: interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, handler)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="splitlib", description="Measure the error of splitting a stochastic reaction network."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    paths = commands.add_parser("simulate", help="write paths of a model as CSV or netCDF")
    simulate.add_options(paths)
    paths.set_defaults(run=simulate.run)

    figures = commands.add_parser("figures", help="run the notebooks and write every figure")
    figures.add_argument("folder", metavar="DIR", type=Path, help="where the figures go")
    figures.add_argument(
        "--only", metavar="WORD", default="", help="run only notebooks with WORD in their name"
    )
    figures.set_defaults(run=_figures)

    study = commands.add_parser(
        "study", help="find the fastest way to simulate a model, and a safe split"
    )
    _add_study_options(study)
    study.set_defaults(run=_study)

    notebooks = commands.add_parser("notebooks", help="run notebooks and store their outputs")
    notebooks.add_argument("files", metavar="NOTEBOOK", type=Path, nargs="+")
    notebooks.set_defaults(run=_notebooks)
    return parser


def _add_study_options(parser: argparse.ArgumentParser) -> None:
    options.add_shared(parser)
    add = parser.add_argument_group("what to study").add_argument
    add("--t-end", metavar="T", type=number, required=True, help="the last time")
    add("--out", metavar="DIR", type=Path, required=True, help="where the results go")
    bias = "the error allowed in a mean (default: 1%% of it, or a tenth of its deviation)"
    add("--bias", metavar="TOL", type=number, help=bias)
    observables = "species or expressions whose means matter (default: every species)"
    add("--observables", metavar="EXPRESSION", nargs="+", help=observables)
    rms = "the error allowed in a Lie or Strang path (default: a quarter of the spread)"
    add("--rms", metavar="TOL", type=number, help=rms)
    add("--paths", dest="n", type=number, help="paths for the error curves (default: by cost)")
    add("--max-paths", metavar="N", type=number, help="paths to test a step on (default: by cost)")
    omit = "leave out Lie and Strang, which only those who build a split solver need"
    add("--no-splits", dest="splits", action="store_const", const=False, help=omit)
    add("--scheduler", metavar="ADDRESS", help="run the paths on this Dask scheduler")
    add("--seed", type=number, default=1, help="the seed (default: 1)")


def _figures(args: argparse.Namespace) -> None:
    from splitlib.commands import runner

    chosen = [path for path in runner.experiments() if args.only in path.stem]
    if not chosen:
        names = ", ".join(path.stem for path in runner.experiments())
        raise ValueError(f"--only {args.only} matches none of the notebooks: {names}")
    args.folder.mkdir(parents=True, exist_ok=True)
    parameters = {"output": str(args.folder.resolve()), "widgets": False}
    for path, _ in runner.execute_all(chosen, parameters):
        print(f"ran {path.stem}", flush=True)
    print(f"The figures are in {args.folder}")


def _study(args: argparse.Namespace) -> None:
    print(f"Reading {args.model}, and trying a first path", flush=True)  # the imports take a while
    from splitlib.commands.study.report import write_report

    settings = options.given(args, *sorted(vars(args).keys() - {"run", "model", "out", "force"}))
    if args.observables:  # commas part expressions too, other than within brackets
        parts = ([word] if "(" in word else word.split(",") for word in args.observables)
        settings["observables"] = [x for part in parts for x in part if x]
    write_report(args.model, args.out, settings, force=args.force)


def _notebooks(args: argparse.Namespace) -> None:
    from splitlib.commands import runner

    for path, notebook in runner.execute_all(args.files):
        runner.store(notebook, path)
        print(f"refreshed {path}", flush=True)
