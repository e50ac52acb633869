"""Follow the rate equations through their alarms, crossings and events."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from splitlib.core.engine.failures import invalidity
from splitlib.core.engine.job import SimulationError
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import Field
from splitlib.extensions.ode.limits import Limits, failure
from splitlib.extensions.ode.noise import Meaningless, Noise, check_ties
from splitlib.extensions.ode.solver import Between, Solver
from splitlib.extensions.ode.validity import Validity

_INSTANT = 1e-13
"""A stretch of this share of the time is too short for a solver, and for anything to happen."""
_BRIEF = 1e-4
"""A share of the whole time in which the solver should not need many steps or restarts."""
_CAREFUL_STEPS, _DOUBTS = 64, 128
"""Near a pulse, so many steps are shortened. Closing in on a real one takes fewer halvings."""
_ZENO = 1e-5
"""An event that four crossings set off within this share of the time so far is piling up.
Much closer ones, as of a ball that comes to rest, would be below the solver's tolerance."""
_ATTEMPTS = 4
"""So many failures in a row mean that the solution cannot be followed."""


class Crowd:
    """Notices when some `number` of things happen within a `span` of time."""

    def __init__(self, number: int, span: float) -> None:
        self.times, self.span = deque[float](maxlen=number), span

    def grows_with(self, time: float) -> bool:
        """Note one more. If that makes a crowd, say so, and begin again."""
        self.times.append(time)
        crowded = len(self.times) == self.times.maxlen and time - self.times[0] < self.span
        if crowded:
            self.times.clear()
        return crowded


