"""How a study, which runs in a notebook's kernel, tells the terminal how far it has got."""

import json
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from splitlib.commands.options import in_flags

_FILE = "SPLITLIB_STUDY_LOG"

STAGES = ["starting", "exact paths", "the fastest paths", "the fastest means"]
STAGES += ["the step for Lie", "the step for Strang", "larger steps", "error curves", "the report"]


def tell(**message: str) -> None:
    """Pass on a ``stage``, a ``note``, an ``answer`` or the ``code``, if a command listens."""
    if path := os.environ.get(_FILE):
        with open(path, "a", encoding="utf-8") as log:
            log.write(json.dumps(message) + "\n")


@contextmanager
def shown(log: Path) -> Iterator[list[str]]:
    """Show what the kernels that start within this block `tell`, on a terminal with a bar.

    The list that is yielded gets the code, to be shown at the end.
    """
    layout = "{percentage:3.0f}%|{bar:24}| {elapsed} {desc}"
    bar = tqdm(total=len(STAGES), bar_format=layout, leave=False, disable=not sys.stderr.isatty())
    lines, over = [], threading.Event()
    log.write_text(json.dumps({"stage": STAGES[0]}) + "\n")

    def show(stage: str = "", note: str = "", answer: str = "", code: str = "") -> None:
        if note:
            bar.write(f"Note: {in_flags(note)}")
        elif answer:
            bar.write(f"\n{answer}\n")
        elif code:
            lines.append(code)
        elif bar.disable:
            print(f"[{STAGES.index(stage) + 1}/{len(STAGES)}] {stage}")
        else:
            bar.n, bar.desc = STAGES.index(stage), stage
        sys.stdout.flush()

    def follow() -> None:
        done, last_look = 0, False
        while not last_look:
            last_look = over.wait(0.2)
            for line in log.read_text("utf-8").split("\n")[done:-1]:
                show(**json.loads(line))
                done += 1
            bar.refresh()

    follower = threading.Thread(target=follow, daemon=True)
    os.environ[_FILE] = str(log)
    follower.start()
    try:
        yield lines
    finally:
        del os.environ[_FILE]
        over.set()
        follower.join()
        bar.close()
