"""From a public function's arguments to a job."""

from numpy.typing import ArrayLike

from splitlib.core.checks import output_times, seed_or_fresh, whole
from splitlib.core.engine.job import Job
from splitlib.core.engine.noise import MAX_PATHS
from splitlib.core.methods import Split, schedule
from splitlib.core.network.definition import check_cap
from splitlib.core.network.model import Model, check_model
from splitlib.core.network.restart import check_noise, warn_of_repeats
from splitlib.core.network.values import (
    ByPath,
    Initial,
    Parameters,
    for_each_path,
    overrides,
    with_followers,
)


def make_job(
    model: Model,
    times: ArrayLike,
    method: Split | None,
    h: float | None,
    seed: int | None,
    parameters: Parameters,
    cap: int | None,
    max_events: int,
    initial: Initial = None,
    n: int | None = None,
) -> Job:
    """Check the arguments that every simulation shares. With `n`, values may differ by path."""
    values = overrides(check_model(model), parameters, initial)
    by_path: ByPath = {}
    if n is None:
        model = model.with_values(values)
    else:
        model, by_path = for_each_path(model, values, n)
        by_path = with_followers(model, by_path)
    seed = seed_or_fresh(seed)
    check_noise(initial, seed)
    warn_of_repeats(model, initial, by_path)
    return Job(
        model,
        output_times(times),
        schedule(model, method, h),
        seed,
        check_cap(model, cap, by_path),
        whole(max_events, "max_events", least=1),
        by_path,
    )


def path_count(n: int, least: int = 1) -> int:
    return whole(n, "n", least=least, most=MAX_PATHS)


def another_seed(seed: int, k: int) -> int:
    """Return the seed of further noise number `k`, which is independent of the seed's own."""
    return (seed + k * 0x9E3779B97F4A7C15) % 2**64
