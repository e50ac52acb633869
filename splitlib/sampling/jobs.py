"""From a public function's arguments to a job, and from a job's numbers to labelled results."""

import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib._checks import output_times, seed_or_fresh, whole
from splitlib._version import __version__
from splitlib.engine.job import Job
from splitlib.engine.noise import MAX_PATHS
from splitlib.methods import Split, schedule
from splitlib.network.model import Model, check_cap, check_model


def make_job(
    model: Model,
    times: ArrayLike,
    method: Split | None,
    h: float | None,
    seed: int | None,
    parameters: Mapping[str, float] | None,
    cap: int | None,
    max_events: int,
) -> Job:
    """Check the arguments that every simulation shares."""
    model = check_model(model).with_parameters(parameters)
    return Job(
        model,
        output_times(times),
        schedule(model, method, h),
        seed_or_fresh(seed),
        check_cap(model, cap),
        whole(max_events, "max_events", least=1),
    )


def path_count(n: int, least: int = 1) -> int:
    return whole(n, "n", least=least, most=MAX_PATHS)


def provenance(model: Model, method: Split | None, **settings: Any) -> dict[str, Any]:
    """Return `attrs` that say how a result was made, in types that netCDF can store."""
    return {
        "model": model.name,
        "method": "exact" if method is None else method.name,
        "first": json.dumps(method.first if method else [], ensure_ascii=False),
        "parameters": json.dumps(dict(model.parameters), ensure_ascii=False),
        **{key: value for key, value in settings.items() if value is not None},
        "version": __version__,
    }


def labelled(job: Job, paths: range, counts: NDArray[np.int64]) -> xr.DataArray:
    """Return samples as `simulate` does."""
    coords = {
        "path": np.arange(paths.start, paths.stop),
        "time": job.times,
        "species": list(job.model.species),
    }
    return xr.DataArray(counts, coords, list(coords), name="count")


def warn_overruled(reactions: Iterable[str]) -> None:
    """Warn, from the line that called the public function, once for each reaction."""
    for name in sorted(reactions):
        warnings.warn(
            f"reaction {name!r} would have made a count negative, so its propensity was taken "
            "as zero there, although its expression was not",
            stacklevel=3,
        )
