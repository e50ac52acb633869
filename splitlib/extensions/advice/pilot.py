"""What a few paths tell of a model: its events, and what each method would cost."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from splitlib.core.checks import unknown
from splitlib.core.engine import costs, queue
from splitlib.core.engine.job import Block, Job, SimulationError
from splitlib.core.methods import DIFFUSION, Method, Split, reaction_id
from splitlib.core.network import Model
from splitlib.core.sampling.arguments import twin
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.stepped import engine_for
from splitlib.extensions.advice.ladders import halvings, spacing
from splitlib.extensions.leap import Leap
from splitlib.extensions.leap.machine import COUNTED_POINT, LeapMachine
from splitlib.extensions.ode import Hybrid

REFERENCES = "exact", "refined"
PATHS = 16
STEPS = 8
"""A leap is first tried with about this many steps."""
_PROBE_EVENTS = 3 * 10**6
"""An exact path is followed only so far."""
_LEAP_COST = 30
"""A step of a leap costs about as much as so many events."""
_WITHIN_REACH = 0.8
"""Some paths have more events than the average, which must so be below this share of the limit."""
_DISTINCT = 0.7
"""A leap's step is really another one if it has less than this share of the last one's saving."""
_LEAST_LEAPED = 4, 1, 1 / 4, 1 / 16, 0
"""The groups to try hold the reactions with over so many leaped firings in a step."""
_CLEARLY_LESS = 0.95
"""A larger group is less accurate, so it must take less than this share of the work."""

Finding = TypeVar("Finding")


@dataclass(frozen=True)
class Costs:
    """The work of one path."""

    exact: float
    fast: float
    pair: float
    """Of an exact path together with its coupled twin."""

    @property
    def saving(self) -> float:
        return self.exact / self.fast


class Pilot:
    """Measures the `exact` job and its fast forms on a few paths, each when first asked for."""

    def __init__(self, exact: Job) -> None:
        self.exact, self.model, self.end = exact, exact.model, float(exact.times[-1])
        self._fast: dict[tuple[Method, float], Block] = {}

    def with_step(self, method: Method, h: float) -> Job:
        return twin(self.exact, method, h)

    @cached_property
    def events(self) -> float:
        """The mean events of an exact path. A long one's are counted by leaps, or guessed."""
        probe = replace(self.exact, max_events=min(self.exact.max_events, _PROBE_EVENTS))
        try:
            events = engine_for(probe).run(probe, range(1), ignore).events
            if events[0] < _PROBE_EVENTS / 64:  # a single path may have died out
                events = engine_for(probe).run(probe, range(PATHS), ignore).events
            return float(events.mean())
        except SimulationError as error:
            if error.argument != "max_events":
                raise
            too_long = error
        try:
            leaped = self.leaped_firings(_PROBE_EVENTS // _LEAP_COST).sum()
            return max(float(leaped), probe.max_events)
        except (SimulationError, ValueError):
            if probe.max_events == self.exact.max_events:
                raise too_long from None
            return _PROBE_EVENTS * self.end / (too_long.time or self.end)

    def leaped_firings(self, max_events: int) -> Floats:
        """Return each channel's firings on a path, as counted by leaps, which follow any growth."""
        self.model.refuse_odes("Leap")
        job = replace(self.with_step(Leap("*"), self.end / 64), times=self.exact.times[-1:])
        job = replace(job.uncoupled(), max_events=max_events)
        machine = LeapMachine(job, range(PATHS), None)
        machine.go(ignore)
        return machine.firings.sum(axis=1)

    def reference(self, wanted: str | None) -> str:
        """Check an argument that says what errors are measured against, or choose for it."""
        if wanted not in (None, *REFERENCES):
            raise ValueError(unknown("reference", wanted, REFERENCES))
        if self.model.odes:
            if wanted == "exact":
                self.model.refuse_odes('reference="exact"')
            return "refined"
        if wanted == "refined" or self.model.cell_dims:
            return wanted or "exact"
        if wanted and self.events > self.exact.max_events:
            raise ValueError(
                f"an exact path has about {self.events:.2g} events, which is past max_events=; "
                'raise it, or measure the means of a Leap with reference="refined"'
            )
        within_reach = self.events <= _WITHIN_REACH * self.exact.max_events
        return wanted or ("exact" if within_reach else "refined")

    def on_a_reference(
        self, wanted: str | None, find: Callable[[str], Finding]
    ) -> tuple[Finding, str]:
        """Call `find` with the reference, and return both.

        The pilot can miss the few paths that grow out of reach. Their error then decides.
        """
        reference = self.reference(wanted)
        try:
            return find(reference), reference
        except SimulationError as error:
            chosen_here = reference == "exact" and not wanted and not self.model.cell_dims
            if error.argument != "max_events" or not chosen_here or not self.first_step:
                raise
        return find("refined"), "refined"

    @property
    def first_step(self) -> float | None:
        """The step to try first, if one divides the times."""
        unit = spacing(self.exact.times)
        return unit and halvings(unit, min(unit, 2 * self.end / STEPS))[0]

    @property
    def work(self) -> float:
        """The work of an exact path."""
        return costs.exact_work(self.exact, self.events)

    def firings(self, n: int) -> Floats:
        """Return how often each channel fires on an exact path, on average over `n`."""
        return np.mean([queue.firings(self.exact, path) for path in range(n)], axis=0)

    def has_fast_form(self, method: Method) -> bool:
        """Whether the method can run with ``coupled=False``."""
        if method.by_hand or not isinstance(method, Split):
            return False
        if isinstance(method, Leap):
            return True
        kinds = [{reaction_id(r) == DIFFUSION for r in x} for x in method.groups(self.model)]
        hops_apart = {True, False} not in kinds and kinds.count({False}) <= 1
        return self.model.hops > 0 and self.exact.cap is None and hops_apart

    def costs(self, method: Method, h: float) -> Costs:
        """Count the work of a few paths of the method's fastest form."""
        steps = self.exact.times / h
        is_fast = self.has_fast_form(method) and np.allclose(steps, steps.round(), 1e-9, 0)
        if not is_fast and not isinstance(method, Hybrid):
            coupled = self.work / costs.COUPLED_SAVING
            return Costs(self.work, coupled, self.work + coupled)
        block = self.sample(method, h)
        fast, leaped = (x / len(block.events) for x in (block.tally.work, block.tally.batched))
        twin = fast + COUNTED_POINT * leaped if isinstance(method, Leap) else self.work
        return Costs(self.work, fast, self.work + twin)

    def sample(self, method: Method, h: float) -> Block:
        """Return a few paths of the method's fastest form."""
        if (method, h) not in self._fast:
            job = self.with_step(method, h)
            if isinstance(method, Hybrid):
                job, n = replace(job, times=np.array([h * math.ceil(self.end / h - 1e-9)])), PATHS
            else:
                job, n = job.uncoupled(), engine_for(job.uncoupled()).granule
            self._fast[method, h] = engine_for(job).run(job, range(n), ignore)
        return self._fast[method, h]

    def distinct(self, method: Method, steps: Iterable[float]) -> Iterator[float]:
        """Yield the steps, but not one that a leap's own rule shortens to about the last one."""
        last = math.inf
        for h in steps:
            if isinstance(method, Leap) and h > self.end / 4096:
                if (saving := self.costs(method, h).saving) > _DISTINCT * last:
                    continue
                last = saving
            yield h

    def best_leap(self, h: float, n: int = PATHS, budget: float = math.inf) -> Leap:
        """Let every reaction leap that safely can, then try leaving out those that gain little.

        The search ends once its work is over the `budget`.
        """
        if not self.model.reactions:
            raise ValueError("the model has no reactions, so none can leap")
        work: dict[Leap, float] = {}

        def count_firings(method: Leap) -> tuple[Floats, float]:
            machine = LeapMachine(self.with_step(method, h).uncoupled(), range(n), None)
            self._fast[method, h] = machine.go(ignore)
            work[method] = self._fast[method, h].tally.work / n
            return machine.firings, machine.steps

        counted, turns = count_firings(everything := Leap("*"))
        leaped, totals = (by_reaction(self.model, x) for x in (counted[:, 1], counted.sum(axis=1)))
        best, least_work = Leap(max(totals, key=totals.__getitem__)), math.inf
        for least in _LEAST_LEAPED:
            group = [r for r in leaped if leaped[r] > least * turns]
            left_out = sum(x for r, x in totals.items() if r not in group)
            promising = costs.exact_work(self.exact, left_out) <= min(work.values())
            if not group or Leap(group) in work or (least and not promising):
                continue
            if n * sum(work.values()) > budget:
                return best if least_work < work[everything] else everything
            count_firings(Leap(group))
            if work[Leap(group)] < _CLEARLY_LESS * least_work:
                best, least_work = Leap(group), work[Leap(group)]
        return best


def by_reaction(model: Model, counts: Floats) -> dict[str, float]:
    """Add up the channels of each reversible reaction."""
    totals = dict.fromkeys(map(reaction_id, model.reactions), 0.0)
    for channel, count in zip(model.reactions, counts, strict=True):
        totals[reaction_id(channel)] += count
    return totals
