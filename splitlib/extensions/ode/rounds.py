"""A step of `Hybrid`, as rounds of flows and jumps over live paths. See `halves.py`."""

import math
from functools import partial
from itertools import count

import numpy as np

from splitlib.core.engine.job import Engine
from splitlib.core.engine.sizes import WIDTH
from splitlib.core.sampling.live import Paths
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.flow import flow_of
from splitlib.extensions.ode.halves import FLOWN, Flowing, Phase
from splitlib.extensions.ode.starvation import check_starved, counts_of, path_failure

_AHEAD, _FIRST, _SECOND = (Engine(partial(Flowing, phase=x), WIDTH) for x in Phase)
_BRIEF, _CHATTER = 1e-5, {4: 2, 16: 3, 256: 0}
"""So many rounds, with so many firings of one event, must advance a path by this share of h.
The shortest stretch is judged after every round, since a bounce dies away within a few."""


def take_step(paths: Paths, h: float) -> None:
    program, state, flow = paths.ensemble.job.program, paths.ensemble.state, flow_of(paths.model)
    end, flown = paths.ensemble.within_the_step(paths.time + h), state.column("steps", FLOWN)
    engines = [_AHEAD] * flow.watches.cut_steps + [_FIRST, None, _SECOND]
    if program.events or program.first_rows:  # which the next flow must wait for
        engines.append(None)
    state["speed"].fill(1)
    flown[:], executed = paths.time, state["executed"]
    counts = [[x.copy() for x in each] for each in counts_of(paths)]
    before: dict[tuple[int, int], tuple[Floats, Floats]] = {}
    for rounds in count(1):
        for engine in engines:
            paths.ensemble.drive(engine, end)
        if flown.min() >= end:
            break
        for period in (x for x in _CHATTER if rounds % x < min(_CHATTER)):
            if then := before.pop((period, rounds - period), None):
                _check_chatter(paths, flown, end, *then, _CHATTER[period], h)
            before[period, rounds] = flown.copy(), executed.copy()
    state["end"].fill(math.inf)
    paths.ensemble.time = end
    check_starved(paths, counts)


def _check_chatter(
    paths: Paths, flown: Floats, end: float, then: Floats, executed: Floats, least: int, h: float
) -> None:
    fired = (paths.ensemble.state["executed"] - executed)[:, : len(paths.model.events)]
    is_stuck = (flown < end) & (flown - then < _BRIEF * h) & (fired.max(axis=1, initial=0) >= least)
    for row in np.flatnonzero(is_stuck):
        cause = "the flow crosses the threshold of a trigger again and again without end"
        if fired[row].any():
            event = list(paths.model.events)[fired[row].argmax()]
            cause = f"event {event!r} fires again and again without end"
        raise path_failure(paths, row, cause, ". Leave a gap between its thresholds")
