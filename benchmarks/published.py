"""What leaping gains on published models, at the default tolerance of `splitlib study`."""

import os
from pathlib import Path

from benchmarks.timing import markdown
from splitlib.commands.study.fastest import Fastest
from splitlib.commands.study.setup import Setup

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


def measure() -> str:
    rows = []
    for number, (t_end, scale) in MODELS.items():
        path = Path(os.environ.get("SPLITLIB_TEST_DATA", ""), f"models/BIOMD{number:010d}.xml")
        if not path.exists():
            continue
        setup = Setup(path, t_end, seed=1, molecules_per_unit=scale)
        fastest = Fastest(setup, timed=True)
        if fastest.h:
            outcome = f"{fastest.h:g}", f"**{fastest.measured:.1f}**"
        else:
            outcome = "", "none: not accurate" if fastest.choice else "none: under 2"
        size = len(setup.model.reactions), f"{setup.events:,.0f}"
        rows.append((number, f"{t_end:g}", *size, *outcome))
    return markdown(("BIOMD", "t", "reactions", "events on a path", "h", "speed over exact"), rows)
