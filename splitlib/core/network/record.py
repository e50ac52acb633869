"""What a result records so that a run can go on from it: its seeds, and the model as it was.

The record is in the attrs. `xarray.concat` keeps only the first array's attrs, so each state also
has the number of its run, as a coordinate. That shows of which states the attrs are true.
"""

import hashlib
import json
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from splitlib.core.network.definition import Network
from splitlib.core.network.reactions import TAKEN

RUN = "run.id"
"""The coordinate. No name in a model has a dot."""
_DIGESTS = 2**26
"""A run's number is two digests below this, of its values and its seeds, so a double holds it."""
_UNIT = 2.0**-200
"""The coordinate is that number times this, so that it cannot disturb a sum over a table's row."""

Attrs = Mapping[str, Any]
Seeds = tuple[int | str, ...]
"""Those of the runs that led to a state. A string stands for seeds that are not known."""


def record(model: Network, seed: int, earlier: Seeds) -> dict[str, Any]:
    """Return the attrs of a run of `model`, as the user passed it."""
    return {
        "seed": seed,
        "earlier_seeds": json.dumps(earlier) if earlier else None,
        "model_values": json.dumps({**model.species, **model.parameters}, ensure_ascii=False),
        "model_triggers": json.dumps(triggers(model), ensure_ascii=False),
        "model_edits": json.dumps(sorted(model.altered)) if model.altered else None,
    }


def triggers(model: Network) -> dict[str, str]:
    return {key: str(event.trigger) for key, event in model.events.items()}


def noise_key(seed: int, earlier: Seeds) -> int:
    """Return the seed itself, unless its noise may have led to the start. Then take other noise."""
    if seed in earlier or any(isinstance(x, str) for x in earlier):
        return _digest([*earlier, seed])
    return seed


def labels(parameters: Iterable[str], coords: Container[Any], attrs: Attrs) -> dict[str, str]:
    """Return the coordinate of each parameter that has one: it is swept, or set in mid-run."""
    taken = {*TAKEN, "stopped"} if "until" in attrs else TAKEN
    named = {p: p + "_" if p in taken else p for p in parameters}
    return {p: label for p, label in named.items() if label in coords}


def run_number(coords: Container[Any], attrs: Attrs) -> float:
    """Return the number of the run that has these attrs. The method does not enter it."""
    values = json.loads(attrs.get("parameters", "{}"))
    unlabelled = sorted((p, values[p]) for p in values.keys() - labels(values, coords, attrs))
    settings = [unlabelled, str(attrs.get("cap")), attrs.get("until")]
    return _UNIT * (_digest(settings) % _DIGESTS * _DIGESTS + _digest(_own_seeds(attrs)) % _DIGESTS)


def seeds_behind(run: xr.DataArray) -> Seeds:
    """Return the seeds of all the runs that led to the end of a result, or of a part of one."""
    own = _own_seeds(run.attrs)
    if RUN not in run.coords and "model_values" in run.attrs:  # as in a sum of two runs
        return (*own, "other runs")
    others = set(_last_numbers(run) % _DIGESTS) - {_digest(own) % _DIGESTS}
    return own + tuple(f"run {x:.0f}" for x in sorted(others))


def attrs_hold(run: xr.DataArray) -> bool:
    """Whether the values in a result's attrs are those of each of its last states."""
    attrs = run.attrs
    if RUN in run.coords:
        own = run_number(run.coords, attrs) / _UNIT
        return bool(np.all(_last_numbers(run) // _DIGESTS == own // _DIGESTS))
    if "model_values" in attrs:
        return False
    # Before release 0.5 a state had no number, so only a run with all its paths is trusted.
    paths = np.ravel(run.coords.variables.get("path", 0))
    all_paths = np.array_equal(paths, np.arange(attrs.get("paths", len(paths))))
    return all_paths and np.max(run.coords.get("time", 0)) <= attrs.get("last_time", np.inf)


def edits(model: Network, coords: Container[Any], attrs: Attrs) -> set[str]:
    """Return the values that were changed in `model` since a run, but not their followers.

    Before release 0.5, a result had only the values that it ran with. Any that differ are returned.
    """
    if "model_values" in attrs:
        then = json.loads(attrs["model_values"])
        altered = json.loads(attrs.get("model_edits", "[]"))
    else:
        then, altered = json.loads(attrs.get("parameters", "{}")), model.changing | model.assigned
        then = {p: then[p] for p in then.keys() - labels(then, coords, attrs)}
    now = {**model.species, **model.parameters}
    found = {key for key, x in now.items() if x != then.get(key, x)} | (model.altered - {*altered})
    other_starts = (model.changing | model.assigned).intersection(altered) - model.altered
    found -= other_starts  # which were set for that run alone
    return found - model.follow(dict.fromkeys(found, np.nan)).keys()


def _own_seeds(attrs: Attrs) -> Seeds:
    own = [int(attrs["seed"])] if "seed" in attrs else []
    return (*json.loads(attrs.get("earlier_seeds", "[]")), *own)


def _last_numbers(run: xr.DataArray) -> Any:
    numbers = run.coords.variables.get(RUN, xr.Variable("path", []))
    return np.unique(numbers.isel(time=-1, jump=-1, missing_dims="ignore").values) / _UNIT


def _digest(value: Any) -> int:
    return int.from_bytes(hashlib.blake2b(json.dumps(value).encode(), digest_size=8).digest())
