"""The sample that `estimate` reports, taken so that its size does not bias it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splitlib.core.methods import Split
from splitlib.core.sampling.arguments import another_seed
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.extensions.advice.levels import Sampler
from splitlib.extensions.advice.plan import Plan


class Means(NamedTuple):
    """For each time and observable."""

    mean: Floats
    mean_se: Floats
    sd: Floats
    sd_se: Floats


class Found(NamedTuple):
    """What either reference gives to `estimate`."""

    means: Means
    method: Split | None
    h: float
    counts: list[int]
    """The paths, and then any pairs."""
    summary: str
    settled: bool = True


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
    def means(self) -> Means:
        """The error of the deviation is the delta method's."""
        parts = [x for half in self.halves for x in half.values()]
        mean, square = np.sum([x.mean for x in parts], axis=0) / 2
        noise = np.sum([x.standard_error**2 for x in parts], axis=0) / 4
        shared = np.sum([x.products[1] / (x.n * (x.n - 1)) for x in parts], axis=0) / 4
        offset = mean - self.sampler.controls.centre
        sd = np.sqrt(np.maximum(square - offset**2 + noise[0], 0))
        error = np.sqrt(np.maximum(noise[1] - 4 * offset * shared + 4 * offset**2 * noise[0], 0))
        sd_se = error / np.maximum(2 * sd, np.sqrt(error) + 1e-300)
        return Means(mean, np.sqrt(noise[0]), sd, sd_se)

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
