"""Run a task over blocks of paths, on threads or on an executor, and hand back results in order."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import cache
from typing import Any, TypeVar

import joblib
from tqdm import tqdm

from splitlib.core.checks import whole
from splitlib.core.engine.job import Engine, Tick

Result = TypeVar("Result")

_BAR_AFTER_SECONDS = 2.0
_BAR = "{l_bar}{bar}| {n:,.0f}/{total:,} paths [{elapsed}<{remaining}]"
_usable_cores = cache(joblib.cpu_count)  # asking takes as long as a small run
_QUEUED_ON_AN_EXECUTOR = 256


def thread_count(threads: int | None) -> int:
    """Return the checked number of threads: by default, every core this process may use."""
    return _usable_cores() if threads is None else whole(threads, "threads", least=1, most=4096)


def block_size(n: int, pieces: int, engine: Engine, values_per_path: int) -> int:
    """Aim for `pieces` blocks, but fill whole sets of lanes and keep each to a few megabytes."""
    granule = engine.granule if n >= engine.granule / 2 else 1
    largest = max(1, min(8192, 2**20 // values_per_path))
    pieces *= math.ceil(n / pieces / largest)  # still a multiple, so that threads finish together
    return min(largest, max(engine.fewest, math.ceil(n / pieces / granule) * granule))


class Progress:
    """Counts finished paths, shows a bar once a run proves long, and passes on a stop."""

    def __init__(self, n: int, show: bool) -> None:
        self.n, self.done, self.stopped = n, 0, False
        self.running: dict[range, float] = {}
        self.bar: Any = None
        self.show = show and os.environ.get("SPLITLIB_PROGRESS") != "0"

    def tick(self, paths: range, draw: bool) -> Tick:
        def report(done: float) -> None:
            if self.stopped:
                raise InterruptedError
            self.running[paths] = done
            if draw:
                self.draw()

        return report

    def complete(self, paths: range) -> None:
        self.running.pop(paths, None)
        self.done += len(paths)
        self.draw()

    def draw(self) -> None:
        if self.show and (done := self.done + sum(list(self.running.values()))) < self.n:
            if self.bar is None:  # made this late, since it takes as long as a small run
                self.bar = tqdm(
                    total=self.n, delay=_BAR_AFTER_SECONDS, bar_format=_BAR, leave=False
                )
            self.bar.update(done - self.bar.n)

    def wait_for(self, future: Any) -> None:
        """Wait in brief spells, so that the bar moves and Ctrl-C is seen on every platform."""
        while True:
            with suppress(TimeoutError):
                future.exception(timeout=0.1)
                return
            self.draw()

    def close(self) -> None:
        self.stopped = True
        if self.bar is not None:
            self.bar.close()


def ignore(done: float) -> None:
    """A tick for work whose progress nobody watches."""


class Workers:
    """Runs blocks of paths on `threads`, or on an `executor`."""

    def __init__(self, threads: int | None = None, executor: Any = None, progress: bool = True):
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
            )
        self.threads, self.executor, self.progress = thread_count(threads), executor, progress

    def run(
        self, task_for: Callable[[range], Callable[[Tick], Result]], everything: range, size: int
    ) -> Iterator[tuple[range, Result]]:
        """Yield each block of `size` paths with ``task_for(paths)(tick)``, in order.

        A task may be sent to a worker, so it should hold no more than its block needs. Only a
        bounded number is under way. An error or Ctrl-C stops local threads at their next pause,
        and so does dropping the iterator.
        """
        n, executor, local = len(everything), self.executor, self.executor is None
        pending: deque[tuple[range, Any]] = deque()

        def oldest() -> tuple[range, Result]:
            paths, future = pending[0]
            meter.wait_for(future)
            meter.complete(paths)
            return paths, pending.popleft()[1].result()

        with ExitStack() as cleanup:
            if local and self.threads > 1 and n > size:
                executor = cleanup.enter_context(ThreadPoolExecutor(self.threads))
            meter = cleanup.enter_context(closing(Progress(n, self.progress)))
            cleanup.callback(lambda: [future.cancel() for _, future in pending])
            for paths in (everything[i : i + size] for i in range(0, n, size)):
                if executor is None:
                    yield paths, task_for(paths)(meter.tick(paths, draw=True))
                    meter.complete(paths)
                    continue
                tick = meter.tick(paths, draw=False) if local else ignore
                pending.append((paths, executor.submit(task_for(paths), tick)))
                if len(pending) > (2 * self.threads if local else _QUEUED_ON_AN_EXECUTOR):
                    yield oldest()
            while pending:
                yield oldest()
