"""The kinds of sample that `estimate` takes."""

import math
from dataclasses import dataclass, replace

from splitlib.core.engine.job import Job
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.advice.controls import Controls

FEWEST_CONTROLLED = 256
"""What a control leaves has long tails, so its error bar needs more paths than a plain one."""


@dataclass(frozen=True)
class Level:
    """Samples of f on a job's paths, less f on their coupled twins if there is a `twin`.

    Each variance is that of one sample, over the square of the requested error, at the worst time
    and observable. So it is the number of paths that the level would need alone.
    """

    job: Job
    twin: Job | None
    controls: Controls
    jumps: Floats
    """The most that one firing does to each quantity."""
    downstream: Floats
    """The most that a rare firing does in the end, with all that it sets off."""
    cost: float
    """Of one sample."""
    variance: float = math.nan
    plain_variance: float = 0.0
    """The variance without the controls."""
    least_change: float = 0.0
    """What a rare outcome does to a sample, at the least, over the requested error."""

    def reseeded(self, seed: int) -> "Level":
        twin = self.twin and replace(self.twin, seed=seed)
        return replace(self, job=replace(self.job, seed=seed), twin=twin)

    def size(self, variance: float) -> float:
        """Return the paths that bring a `variance` down to 1.

        Controls hide how rare outcomes are, not how large. With half the root of the plain variance
        as the paths, a missed one that is as large as the deviation is worth at most two errors.
        """
        if not self.job.weights:
            return variance
        return max(variance, FEWEST_CONTROLLED, math.sqrt(self.plain_variance) / 2)
