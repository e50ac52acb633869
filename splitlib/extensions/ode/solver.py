"""One stretch of a solution, by one of scipy's stiff solvers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, sparse

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import NODES, TOLERANCE
from splitlib.extensions.ode.limits import Limits
from splitlib.extensions.ode.noise import Noise

_NOISE_SLACK = 100
"""A covariance may err so many times more, since slopes that are differences enter it."""
_DENSE = 150
"""Up to so many unknowns LSODA is fastest. It has no sparse matrices, which BDF has."""
_FAINT = 1e-6
"""Below this share of its usual size, a value has no effect on the others that Newton must know."""

Between = Callable[[float], Floats]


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
        limits: Limits,
        noise: Noise | None,
        y: Floats,
        span: tuple[float, float],
        longest: float,
        wary: bool,
    ) -> None:
        """One that is `wary` does without LSODA, which can fail to notice stiffness."""
        self.limits, self.noise = limits, noise
        self.field = field = limits.field
        self.size, (self.origin, self.end) = field.size, span
        self.absolute = TOLERANCE * np.append(limits.depths(y[: self.size]), y[self.size :])
        self._rescale(y)
        self.drift, self.is_sparse = noise.drift if noise else field.drift, wary or len(y) > _DENSE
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

    def _jacobian(self, elapsed: float, y: Floats) -> sparse.csc_array | Floats:
        """Leave out the slopes by which pivoting would put rounding errors in a faint value.

        What is at zero, and is not being made, then stays exactly there.
        """
        field, time = self.field, self.origin + elapsed
        absent, faint = (y == 0) & (self.drift(time, y) == 0), np.zeros(len(y), bool)
        faint[: self.size] = field.multiplies & (abs(y[: self.size]) < _FAINT * field.least)
        matrix = (self.noise.jacobian if self.noise else field.sparse_jacobian)(time, y)
        matrix.data[absent[matrix.col] | (faint[matrix.col] & ~faint[matrix.row])] = 0
        matrix.eliminate_zeros()
        return matrix.tocsc() if self.is_sparse else matrix.toarray()

    @property
    def time(self) -> float:
        return self.end if self.scipy.status == "finished" else self.origin + self.scipy.t

    @property
    def y(self) -> Floats:
        return self.scipy.y

    def step(self) -> bool:
        """Return whether it succeeded."""
        before = self.scipy.t
        try:
            self.scipy.step()
        except _Failed:
            return False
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
        if self.field.flow.multiplying:
            self.absolute[: self.size] = TOLERANCE * self.limits.depths(y[: self.size])
        if self.noise:
            self.absolute[self.size :] = _NOISE_SLACK * TOLERANCE * self.noise.sizes(y)
