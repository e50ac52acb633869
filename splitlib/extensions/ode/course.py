"""Follow the rate equations through their alarms and events, with scipy's stiff solvers."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import permutations

import numpy as np

from splitlib.core.engine.failures import invalidity
from splitlib.core.engine.job import SimulationError
from splitlib.core.network import evaluate
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import Field, Seen
from splitlib.extensions.ode.noise import Meaningless, Noise
from splitlib.extensions.ode.solver import Between, Solver

_CAREFUL_STEPS = 64
"""Near a pulse, so many steps are limited in length."""
_INSTANT = 1e-13
"""A stretch of this share of the time is too short for a solver, and for anything to happen."""
_STALLED, _CHATTER, _BRIEF = 10**4, 64, 1e-4
"""So many steps, or so many switches, must take more than this share of the whole time."""
_DOUBTS = 128
"""Closing in on a real pulse takes fewer halvings than this."""
_ATTEMPTS = 4
"""So many failures in as brief a time mean that the solution cannot be followed."""
_BLUR = 1e-5
"""A count that is no further below zero than this is zero, but for the solver's error."""


class Sliding(Exception):
    """The solution is held at a threshold, which only a ramp in its place can follow."""


class Course:
    """The solution at the output times: all the `slots`, and the covariances that are known."""

    def __init__(self, field: Field, noise: Noise | None) -> None:
        self.field, self.noise, self.times = field, noise, field.job.times
        self.slots = np.empty((len(self.times), field.job.program.n_slots))
        n = len(noise.names) if noise else 0
        self.covariances = np.full((len(self.times), n, n), np.nan)
        self.lost = ""
        """When and why linear noise lost its meaning, if it did."""
        self.faded = np.zeros(len(field.flow.fluxes), bool)[field.flow.fading]
        """Which of the flow's `fading` fluxes have been seen."""
        self.time, self.taken = field.job.start, 0
        self.y = np.append(field.slots[field.places], np.zeros(n * (n + 1) // 2))
        least = [field.job.model.real_valued.get(key) for key in field.flow.unknowns]
        self._counts = np.flatnonzero([x == 0 for x in least])
        self._longest, self._wary = math.inf, False
        self._shortest = _INSTANT * _CAREFUL_STEPS * self.times[-1]
        self._doubted: deque[float] = deque(maxlen=_DOUBTS)
        self._failures: deque[float] = deque(maxlen=_ATTEMPTS)
        self._steps, self._milestone = 0, self.time
        self._switched: deque[float] = deque(maxlen=_CHATTER)
        self._fired: deque[float] = deque(maxlen=_CHATTER)
        self.on_step: Callable[[float, Floats], object] = lambda time, x: None
        """Is told of the unknowns after each step and each wake-up."""

    def follow(self) -> None:
        self._wake(first=True)
        with np.errstate(all="ignore"):
            self.field.rescale(self.time, self.y, self.times[-1] - self.time)
        while self.taken < len(self.times):
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # a solver that fails says so by its status
                self._solve(min(self.field.alarm, self.times[-1]))
            self._wake()

    def _wake(self, first: bool = False) -> None:
        field, self.y = self.field, self._clipped(self.y)
        before = self._slots(self.time, self.y)
        fired = field.wake(self.time, None if first else self.y[: field.size])
        self._count_events(fired)
        with self._while_noise_has_meaning():
            self._check_ties(fired, before)
            if self.noise and fired:
                self.y[field.size :] = self.noise.through(fired, before, self.y)
        self.y[: field.size] = field.slots[field.places]
        self.on_step(self.time, self.y.copy())
        self._record(math.nextafter(self.time, math.inf), lambda _: self.y)

    def _count_events(self, fired: list[str]) -> None:
        if fired:
            self._fired.append(self.time)
        span = self.times[-1] - self.field.job.start
        if len(self._fired) == _CHATTER and self.time - self._fired[0] < _BRIEF**2 * span:
            raise self._failure(
                f"event {fired[0]!r} fires again and again without end",
                ". Leave a gap between the thresholds that switch on and off, or use Hybrid",
            )

    def _check_ties(self, fired: list[str], slots: Floats) -> None:
        """Events of one priority go in a random order, of which an ODE can follow only one."""
        job = self.field.job
        ranked = {key: x for key in fired if (x := job.model.events[key]).priority is not None}
        for (key, event), (other_key, other) in permutations(ranked.items(), 2):
            values = {**job.model.parameters, **dict(zip(job.slots, slots, strict=True))}
            used = {s for x in (other.trigger, *other.assignments.values()) for s in x.names()}
            tie = evaluate(event.priority, values) == evaluate(other.priority, values)
            if tie and event.assignments.keys() & {*used, *other.assignments}:
                raise Meaningless(
                    f"events {key!r} and {other_key!r} tie, so that the mean too follows just one "
                    "of their orders"
                )

    def _solve(self, end: float) -> None:
        """Go on to `end`, or until a trigger turns, or the solver must be started again."""
        field, noise, longest = self.field, self.noise, self._longest
        end, self._longest = min(end, self.time + _CAREFUL_STEPS * longest), math.inf
        if not field.size or end - self.time <= _INSTANT * end + 1e-200:
            self._record(end, lambda _: self.y)
            self.time = end
            return
        seen, going = self._valid_start(), True
        y = self.y[: None if noise else field.size]
        solver = Solver(field, noise, y, (self.time, end), longest, self._wary)
        while going and solver.scipy.status == "running" and self.noise is noise:
            if not solver.step() or self._is_stalled():
                self._recover()
                return
            field.begin_step(self.time, self.y)
            now, length = field.look(solver.time, solver.y), solver.time - self.time
            if now.hidden and length > self._shortest:
                self._take_care(length)
                return
            self.faded |= field.fluxes[field.flow.fading] != 0
            going, seen = self._accept(solver, seen, now), now

    def _take_care(self, length: float) -> None:
        """Go on in shorter steps. Bounds that never close in are loose, and are heeded less."""
        self._longest = length / 2
        self._doubted.append(self.time)
        if len(self._doubted) == _DOUBTS and self._is_brief(self._doubted[0]):
            self._shortest *= _DOUBTS
            self._doubted.clear()

    def _accept(self, solver: Solver, before: Seen, now: Seen) -> bool:
        """Take a step, or the part of it before a trigger or a hidden switch. Return if all."""
        reached, y, whole = solver.time, solver.y, True
        if now.turned or now.switches != before.switches:
            between = solver.between()
            self._count_switch(now)
            time, seen = self._first_change(between, before, reached)
            if seen.turned or now.turned or seen.switches != now.switches:
                reached, y, whole = time, between(time), False
        if self.times[self.taken] < reached:
            self._record(reached, solver.between())
        self.time, self.y = reached, y.copy()
        self.on_step(reached, self.y)
        if self.noise:
            with self._while_noise_has_meaning():
                self.noise.check_rates(y)
        return whole

    def _first_change(self, between: Between, before: Seen, late: float) -> tuple[float, Seen]:
        """Bisect for the time at which a switch or a trigger first turns."""
        field, early = self.field, self.time
        while early < (middle := 0.5 * (early + late)) < late:
            seen = field.look(middle, between(middle))
            if seen.turned or seen.switches != before.switches:
                late = middle
            else:
                early = middle
        field.look(early, between(early))
        fluxes, seen = field.fluxes.copy(), field.look(late, between(late))
        if self.noise:
            self._record(late, between)
            with self._while_noise_has_meaning(late):
                self.noise.check_jump(fluxes, field.fluxes, between(late))
        return late, seen

    @contextmanager
    def _while_noise_has_meaning(self, time: float | None = None) -> Iterator[None]:
        try:
            yield
        except Meaningless as reason:
            self.noise, self.lost = None, f"from time {time or self.time:.6g}, where {reason}"

    def _record(self, time: float, between: Between) -> None:
        """Take the outputs that come before `time`."""
        while self.taken < len(self.times) and (output := self.times[self.taken]) < time:
            y = self._clipped(between(output))
            self.slots[self.taken] = self._slots(output, y)
            if self.noise:
                self.covariances[self.taken] = self.noise.matrix(y)
            self.taken += 1

    def _slots(self, time: float, y: Floats) -> Floats:
        slots = self.field.slots[: self.slots.shape[1]].copy()
        slots[self.field.places] = y[: self.field.size]
        if (place := self.field.job.program.time_slot) is not None:
            slots[place] = time
        return slots

    def _clipped(self, y: Floats) -> Floats:
        y, counts = y[: None if self.noise else self.field.size].copy(), y[self._counts]
        y[self._counts] = np.where((counts < 0) & (counts > -_BLUR), 0.0, counts)
        return y

    def _valid_start(self) -> Seen:
        """A value that has decayed to just below zero may have left the domain of a root."""
        field, x = self.field, self.y[: self.field.size]
        seen, fluxes = field.look(self.time, x), field.fluxes[: field.flow.moving_fluxes]
        if not np.isfinite(fluxes).all():
            x[(x < 0) & (x > -_BLUR * field.least)] = 0
            seen = field.look(self.time, x)
        for j in np.flatnonzero(~np.isfinite(fluxes)):
            raise self._failure(f"{field.flow.fluxes[j].title} {invalidity(abs(fluxes[j]))}")
        return seen

    def _is_stalled(self) -> bool:
        self._steps += 1
        if self._steps % _STALLED:
            return False
        before, self._milestone = self._milestone, self.time
        return self._is_brief(before)

    def _is_brief(self, since: float) -> bool:
        return bool(self.time - since < _BRIEF * (self.times[-1] - self.field.job.start))

    def _count_switch(self, seen: Seen) -> None:
        self._switched.append(self.time)
        crowded = len(self._switched) == _CHATTER and self._is_brief(self._switched[0])
        if crowded and not self.field.flow.softens and not seen.turned:
            raise Sliding
        if crowded and not seen.turned and self.time - self._switched[0] < _BRIEF**2 * self.time:
            raise self._stuck()

    def _recover(self) -> None:
        """Hop over any jump in a rate, then try the other solver, and at last drop the noise."""
        instant, x = (
            min(_INSTANT * self.times[-1], self.field.alarm - self.time),
            self.y[: self.field.size],
        )
        x += instant * np.nan_to_num(self.field.drift(self.time, x), posinf=0, neginf=0)
        self._wary ^= bool(self._failures) and self._is_brief(self._failures[-1])
        self._failures.append(self.time)
        if len(self._failures) == _ATTEMPTS and self._is_brief(self._failures[0]):
            if not self.noise:
                raise self._stuck()
            self.noise, self.lost = None, f"from time {self.time:.6g}, where its solver failed"
            self._failures.clear()

    def _stuck(self) -> SimulationError:
        field = self.field
        pace = abs(field.drift(self.time, self.y)) / (abs(self.y[: field.size]) + field.least)
        i = int(np.nan_to_num(pace, nan=np.inf).argmax())
        return self._failure(
            f"the rate equation of {field.flow.unknowns[i]!r} could not be followed",
            f", where it is {self.y[i]:.6g}. It may grow without bound there, leave the domain of "
            "a function, or have a rate that switches back and forth",
        )

    def _failure(self, cause: str, more: str = "") -> SimulationError:
        error = SimulationError(f"{cause} at time {self.time:.10g}{more}")
        error.cause, error.time = cause, self.time
        return error
