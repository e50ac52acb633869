"""Integrate the rate equations through their alarms, crossings and events."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.depths import Depths
from splitlib.extensions.ode.field import Field
from splitlib.extensions.ode.noise import Noise, check_ties
from splitlib.extensions.ode.solver import INSTANT, Between, Recovery, Solver
from splitlib.extensions.ode.standstills import Standstills
from splitlib.extensions.ode.validity import Meaningless

_LONGEST_HOP = 1e-6
"""Nothing checks a hop's error, so it may change a value only by this share of its size."""


class Integration:
    """The solution at the output times: all the `slots`, and the covariances that are known."""

    def __init__(self, field: Field, noise: Noise | None, depth: float) -> None:
        self.field, self.noise, self.times = field, noise, field.job.times
        self.depths, self.recovery = Depths(field, depth), Recovery(field.job.start, self.times[-1])
        self.standstills = Standstills(self.depths)
        n = len(noise.names) if noise else 0
        self.time = field.job.start
        self.y = np.append(field.slots[field.places], np.zeros(n * (n + 1) // 2))
        self.slots: list[Floats] = []
        self.covariances = np.full((len(self.times), n, n), np.nan)
        self.lost = ""
        """When and why linear noise lost its meaning, if it did."""
        self.fading = np.zeros(len(field.fluxes[field.flow.fading]), bool)
        """Which `fading` fluxes have held, but for at a crossing, where an event may refill."""

    def run(self) -> None:
        with np.errstate(all="ignore"):
            self._wake(first=True)
            while len(self.slots) < len(self.times):
                self._solve(min(self.field.alarm, self.times[-1]))
                self._wake()

    def _wake(self, first: bool = False) -> None:
        """Execute the events that are due, and take any output at the present time."""
        field, self.y = self.field, self.depths.clipped(self.y)
        self.depths.before_events(self.y[: field.size])
        before, is_alarm = field.slots_at(self.time, self.y), self.time >= field.alarm
        fired = field.wake(self.time, None if first else self.y[: field.size])
        fired += field.wake(self.time, field.slots[field.places])  # an equality then ends
        if not (first or is_alarm):
            self.standstills.check_firings(self.time, fired, before)
        with self._while_noise_has_meaning(self.time):
            check_ties(field, fired, before)
            if self.noise and fired:
                self.y[field.size :] = self.noise.through(fired, before, self.y)
        if fired:
            self.depths.note_events(self.time, self.y[: field.size], field.slots[field.places])
            self.standstills.note_events(self.y[: field.size], field.slots[field.places])
        self.y[: field.size] = field.slots[field.places]
        self._record(math.nextafter(self.time, math.inf), lambda _: self.y)

    def _solve(self, end: float) -> None:
        """Go on to `end`, or to a crossing, or until the solver must be started again."""
        field, noise, recovery = self.field, self.noise, self.recovery
        if not field.size or end - self.time <= INSTANT * end + 1e-200:
            self._record(end, lambda _: self.y)
            self.time = end
            return
        self.depths.check_start(self.time, end, self.y[: field.size])
        y = self.y if noise else self.y[: field.size]
        solver = Solver(self.depths, noise, y, (self.time, end), recovery)
        while solver.goes_on and self.noise is noise:
            if not solver.step() or recovery.is_crawling(self.time):
                return self._recover()
            span, step = (self.time, solver.time), (solver.time, solver.length, self.y, solver.y)
            hides_a_pulse, is_barred, drift = field.inspect(*step)
            is_barred = is_barred or self.depths.misses_a_saturation(*step, drift)
            if (hides_a_pulse or is_barred) and recovery.shorten(*span):
                return None
            if is_barred:
                return self._recover(solver.length)
            before = field.slots.copy()
            time = field.cross(span, solver.samples(self.y)) if field.m.watchlist else None
            if time is not None:
                return self._accept_crossing(solver, time, before)
            self.fading |= field.fluxes[field.flow.fading] != 0
            self._accept(solver, solver.time, solver.y)

    def _accept_crossing(self, solver: Solver, time: float, before: Floats) -> None:
        """Accept a step up to a crossing, where the field now is. It had other slots `before`."""
        field, y = self.field, solver.between()(time)
        y[: field.size] = field.slots[field.places]
        switch = field.switch(before, time, y)
        self._accept(solver, time, y)
        self.standstills.check_crossing(switch, time, y)
        if self.noise:
            with self._while_noise_has_meaning(time):
                self.noise.check_crossing(switch, y)

    def _accept(self, solver: Solver, time: float, y: Floats) -> None:
        """Call this with the fluxes at `y`."""
        self.field.check_finite(self.field.flow.checks, time)
        if self.times[len(self.slots)] < time:
            self._record(time, solver.between())
        if self.noise:
            with self._while_noise_has_meaning(time):
                self.noise.check_rates(y)
                self.noise.check_validity(time, y)
        self.depths.check_values(self.time, time, self.y[: self.field.size], y[: self.field.size])
        self.time, self.y = time, y

    def _recover(self, barred_within: float = 0.0) -> None:
        """Hop over any jump in a rate, but stop at a zero, which may be a barrier.

        If the solvers keep failing, go on without the noise.
        """
        self.y = self.depths.clipped(self.y)
        x, instant = self.y[: self.field.size], INSTANT * self.times[-1]
        drift = np.nan_to_num(self.field.drift(self.time, x), posinf=0, neginf=0)
        instant = min(instant, self.field.alarm - self.time)
        runs_out = x * (x + max(instant, barred_within) * drift) < 0
        hop = np.where(runs_out, -x, instant * drift)
        x += np.where(abs(hop) < _LONGEST_HOP * (self.depths.peak + self.field.least), hop, 0)
        if self.recovery.gives_up(self.time):
            if not self.noise:
                raise self.field.stuck(self.time, self.y)
            self.noise, self.lost = None, f"from time {self.time:.6g}, where its solver failed"

    def _record(self, time: float, between: Between) -> None:
        """Take the outputs that come before `time`."""
        for i in range(len(self.slots), self.times.searchsorted(time)):
            y = self.depths.clipped(between(self.times[i]))
            self.slots.append(self.field.slots_at(self.times[i], y))
            if self.noise:
                with self._while_noise_has_meaning(self.times[i]):
                    self.noise.check_validity(self.times[i], y)
                    self.covariances[i] = self.noise.matrix(y)

    @contextmanager
    def _while_noise_has_meaning(self, time: float) -> Iterator[None]:
        try:
            yield
        except Meaningless as reason:
            self.noise, self.lost = None, f"from time {time:.6g}, where {reason}"
