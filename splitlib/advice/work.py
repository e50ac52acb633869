"""What a path costs, from its counted work and not from the clock, so that a seed decides it.

The unit is a nanosecond on the CPU of our benchmarks. The weights are good to a factor of about 2.
"""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from splitlib.engine import dispatch
from splitlib.engine.job import Block, Job
from splitlib.methods import DIFFUSION, Leap, Split, reaction_id, schedule
from splitlib.sampling.blocks import ignore
from splitlib.sampling.moments import Floats

PILOT_PATHS = 16
COUPLED_SAVING = 0.9
"""A split into two exact groups has all the events of the exact run, and a little more to do."""
_COUNTED_POINT = 5.0


def exact_cost(job: Job, events: float) -> float:
    """Return the cost of an exact path with this many events."""
    per_event = min(dispatch.costs(job, paths=1024).values())
    return _fixed_cost(job) + events * per_event


def fast_cost(job: Job, block: Block) -> float:
    """Return the cost of a path like those in `block`, which come from an uncoupled job."""
    program, jumps = job.program, block.events.mean()
    channels, terms = len(program.channels), program.size / len(program.channels)
    if job.schedule.leaps:
        per_turn = 30 + job.schedule.group.count(0) * (12 + terms)
        return _fixed_cost(job) + block.turns.mean() * per_turn + jumps * (12 + 2 * channels)
    moving = [hop.change[0][0] for hop in program.channels[program.local_channels :]]
    placed = np.minimum(block.samples[..., moving], 100).sum(axis=(2, 3)).mean()
    per_cell = 10 + 8 * program.local_channels
    per_step = 3 * (job.model.cells * per_cell + 12 * placed)
    return _fixed_cost(job) + job.times[-1] / job.schedule.h * per_step + jumps * 2 * per_cell


def _fixed_cost(job: Job) -> float:
    size = len(job.program.channels) * 10 + len(job.times) * len(job.program.slots) * 3
    return 50 + size * job.model.cells


def has_fast_form(job: Job, method: Split) -> bool:
    """Whether the method can run with ``coupled=False``."""
    if isinstance(method, Leap):
        return True
    hops = [r for r in job.model.reactions if reaction_id(r) == DIFFUSION]
    return job.model.hops > 0 and job.cap is None and hops in method.groups(job.model)


def with_step(exact: Job, method: Split, h: float) -> Job:
    return replace(exact, schedule=schedule(exact.model, method, h))


@dataclass(frozen=True)
class Costs:
    """Of one path."""

    exact: float
    fast: float
    pair: float
    """Of an exact path together with its coupled twin."""

    @property
    def saving(self) -> float:
        return self.exact / self.fast


def costs(exact: Job, method: Split, h: float, events: float) -> Costs:
    """Count the work of a few paths of the method's fastest form. `events` is an exact path's."""
    cost = exact_cost(exact, events)
    if not has_fast_form(exact, method):
        return Costs(cost, cost / COUPLED_SAVING, cost + cost / COUPLED_SAVING)
    job = with_step(exact, method, h).uncoupled()
    block = dispatch.engine_for(job)(job, range(PILOT_PATHS if job.schedule.leaps else 1), ignore)
    fast = fast_cost(job, block)
    twin = fast + _COUNTED_POINT * block.leaped.mean() if job.schedule.leaps else cost
    return Costs(cost, fast, cost + twin)


def spacing(times: Floats) -> float | None:
    """Return the largest step that divides every time, unless that is under a millionth of them."""
    end, count = float(times[-1]), 1
    for time in np.unique(times) / (end or 1):
        if abs(time * count - round(time * count)) > 1e-10 * time * count:
            count *= Fraction(time * count).limit_denominator(10**6).denominator
            if count > 10**6 or abs(time * count - round(time * count)) > 1e-13 * time * count:
                return None
    return float(f"{end / count:.14g}") if end else None
