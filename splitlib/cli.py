"""The `splitlib` command."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from splitlib._version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure that the user can mend is one line, and a non-zero status."""
    args = _parser().parse_args(argv)
    os.environ["SPLITLIB_PROGRESS"] = "0"  # a bar inside a notebook would be stored as an output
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

    figures = commands.add_parser("figures", help="run the notebooks and write every figure")
    figures.add_argument("folder", metavar="DIR", type=Path, help="where the figures go")
    figures.add_argument(
        "--only", metavar="WORD", default="", help="run only notebooks with WORD in their name"
    )
    figures.set_defaults(run=_figures)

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


def _notebooks(args: argparse.Namespace) -> None:
    from splitlib import runner

    for path in args.files:
        runner.store(runner.execute(path.resolve()), path)
        print(f"refreshed {path}", flush=True)
