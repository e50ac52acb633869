"""Which form of kernel suits a network of a given size."""

import math
from functools import lru_cache

from splitlib.core.compiler import jit
from splitlib.core.engine.program import Program

WIDTH = 16
"""The lanes of one traced vector. LLVM spreads it over as many registers as the CPU needs."""
UNROLLED, UNROLLED_NARROW = 32, 10
"""Up to this many channels, each gets code of its own: with AVX-512, and with narrower registers,
where that code is longer and loops are soon faster."""
_ROW, _ROW_TERMS = 32, 256
"""The most channels and species, and the most terms, of a network that fits in one vector."""


def is_unrolled(program: Program) -> bool:
    wide = "+avx512f" in jit.cpu_and_features()[1]
    return len(program.channels) <= (UNROLLED if wide else UNROLLED_NARROW)


def width(program: Program, paths: float = math.inf) -> int:
    """Return the number of lanes. Those of a larger network must not crowd the cache."""
    return 2 * WIDTH if paths > WIDTH and is_unrolled(program) else WIDTH


@lru_cache(maxsize=16)
def fits_in_a_row(program: Program) -> bool:
    small = 0 < len(program.channels) <= _ROW and program.n_species <= _ROW
    leaves = (x for channel in program.channels for x in channel.rate.leaves())
    return small and program.size <= _ROW_TERMS and all(x.op != "column" for x in leaves)
