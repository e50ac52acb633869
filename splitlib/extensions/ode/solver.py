"""One stretch of a solution, by one of scipy's stiff solvers."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.field import Field
from splitlib.extensions.ode.noise import Noise

TOLERANCE = 1e-8
"""On a step's error, as a share of each value."""
_NOISE_SLACK = 100
"""A covariance may err so many times more, since slopes that are differences enter it."""
_DENSE = 150
"""Up to so many unknowns LSODA is fastest. It has no sparse matrices, which BDF has."""

Between = Callable[[float], Floats]


class Solver:
    """Its own clock starts at zero, so that it can take the tiny steps that follow a jump."""

    def __init__(
        self,
        field: Field,
        noise: Noise | None,
        y: Floats,
        span: tuple[float, float],
        longest: float,
        wary: bool,
    ) -> None:
        """One that is `wary` does without LSODA, which can fail to notice stiffness."""
        self.noise, self.size, (self.origin, self.end) = noise, field.size, span
        self.absolute = TOLERANCE * np.append(field.least, np.zeros(len(y) - field.size))
        self._rescale(y)
        drift, is_sparse = noise.drift if noise else field.drift, wary or len(y) > _DENSE

        def jacobian(elapsed: float, y: Floats) -> object:
            if not (noise or is_sparse):
                return field.jacobian(self.origin + elapsed, y)
            matrix = (noise.jacobian if noise else field.sparse_jacobian)(self.origin + elapsed, y)
            return matrix if is_sparse else matrix.toarray()

        self.scipy = (integrate.BDF if is_sparse else integrate.LSODA)(
            lambda elapsed, y: drift(self.origin + elapsed, y),
            0.0,
            y,
            self.end - self.origin,
            jac=jacobian,
            rtol=TOLERANCE,
            atol=self.absolute,
            max_step=longest,
        )

    @property
    def time(self) -> float:
        return self.end if self.scipy.status == "finished" else self.origin + self.scipy.t

    @property
    def y(self) -> Floats:
        return self.scipy.y

    def step(self) -> bool:
        """Return whether it succeeded."""
        before = self.scipy.t
        self.scipy.step()
        self._rescale(self.y)
        return bool(self.scipy.t > before and np.isfinite(self.y).all())

    def between(self) -> Between:
        """Return the solution within the last step."""
        dense = self.scipy.dense_output()
        return lambda time: dense(time - self.origin)

    def _rescale(self, y: Floats) -> None:
        """A covariance near zero is measured by the deviations. The solver holds this array."""
        if self.noise:
            self.absolute[self.size :] = _NOISE_SLACK * TOLERANCE * self.noise.sizes(y)
