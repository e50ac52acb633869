"""What every result carries with it: how it was made, and any warnings."""

import json
from collections.abc import Container, Iterable
from functools import singledispatch
from typing import Any

from splitlib._version import __version__
from splitlib.core.checks import warn
from splitlib.core.engine.job import Tally
from splitlib.core.methods import Method
from splitlib.core.network import Model


def provenance(
    model: Model, method: Method | None, swept: Container[str] = (), **settings: Any
) -> dict[str, Any]:
    """Return `attrs` that say how a result was made, in types that netCDF can store.

    The values that are `swept` over the paths are left to the result's coordinates.
    """
    parameters = {p: x for p, x in model.parameters.items() if p not in swept}
    if model.altered.intersection(model.species):
        counts = {s: x for s, x in model.species.items() if s not in swept}
        settings["initial"] = json.dumps(counts, ensure_ascii=False)
    named = getattr(method, "named", [()])
    if len(named) > 1:
        settings["groups"] = json.dumps(named, ensure_ascii=False)
    return {
        "model": model.name,
        "method": "exact" if method is None else method.name,
        "first": json.dumps(named[0], ensure_ascii=False),
        "parameters": json.dumps(parameters, ensure_ascii=False),
        **{key: value for key, value in settings.items() if value is not None},
        "version": __version__,
    }


@singledispatch
def steps_taken(method: Method | None, tally: Tally) -> dict[str, float]:
    """Return the attrs that an extension has registered for the runs of a kind of method."""
    return {}


def overruled(reaction: str) -> str:
    return (
        f"reaction {reaction!r} would have made a count negative, so its propensity was taken "
        "as zero there, although its expression was not"
    )


def warn_each(warnings: Iterable[str]) -> None:
    for message in sorted(warnings):
        warn(message)
