"""Why a path cannot go on, in words."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from splitlib._checks import MAX_COUNT
from splitlib.engine.job import Job, SimulationError
from splitlib.network.model import negative_rate_remedy


@dataclass(frozen=True)
class Position:
    """Where a path that is under way has got to."""

    path: int
    time: float
    events: int
    """Those that count towards the limit."""
    state: NDArray[np.float64]
    rates: NDArray[np.float64]
    cell: int | None = None
    """In a spatial model, the cell to which `state` and `rates` belong."""


def failure(job: Job, cause: str, at: Position | int, advice: str = "") -> SimulationError:
    """Return the error for a `cause` that was met at a position, or somewhere on a path."""
    if isinstance(at, Position):
        counts = [f"{s} = {x:.15g}" for s, x in zip(job.model.species, at.state, strict=False)]
        path, time = at.path, at.time
        place = f" at time {time:.10g} in state {', '.join(counts)}"
        if at.cell is not None:
            place += f" of cell {at.cell}"
    else:
        path, time, place = at, None, ""
    error = SimulationError(f"{cause}{place} (path {path}, seed {job.seed}){advice}")
    error.cause, error.path, error.time = cause, path, time
    return error


def is_invalid(rates: NDArray[np.float64]) -> NDArray[np.bool_]:
    return ~np.isfinite(rates) | (rates < 0)


def invalid_rate(job: Job, at: Position) -> SimulationError:
    r = int(is_invalid(at.rates).argmax())
    (name, reaction), rate = list(job.model.reactions.items())[r], at.rates[r]
    cause = f"the propensity of reaction {name!r}, {reaction.propensity}, is "
    if rate < 0:
        return failure(job, f"{cause}negative ({rate:g})", at, f". {negative_rate_remedy(name)}")
    return failure(job, cause + ("NaN" if np.isnan(rate) else "infinite"), at)


def bad_assignment(job: Job, at: Position, event: int, slot: int, value: float) -> SimulationError:
    name, target = list(job.model.events)[event], list(job.program.slots)[slot]
    wanted = "a count; floor() would make it whole" if 0 < value < np.inf else "a valid value"
    cause = f"event {name!r} sets {target!r} to {value:.10g}"
    return failure(job, cause, at, f", and that is not {wanted}")


def crowded(job: Job, at: Position, event: int, limit: int) -> SimulationError:
    name = list(job.model.events)[event]
    return failure(job, f"event {name!r} was triggered over {limit} times before it could fire", at)


def too_many_events(job: Job, at: Position | int) -> SimulationError:
    advice = ". If the model explodes, bound its counts with cap=; if it is only busy, raise "
    advice += "max_events="
    if job.model.events:
        advice += ". Its events may also be triggering each other for ever"
    return failure(job, f"a path passed the limit of {job.max_events:,} events", at, advice)


def too_large(job: Job, path: int) -> SimulationError:
    cause = f"a count grew too large to hold exactly (above {MAX_COUNT:,})"
    return failure(job, cause, path, "; bound the counts with cap=")
