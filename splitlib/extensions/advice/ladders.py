"""The ladders of steps to try."""

import math
from fractions import Fraction

import numpy as np

from splitlib.core.sampling.moments import Floats


def spacing(times: Floats) -> float | None:
    """Return the largest step that divides every time, unless that is under a millionth of them."""
    end, count = float(times[-1]), 1
    for time in np.unique(times) / (end or 1):
        if abs(time * count - round(time * count)) > 1e-10 * time * count:
            count *= Fraction(time * count).limit_denominator(10**6).denominator
            if count > 10**6 or abs(time * count - round(time * count)) > 1e-13 * time * count:
                return None
    return float(f"{end / count:.14g}") if end else None


def halvings(unit: float, largest: float) -> list[float]:
    """Return 31 steps that are `unit` times a power of two, from at most `largest` down."""
    first = math.floor(math.log2(largest / unit) + 1e-9)
    return [unit * 2.0 ** (first - k) for k in range(31)]
