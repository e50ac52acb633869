"""`splitlib simulate`: check the flags, load the model, simulate it and write the files."""

import argparse
import os
import shlex
import sys
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

import splitlib as sl
from splitlib.commands import drafts, formats, options
from splitlib.commands.options import WORDS, assignments, given, in_flags, number
from splitlib.core import checks
from splitlib.core.methods import Method
from splitlib.core.network import Model, overrides
from splitlib.core.sampling.arguments import Result
from splitlib.core.sampling.observables import everything
from splitlib.core.schedule import Schedule
from splitlib.extensions import files

POINTS = 101
_STEPWISE = "leap", "hybrid"
_FOR_PATHS = "paths", "seed", "threads", *options.LIMITS


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL --t-end T [--paths N] --out FILE [options]"
    parser.description = "Simulate a model file, and write its paths as tidy CSV or as netCDF."
    add = parser.add_argument_group("what to sample").add_argument
    add("--t-end", metavar="T", type=number, help="the last time")
    add("--start", metavar="T", type=number, default=0, help="the first time (default: 0)")
    add("--points", metavar="N", type=number, help=f"evenly spaced times to T (default: {POINTS})")
    add("--times", metavar="T", help="the times themselves, in place of those", **WORDS)
    add("--paths", metavar="N", type=number, help="how many paths (default: 1)")
    add("--seed", type=number, help="the seed (default: a fresh one, which is printed)")
    add("--parameters", metavar="NAME=VALUE", help="other values for parameters", **WORDS)
    add("--initial", metavar="NAME=COUNT", help="other starting counts, in molecules", **WORDS)

    add = parser.add_argument_group("the output").add_argument
    add("--out", metavar="FILE", type=Path, required=True, help="a .csv or .nc file")
    add("--plot", metavar="FILE", type=Path, help="also draw a .png, .pdf or .svg picture")
    add("--plot-species", metavar="NAMES", help="the species or rules in the picture", **WORDS)

    add = parser.add_argument_group("the method").add_argument
    methods = ["exact", "lie", "strang", "leap", "hybrid", "ode"]
    add("--method", type=str.lower, choices=methods, default="exact", help="(default: exact)")
    add("--h", metavar="STEP", type=number, help="the step, such as 0.5 or 1/8")
    add("--coupled", action="store_true", help="leap on the exact run's noise, which is slower")
    options.add_shared(parser)


def run(args: argparse.Namespace) -> None:
    with options.relaying(cache(_say_warning)):  # each once
        _run(args)


def _say_warning(text: str) -> None:
    tqdm.write(f"splitlib: warning: {in_flags(text)}", file=sys.stderr)  # around any bar


def _run(args: argparse.Namespace) -> None:
    _check_method(args)
    _check_files(args)
    times, loaded = _times(args), _load(args)
    model = loaded.model
    known = [*model.species, *model.rules, *model.variables]
    checks.check_known("species", args.plot_species or (), known, "--plot-species")
    if model.odes and args.method not in ("hybrid", "ode"):
        raise ValueError(
            f"--method {args.method} does not take the ODE of {next(iter(model.odes))!r}; pass "
            "--method hybrid with a step --h, which `splitlib study` finds, or --method ode"
        )
    watched = sys.stderr.isatty() and os.environ.get("SPLITLIB_PROGRESS") != "0"
    result: Result
    picture: Result
    if args.method == "ode":
        names = list(dict.fromkeys([*everything(model), *known]))
        result = _solve(args, loaded, times, names)
        picture = result if args.plot_species else result.sel(observable=everything(model))
        what = "the rate equations"
    else:
        picture = result = _simulate(args, model, times, watched)
        what = _count(result.sizes["path"], "path")

    writers: dict[Any, drafts.Writer] = {}
    if args.plot:  # first, since it is the quicker to fail
        draw = partial(formats.write_picture, picture, args.plot_species, args.plot.suffix)
        writers[args.plot] = draw
    if args.out.suffix.lower() == ".csv":
        writers[args.out] = partial(formats.write_csv, result, watched)
    else:
        writers[args.out] = partial(formats.write_netcdf, result)
    drafts.write_all(writers, force=args.force)
    more = f", and a picture to {args.plot}" if args.plot else ""
    print(f"Wrote {what} at {_count(len(times), 'time')} to {args.out}{more}")


def _solve(
    args: argparse.Namespace, loaded: files.Loaded, times: NDArray[np.float64], names: list[str]
) -> xr.Dataset:
    """A file that has no counts is solved at a fine scale, and its amounts are scaled back."""
    asked, used = args.molecules_per_unit, loaded.options.molecules_per_unit
    scale = 1.0
    if isinstance(used, float) and used != asked:
        scale = used / (1 if asked in (None, "declared") else asked)
        if asked in (None, "declared"):
            _say_warning("the amounts are in the file's own units, and not in molecules")
    scales = dict.fromkeys(loaded.species, scale)
    values: dict[str, Any] = {
        option: {key: x * scales.get(key, 1) for key, x in numbers.items()}
        for option, numbers in _values(args).items()
    }
    values["initial"] |= loaded.unrounded(values["parameters"] | values["initial"])
    if loaded.reasons:
        _say_warning(
            "the deviations are NaN, since the file leaves its noise open; a run with no --method "
            "lists the flags that settle it"
        )
        values["sd"] = False
    result = sl.rate_equations(loaded.model, times, names, start=args.start, **values)
    result["mean"] /= np.array([scales.get(key, 1) for key in names])
    return result


