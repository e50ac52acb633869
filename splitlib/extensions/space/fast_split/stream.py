"""The fast split's noise: one path's uniform numbers, made a vector at a time and used in order."""

from splitlib.core.compiler import Memory, Value, floats, ints, trace as tr
from splitlib.core.engine import noise
from splitlib.core.engine.driver import Run

_WIDTH, _BUFFERED = 16, 128
_CHANNEL = 2**32 - 1
"""No reaction has this number, so a stream is independent of the coupled runs' noise."""


class Stream(Memory):
    def __init__(self) -> None:
        self.buffer = floats(_BUFFERED)
        self.used = ints(1)  # by the present path

    def refill(self, run: Run) -> None:
        """Make the buffer that holds the path's next number."""
        rows, used = self.buffer.rows(_WIDTH, _WIDTH), self.used[0]
        with tr.span(0, _BUFFERED // (2 * _WIDTH)) as i:
            index = tr.lane_numbers(_WIDTH) + ((used - used % _BUFFERED) // 2 + i * _WIDTH)
            rows[2 * i], rows[2 * i + 1] = noise.uniforms(run.seed, run.path[0], _CHANNEL, index)

    def uniform(self, run: Run) -> Value:
        used = self.used[0]
        with tr.when(used % _BUFFERED == 0, likely=False):
            self.refill(run)
        self.used[0] = used + 1
        return self.buffer[used % _BUFFERED]
