"""Why a path cannot go on, in words."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from splitlib.core.checks import MAX_COUNT
from splitlib.core.engine.job import Job, SimulationError
from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.reactions import negative_rate_remedy

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Position:
    """Where a path that is under way has got to."""

    path: int
    number: int
    """That of its noise, which is another for a copy."""
    time: float
    events: int
    """Those that count towards the limit."""
    state: Floats
    rates: Floats
    cell: int | None = None
    """In a spatial model, the cell to which `state` and `rates` belong."""
    window: float = 0.0
    """The width of its window, which matters if some rate varies continuously."""


def failure(job: Job, cause: str, at: Position | int, advice: str = "") -> SimulationError:
    """Return the error for a `cause` that was met at a position, or somewhere on a path."""
    if isinstance(at, Position):
        counts = [f"{s} = {x:.15g}" for s, x in zip(job.model.species, at.state, strict=False)]
        counts += [
            f"{p} = {at.state[job.slots[p]]:.6g}"
            for p in job.model.variables
            if p in job.model.odes
        ]
        path, time = at.path, at.time
        place = f" at time {time:.10g} in state {', '.join(counts)}"
        if at.cell is not None:
            place += f" of cell {at.cell}"
    else:
        path, time, place = at, None, ""
    error = SimulationError(f"{cause}{place} (path {path}, seed {job.seed}){advice}")
    error.cause, error.path, error.time = cause, path, time
    return error


def is_invalid(rates: Floats) -> NDArray[np.bool_]:
    return ~np.isfinite(rates) | (rates < 0)


def invalidity(rate: float) -> str:
    return "is NaN" if np.isnan(rate) else f"is negative ({rate:g})" if rate < 0 else "is infinite"


def invalid_rate(job: Job, at: Position) -> SimulationError:
    r = int(is_invalid(at.rates).argmax())
    rate = at.rates[r]
    kind = invalidity(rate)
    if job.program.channels[r].varies:
        more = replace(at, state=at.state + (np.arange(len(at.state)) < job.program.n_species))
        onset = _onset(_rate_in_time(job, at, r), at, job.start)
        if onset is None and not rate < 0:
            kind = "has no bound"
        elif onset and onset == _onset(_rate_in_time(job, more, r), at, job.start):
            at = replace(at, time=onset)  # time alone is to blame, and not the last jump
            kind = "turns negative" if rate < 0 else kind
    advice = f". {negative_rate_remedy(list(job.model.reactions)[r])}" if rate < 0 else ""
    if np.isnan(rate):
        advice = (
            ". A factor of 0 does not switch off one that has no finite value; "
            "write 'rate if condition else 0', or piecewise(rate, condition, 0)"
        )
    error = failure(job, f"{_propensity(job, r)} {kind}", at, advice)
    error.reaction = list(job.model.reactions)[r]
    return error


def check_for_a_pole(job: Job, at: Position, end: float) -> None:
    """Raise if a busy path is slowing down before a time at which a rate has no bound."""
    if not job.program.signals or at.events < 10**6:
        return
    for r, channel in enumerate(job.program.channels):
        if channel.varies:
            rate, low, high = _rate_in_time(job, at, r), at.time, min(at.time + 64 * at.window, end)
            for _ in range(8):  # close in on the highest rate, down to neighbouring doubles
                times = np.linspace(low, high, 257)
                peak = int(np.nan_to_num(rate(times)).argmax())
                low, high = times[max(peak - 1, 0)], times[min(peak + 1, 256)]
            before, top, after = rate(times[peak] * np.array([1 - 1e-12, 1, 1 + 1e-12]))
            if top > 10 * max(before, np.nan_to_num(after), 0) > 0:
                cause = f"{_propensity(job, r)} has no bound"
                raise failure(job, cause, replace(at, time=times[peak]))


def _as_written(job: Job) -> Network:
    return job.model.flow.original if job.model.flow else job.model


def _propensity(job: Job, r: int) -> str:
    name, reaction = list(_as_written(job).reactions.items())[r]
    return f"the propensity of reaction {name!r}, {reaction.propensity},"


def _rate_in_time(job: Job, at: Position, r: int) -> Callable[[Floats], Floats]:
    """Return a reaction's rate as a function of time, in the state of a position."""
    own = {name: x[0] for name, x in job.only(range(at.path, at.path + 1)).by_path.items()}
    values = {**job.model.parameters, **own, **dict(zip(job.slots, at.state, strict=False))}
    propensity = list(job.model.reactions.values())[r].propensity
    return lambda times: evaluate(propensity, {**values, TIME.value: times})