def _simulate(
    args: argparse.Namespace, model: Model, times: NDArray[np.float64], watched: bool
) -> xr.DataArray:
    shared = {"seed": checks.seed_or_fresh(args.seed), **given(args, *options.LIMITS)}
    shared |= _values(args)
    if args.seed is None:
        print(f"The seed is {shared['seed']}; pass it as --seed to repeat this run", flush=True)
    method = _method(args, model, times[-1], shared, watched)
    shared |= given(args, "h", "threads", "start")
    shared["coupled"] = args.coupled or args.method != "leap"
    n = 1 if args.paths is None else args.paths
    result = sl.simulate(model, times, method, n=n, progress=watched, **shared)
    if args.cap is not None and (capped := int(result["capped"].sum())):
        _say_warning(f"{capped:,} of {len(result):,} paths touched --cap {args.cap:g}")
    return result


def _count(n: int, noun: str) -> str:
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def _check_method(args: argparse.Namespace) -> None:
    if args.coupled and args.method != "leap":
        raise ValueError("--coupled is for --method leap; the other methods are always coupled")
    if args.method == "ode" and (unused := list(given(args, *_FOR_PATHS))):
        raise ValueError(f"--method ode has no paths, so leave out --{unused[0].replace('_', '-')}")
    if args.method in ("exact", "ode"):
        if args.h is not None or args.first:
            flag = "--first" if args.first else "--h"
            raise ValueError(f"{flag} needs --method lie, strang, leap or hybrid")
    elif args.h is None:
        raise ValueError(f"--method {args.method} needs a step --h; `splitlib study` finds one")
    else:
        checks.positive(args.h, "--h")


def _check_files(args: argparse.Namespace) -> None:
    if args.plot_species and not args.plot:
        raise ValueError("--plot-species needs --plot FILE")
    for flag, path, suffixes in (
        ("--out", args.out, (".csv", ".nc")),
        ("--plot", args.plot, (".png", ".pdf", ".svg")),
    ):
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, but is {path}")
        if path.exists() and args.model.exists() and path.samefile(args.model):
            raise ValueError(f"{flag} {path} is the model's own file")
        drafts.check(path, force=args.force)


def _times(args: argparse.Namespace) -> NDArray[np.float64]:
    start = checks.real(args.start, "--start", least=0)

    def steps_to(times: ArrayLike, remedy: str) -> list[int]:
        why = f"with --method {args.method}"
        return Schedule(args.h).whole_steps(np.array(times), why, remedy, start).tolist()

    if args.t_end is not None and checks.positive(args.t_end, "--t-end") <= start:
        raise ValueError(f"--t-end {args.t_end:g} must lie after --start {start:g}")
    if args.times:
        if args.points is not None:
            raise ValueError("give --points or --times, not both")
        with checks.located("--times"):
            listed = [number(word) for word in args.times]
        times = checks.output_times(listed)
        if args.t_end is not None and times[-1] > args.t_end:
            raise ValueError(f"--times goes up to {times[-1]:g}, past --t-end {args.t_end:g}")
    elif args.t_end is None:
        raise ValueError("give the last time as --t-end T, or list the --times")
    elif args.method in _STEPWISE and args.points is None:
        times = _fractions(start, args.t_end, _spread(steps_to([args.t_end], "another --t-end")[0]))
    else:
        points = POINTS if args.points is None else checks.whole(args.points, "--points", least=2)
        checks.fits_in_memory(48 * points, f"a list of {points:,} times", "ask for fewer --points")
        times = _fractions(start, args.t_end, range(points))
    if args.method in _STEPWISE:  # before a pilot run is spent on them
        steps_to(times, "other --points or --times")
    return times


def _spread(steps: int) -> list[int]:
    """Return about `POINTS` numbers up to `steps`, evenly spaced if that allows."""
    even = [k for k in range(POINTS // 2, 2 * POINTS) if steps % k == 0]
    parts = min(even, key=lambda k: abs(k + 1 - POINTS), default=min(steps, POINTS - 1))
    return [i * steps // parts for i in range(parts + 1)]


def _fractions(start: float, end: float, places: range | list[int]) -> NDArray[np.float64]:
    """Return times in proportion, rounded only once, so that 0.3 is not 0.30000000000000004."""
    first, last = Fraction(repr(start)), Fraction(repr(end))
    return np.array([float(first + (last - first) * i / places[-1]) for i in places])


def _values(args: argparse.Namespace) -> dict[str, Any]:
    return {key: assignments(getattr(args, key), f"--{key}") for key in ("parameters", "initial")}


def _load(args: argparse.Namespace) -> files.Loaded:
    values, reading = _values(args), files.Options(**given(args, *options.READING))
    try:
        loaded = files.read(args.model, reading, drift_only=args.method == "ode")
    except OSError as error:
        raise OSError(f"cannot read {args.model}: {error.strerror}") from error
    for note in loaded.notes:
        checks.warn(note)
    overrides(loaded.model, **values)  # which checks the names
    return loaded


def _method(
    args: argparse.Namespace, model: Model, t_end: float, shared: dict[str, Any], watched: bool
) -> Method | None:
    if args.method == "exact":
        return None
    method = getattr(sl, args.method.capitalize())
    if args.first or model.odes:
        return method(args.first or ())
    if args.method == "hybrid":
        raise ValueError("the model has no ODE, so name the reactions that flow with --first")
    if not t_end:
        raise ValueError("a run that ends at time 0 has no group to propose; name one with --first")
    if watched:
        print("Proposing a group from a pilot run...", file=sys.stderr, flush=True)
    group = sl.propose_split(model, t_end, leap=args.method == "leap", **shared).first
    print(f"The proposed group is --first {shlex.join(group)}", flush=True)
    return method(group)
