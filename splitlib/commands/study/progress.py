"""How a study, which runs in a notebook's kernel, tells the terminal how far it has got."""

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from splitlib.commands.options import in_flags

_FILE = "SPLITLIB_STUDY_LOG"

STAGES = {
    "starting": 5,
    "exact paths": 8,
    "the fastest method": 27,
    "the step for Lie": 13,
    "the step for Strang": 13,
    "steps that hold at their multiples": 10,
    "error curves": 12,
    "the report": 12,
}
"""Each stage, and its rough share of the time in percent."""


def tell(**message: str) -> None:
    """Pass on a ``stage``, a ``note`` or the ``answer``, if a command is listening."""
    if path := os.environ.get(_FILE):
        with open(path, "a", encoding="utf-8") as log:
            log.write(json.dumps(message) + "\n")


class _Display:
    """A bar on a terminal, and otherwise a line for each stage."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.answers: list[str] = []
        layout = "{percentage:3.0f}%|{bar:24}| {elapsed} {desc}"
        self.bar = tqdm(total=100, bar_format=layout, leave=False, disable=not sys.stderr.isatty())
        self.show({"stage": "starting"})

    def show(self, message: dict[str, Any]) -> None:
        if "note" in message:
            self.bar.write(f"Note: {in_flags(message['note'])}")
        elif "answer" in message:
            self.answers.append(message["answer"])
        else:
            self.stage, self.since = message["stage"], time.monotonic()
            if self.bar.disable:
                print(f"[{list(STAGES).index(self.stage) + 1}/{len(STAGES)}] {self.stage}")
        sys.stdout.flush()

    def move(self) -> None:
        """Within a stage the bar creeps towards its end, at the pace that was planned."""
        before = sum(list(STAGES.values())[: list(STAGES).index(self.stage)])
        share, elapsed = STAGES[self.stage], time.monotonic() - self.since
        self.bar.n = before + share * elapsed / (elapsed + share / 200 * self.seconds)
        self.bar.set_description_str(self.stage)


@contextmanager
def shown(log: Path, seconds: float) -> Iterator[list[str]]:
    """Show what the kernels that start within this block `tell`.

    The list that is yielded gets any answer, to be shown at the end.
    """
    log.touch()
    display, over = _Display(seconds), threading.Event()

    def follow() -> None:
        done, last_look = 0, False
        while not last_look:
            last_look = over.wait(0.2)
            lines = log.read_text("utf-8").split("\n")[:-1]
            for line in lines[done:]:
                display.show(json.loads(line))
            done = len(lines)
            display.move()

    follower = threading.Thread(target=follow, daemon=True)
    os.environ[_FILE] = str(log)
    follower.start()
    try:
        yield display.answers
    finally:
        del os.environ[_FILE]
        over.set()
        follower.join()
        display.bar.close()
