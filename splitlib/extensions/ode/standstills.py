"""Refuse the crossings that the rate equations cannot decide, and those that never end."""

from collections import defaultdict, deque
from itertools import compress

import numpy as np

from splitlib.core.engine.job import SimulationError
from splitlib.core.network import TIME
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.depths import Depths
from splitlib.extensions.ode.field import TOLERANCE, Switch, failure

_AT_REST = 100 * TOLERANCE
"""A value is at rest if its drift would move it by under this share in all the time so far."""
_NOTICED = 100 * _AT_REST
"""A switch matters if the change in a drift would move some value by this share in that time."""
_ZENO = 1e-5
"""An event that three crossings set off within this share of the time so far is piling up.
Much closer ones, as of a ball that comes to rest, would be below the solver's tolerance."""
_CHATTER, _NO_HEADWAY = 256, 1e-8
"""So many crossings within this share of the whole time mean that a rate switches for ever."""


class Standstills:
    def __init__(self, depths: Depths) -> None:
        self.depths, self.field = depths, depths.field
        self.first = self.field.slots[self.field.places]
        """The unknowns at the start, or as an event last set them."""
        self.approached = ""
        """The test of the last crossing, if all that it reads had come to rest."""
        self.firings: dict[str, list[float]] = defaultdict(list)
        """For each event, the time that had passed at the last crossings that set it off."""
        self.crossings = deque([-np.inf], maxlen=_CHATTER)

    def note_events(self, before: Floats, after: Floats) -> None:
        self.first = np.where(after == before, self.first, after)

    def check_crossing(self, switch: Switch, time: float, y: Floats) -> None:
        """Only the solver's error takes a value that has come to rest across a threshold."""
        job, x, unknowns = self.field.job, y[: self.field.size], self.field.flow.unknowns
        sizes, (before, after) = abs(x) + self.depths.at(x), switch.drifts * (time - job.start)
        moved = abs(x - self.first)
        is_at_rest = abs(before) < _AT_REST * np.minimum(moved, sizes)
        has_risen = moved > _AT_REST * np.maximum(sizes, _AT_REST * self.field.least)
        is_at_rest &= has_risen & (not switch.was_sliding) & ~self.depths.ran_out
        moving = {TIME.value, *compress(unknowns, ~is_at_rest)}
        self.approached = next((str(x) for x in switch.tests if moving.isdisjoint(x.names())), "")
        if self.approached and (abs(after - before) > _NOTICED * sizes).any():
            raise self._undecided("a rate switches", time)
        self.crossings.append(time)
        if time - self.crossings[0] < _NO_HEADWAY * (job.times[-1] - job.start):
            raise self.field.stuck(time, y)

    def _undecided(self, what: str, time: float) -> SimulationError:
        return failure(
            f"{what} where the solver cannot tell whether {self.approached}",
            time,
            ". The two sides only approach each other, so leave a margin, as in X < 0.5 for X <= 0",
        )

    def check_firings(self, time: float, fired: list[str], before: Floats) -> None:
        """Take the events that a crossing has set off, in the slots that were there `before`."""
        field, before = self.field, before[: -len(self.field.flow.slots) or None]
        after = field.slots[: len(before)]
        blur = _AT_REST * abs(before)
        blur[field.places] += _AT_REST * field.least
        if fired and self.approached and (abs(after - before) > blur).any():
            raise self._undecided(f"event {fired[0]!r} fires", time)
        for key in dict.fromkeys(fired):
            times = self.firings[key] = [*self.firings[key][-2:], time - self.field.job.start]
            if len(times) == 3 and times[-1] - times[0] <= _ZENO * times[0]:
                cause = f"event {key!r} fires again and again without end"
                raise failure(cause, time, ". Leave a gap between its thresholds")
