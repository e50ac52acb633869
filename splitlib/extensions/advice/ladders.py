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


def round_steps(largest: float, count: int, unit: float = 1.0) -> list[float]:
    """Return steps that are `unit` times 5, 2 or 1 times a power of ten, from `largest` down."""
    power = math.floor(math.log10(largest / unit))
    factors = (m * 10.0**p for p in range(power, power - count, -1) for m in (5, 2, 1))
    steps = (readable(unit * factor) for factor in factors)
    return [h for h in steps if h <= largest * (1 + 1e-9)][:count]


def readable(value: float) -> float:
    """Drop the digits that only rounding has put there."""
    return float(f"{value:.12g}")
