"""What keeps libsbml and Antimony, which recurse over operands and levels, from crashing."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

MAX_NESTING = 500
MAX_OPERANDS = 5000
"""The pieces of a piecewise lie side by side, so each counts on its own."""
TOO_LARGE = f"exceeds the limit of {MAX_NESTING} levels or {MAX_OPERANDS:,} operands"

_STACK_BYTES = 128 * 2**20
"""Antimony overflows the usual 8 MiB within the limits. Only the pages used take memory."""
_ONE_AT_A_TIME = threading.Lock()  # the stack size is global, and so is Antimony's state

T = TypeVar("T")


def on_a_large_stack(work: Callable[[], T]) -> T:
    """Return the result of `work`, however little stack the calling thread has."""
    with _ONE_AT_A_TIME, ThreadPoolExecutor(1) as pool:
        usual = threading.stack_size(_STACK_BYTES)
        try:
            future = pool.submit(work)
        finally:
            threading.stack_size(usual)
        return future.result()
