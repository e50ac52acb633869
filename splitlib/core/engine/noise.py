"""The noise, as a pure function of (seed, path, channel, index).

The generator is Philox4x32-10: Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3", SC '11. Its key is the seed, and its counter is (index low, index high, channel,
path). Changing anything here changes every seeded result.
"""

from collections.abc import Sequence
from typing import Any

from splitlib.core.compiler import Value, trace as tr
from splitlib.core.engine.elementary import bits, exponent_and_mantissa, fma, polynomial

MAX_PATHS = 2**32

_LOW = 2**32 - 1
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85


def philox(counter: Sequence[Any], key: Sequence[Any]) -> list[Any]:
    """Scramble four 32-bit words with two. Bits above the 32nd are ignored, and left dirty."""
    (c0, c1, c2, c3), (k0, k1) = counter, key
    for _ in range(10):
        p0, p1 = (c0 & _LOW) * _MULTIPLIERS[0], (c2 & _LOW) * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (p1 >> 32) ^ (c1 ^ k0), p1, (p0 >> 32) ^ (c3 ^ k1), p0
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return [c0, c1, c2, c3]


def uniforms(seed: Value, path: Value, channel: Any, index: Any) -> tuple[Value, Value]:
    """Return two independent uniform numbers, each the midpoint of one of 2⁵² bins of (0, 1)."""
    index = tr.known(index)
    words = philox((index, index >> 32, tr.known(channel), path), (seed, seed >> 32))
    first, second = (
        ((((high << 32) | (low & _LOW)) >> 12) | bits(1.0)).reinterpret() - (1 - 2**-53)
        for high, low in (words[:2], words[2:])
    )
    return first, second


def quotient(u: Value) -> Value:
    """Return the s of `exponential`. Its division is slow, so a kernel may start on it early."""
    m = exponent_and_mantissa(u)[1]
    return (m - 1.0) / (m + 1.0)


def exponential(u: Value, s: Value | None = None) -> Value:
    """Return −log(u) to within a few rounding errors, from operations that vectorise.

    With u = 2ᵉm, m in [√½, √2) and s = (m − 1)/(m + 1): log u = e log 2 + 2(s + s³/3 + ...).
    Ten terms leave a relative error below 3e-17.
    """
    e, s = exponent_and_mantissa(u)[0], quotient(u) if s is None else s
    series = polynomial(s * s, [2 / (2 * n + 1) for n in range(10)])
    return fma(-s, series, e * -0.6931471805599453)


def gap(seed: Value, path: Value, channel: Any, index: Any) -> Value:
    """Return the wait before point number `index` of a channel's unit-rate Poisson process."""
    return exponential(uniforms(seed, path, channel, index)[0])
