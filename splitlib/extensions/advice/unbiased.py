"""Means with no bias: from exact paths, or from fast paths that coupled pairs correct."""

from dataclasses import dataclass, replace

from splitlib.core.engine.costs import fixed_work
from splitlib.core.methods import DIFFUSION, Method, Strang
from splitlib.core.output import two_digits
from splitlib.extensions.advice.choice import WORTHWHILE
from splitlib.extensions.advice.levels import Level
from splitlib.extensions.advice.pilot import PATHS, Pilot
from splitlib.extensions.advice.plan import Plan, fewest_pairs, whole_lanes
from splitlib.extensions.advice.sample import Estimate, Sample, take_sample
from splitlib.extensions.advice.sampler import CHEAP_PATHS, GRANULE, Sampler
from splitlib.extensions.advice.survey import PILOT_SHARE, Survey, measured, takes_controls

_SEARCH = 8 * PATHS
"""About what it costs to find a leap and to try it, in exact paths."""
_SEARCH_SHARE = 1 / 16
"""The most that the search for a leap may take of what exact paths would cost."""
_UNDERSTATED = 3
"""What a control leaves has long tails, so a few pilot paths understate it about so many times."""
_MOST_HALVINGS = 8
_HOPELESS = 4
"""The step is not halved for a plan that would cost so many times what exact paths do."""
_FEW_NEEDED = "so few are needed that coupled pairs would cost more"


def without_bias(
    pilot: Pilot, sampler: Sampler, method: Method | None, h: float | None
) -> Estimate:
    """Survey exact paths, choose the cheapest plan, and sample it."""
    job, survey = pilot.exact, Survey(sampler, pilot.exact, pilot.work)
    # An exact path does not depend on its times, so the survey's own paths serve as the first.
    cost = survey.paths.cost - fixed_work(survey.paths.job) + fixed_work(job)
    exact = survey.level(job, survey.paths.at(job.times), cost)
    plan = _choose(pilot, sampler, exact, method, h)
    sample = take_sample(sampler, plan, sampler.variation.job.seed)
    schedule, summary = plan.levels[0].job.schedule, _summary(pilot, sampler, plan, sample)
    return Estimate(sample, schedule.method, schedule.h, summary)


def _choose(
    pilot: Pilot, sampler: Sampler, exact: Level, method: Method | None, h: float | None
) -> Plan:
    """Choose between exact paths and two levels, and for those, a method and a step."""
    if not (pilot.model.reactions and pilot.end):
        return Plan([exact], "nothing fires")
    step = h or pilot.first_step
    if step is None:
        return Plan([exact], "no step divides the times")
    variance = exact.variance * (_UNDERSTATED if exact.job.weights else 1)
    exact_cost = whole_lanes(exact.size(variance)) * exact.cost
    least_with_pairs = (2 * fewest_pairs(exact, exact.variance) + _SEARCH) * exact.cost
    if not (method or h) and exact_cost < least_with_pairs:
        return Plan([exact], _FEW_NEEDED)
    if pilot.model.cell_dims:
        method = method or Strang([DIFFUSION])
        if not pilot.model.hops or not pilot.has_fast_form(method):
            return Plan([exact], "the fast split does not apply")
    method = method or pilot.best_leap(step, budget=_SEARCH_SHARE * exact_cost)
    if pilot.costs(method, step).saving < WORTHWHILE:
        return Plan([exact], "fast paths would cost about as much, or more")

    start = exact
    if not takes_controls(pilot.with_step(method, step)):
        start = replace(exact, job=pilot.exact, variance=max(exact.variance, exact.plain_variance))
    two = _TwoLevels(pilot, sampler, start, method)
    predicted = two.predicted(step, of_fast=start.variance, of_pairs=0.0)
    if exact_cost < predicted.cost() + PATHS * predicted.levels[1].cost:
        return Plan([exact], _FEW_NEEDED)
    sampler.account.afford(predicted.cost())
    best = two.measured(predicted)
    if h is None:
        best = two.with_finer_steps(best, ceiling=_HOPELESS * exact_cost)
    if WORTHWHILE * best.cost() > exact_cost:
        return Plan([exact], "fast paths part too soon from their exact twins to save work")
    return best


