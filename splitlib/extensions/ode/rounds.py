"""A step of `Hybrid`, as rounds of flows and jumps over live paths. See `halves.py`."""

import math
from functools import partial
from itertools import count

import numpy as np

from splitlib.core.engine import failures
from splitlib.core.engine.job import Engine, SimulationError
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.sampling.live import Paths
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.halves import FLOWN, Flowing, Phase

_AHEAD, _FIRST, _SECOND = (Engine(partial(Flowing, phase=x), WIDTH) for x in Phase)
_ROUNDS, _BRIEF = 256, 1e-5
"""So many rounds must take a path on by more than this share of the step."""
_FEW_FIRINGS, _FEW_OF_THE_FIRINGS = 0.25, 1 / 3
"""A jump may lose so many firings to the flow, plus this share of those that it made. A reactant
that rises from zero to ten molecules or more loses under 0.05 on its way."""


def take_step(paths: Paths, h: float) -> None:
    program, state, flow = paths._job.program, paths._state, flow_of(paths.model)
    end, flown = paths._within_the_step(paths.time + h), state.column("steps", FLOWN)
    engines = [_AHEAD] * flow.watches.cut_steps + [_FIRST, None, _SECOND]
    if program.events or program.first_rows:  # which the next flow must wait for
        engines.append(None)
    state["speed"].fill(1)
    flown[:] = milestone = paths.time
    for rounds in count(1):
        for engine in engines:
            paths._drive(engine, end)
        if (slowest := flown.min()) >= end:
            break
        if rounds % _ROUNDS == 0:
            if slowest - milestone < _BRIEF * h:
                raise _chatter(paths, int(flown.argmin()))
            milestone = slowest
    state["end"].fill(math.inf)
    paths._time = end
    _check_starved(paths)


def _check_starved(paths: Paths) -> None:
    """Refuse a jump whose reactant the flow keeps turning over, below a whole molecule."""
    flow = flow_of(paths.model)
    for (reaction, species), total in zip(flow.starved, flow.totals, strict=True):
        allowed = _FEW_FIRINGS + _FEW_OF_THE_FIRINGS * paths.firings[reaction]
        for row in np.flatnonzero(paths._slots[:, paths._job.slots[total]] > allowed)[:1]:
            raise _failure(
                paths,
                row,
                f"reaction {reaction!r} cannot fire, since the flow keeps {species!r} below the "
                "whole molecules that it takes,",
                f". Let {reaction!r} flow too, or keep the reactions of {species!r} exact",
            )


def _chatter(paths: Paths, row: int) -> SimulationError:
    executed = paths._state["executed"][row, : len(paths.model.events)]
    cause = "the flow crosses the threshold of a trigger again and again without end"
    if executed.max(initial=0) > _ROUNDS / 4:
        event = list(paths.model.events)[executed.argmax()]
        cause = f"event {event!r} fires again and again without end"
    return _failure(
        paths, row, cause, ". Leave a gap between the thresholds that switch on and off"
    )


def _failure(paths: Paths, row: int, cause: str, advice: str) -> SimulationError:
    path, time = paths._range[row], paths._state.column("time")[row]
    at = failures.Position(path, path, time, 0, paths._slots[row], np.empty(0))
    return failures.failure(paths._job, cause, at, advice)
