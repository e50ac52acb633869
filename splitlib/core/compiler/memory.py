"""A kernel's memory: an object whose attributes are arrays, arguments, or other such objects.

One declaration serves both sides. Python reads and writes an array's `numbers`, and the traced
kernel, which gets a copy of the object, indexes the array itself.
"""

import copy
import ctypes
import math
from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from splitlib.core.compiler.trace import FLOAT, INT, Array, Value

_KINDS = {np.dtype(np.float64): FLOAT, np.dtype(np.int64): INT}


class Argument(Value):
    """A number that Python passes to the kernel. Its `cell` is read at each call."""

    def __init__(self, number: float) -> None:
        self.kind, self.width = FLOAT if isinstance(number, float) else INT, 1
        self.cell = ctypes.c_double(number) if self.kind is FLOAT else ctypes.c_int64(int(number))


class Memory:
    """The base of each declaration. A plain int, or None, is fixed when the kernel is traced."""

    def map(self, change: Callable[[Any], Any]) -> Self:
        """Return a copy with each array and argument passed through `change`, in order."""
        changed = copy.copy(self)
        for name, part in vars(self).items():
            if isinstance(part, Memory):
                setattr(changed, name, part.map(change))
            elif isinstance(part, (Array, Argument)):
                setattr(changed, name, change(part))
        return changed

    def survey(self) -> tuple[list[Array | Argument], Hashable]:
        """Return the arrays and the arguments in order, and all that a trace can learn besides."""
        parts: list[Array | Argument] = []
        outline: list[object] = [type(self), *vars(self)]
        for part in vars(self).values():
            if isinstance(part, (Array, Argument)):
                parts.append(part)
                outline += type(part), type(part.kind)
            elif isinstance(part, Memory):
                inner_parts, inner_outline = part.survey()
                parts += inner_parts
                outline.append(inner_outline)
            else:
                outline.append(part)
        return parts, tuple(outline)

    def lane(self, index: Any) -> Self:
        """For arrays with a column for each path, return those of one path."""
        return self.map(lambda array: array.lane(index))

    def columns(self, first: Any, width: int, of: int) -> Self:
        """For arrays with `of` columns, return `width` of them from `first` on, indexed by row."""
        return self.map(lambda array: array.at(first).rows(width, of))


def address(numbers: NDArray[Any]) -> int:
    """Return where the numbers are. `numbers.ctypes.data` takes three times as long."""
    if numbers.size and numbers.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(numbers.data))
    return numbers.ctypes.data


def holding(numbers: NDArray[Any]) -> Array:
    """Return the kernel's view of doubles or 64-bit integers."""
    array = Array(None, _KINDS[numbers.dtype])
    array.numbers = np.ascontiguousarray(numbers)
    return array


def floats(*shape: int, fill: Any = 0.0) -> Array:
    return _allocate(shape, np.float64, fill)


def ints(*shape: int, fill: Any = 0) -> Array:
    return _allocate(shape, np.int64, fill)


def _allocate(shape: tuple[int, ...], dtype: type, fill: Any) -> Array:
    """Take whole cache lines, so that no vector straddles two and no two threads share one."""
    room = np.empty(math.prod(shape) + 16)
    numbers: NDArray[Any] = np.ndarray(shape, dtype, room, -address(room) % 64)
    numbers[...] = fill
    return holding(numbers)
