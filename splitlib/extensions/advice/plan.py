"""A plan for an estimate: its levels, and how many samples each needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from splitlib.extensions.advice.levels import Level
from splitlib.extensions.advice.pilot import PATHS
from splitlib.extensions.advice.sampler import GRANULE

_PARTINGS = 4
"""With so many pairs for each `least_change`, one that parts moves a mean by a quarter error."""
_UNSEEN_PARTINGS = 0.75
"""For each `least_change`, the variance of three more such partings than the pilot saw."""
_HIDDEN_BIAS = 2.5
"""A parting as large as the deviation, if no pair shows it, is worth at most so many errors."""
_MARGIN = 1.05
"""The pairs must leave some of the error to the fast paths."""


@dataclass(frozen=True)
class Plan:
    """One level of paths; or a level of fast paths, and one of pairs."""

    levels: Sequence[Level]
    reason: str = ""
    """Why the paths are exact ones."""

    def sizes(self, variances: Sequence[float]) -> list[int]:
        """Return the samples that each level needs, for the least work in all."""
        if len(variances) == 1:
            return [whole_lanes(self.levels[0].size(variances[0]))]
        (fast, pairs), (of_fast, of_pairs) = self.levels, variances
        of_pairs += _UNSEEN_PARTINGS * fast.least_change
        cheapest = _MARGIN * of_pairs + math.sqrt(of_pairs * of_fast * fast.cost / pairs.cost)
        n_pairs = whole_lanes(max(cheapest, fewest_pairs(fast, of_fast)), least=2 * PATHS)
        share_left = 1 - of_pairs / n_pairs
        return [whole_lanes(fast.size(of_fast / share_left)), n_pairs]

    def cost(self, sizes: Sequence[int] | None = None) -> float:
        sizes = sizes or self.sizes([level.variance for level in self.levels])
        return sum(n * level.cost for n, level in zip(sizes, self.levels, strict=True))


def fewest_pairs(level: Level, variance: float) -> float:
    """Return the least number of pairs with which a rare parting of twins hides no bias."""
    deviation = math.sqrt(max(variance, level.plain_variance))
    return max(deviation / _HIDDEN_BIAS, _PARTINGS * level.least_change, 2 * PATHS)


def whole_lanes(n: float, least: int = GRANULE) -> int:
    return least if n <= least else GRANULE * math.ceil(min(n, 1e300) / GRANULE)
