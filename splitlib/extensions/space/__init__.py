"""Reaction–diffusion models: where the cells are, and the hops between them."""

from splitlib.core.engine.dispatch import own_engine
from splitlib.core.engine.job import Engine, Job
from splitlib.extensions.space import fast_split
from splitlib.extensions.space.transport import SpatialModel


@own_engine.register
def _engine(model: SpatialModel, job: Job) -> Engine | None:
    is_fast = job.schedule.group and not job.schedule.coupled
    return fast_split.engine(job, model.coefficients) if is_fast else None
