"""Sample paths: many at given times, or one at every jump."""

import json
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import fits_in_memory, output_times, real, whole
from splitlib.core.engine import queue
from splitlib.core.engine.job import MAX_EVENTS, Block, Job, Tally
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.methods import Method, require_jumps
from splitlib.core.network import Initial, Model, Parameters
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import Result, attrs, make_job, path_count, read_ending
from splitlib.core.sampling.blocks import Workers, block_size, ignore
from splitlib.core.sampling.readings import Readings
from splitlib.core.sampling.stepped import engine_for


def simulate(
    model: Model,
    times: ArrayLike,
    method: Method | None = None,
    *,
    h: float | None = None,
    n: int = 1,
    seed: int | None = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    coupled: bool = True,
    max_events: int = MAX_EVENTS,
    progress: bool = True,
    start: float | None = None,
    resume: Result | None = None,
    until: str | None = None,
) -> xr.DataArray:
    """Sample `n` paths of the exact or the split process.

    Runs with one seed share their Poisson processes path by path, whatever the method, the step
    or the parameters. A path does not depend on `n`, `times`, `threads` or `executor`.

    Parameters
    ----------
    model
        The reaction network.
    times
        Sorted output times. A sample includes every jump up to and at its time.
    method, h
        `Lie`, `Strang`, `Leap` or a `Method` of your own, and its step. Without them, or with
        ``h=0``, the run is exact.
    n
        The number of paths.
    seed
        An integer below 2⁶⁴. By default a fresh one is drawn, and recorded in ``attrs``.
    parameters, initial
        Parameter values and starting counts that replace the model's own for this run, by name.
        An array of length `n` has a value for each path, and becomes a coordinate of the result.
        `initial` may also be an earlier result, whose last state each path then starts from.
    cap
        A ceiling on every count: a jump past it lands on it, and the process goes on. The
        coordinate ``capped`` then marks the paths that touched it.
    threads
        How many threads to use. The default is one for each core.
    executor
        A `concurrent.futures` executor or a Dask client to run on, in place of threads.
    coupled
        With False, `Leap` draws the size of each leap, and a spatial model that is split into
        ``"diffusion"`` and the rest takes whole turns at once. That is far faster, and has the
        same distribution, but not the exact run's noise. The times must then be multiples of `h`.
    max_events
        The most events that one path may take before `SimulationError` is raised. Hops do not
        count, and nor do the firings within leaps that are drawn.
    progress
        Whether a run that takes over two seconds shows a bar.
    start
        The time at which the clock starts, by default 0. A trigger that holds then fires, unless
        its event has ``initial_value=True``.
    resume
        An earlier result to go on from, with its clock, counts, parameters, triggers and cap. It
        sets `n`, unless it has one path. A parameter changes if it is in `parameters`, or has been
        edited in the model. Any seed will do: one that led to the result gives new noise.
    until
        A condition such as ``"X == 0"``. A path stops when it first holds, and keeps that state.
        The coordinate ``stopped`` has that time for each path, or infinity.

    Returns
    -------
    xarray.DataArray
        Counts as int64, over (path, time, species) and, in a spatial model, cell. Each rule, and
        each parameter that events change, is a coordinate over (path, time). ``attrs["events"]``
        is the total number of events, and for `Leap`, ``attrs["leaped"]`` is the share that leaped.
        ``attrs["work"]`` is the run's counted work, whose unit is about a second on one core.
    """
    n, workers = whole(n, "n", least=1), Workers(threads, executor, progress)
    ending = read_ending(model, resume)
    n = ending.paths if ending and n == 1 else n
    job = make_job(
        model,
        output_times(times),
        method,
        h,
        seed,
        parameters=parameters,
        initial=initial,
        cap=cap,
        max_events=max_events,
        n=n,
        start=start,
        until=until,
        ending=ending,
        coupled=coupled,
    )
    values = len(job.times) * Readings.width(job)
    advice = "ask for fewer paths or times. In Python, convergence() keeps only summaries"
    fits_in_memory(8 * (n + 1) * (values + 2), f"the result for {n:,} paths", advice)
    readings = Readings.empty(job, path_count(n), len(job.times))
    engine = engine_for(job)
    # More blocks than threads balance the load, but lanes stand idle at the end of each block.
    rounds = min(max(n // (8 * engine.granule * workers.threads), 1), 4)
    pieces = 64 if executor else workers.threads * rounds
    values += len(job.lowering.constants) if job.by_path else 0
    size = block_size(n, pieces, engine, values)
    highest, tally = np.empty(n), Tally()
    for paths, block in workers.run(lambda x: partial(engine.run, job.only(x), x), range(n), size):
        rows = slice(paths.start, paths.stop)
        readings.fill(rows, paths, block.samples, job.times, block.steered)
        highest[rows], tally = block.highest, tally.plus(block.tally)
    warn_each(tally.warnings)
    return readings.result(highest, tally, method, coupled=int(coupled), until=until)


def trajectory(
    model: Model,
    t_end: float,
    method: Method | None = None,
    *,
    h: float | None = None,
    seed: int | None = None,
    path: int = 0,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    max_events: int = MAX_EVENTS,
    start: float | None = None,
    resume: Result | None = None,
    until: str | None = None,
) -> xr.Dataset:
    """Return every jump up to `t_end` of the path that `simulate` numbers `path`.

    The other arguments are those of `simulate`.

    Returns
    -------
    xarray.Dataset
        ``time`` and ``reaction`` over (jump), and the ``state`` after each jump over
        (jump, species). Jump 0 is the start: its time, the reaction "" and the initial state.
        An event counts as a jump, under its own name. In a spatial model, ``origin`` is the
        cell of each jump.
    """
    t_end = real(t_end, "t_end", least=0)
    path = whole(path, "path", most=MAX_PATHS - 1)
    ending = read_ending(model, resume, path)
    job = make_job(
        model,
        t_end,
        method,
        h,
        seed,
        parameters=parameters,
        initial=initial,
        cap=cap,
        max_events=max_events,
        n=1 if ending else None,
        start=start,
        until=until,
        ending=ending,
    )
    require_jumps(job.schedule.method, "trajectory", "it gives no log of jumps, so use simulate()")
    job = replace(job, first_path=path)
    paths = range(path, path + 1)
    log, block = jump_log(job, paths, queue.run(job, paths, ignore).events[0])
    warn_each(block.tally.warnings)
    names = np.array([*job.model.reactions, *job.model.events, ""], dtype=object)
    states = log[:, 2:].reshape(len(log), *job.state_shape)
    readings = Readings.empty(job, len(log))
    readings.fill(slice(None), paths, states, log[:, 0])
    stop = {"stopped": ((), block.samples[0, 0, job.program.stop_slot])} if until else {}
    channel, origin = log[:, 1].astype(int), {}
    if model.cell_dims:
        cell, reaction = np.divmod(channel, len(model.reactions) or 1)
        channel, origin = np.where(channel < 0, -1, reaction), {"origin": ("jump", cell)}
    last_jump = json.dumps([log[-1, 0], names[channel[-1]]], ensure_ascii=False)
    said = attrs(job, method, path=path, t_end=t_end, until=until, last_jump=last_jump)
    state = readings.labelled(("jump",), said, **stop)
    data = {"reaction": ("jump", names[channel]), **origin, "state": state}
    return xr.Dataset(data, {"time": ("jump", log[:, 0].copy())}, said)


def jump_log(job: Job, paths: range, jumps: int) -> tuple[NDArray[np.float64], Block]:
    """Return a row (time, reaction, *state) for the start and each jump, and the paths' block.

    The paths, which must start alike, follow each other.
    A first pass has counted the `jumps`, so a log that cannot fit is refused before it is begun.
    """
    shape = int(jumps) + 1, 2 + math.prod(job.state_shape)
    what = f"a trajectory of {shape[0] - 1:,} jumps"
    fits_in_memory(16 * shape[0] * shape[1], what, "shorten t_end, or sample it with simulate()")
    log = np.empty(shape)
    log[0] = job.start, -1, *job.initial(paths).ravel()
    return log, queue.run(job, paths, ignore, log[1:])