def _onset(rate: Callable[[Floats], Floats], at: Position, start: float) -> float | None:
    """Return when a rate that is invalid at a position became so. None if it is valid there."""
    if not is_invalid(rate(np.array([at.time])))[0]:
        return None
    low, high = max(at.time - 8 * at.window, start), at.time
    for _ in range(5):
        times = np.linspace(low, high, 257)
        valid = np.flatnonzero(~is_invalid(rate(times)))
        if not valid.size:
            return at.time
        low, high = times[valid[-1]], times[min(valid[-1] + 1, 256)]
    return float(high)


def bad_assignment(job: Job, at: Position, event: int, slot: int, value: float) -> SimulationError:
    target = list(job.slots)[slot]
    wanted = "a count; floor() would make it whole" if 0 < value < np.inf else "a valid value"
    if (r := event - len(job.program.events)) >= 0:
        name, reaction = list(_as_written(job).reactions.items())[r]
        verb = "draws" if reaction.drawn[target].of_kind("draw") else "makes"
        cause = f"reaction {name!r}, {reaction.equation}, {verb} {value:.16g} of {target!r}"
        return failure(job, cause, at, f", and that is not {wanted}")
    name = list(job.model.events)[event]
    if np.isnan(value):
        wanted += f"; check the arguments in {_as_written(job).events[name].assignments[target]}"
    conversion = job.model.events[name].conversions.get(target)
    if 0 < value < np.inf and conversion and conversion.args:
        wanted = (
            f"a count. The count is {conversion}, so round that product, as in "
            "floor(value * size) / size"
        )
    cause = f"event {name!r} sets {target!r} to {value:.16g}"
    return failure(job, cause, at, f", and that is not {wanted}")


def crowded(job: Job, at: Position, event: int, limit: int) -> SimulationError:
    name = list(job.model.events)[event]
    return failure(job, f"event {name!r} was triggered over {limit} times before it could fire", at)


def overdrawn(job: Job, at: Position) -> SimulationError:
    cause = "a step made a count negative, which should happen once in 10¹⁵ steps"
    return failure(job, cause, at, "; take another seed")


def too_many_events(job: Job, at: Position | int) -> SimulationError:
    advice = f". If the model explodes, {_bound_it(job)}; if it is only busy, raise max_events="
    if job.model.events:
        advice += ". Its events may also be triggering each other for ever"
    advice += _stop_only_that_path(job)
    error = failure(job, f"a path passed the limit of {job.max_events:,} events", at, advice)
    error.argument = "max_events"
    return error


def too_large(job: Job, path: int) -> SimulationError:
    cause = f"a count grew too large to hold exactly (above {MAX_COUNT:,})"
    error = failure(job, cause, path, f"; {_bound_it(job)}{_stop_only_that_path(job)}")
    error.argument = "cap"
    return error


def _bound_it(job: Job) -> str:
    if job.model.real_valued:  # which no cap can hold
        return "end the run sooner, or limit the growth in the model"
    return "bound the counts with cap="


def _stop_only_that_path(job: Job) -> str:
    if job.by_path.keys() <= job.carried or job.model.cell_dims:
        return ""
    return (
        ". To stop a sweep's runaway paths and keep the rest, pass a bound such as until='X > 1e6'"
    )


def coarse_clock(reactions: list[str], time: float, path: int | None = None) -> SimulationError:
    """One reaction's waits do not add up, or two cannot be put in order.

    Without a `path`, the `time` is only one by which that had happened.
    """
    names = " and ".join(map(repr, reactions))
    cause = f"the clock cannot resolve the waits of reaction {names}"
    if len(reactions) > 1:
        cause = f"the clock cannot resolve which of the reactions {names} comes first"
    when = f"by time {time:.10g}" if path is None else f"at time {time:.10g} on path {path}"
    error = SimulationError(
        f"{cause}: {when} it moves in steps of {np.spacing(time):.2g}, and a mean wait needs a "
        f"hundred of those, or a total propensity below {1e-2 / np.spacing(time):.0e}. "
        "Divide the fastest rates by one factor, which keeps their odds, or if the run starts "
        "late, count the time from nearer its start"
    )
    error.cause, error.reaction, error.argument = cause, reactions[0], "start"
    error.path, error.time = path, None if path is None else time
    return error