@dataclass(frozen=True)
class _TwoLevels:
    """Makes plans of fast paths and pairs. They take their controls from the `exact` level."""

    pilot: Pilot
    sampler: Sampler
    exact: Level
    method: Method

    def predicted(self, h: float, of_fast: float, of_pairs: float) -> Plan:
        """Return the plan that would hold if the levels had these variances."""
        pilot, exact = self.pilot, self.exact
        ledger = fixed_work(exact.job) - fixed_work(pilot.exact)
        costs = pilot.costs(self.method, h)
        twin = replace(pilot.with_step(self.method, h), weights=exact.job.weights)
        fast = replace(exact, job=twin.uncoupled(), cost=costs.fast + ledger, variance=of_fast)
        pairs = replace(exact, twin=twin, cost=costs.pair + 2 * ledger, variance=of_pairs)
        return Plan([fast, pairs])

    def measured(self, plan: Plan) -> Plan:
        """Return a plan as pilot paths find it. The dearer it is, the more of them are taken."""
        spare = PILOT_SHARE * min(plan.cost(), self.sampler.account.limit)

        def pilot_of(level: Level, fewest_vectors: int = 1) -> Level:
            vectors = min(int(spare / (PATHS * level.cost)), GRANULE)
            return measured(self.sampler, level, PATHS * max(vectors, fewest_vectors))

        fast, controlled = pilot_of(plan.levels[0], fewest_vectors=4), plan.levels[1]
        # Twins that stay close differ less than their controls do, so try the pairs both ways.
        twin = self.pilot.with_step(self.method, fast.job.schedule.h)
        pairs = pilot_of(replace(controlled, job=self.pilot.exact, twin=twin))
        if controlled.job.weights and pairs.variance > 2 * PATHS:
            pairs = min(pairs, pilot_of(controlled), key=lambda level: level.variance)
        return Plan([fast, pairs])

    def with_finer_steps(self, best: Plan, ceiling: float) -> Plan:
        """Halve the step while that pays. At best, it quarters the variance of a pair."""
        for _ in range(_MOST_HALVINGS):
            fast, pairs = best.levels
            of_fast = min(self.exact.variance, fast.variance)
            finer = self.predicted(fast.job.schedule.h / 2, of_fast, of_pairs=pairs.variance / 4)
            if finer.cost() + 2 * PATHS * pairs.cost > min(best.cost(), ceiling):
                break
            found = self.measured(finer)
            if found.cost() > best.cost():
                break
            best = found
        return best


def _summary(pilot: Pilot, sampler: Sampler, plan: Plan, sample: Sample) -> str:
    first, counts = plan.levels[0], sample.counts
    schedule, controlled = first.job.schedule, first.job.weights is not None
    plain_paths = float((sample.means.sd / sampler.goal).max()) ** 2
    if schedule.method:
        text = (
            f"{counts[0]:,} fast paths of {schedule.method!r} with h = {schedule.h:.10g}, "
            f"corrected by {counts[1]:,} coupled pairs."
        )
    else:
        surprise = sample.variance > max(2 * first.variance, GRANULE)
        reason = f"in the pilot it seemed that {plan.reason}" if surprise else plan.reason
        kind = "Exact" if controlled else "Plain exact"
        text = f"{kind} sampling of {counts[0]:,} paths, since {reason}."
    if sampler.account.floor.paths > max(sample.variance, counts[0] / 2, CHEAP_PATHS):
        text += f" {sampler.account.floor}"
    if controlled:
        floor = float((sample.change / sampler.goal).max()) ** 2 / counts[0]
        cut = plain_paths / max(sample.variance, floor, 1e-300)
        by = two_digits(cut) if cut < 1e6 else "over a million"
        text += f" Control variates divided the variance by {by}."
    if controlled or schedule.method:
        saving = two_digits(whole_lanes(plain_paths) * pilot.work / sampler.account.spent)
        text += f" For the error asked, plain sampling is about {saving} times the work."
    return text
