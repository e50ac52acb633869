"""The steps of the rate equations that miss a sharp saturation, such as that of S / (1e-9 + S)."""

import numpy as np

from splitlib.core.sampling.moments import Floats
from splitlib.extensions.ode.depths import Depths
from splitlib.extensions.ode.field import TOLERANCE

_OVERSHOOT = 1e-12
"""A value that decays may end below zero by this share of its usual size."""
_FAST, _NOTICED = 10.0, 1e-5
"""In a step, a fast drift would add so many times the value, and this share of its usual size."""
_UNBALANCED = 1e-2
"""A fast value is at rest if changing it by this share would make up for its drift."""


def misses_a_saturation(
    depths: Depths, span: tuple[float, float], before: Floats, after: Floats
) -> bool:
    """Whether a value has passed a zero that would hold it, or is held where it would leave.

    The second happens if the solver still has the steep slope from before its law saturated.
    """
    (start, time), field = span, depths.field
    before, x = before[: field.size], after[: field.size]
    drift = field.drift(time, x)
    for i in np.flatnonzero((before > 0) & (x < -_OVERSHOOT * field.least) & (drift < 0)):
        if field.drift(time, x * (np.arange(len(x)) != i))[i] >= 0:
            return True
    is_fast = abs(drift) * (time - start) > _FAST * (abs(before) + abs(x)) + _NOTICED * field.least
    is_fast &= abs(drift) > TOLERANCE * depths.rounding
    if not is_fast.any():
        return False
    slopes = field.sparse_jacobian(time, x).diagonal()
    return bool((abs(drift) > _UNBALANCED * abs(slopes * x))[is_fast].any())
