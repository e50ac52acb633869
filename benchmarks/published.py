"""What `estimate` gains on published models, and a leap at the tolerance of `splitlib study`."""

import os
from collections.abc import Iterator
from pathlib import Path

from benchmarks.heavy import gains
from benchmarks.timing import markdown
from splitlib.commands.options import relaying
from splitlib.commands.study.fastest import Fastest
from splitlib.commands.study.setup import Setup
from splitlib.core.output import two_digits

MODELS = {
    12: (300, None),
    35: (50, None),
    91: (2, None),
    166: (2, 1000),
    188: (5400, None),
    286: (3500, None),
    329: (10, "declared"),
    478: (10, None),
    485: (100, None),
    546: (1, 1),
    646: (100, 1000),
    786: (10_000, 10_000),
    860: (5000, None),
    982: (100, None),
}
"""For each BioModels number, the last time and the molecules in a unit of amount."""


def setups() -> Iterator[tuple[int, Setup]]:
    for number, (t_end, scale) in MODELS.items():
        path = Path(os.environ.get("SPLITLIB_TEST_DATA", ""), f"models/BIOMD{number:010d}.xml")
        if path.exists():
            yield number, Setup(path, t_end, seed=1, molecules_per_unit=scale)


def measure() -> str:
    rows = []
    for number, setup in setups():
        fastest = Fastest(setup, timed=True)
        if fastest.h:
            leap = f"**{fastest.measured:.1f}**, at h = {fastest.h:g}"
        elif fastest.choice is None:
            leap = "under 2"
        else:
            leap = "undecided" if fastest.choice.undecided else "not accurate"
        with relaying(setup.note):
            found = gains(setup.model, setup.t_end, setup.events)
        size = len(setup.model.reactions), f"{setup.events:,.0f}"
        rows.append(
            (
                number,
                f"{setup.t_end:g}",
                *size,
                leap,
                *(two_digits(found[x]) for x in ("gain", "everyday")),
            )
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = "BIOMD", "t", "reactions", "events on a path", "speed of a leap", "gain of `estimate`"
    return markdown((*header, "at 1,000 paths"), rows)
