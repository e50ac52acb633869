"""Uniform numbers for a user's own choices: one for each path, from noise that is kept for them."""

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler import Argument, Memory, floats, ints, jit, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.sizes import WIDTH

_CHANNEL = 2**32 - 2


class _Request(Memory):
    def __init__(self, seed: int, paths: NDArray[np.float64], index: int) -> None:
        vectors = -(-len(paths) // WIDTH)
        self.seed, self.index, self.vectors = Argument(seed), Argument(index), Argument(vectors)
        self.paths, self.found = ints(vectors * WIDTH), floats(vectors * WIDTH)
        self.paths.numbers[: len(paths)] = paths


def _kernel(m: _Request) -> None:
    paths, found = m.paths.rows(WIDTH, WIDTH), m.found.rows(WIDTH, WIDTH)
    with tr.span(0, m.vectors) as i:
        found[i] = noise.uniforms(m.seed, paths[i], _CHANNEL, m.index)[0]
    tr.finish(0)


def uniforms(seed: int, paths: NDArray[np.float64], index: int) -> NDArray[np.float64]:
    """Return number `index` of each of the `paths`, which are given by their numbers."""
    request = _Request(seed, paths, index)
    jit.bind(_kernel, request)()
    return request.found.numbers[: len(paths)]
