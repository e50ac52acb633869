"""Run a traced function on arrays."""

import numpy as np

from splitlib.core.compiler import jit, trace
from splitlib.core.compiler.memory import Memory, holding


class Columns(Memory):
    def __init__(self, x, y):
        self.x, self.y = x, y


def compiled(function, inputs, dtype=float, width=1):
    """Apply a traced function to the columns of `inputs`."""
    memory = Columns(holding(inputs), holding(np.zeros(inputs.shape[1], dtype)))
    rows = inputs.shape[1] // width

    def write(m):
        with trace.span(0, rows) as i:
            args = [m.x.rows(width, width)[k * rows + i] for k in range(len(inputs))]
            m.y.rows(width, width)[i] = function(*args)
        trace.finish(0)

    jit.bind(write, memory)()
    return memory.y.numbers
