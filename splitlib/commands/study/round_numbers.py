"""Steps that a person would write down."""

import math


def round_steps(largest: float, count: int, unit: float = 1.0) -> list[float]:
    """Return steps that are `unit` times 5, 2 or 1 times a power of ten, from `largest` down."""
    power = math.floor(math.log10(largest / unit))
    factors = (m * 10.0**p for p in range(power, power - count, -1) for m in (5, 2, 1))
    steps = (readable(unit * factor) for factor in factors)
    return [h for h in steps if h <= largest * (1 + 1e-9)][:count]


def readable(value: float) -> float:
    """Drop the digits that only rounding has put there."""
    return float(f"{value:.12g}")
