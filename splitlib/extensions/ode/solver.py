"""One stretch of a solution, by one of scipy's stiff solvers, and what to do if it fails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, sparse

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.depths import Depths
from splitlib.extensions.ode.field import NODES, TOLERANCE
from splitlib.extensions.ode.noise import Noise

_NOISE_SLACK = 100
"""A covariance may err so many times more, since slopes that are differences enter it."""
_DENSE = 150
"""Up to so many unknowns LSODA is fastest. It has no sparse matrices, which BDF has."""
_FAINT, _SWAMPED = 1e-6, 1e-16
"""A value is faint below these shares of its usual size and of the largest value. Above either,
it may be a fast intermediate, whose effect on the others Newton's method must know."""
INSTANT = 1e-13
"""A stretch of this share of the time is too short for a solver, and for anything to happen."""
_BRIEF = 1e-4
"""A share of the whole time in which a solver should not need many steps or restarts."""
_MOST_STEPS = 10**4
"""So many steps in a brief time count as a failure."""
_WITHOUT_SLOPES = 2000
"""LSODA's non-stiff method can keep short steps long after it needed them. So it is started afresh
after so many steps in which it has asked for no Jacobian."""
_MOST_FAILURES = 4
"""Each solver gets two tries. After more failures in a row the solution cannot be followed."""
_CAREFUL_STEPS = 64
"""Near a pulse, so many steps are shortened."""
_MOST_HALVINGS = 128
"""Closing in on a real pulse takes fewer. Bounds that ask for more are loose."""

Between = Callable[[float], Floats]


class Recovery:
    """The trouble that the solvers have had, which decides how the next one starts."""

    def __init__(self, start: float, end: float) -> None:
        self.brief = _BRIEF * (end - start)
        self.since, self.steps, self.halvings = start, 0, 0
        """What the present brief stretch of time has cost."""
        self.failures, self.failed_at = 0, -math.inf
        self.longest, self.shortest = math.inf, INSTANT * _CAREFUL_STEPS * end
        """The limit on the next solver's steps, and the length below which none is halved."""

    def is_crawling(self, time: float) -> bool:
        """Count a step. Return whether there have been too many in a brief time."""
        if time - self.since >= self.brief:
            self.since, self.steps, self.halvings = time, 0, 0
        self.steps += 1
        return self.steps % _MOST_STEPS == 0

    def shorten(self, start: float, stop: float) -> bool:
        """Return whether to take a step that may hide a pulse again, in shorter steps."""
        if stop - start <= self.shortest:
            return False
        self.longest, self.halvings = (stop - start) / 2, self.halvings + 1
        if self.halvings % _MOST_HALVINGS == 0:
            self.shortest *= _MOST_HALVINGS
        return True

    def gives_up(self, time: float) -> bool:
        """Count a failure. Return whether there have been too many in a row."""
        in_a_row = time - self.failed_at < self.brief and self.failures <= _MOST_FAILURES
        self.failures, self.failed_at = self.failures + 1 if in_a_row else 1, time
        return self.failures > _MOST_FAILURES


class _Failed(Exception):
    pass


class _LSODA(integrate.LSODA):
    """scipy's own warns when it fails, which only a filter on the whole process could silence."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        run = self._lsoda_solver._integrator.runner

        def checked(*arguments: Any) -> tuple[Floats, float, int]:
            y, time, status = run(*arguments)
            if status < 0:
                raise _Failed
            return y, time, status

        self._lsoda_solver._integrator.runner = checked


class Solver:
    """Its own clock starts at zero, so that it can take the tiny steps that follow a jump."""

    def __init__(
        self,
        depths: Depths,
        noise: Noise | None,
        y: Floats,
        span: tuple[float, float],
        recovery: Recovery,
    ) -> None:
        self.depths, self.noise, self.field = depths, noise, depths.field
        self.size, self.drift = self.field.size, noise.drift if noise else self.field.drift
        longest, recovery.longest = recovery.longest, math.inf
        self.origin, self.end = span[0], min(span[1], span[0] + _CAREFUL_STEPS * longest)
        self.time, self.y, self.steps_without_slopes = self.origin, y, 0
        self.absolute = TOLERANCE * np.append(depths.at(y[: self.size]), y[self.size :])
        self._rescale(y)
        # LSODA can fail to notice stiffness, so BDF has the third and fourth tries.
        self.is_sparse = recovery.failures in (2, 3) or len(y) > _DENSE
        self.scipy = (integrate.BDF if self.is_sparse else _LSODA)(
            lambda elapsed, y: self.drift(self.origin + elapsed, y),
            0.0,
            y,
            self.end - self.origin,
            jac=self._jacobian,
            rtol=TOLERANCE,
            atol=self.absolute,
            max_step=longest,
        )

    @property
    def goes_on(self) -> bool:
        is_stale = not self.is_sparse and self.steps_without_slopes > _WITHOUT_SLOPES
        return self.scipy.status == "running" and not is_stale

    @property
    def length(self) -> float:
        """That of the last step, which may be too short to change the `time`."""
        return float(self.scipy.step_size)

    def _jacobian(self, elapsed: float, y: Floats) -> sparse.csc_array | Floats:
        """Leave out the slopes by which pivoting would put rounding errors in a faint value.

        What is at zero, and is not being made, then stays exactly there. A faint value's slopes
        in the others go too, since the least jump in its rate would spoil them.
        """
        field, time, self.steps_without_slopes = self.field, self.origin + elapsed, 0
        absent, faint = (y == 0) & (self.drift(time, y) == 0), np.zeros(len(y), bool)
        x = abs(y[: self.size])
        faint[: self.size] = (x < _FAINT * field.least) & (x < _SWAMPED * x.max())
        matrix = (self.noise.jacobian if self.noise else field.sparse_jacobian)(time, y)
        matrix.data[absent[matrix.col] | (faint[matrix.col] != faint[matrix.row])] = 0
        matrix.eliminate_zeros()
        return matrix.tocsc() if self.is_sparse else matrix.toarray()

    def step(self) -> bool:
        """Return whether it succeeded."""
        before = self.scipy.t
        self.steps_without_slopes += 1
        try:
            self.scipy.step()
        except _Failed:
            return False
        self.time = self.end if self.scipy.status == "finished" else self.origin + self.scipy.t
        self.y = self.scipy.y.copy()
        self._rescale(self.y)
        return bool(self.scipy.t > before and np.isfinite(self.y).all())

    def between(self) -> Between:
        """Return the solution within the last step."""
        dense = self.scipy.dense_output()
        return lambda time: dense(time - self.origin)

    def samples(self, before: Floats) -> Floats:
        """Return the unknowns in the last step, which began with `before`, for `Field.cross`."""
        start, end = self.scipy.t_old, self.scipy.t
        inner = self.scipy.dense_output()(start + (end - start) * NODES)
        return np.column_stack([x[: self.size] for x in (before, self.y, inner)])

    def _rescale(self, y: Floats) -> None:
        """A covariance near zero is measured by the deviations. The solver holds this array."""
        self.absolute[: self.size] = TOLERANCE * self.depths.at(y[: self.size])
        if self.noise:
            self.absolute[self.size :] = _NOISE_SLACK * TOLERANCE * self.noise.sizes(y)
