"""From a public function's arguments to a job."""

import math
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from splitlib.core.checks import BadArgument, by_name, output_times, real, seed_or_fresh, whole
from splitlib.core.engine.job import MAX_EVENTS, Job
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.methods import Method, check_method
from splitlib.core.network import Initial, Model, Parameters, check_model, overrides, restart
from splitlib.core.network.definition import check_cap
from splitlib.core.network.ending import Ending
from splitlib.core.network.model import ByPath, for_each_path, with_followers
from splitlib.core.network.record import noise_key, record
from splitlib.core.network.restart import LastState
from splitlib.core.results import provenance
from splitlib.core.schedule import Schedule, schedule

Result = xr.DataArray | xr.Dataset

_FINER, _FEWEST_STEPS = 8, 256
"""A refined reference has steps so many times shorter, which leaves it a 64th of a second-order
error. It also has so many in all, since two runs that resolve nothing may agree."""


def make_job(
    model: Model,
    times: ArrayLike | None,
    method: Method | None = None,
    h: float | None = None,
    seed: int | None = None,
    parameters: Parameters = None,
    cap: int | None = None,
    max_events: int = MAX_EVENTS,
    initial: Initial = None,
    n: int | None = None,
    start: float | None = None,
    until: str | None = None,
    ending: Ending | None = None,
    coupled: bool = True,
) -> Job:
    """Check the arguments that every simulation shares.

    With `n`, values may differ by path. Without `times`, the only output time is the start.
    """
    passed = check_model(model)
    if model.cell_dims and (start or until or ending):
        what = "until" if until else "resume" if ending else "start"
        raise ValueError(f"a spatial model does not take {what}=; initial= goes on from a result")
    if until is not None:
        model = model.with_stop(until)
    if isinstance(method, Method) and h is not None and real(h, "h", least=0):
        model = method.adapted(model)
    hidden, seed = {}, seed_or_fresh(seed)
    if ending:
        if initial is not None or start is not None:
            raise ValueError(
                "resume= brings its counts and its clock; leave out initial= and start="
            )
        if ending.paths not in (1, n):
            raise ValueError(
                f"resume= has {ending.paths:,} paths, but n={n}; select some with isel"
            )
        parameters, earlier = ending.handed_on(by_name(parameters, "parameters"))
        start, hidden, cap = ending.time, ending.hidden(until), ending.cap if cap is None else cap
    else:
        earlier = restart.read_initial(model, initial)
    values = overrides(model, parameters, earlier)
    earlier_seeds = passed.earlier_seeds + restart.seeds_of(earlier)
    by_path: ByPath = {}
    if n is None:
        model = model.with_values(values)
    else:
        model, by_path = for_each_path(model, values, n)
        by_path = with_followers(model, by_path)
        by_path |= {key: np.broadcast_to(x, n) for key, x in hidden.items()}
    if isinstance(earlier, LastState) and not ending:
        restart.warn_of_repeats(model, earlier, by_path, start)
    start = real(0 if start is None else start, "start", least=0)
    times = output_times(start if times is None else times)
    _check_start(model, times[0], start)
    job = Job(
        model=model,
        times=times,
        schedule=schedule(model, method, h),
        seed=noise_key(seed, earlier_seeds),
        cap=check_cap(model, cap, by_path),
        max_events=whole(max_events, "max_events", least=1),
        by_path=by_path,
        start=start,
        carried=frozenset([*hidden, *model.species, *model.variables] if ending else []),
        record=record(passed, seed, earlier_seeds),
    )
    if ending and job.schedule.by_hand:
        _check_whole_step(job.schedule, ending)
    leap_without_a_step = method and method.stepwise and not job.schedule.h  # which is exact
    return job if coupled or leap_without_a_step or model.flow else job.uncoupled()


def twin(job: Job, method: Method, h: float) -> Job:
    """Return the job with another method and step."""
    model = check_method(method, job.model).adapted(job.model) if h else job.model
    check_cap(model, job.cap, job.by_path)
    return replace(job, model=model, schedule=schedule(model, method, h))


def refinement(model: Model, method: Method, h: float, end: float) -> tuple[Method | None, float]:
    """Return the method and the step of the run that steps down to `h` are compared with."""
    reference = check_method(method, check_model(model)).reference(model)
    if reference is None:
        model.refuse_odes(method.name)
        return None, 0.0
    if not h:
        model.refuse_odes("h=0, which is the exact run,")
    return reference, h / 2 ** math.ceil(math.log2(max(_FINER, _FEWEST_STEPS * h / (end or h))))


@singledispatch
def resolving_step(method: Method, job: Job) -> tuple[float, str]:
    """Return a step that is fine enough for a reference run, and if there is none, why.

    An extension whose method stands in for an exact run registers its own search.
    """
    return job.schedule.h, ""


def resolved(job: Job) -> tuple[Job, str]:
    """Return a reference job with a step that is fine enough, or else as it is, and why none is."""
    if not (method := job.schedule.method):
        return job, ""
    h, unresolved = resolving_step(method, job)
    return job if unresolved else twin(job, method, h), unresolved


def _check_start(model: Model, first: float, start: float) -> None:
    if first < start:
        raise BadArgument("times", f" must not lie before the start, {start:g}, as {first:g} does")
    for label, rule in model.rules.items():
        if rule.op == "series" and rule.value.times[0] > start:
            raise ValueError(
                f"the table of rule {label!r} begins at time {rule.value.times[0]:g}, after the "
                f"run does; give it a row at time {start:g}, or pass a later start="
            )


def _check_whole_step(steps: Schedule, ending: Ending) -> None:
    """A `step` cannot be taken up in the middle."""
    said = ending.last.attrs
    if steps.method and (said.get("method"), said.get("h")) == (steps.method.name, steps.h):
        why = f"to resume a run of {steps.method.name}"
        steps.whole_steps(np.array([ending.time]), why, "another time", said.get("start", 0.0))


def read_ending(model: Model, resume: Result | None, path: int | None = None) -> Ending | None:
    return None if resume is None else Ending(check_model(model), resume, path)


def attrs(job: Job, method: Method | None, **settings: Any) -> dict[str, Any]:
    """Return what a result says of how it was made."""
    own = {"h": job.schedule.h, **job.record, "cap": job.cap, "start": job.start or None}
    return provenance(job.model, method, job.by_path, **own | settings)


def path_count(n: int, least: int = 1) -> int:
    return whole(n, "n", least=least, most=MAX_PATHS)


def another_seed(seed: int, k: int) -> int:
    """Return the seed of further noise number `k`, which is independent of the seed's own."""
    return (seed + k * 0x9E3779B97F4A7C15) % 2**64
