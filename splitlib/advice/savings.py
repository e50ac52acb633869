"""What a method and a step would save."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from splitlib.engine import dispatch
from splitlib.engine.job import Job
from splitlib.engine.work import COUNTED_POINT, COUPLED_SAVING, cost, exact_cost
from splitlib.methods import DIFFUSION, Leap, Split, reaction_id, schedule
from splitlib.sampling.blocks import ignore
from splitlib.sampling.moments import Floats

PILOT_PATHS = 16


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
    plain = exact_cost(exact, events)
    if not has_fast_form(exact, method):
        return Costs(plain, plain / COUPLED_SAVING, plain + plain / COUPLED_SAVING)
    job = with_step(exact, method, h).uncoupled()
    block = dispatch.engine_for(job)(job, range(PILOT_PATHS if job.schedule.leaps else 1), ignore)
    fast = cost(job, block)
    twin = fast + COUNTED_POINT * block.leaped.mean() if job.schedule.leaps else plain
    return Costs(plain, fast, plain + twin)


def spacing(times: Floats) -> float | None:
    """Return the largest step that divides every time, unless that is under a millionth of them."""
    end, count = float(times[-1]), 1
    for time in np.unique(times) / (end or 1):
        if abs(time * count - round(time * count)) > 1e-10 * time * count:
            count *= Fraction(time * count).limit_denominator(10**6).denominator
            if count > 10**6 or abs(time * count - round(time * count)) > 1e-13 * time * count:
                return None
    return float(f"{end / count:.14g}") if end else None
