"""A peer in a process of its own, so that a run that is too slow, hangs or crashes can be ended."""

import contextlib
import gc
import multiprocessing
import signal
import tempfile
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection
from typing import Any

import psutil

from benchmarks.timing import Timing, timed

SECONDS_TO_SET_UP = 120

SetUp = Callable[[], Callable[..., Any]]


class Refused(Exception):
    """A peer cannot run a model, or died on it. The message says why."""


class TooSlow(Exception):
    """A run was ended at its time limit."""


def _serve(set_up: SetUp, pipe: Connection, parent_end: Connection, scratch: str) -> None:
    parent_end.close()
    gc.freeze()  # or the peer would pay for collecting among the parent's objects
    tempfile.tempdir = scratch
    try:
        run = set_up()
        pipe.send(None)
        while True:
            arguments = pipe.recv()
            signal.alarm(SECONDS_TO_SET_UP)  # ends a hung run even if the parent is gone
            timing = timed(run, *arguments)
            signal.alarm(0)
            pipe.send(timing)
    except Refused as refusal:
        pipe.send(refusal)
    except EOFError:
        pass


class Worker:
    """Call `set_up` in a new process, and time there the function that it returns."""

    def __init__(self, set_up: SetUp, limit: float) -> None:
        self.set_up, self.limit = set_up, limit
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("fork")
        self.pipe, other_end = context.Pipe()
        self.scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.process = context.Process(
            target=_serve, args=(self.set_up, other_end, self.pipe, self.scratch.name)
        )
        self.process.start()
        other_end.close()
        self.ready = False

    def _receive(self, limit: float) -> Any:
        if not self.pipe.poll(limit):
            self.stop()
            raise TooSlow(f"it took over {limit:g} s")
        try:
            answer = self.pipe.recv()
        except EOFError:
            self.process.join()
            if self.process.exitcode > 0:
                raise RuntimeError("a peer's process raised the error above") from None
            answer = Refused(f"it crashed with {signal.Signals(-self.process.exitcode).name}")
        if isinstance(answer, Refused):
            self.stop()
            raise answer
        return answer

    def time(self, *arguments: Any) -> Timing:
        """Time one run. A worker that was ended is first set up again."""
        if self.pipe.closed:
            self._start()
        if not self.ready:
            self._receive(SECONDS_TO_SET_UP)
            self.ready = True
        self.pipe.send(arguments)
        return self._receive(self.limit)

    def stop(self) -> None:
        """End the process, and any compiler or solver that it started."""
        if self.process.is_alive():
            for child in psutil.Process(self.process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            self.process.kill()
        self.process.join()
        self.pipe.close()
        self.scratch.cleanup()


@contextlib.contextmanager
def workers(set_ups: Mapping[Any, SetUp], limit: float) -> Iterator[dict[Any, Worker]]:
    """Set peers up side by side. All have finished, and are idle, before any is timed."""
    with contextlib.ExitStack() as stack:
        started = {}
        for name, set_up in set_ups.items():
            started[name] = Worker(set_up, limit)
            stack.callback(started[name].stop)
        for name, worker in started.items():
            if not worker.pipe.poll(SECONDS_TO_SET_UP):
                raise TimeoutError(f"{name} was not set up within {SECONDS_TO_SET_UP} s")
        yield started
