"""The sample that `estimate` reports, taken so that its size does not bias it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.extensions.advice.levels import Plan, Sampler


class Sample:
    """If a sample's own variance set its size, its mean would be biased. So each level is sampled
    in two independent halves, and the first paths of each half decide how far the other goes on.
    """

    def __init__(self, plan: Plan, sampler: Sampler, seed: int) -> None:
        self.plan, self.sampler, self.seed = plan, sampler, seed
        self.halves: tuple[dict[int, Moments], dict[int, Moments]] = {}, {}
        """What each half has seen of each level."""

    def take(self) -> None:
        sizes = self.plan.sizes([level.variance for level in self.plan.levels])
        self.sampler.afford(cost := self.plan.cost(sizes))
        sizes[0] = max(sizes[0], self.sampler.lookout(self.plan.levels[0].cost, cost))
        for half in 0, 1:
            self._extend(half, sizes)
        seen = [list(map(self.sampler.worst_variance, half.values())) for half in self.halves]
        for half in 0, 1:
            sizes = self.plan.sizes(seen[1 - half])
            self.sampler.afford(self.plan.cost(list(map(len, self._missing(half, sizes)))))
            self._extend(half, sizes)

    @property
    def mean(self) -> Floats:
        return np.sum([x.mean[0] for half in self.halves for x in half.values()], axis=0) / 2

    @property
    def error(self) -> Floats:
        squares = [x.standard_error[0] ** 2 for half in self.halves for x in half.values()]
        return np.sqrt(np.sum(squares, axis=0)) / 2

    @property
    def overshoot(self) -> float:
        """The worst error, over the requested one."""
        return float((self.error / self.sampler.goal).max())

    @property
    def counts(self) -> list[int]:
        """The paths on each level."""
        first, second = self.halves
        return [first[i].n + second[i].n for i in first]

    @property
    def variance(self) -> float:
        """Of the first level, as in `Level.variance`."""
        first, second = self.halves
        return self.sampler.worst_variance(first[0] + second[0])

    def _missing(self, half: int, sizes: Sequence[int]) -> list[range]:
        """Return the paths that a half lacks on each level, if both together have these sizes."""
        seen = self.halves[half]
        return [range(seen[i].n if i in seen else 0, n // 2) for i, n in enumerate(sizes)]

    def _extend(self, half: int, sizes: Sequence[int]) -> None:
        seen, levels = self.halves[half], list(self.plan.levels)
        for i, paths in enumerate(self._missing(half, sizes)):
            if paths:
                level = levels[i].reseeded(another_seed(self.seed, 2 + 2 * i + half))
                moments = self.sampler.run(level, paths)
                seen[i] = seen[i] + moments if i in seen else moments
                levels[i] = replace(levels[i], cost=self.sampler.last_cost)
        self.plan = replace(self.plan, levels=levels)
