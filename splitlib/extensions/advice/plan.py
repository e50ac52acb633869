"""The plan of `estimate`: which levels to sample, and how much of each, for the least work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from splitlib.core.engine import dispatch
from splitlib.core.methods import DIFFUSION, Split, Strang
from splitlib.core.output import two_digits
from splitlib.extensions.advice.choice import WORTHWHILE
from splitlib.extensions.advice.levels import Level, Sampler
from splitlib.extensions.advice.pilot import PATHS, Pilot
from splitlib.extensions.leap.memory import may_turn_back

_SEARCH = 8 * PATHS
"""About what the search for a leap costs, in exact paths."""


@dataclass(frozen=True)
class Plan:
    """One level of paths; or a level of fast paths, and one of pairs."""

    levels: Sequence[Level]
    plain: Level
    """The exact paths that would meet the request alone."""
    method: Split | None = None
    h: float = 0.0
    fewest_pairs: float = 0.0
    reason: str = ""
    """Why the paths are exact ones."""

    def sizes(self, variances: Sequence[float]) -> list[int]:
        """Return the samples that each level needs, for the least work in all."""
        if len(variances) == 1:
            return [_whole_lanes(self.levels[0].size(variances[0]))]
        (fast, pairs), (v0, v1) = self.levels, variances
        v1 += 0.75 * self.fewest_pairs / 4  # as if the fewest pairs had parted three more times
        ratio = math.sqrt(v0 * fast.cost / pairs.cost)
        # With too few pairs, a rare parting of the two paths could hide a bias of over one error.
        fewest = max(math.sqrt(max(v0, fast.unaided)) / 2.5, self.fewest_pairs)
        n1 = _whole_lanes(max(1.05 * v1 + math.sqrt(v1) * ratio, fewest), 2 * PATHS)
        return [_whole_lanes(fast.size(v0 / (1 - v1 / n1))), n1]

    def cost(self, sizes: Sequence[int] | None = None) -> float:
        sizes = sizes or self.sizes([level.variance for level in self.levels])
        return sum(n * level.cost for n, level in zip(sizes, self.levels, strict=True))

    def summary(self, counts: Sequence[int], spent: float, variance: float, plain: float) -> str:
        """Say what was done.

        The first level turned out to have this `variance`, and f itself the variance `plain`.
        """
        aided = self.levels[0].job.weights is not None
        if self.method:
            text = (
                f"{counts[0]:,} fast paths of {self.method!r} with h = {self.h:.10g}, corrected by "
                f"{counts[1]:,} coupled pairs."
            )
        else:
            surprise = variance > max(2 * self.levels[0].variance, 64)
            reason = f"in the pilot it seemed that {self.reason}" if surprise else self.reason
            kind = "Exact" if aided else "Plain exact"
            text = f"{kind} sampling of {counts[0]:,} paths, since {reason}."
        if aided:
            cut = plain / max(variance, 1e-300)
            by = two_digits(cut) if cut < 1e6 else "over a million"
            text += f" Control variates divided the variance by {by}."
        if aided or self.method:
            saving = two_digits(_whole_lanes(plain) * self.plain.cost / spent)
            text += f" Plain exact sampling would be about {saving} times the work."
        return text


def _whole_lanes(n: float, least: int = 64) -> int:
    """Round up so that each half of a sample fills whole vectors of lanes."""
    return least if n <= least else 64 * math.ceil(min(n, 1e300) / 64)


def make_plan(pilot: Pilot, sampler: Sampler, method: Split | None, h: float | None) -> Plan:
    """Choose between exact paths and two levels, and for those, a method and a step."""
    exact, model, step = pilot.exact, pilot.model, h or pilot.first_step
    moves = bool(model.reactions and pilot.end)
    level = sampler.first_level(exact, pilot.work, controlled=moves and not model.cell_dims)
    plain = replace(level, cost=pilot.work)

    def alone(reason: str) -> Plan:
        return Plan([level], plain, reason=reason)

    if not moves or step is None:
        return alone("no step divides the times" if moves else "nothing fires")
    fewest_pairs = 4 * float(sampler.least_change.max())
    too_few = alone("so few are needed that coupled pairs would cost more")
    pairs_alone = max(math.sqrt(max(level.variance, level.unaided)) / 2.5, fewest_pairs, 2 * PATHS)
    if not (method or h) and too_few.cost() < (2 * pairs_alone + _SEARCH) * level.cost:
        return too_few
    if model.cell_dims:
        method = method or Strang([DIFFUSION])
        if not model.hops or not pilot.has_fast_form(method):
            return alone("the fast split does not apply")
    method = method or pilot.best_leap(step)
    if pilot.costs(method, step).saving < WORTHWHILE:
        return alone("fast paths would cost about as much, or more")
    # A step that is taken back would take its noise with it.
    weights = None if may_turn_back(exact.program) else level.job.weights
    exact = replace(exact, weights=weights)
    ledger = dispatch.fixed_work(exact) - dispatch.fixed_work(pilot.exact)
    variance = level.variance if weights else max(level.variance, level.unaided)

    def two_levels(h: float, variances: Sequence[float]) -> Plan:
        costs, twin = pilot.costs(method, h), replace(pilot.with_step(method, h), weights=weights)
        fast = Level(twin.uncoupled(), None, costs.fast + ledger, variances[0], level.unaided)
        pairs = Level(exact, twin, costs.pair + 2 * ledger, variances[1])
        return Plan([fast, pairs], plain, method, h, fewest_pairs)

    def measured(plan: Plan) -> Plan:
        """The further the request is from cheap, the more the pilot may look around."""
        spare = min(plan.cost(), sampler.max_work) / 100
        sizes = [PATHS * max(1, min(64, int(spare / (PATHS * x.cost)))) for x in plan.levels]
        sizes[0] = max(sizes[0], 4 * PATHS)
        levels = zip(plan.levels, sizes, strict=True)
        return replace(
            plan, levels=[sampler.measured(x, sampler.run(x, range(n))) for x, n in levels]
        )

    hoped = two_levels(step, [variance, 0.0])
    if too_few.cost() < hoped.cost() + PATHS * hoped.levels[1].cost:
        return too_few
    sampler.afford(hoped.cost())
    best = measured(hoped)
    while h is None and best.h > step / 256:
        # Halving the step can at best quarter the variance of a pair. Try it if that would pay.
        fast, pairs = best.levels
        hoped = two_levels(best.h / 2, [min(variance, fast.variance), pairs.variance / 4])
        if hoped.cost() + 2 * PATHS * pairs.cost > min(best.cost(), 4 * too_few.cost()):
            break
        found = measured(hoped)
        if found.cost() > best.cost():
            break
        best = found
    if WORTHWHILE * best.cost() > too_few.cost():
        return alone("fast paths part too soon from their exact twins to save work")
    return best
