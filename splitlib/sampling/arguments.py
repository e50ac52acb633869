"""From a public function's arguments to a job."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from splitlib._checks import output_times, seed_or_fresh, whole
from splitlib.engine.job import Job
from splitlib.engine.noise import MAX_PATHS
from splitlib.methods import Split, schedule
from splitlib.network.reactions import Model, check_cap, check_model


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
