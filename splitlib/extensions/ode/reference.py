"""How fine the step of a refined reference must be.

The jumps see the flow only at the middle of a step, and the flow sees the counts only at its ends.
A transient between those is missed, however many steps agree. So on some pilot paths, each value
that one side reads from the other is integrated by both: by an ODE, and by a *counter*, which is a
reaction with that rate. On the same noise, the ODE's integral must give the counter's firings.
"""

import math
from collections.abc import Iterator, Set
from dataclasses import replace

import numpy as np

from splitlib.core.engine.job import Block, Job, SimulationError
from splitlib.core.methods import Method
from splitlib.core.network import TIME, Expr, Model, formula, name
from splitlib.core.sampling.arguments import make_job, twin
from splitlib.core.sampling.blocks import ignore
from splitlib.core.sampling.moments import RESOLVED, Floats
from splitlib.core.sampling.stepped import engine_for
from splitlib.extensions.ode.flow import flow_of, with_dependents
from splitlib.extensions.ode.watches import STEPPING

_NEGLIGIBLE = 1e-3
"""A reference may miss this share of an integral."""
_MISSED, _FALLING = 0.02, 0.6
"""It may miss more if that falls with the step, since it is then an error `convergence` sees."""
_MOST_STEPS = 2**15
"""With more, a reference would take minutes."""
_PATHS, _FIRINGS = 32, 2000
"""The pilot paths, and a counter's firings on each, which are enough to show a negligible share."""
_UNSEEN = 1e-6
"""A value that the flow never saw is taken to have this mean."""
_TERMWISE = "add", "sub", "mul", "neg", "and", "or", "not"


def reference_step(method: Method, job: Job) -> tuple[float, str]:
    """Shorten a job's step until it misses no transient. If none will do, also say why."""
    h, span, before = job.schedule.h, job.times[-1] - job.start, np.zeros(1)
    read = _exchanged(flow_of(job.model).original)
    if not (span and read):
        return h, ""
    counters = Counters(job, read)
    shortest = h / 2 ** max(math.floor(math.log2(_MOST_STEPS * h / span) + 1e-9), 1)
    while True:
        missed = counters.missed(h)
        falling = missed < _FALLING * before
        excess = missed / np.where(falling, _MISSED, _NEGLIGIBLE)
        if excess.max() <= 1:
            return h, ""
        needed = math.sqrt(missed.max() / _MISSED)  # as the error is of second order at best
        if h / max(needed / 2, 2) < shortest:
            break
        stalled = before.any() and not falling[excess.argmax()]
        finer = h / 2 ** math.ceil(math.log2(max(needed, 4 if stalled else 2)))
        h, before = max(finer, shortest), missed
    brief = str(read[excess.argmax()])
    return h, f"{brief!r} changes too briefly for even a reference with h = {h:.3g}"


def _exchanged(model: Model) -> list[Expr]:
    """Return the flowing values that jumps read, and then the jumping ones that ODEs read."""
    jumping = with_dependents(model, model.changing)
    formulas = [x for r in model.reactions.values() for x in (r.propensity, *r.drawn.values())]
    for event in model.events.values():
        if model.changing.intersection(event.trigger.names()):  # any other is on time
            formulas += [event.trigger, *event.assignments.values()]
            jumping |= event.assignments.keys()
    jumping -= model.odes.keys()
    others = {TIME.value, *model.changing, *model.assigned} - model.odes.keys()
    flowing = [term for x in formulas for term in _terms(x, model.odes.keys(), others)]
    counts = [name(key) for x in model.odes.values() for key in x.names() if key in jumping]
    return list(dict.fromkeys(flowing + counts))


def _terms(expr: Expr, flowing: Set[str], others: Set[str]) -> Iterator[Expr]:
    """Yield the terms and factors that only flow. A threshold on those is found at any step."""
    if flowing.isdisjoint(names := expr.names()):
        return
    if expr.op in _TERMWISE or expr.of_kind("draw") or not others.isdisjoint(names):
        for arg in expr.args:
            yield from _terms(arg, flowing, others)
    elif expr.op not in STEPPING:
        yield expr