class Course:
    """The solution at the output times: all the `slots`, and the covariances that are known."""

    def __init__(self, field: Field, noise: Noise | None, validity: Validity | None = None) -> None:
        self.field, self.noise, self.validity, self.times = field, noise, validity, field.job.times
        self.slots = np.empty((len(self.times), field.job.program.n_slots))
        n = len(noise.names) if noise else 0
        self.covariances = np.full((len(self.times), n, n), np.nan)
        self.lost = ""
        """When and why linear noise lost its meaning, if it did."""
        self.faded = np.zeros(len(field.flow.fluxes), bool)[field.flow.fading]
        """Which of the flow's `fading` fluxes have been seen."""
        self.on_step: Callable[[float, Floats], object] = lambda time, x: None
        """Is told of the unknowns after each step and each wake-up."""
        self.time, self.taken, self._limits = field.job.start, 0, Limits(field)
        self.y = np.append(field.slots[field.places], np.zeros(n * (n + 1) // 2))
        self._brief = brief = _BRIEF * (self.times[-1] - self.time)
        self._steps, self._doubts = Crowd(10**4, brief), Crowd(_DOUBTS, brief)
        self._crossings = Crowd(256, _BRIEF * brief)
        self._longest, self._shortest = math.inf, _INSTANT * _CAREFUL_STEPS * self.times[-1]
        """The bounds on a step that may hide a pulse."""
        self._failures, self._failed_at = 0, -math.inf
        self._firings = {key: Crowd(4, _ZENO) for key in field.job.model.events}
        """In the logarithm of the time that has passed."""

    def follow(self) -> None:
        with np.errstate(all="ignore"):
            self._wake(first=True)
            self.field.rescale(self.time, self.y, self.times[-1] - self.time)
            while self.taken < len(self.times):
                self._solve(min(self.field.alarm, self.times[-1]))
                self._wake()

    def _wake(self, first: bool = False) -> None:
        field, self.y = self.field, self._limits.clipped(self.y)
        before, is_alarm = self._slots(self.time, self.y), self.time >= field.alarm
        fired = field.wake(self.time, None if first else self.y[: field.size])
        fired += field.wake(self.time, field.slots[field.places])  # an equality then ends
        for key in () if first or is_alarm else dict.fromkeys(fired):
            if self._firings[key].grows_with(math.log(self.time - field.job.start + 1e-300)):
                cause = f"event {key!r} fires again and again without end"
                raise failure(cause, self.time, ". Leave a gap between its thresholds")
        with self._while_noise_has_meaning(self.time):
            check_ties(field, fired, before)
            if self.noise and fired:
                self.y[field.size :] = self.noise.through(fired, before, self.y)
        self._limits.note_events(self.y[: field.size], field.slots[field.places])
        self.y[: field.size] = field.slots[field.places]
        self.on_step(self.time, self.y.copy())
        self._record(math.nextafter(self.time, math.inf), lambda _: self.y)

    def _solve(self, end: float) -> None:
        """Go on to `end`, or to a crossing, or until the solver must be started again."""
        field, noise, longest = self.field, self.noise, self._longest
        end, self._longest = min(end, self.time + _CAREFUL_STEPS * longest), math.inf
        if not field.size or end - self.time <= _INSTANT * end + 1e-200:
            self._record(end, lambda _: self.y)
            self.time = end
            return
        self._check_start()
        y, wary = self.y[: None if noise else field.size], self._failures % 4 > 1
        solver = Solver(self._limits, noise, y, (self.time, end), longest, wary)
        while solver.scipy.status == "running" and self.noise is noise:
            if not solver.step() or self._steps.grows_with(solver.time):
                return self._recover()
            span = self.time, solver.time
            if field.hides_a_pulse(span, self.y, solver.y) and span[1] - span[0] > self._shortest:
                return self._take_care(span[1] - span[0])
            slots = field.slots.copy()
            share = field.cross(span, solver.samples(self.y)) if field.m.windows else None
            if share is not None:
                return self._cross(solver, span[0] + share * (span[1] - span[0]), slots)
            self._accept(solver, solver.time, solver.y.copy())

    def _cross(self, solver: Solver, time: float, slots: Floats) -> None:
        """Accept a step up to a crossing, where the field now is. Before, it had these `slots`."""
        field, time = self.field, min(time, solver.time)
        y = solver.between()(time)
        y[: field.size] = field.slots[field.places]
        field.drift(time, y)
        self._accept(solver, time, y)
        if self.noise:
            with self._while_noise_has_meaning(time):
                self.noise.check_crossing(slots, time, y)
        if self._crossings.grows_with(time):
            raise self._stuck()

    def _accept(self, solver: Solver, time: float, y: Floats) -> None:
        """Call this with the fluxes at `y`."""
        field = self.field
        self.faded |= field.fluxes[field.flow.fading] != 0
        self._check_fluxes(field.flow.checks, time)
        if self.times[self.taken] < time:
            self._record(time, solver.between())
        if self.noise:
            with self._while_noise_has_meaning(time):
                self.noise.check_rates(y)
            self._check_validity(time, y)
        self._limits.check(time, time - self.time, y[: field.size])
        self.time, self.y = time, y
        self.on_step(time, y)

    def _take_care(self, length: float) -> None:
        """Go on in shorter steps. Bounds that never close in are loose, and are heeded less."""
        self._longest = length / 2
        if self._doubts.grows_with(self.time):
            self._shortest *= _DOUBTS

    def _recover(self) -> None:
        """Hop over any jump in a rate, then try the other solver, and at last drop the noise."""
        instant = min(_INSTANT * self.times[-1], self.field.alarm - self.time)
        drift = self.field.drift(self.time, self.y)
        self.y[: self.field.size] += instant * np.nan_to_num(drift, posinf=0, neginf=0)
        self._failures = 1 + self._failures * (self.time - self._failed_at < self._brief)
        self._failed_at = self.time
        if self._failures > _ATTEMPTS:
            if not self.noise:
                raise self._stuck()
            self.noise, self.lost = None, f"from time {self.time:.6g}, where its solver failed"
            self._failures = 0

    def _record(self, time: float, between: Between) -> None:
        """Take the outputs that come before `time`."""
        while self.taken < len(self.times) and (output := self.times[self.taken]) < time:
            y = self._limits.clipped(between(output))
            self.slots[self.taken] = self._slots(output, y)
            self._check_validity(output, y)
            if self.noise:
                self.covariances[self.taken] = self.noise.matrix(y)
            self.taken += 1

    def _check_validity(self, time: float, y: Floats) -> None:
        if self.noise and self.validity:
            with self._while_noise_has_meaning(time):
                self.validity.check(time, self._slots(time, y), self.noise.matrix(y))

    @contextmanager
    def _while_noise_has_meaning(self, time: float) -> Iterator[None]:
        try:
            yield
        except Meaningless as reason:
            self.noise, self.lost = None, f"from time {time:.6g}, where {reason}"

    def _slots(self, time: float, y: Floats) -> Floats:
        slots = self.field.slots[: self.slots.shape[1]].copy()
        slots[self.field.places] = y[: self.field.size]
        if (place := self.field.job.program.time_slot) is not None:
            slots[place] = time
        return slots

    def _check_start(self) -> None:
        """A value that has decayed to just below zero may have left the domain of a root."""
        field, x = self.field, self.y[: self.field.size]
        if not np.isfinite(field.drift(self.time, x)).all():
            self._limits.clip_all(x)
            field.drift(self.time, x)
        for fluxes in field.flow.checks, slice(0, field.flow.moving_fluxes):
            self._check_fluxes(fluxes, self.time)

    def _check_fluxes(self, part: slice, time: float) -> None:
        values, fluxes = self.field.fluxes[part], self.field.flow.fluxes[part]
        for j in np.flatnonzero(~np.isfinite(values)):
            raise failure(
                fluxes[j].fault or f"{fluxes[j].title} {invalidity(abs(values[j]))}", time
            )

    def _stuck(self) -> SimulationError:
        field = self.field
        pace = abs(field.drift(self.time, self.y)) / (abs(self.y[: field.size]) + field.least)
        i = int(np.nan_to_num(pace, nan=np.inf).argmax())
        return failure(
            f"the rate equation of {field.flow.unknowns[i]!r} could not be followed",
            self.time,
            f", where it is {self.y[i]:.6g}. It may grow without bound there, leave the domain of "
            "a function, or have a rate that switches back and forth",
        )
