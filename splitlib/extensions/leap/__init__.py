"""The leap: a symmetric split in which some channels take Poisson leaps.

In a step of length δ, the leaping channels leap for δ/2 at their rates w(x) in the first state,
which gives x′. The others then run exactly for δ, which gives x″. The second leap of δ/2 has the
rates w(x″) + w(x′) − w(x). That extrapolation is the weak trapezoidal method of Anderson and
Mattingly, Commun. Math. Sci. 9 (2011), 301, and makes variances, as well as means, second order.

`safety` picks the channels and δ ≤ h. If the second leap proves unsafe, the leaping channels
cover its δ/2 by steps of this same kind, one level down. A step ends where a firing triggers an
event. If the first leap has already gone past that time, the step is taken back, and made shorter.

Coupled, a leap counts the points of the channel's own Poisson process that it passes. Uncoupled,
it draws that count.
"""

import copy
from collections.abc import Iterable
from functools import partial
from typing import Self

from splitlib.core.engine.dispatch import own_engine
from splitlib.core.engine.job import Engine, Job, Tally
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.methods import Split
from splitlib.core.network import Model
from splitlib.core.results import steps_taken
from splitlib.extensions.leap.boundary import ROUNDING
from splitlib.extensions.leap.machine import LeapMachine

_FINEST = 10 * ROUNDING
"""The shortest step, as a share of the time. The kernel could not tell shorter ones apart."""


class Leap(Split):
    """A symmetric split in which the named reactions take Poisson leaps, and the others stay exact.

    ``Leap("*")`` names them all. Where a leap is not safe, a reaction runs exactly or in shorter
    leaps. Output times must be multiples of h. `docs/leaping.md` has the method.
    """

    _GROUP = "the leaping group"
    shift = 0.25
    weak_order = 2
    stepwise = True
    detail = 1.0
    """Each step is this many times shorter than usual, whatever sets its length."""

    def __init__(self, reactions: Iterable[str] | str) -> None:
        super().__init__(reactions)

    def finer(self, detail: float) -> Self:
        other = copy.copy(self)
        other.detail = detail
        return other

    def _check(self, model: Model, second: list[str]) -> None:
        if model.cell_dims:
            raise ValueError(
                'Leap does not take a spatial model; its fast method is Strang(["diffusion"]) '
                "with coupled=False"
            )


@own_engine.register
def _engine(method: Leap, job: Job) -> Engine:
    job.check_steps()
    if job.schedule.h < _FINEST * job.times[-1]:
        raise ValueError(
            f"with Leap, the clock cannot resolve h={job.schedule.h:g} at time "
            f"{job.times[-1]:g}; count the time from nearer the start of the run"
        )
    return Engine(partial(LeapMachine, detail=method.detail), WIDTH)


@steps_taken.register
def _steps_taken(method: Leap, tally: Tally) -> dict[str, float]:
    leaps, leap_time = tally.own or (0, 0)
    return {
        "leaped": tally.batched / (tally.events + tally.batched or 1),
        "mean_step": float(f"{leap_time / (leaps or 1):.4g}"),
    }