class Counters:
    """Pilot paths of a job, with a counter and an ODE for each of the values that are `read`."""

    def __init__(self, job: Job, read: list[Expr]) -> None:
        assert job.schedule.method
        model, self.method = flow_of(job.model).original, job.schedule.method
        prefix = "_" * max(map(len, [*model.initial_values(), *model.reactions]))
        self.counts, self.integrals, self.scales = (
            [f"{prefix}{kind}{i}" for i in range(len(read))] for kind in "nis"
        )
        self.flows = np.array([not model.odes.keys().isdisjoint(x.names()) for x in read])
        sizes = [formula("abs(x)", x=x) for x in read]
        zeros = dict.fromkeys(self.counts, 0)
        counters = {
            n: (f"-> {n}", formula("s * x", s=name(s), x=x))
            for n, s, x in zip(self.counts, self.scales, sizes, strict=True)
        }
        own = {  # a value that has died away may be just below zero
            key: replace(r, propensity=formula("max(w, 0)", w=r.propensity))
            for key, r in model.reactions.items()
        }
        counted = Model(
            {**zeros, **model.species},
            {**model.parameters, **dict.fromkeys(self.integrals + self.scales, 0)},
            {**counters, **own},  # the first channels, as they are of `poisson`
            events=model.events,
            odes={**model.odes, **dict(zip(self.integrals, sizes, strict=True))},
            boundary=model.boundary,
        )
        counted.structure = replace(counted.structure, until=job.model.structure.until)
        rows = _varied_rows(job)
        by_path = {key: x[rows] for key, x in job.by_path.items()}
        self.alone = replace(job, times=job.times[-1:], by_path=by_path)
        self.job = replace(self.alone, model=counted, cap=None)
        births = {n: (f"-> {n}", i) for n, i in zip(self.counts, self.integrals, strict=True)}
        self.poisson = make_job(Model(zeros, dict.fromkeys(self.integrals, 0), births), 1, seed=0)
        self.counting: Job | None = None
        """The job with the counters at work, once the integrals' sizes are known."""

    def _run(self, job: Job, h: float) -> tuple[Block, Floats]:
        job = twin(job, self.method, h)
        block = engine_for(job).run(job, range(_PATHS), ignore)
        return block, block.samples[:, 0, [job.slots[i] for i in self.integrals]]

    def _run_alone(self, h: float) -> None:
        """Raise if the model fails without the counters too."""
        job = twin(self.alone, self.method, h)
        engine_for(job).run(job, range(_PATHS), ignore)

    def _calibrated(self, h: float) -> Job:
        job, (block, integrals) = self.job, self._run(self.job, h)
        means = integrals.mean(axis=0)
        scales = _FIRINGS / np.where(means > 0, means, _UNSEEN * (job.times[-1] - job.start))
        model = job.model.with_parameters(dict(zip(self.scales, scales, strict=True)))
        most = 2 * (int(block.events.max()) + _PATHS * _FIRINGS * len(scales))
        return replace(job, model=model, max_events=most)

    def missed(self, h: float) -> Floats:
        """Return the share of each value's integral on which the two sides disagree."""
        try:
            job = self.counting = self.counting or self._calibrated(h)
            block, integrals = self._run(job, h)
            scales = [job.model.parameters[s] for s in self.scales]
            rates = dict(zip(self.integrals, (integrals * scales).T, strict=True))
            births = replace(self.poisson, seed=job.seed, by_path=rates, max_events=job.max_events)
            due = engine_for(births).run(births, range(_PATHS), ignore).samples[:, 0, : len(rates)]
        except SimulationError as error:
            if not self.counting or error.argument != "max_events":
                self._run_alone(h)
            self.counting = None
            return np.ones(len(self.counts))
        fired = block.samples[:, 0, : len(rates)]
        gaps = fired - due
        # A count that fluctuates within a step is still sampled fairly at its ends.
        bias = abs(gaps.mean(axis=0)) - RESOLVED * gaps.std(axis=0, ddof=1) / math.sqrt(_PATHS)
        gap = np.where(self.flows, abs(gaps).mean(axis=0), bias)
        shares: Floats = gap / np.maximum(np.maximum(fired, due).mean(axis=0), 1)
        return shares


def _varied_rows(job: Job) -> list[int]:
    """Return paths to start the pilot from, with the extremes of the values that differ by path."""
    varied = [x for x in job.by_path.values() if (x != x[0]).any()]
    extremes = dict.fromkeys(int(i) for x in varied for i in (x.argmax(), x.argmin()))
    spread = np.linspace(0, len(varied[0]) - 1 if varied else 0, _PATHS).astype(int)
    return [*extremes, *spread][:_PATHS]
