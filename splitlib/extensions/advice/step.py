"""Recommend a step for a split."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from splitlib.core.checks import output_times, positive, unknown, whole
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.methods import Method
from splitlib.core.network import Initial, Model, Parameters
from splitlib.core.results import warn_each
from splitlib.core.sampling.arguments import make_job, refinement, resolved
from splitlib.core.sampling.blocks import Workers
from splitlib.core.sampling.convergence import step_list
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import Observables, read_observables, tolerances
from splitlib.extensions.advice.choice import StepChoice
from splitlib.extensions.advice.ladders import halvings, spacing
from splitlib.extensions.advice.pilot import Pilot
from splitlib.extensions.advice.search import Search, search_for
from splitlib.extensions.advice.trials import Trials, Where
from splitlib.extensions.leap import Leap


def choose_step(
    model: Model,
    times: ArrayLike,
    method: Method,
    *,
    rms: float | None = None,
    bias: ArrayLike | Mapping[str, float] | None = None,
    observables: Observables = None,
    where: Where = "times",
    seed: int | None = None,
    h: ArrayLike | None = None,
    confidence: float = 0.95,
    max_paths: int = 2**18,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    max_events: int = MAX_EVENTS,
    progress: bool = True,
    reference: str | None = None,
) -> StepChoice:
    """Find the largest step that meets `rms`, `bias` or both, at every one of `times`.

    Steps are tried from the largest down. Each gets more coupled paths only until it clearly
    passes or fails. One that passes is then tested on fresh noise, with a number of paths fixed
    beforehand, so that the search cannot bias the stated confidence. The choice also has the
    `saving` to expect. For `Hybrid`, the search ends if the error stops falling above the
    tolerance. Arguments that are not listed here are those of `simulate`.

    Parameters
    ----------
    rms
        A tolerance on single paths: on √E‖Y − X‖², in molecules.
    bias
        A tolerance on means: on |E f(Y) − E f(X)|. It is one number, one for each observable in a
        list or a dict, or an array over (time, observable).
    observables
        The functions f, as for `convergence`. The default is each species. In a spatial model an
        expression must meet its tolerance in every cell. For a total, give a function, such as
        ``{"total": lambda x: x.sel(species="X").sum("cell")}``.
    where
        Where the tolerance must hold: at the ``"times"`` themselves, at the ``"multiples"`` of the
        step up to the last time, or ``"anywhere"`` up to then. A Lie or Strang path zigzags
        within a step, so the last is the strictest. It is checked at the ends of the turns in 64
        steps, from the first step to the last, and at 128 evenly spaced times.
    h
        The steps to try. By default they halve 30 times from the largest step that divides all
        times. For `rms` alone with Lie or Strang, which can stop inside a step, they start from
        about the last time.
    confidence
        The probability that the returned step does meet the tolerance, by the normal
        approximation and with an allowance for errors too rare to have been seen. A rare
        mismatch that the model then amplifies can still escape it.
    max_paths
        The most paths that one trial may use. If they cannot tell, the choice is `undecided`.
    reference
        What errors are measured against, as in `estimate`. ``"refined"`` gives no twin paths, so it
        serves only a `Leap`, with `bias`, at the `times`. A model with ODEs is always measured
        against twins with a finer step, and that too is called ``"refined"``. If no affordable step
        resolves its transients, none is tried, and the choice says why. On such a model, a close
        call is passed over for the next, unless it is the last.
    """
    times = output_times(times)
    exact = make_job(
        model,
        times,
        *refinement(model, method, float(spacing(times) or times[-1] or 1), times[-1]),
        seed=seed,
        parameters=parameters,
        initial=initial,
        cap=cap,
        max_events=max_events,
    )
    if rms is None and bias is None:
        raise TypeError("choose_step needs a tolerance: bias= on means, or rms= on single paths")
    if bias is None and observables is not None:
        raise ValueError("observables needs bias=, since rms= is a tolerance on all the species")
    if positive(confidence, "confidence") >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, but is {confidence}")
    if where not in get_args(Where):
        raise ValueError(unknown("value of where", where, get_args(Where)))
    if where == "anywhere" and method.stepwise:
        raise ValueError(
            f'where="anywhere" does not take {method.name}; it has no state inside a step'
        )
    if where != "times":
        exact = replace(exact, times=exact.times[-1:])
    if h is None:
        steps = _ladder(exact.times, method, dividing=bias is not None)
    else:
        steps = sorted((positive(x, "h") for x in step_list(h)), reverse=True)
    functions = {} if bias is None else read_observables(exact.model, observables)
    exact, unresolved = resolved(exact)
    trials = Trials(
        pilot=Pilot(exact),
        method=method,
        rms=None if rms is None else positive(rms, "rms"),
        bias=None if bias is None else tolerances(bias, "bias", functions, len(exact.times)),
        observables=functions,
        where=where,
        max_paths=whole(max_paths, "max_paths", least=2, most=2**32),
        workers=Workers(threads, executor, progress),
    )
    refinable = model.odes or (isinstance(method, Leap) and rms is None and where == "times")
    if reference == "refined" and not refinable:
        raise ValueError('reference="refined" serves only a Leap, with bias= and where="times"')

    def find(reference: str) -> Search:
        kind = search_for(trials, reference)
        search = kind(trials, [] if unresolved else steps, 1 - confidence, default=h is None)
        search.run()
        return search

    wanted = reference if refinable else reference or "exact"
    search, reference = trials.pilot.on_a_reference(wanted, find)
    warn_each(trials.warnings)
    on_means: float | str | None = None
    if trials.bias is not None:
        one = np.ptp(trials.bias) == 0
        on_means = float(trials.bias[0, 0]) if one else "the tolerances on the means"
    return StepChoice(
        h=search.h,
        method=method,
        tolerance=trials.rms,
        confidence=confidence,
        seed=exact.seed,
        evidence=tuple(search.evidence),
        bias=on_means,
        saving=search.saving(search.h or search.too_slow),
        where=where,
        reference=reference,
        has_floor=search.has_floor,
        unresolved=unresolved,
    )


def _ladder(times: Floats, method: Method, dividing: bool) -> list[float]:
    """Halve from the step that divides the times. One that need not starts near the last time."""
    end, unit = positive(times[-1], "the last of the times"), spacing(times)
    if unit is None and method.stepwise:
        raise ValueError(
            f"with {method.name}, times must be multiples of one step, as evenly spaced ones are"
        )
    return halvings(unit or end, unit if unit and (dividing or method.stepwise) else end)
