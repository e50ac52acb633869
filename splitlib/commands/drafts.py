"""Write several files so that they all appear whole, or none does."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from splitlib.core.output import draft_of

Writer = Callable[[Path], object]


def check(path: Path, *, force: bool) -> None:
    """Refuse a path that is taken, or at which no file could be written. Nothing is created."""
    with _writing(path):
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} exists, and is not a file")
        if os.path.lexists(path) and not force:
            raise ValueError(f"{path} exists; pass --force to replace it")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()


def write_all(writers: Mapping[Path, Writer], *, force: bool) -> None:
    """Have each writer fill a draft, and rename the drafts once all are finished."""
    with ExitStack() as renamings:
        for path, write in writers.items():
            with _writing(path):
                write(renamings.enter_context(draft_of(path.resolve())))
        for path in writers:
            check(path, force=force)  # it may have appeared during a long run
        uninterrupted(renamings.close)


def uninterrupted(action: Callable[[], object]) -> None:
    """Finish `action` even after Ctrl-C, by running it off the main thread, which gets signals."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(action).result()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name the user's file in an error, and not its draft."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"cannot write {path}: {reason}") from error
