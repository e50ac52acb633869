"""Write several files so that they all appear whole, or none does."""

import os
import secrets
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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
    drafts = {path: path.resolve().with_name(f".{secrets.token_hex(8)}.draft") for path in writers}
    try:
        for path, write in writers.items():
            with _writing(path):
                drafts[path].parent.mkdir(parents=True, exist_ok=True)
                write(drafts[path])
        for path in writers:
            check(path, force=force)  # it may have appeared during a long run
        with uninterrupted():
            for path, draft in drafts.items():
                with _writing(path):
                    os.replace(draft, path.resolve())
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block is done."""
    received = []
    with handling([signal.SIGINT, signal.SIGTERM], lambda number, _: received.append(number)):
        yield
    if received:
        raise KeyboardInterrupt


@contextmanager
def handling(signals: list[signal.Signals], handler: Callable[..., Any]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        signals = []
    before = {number: signal.signal(number, handler) for number in signals}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name the user's file in an error, and not its draft."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"cannot write {path}: {reason}") from error
