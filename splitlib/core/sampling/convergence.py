"""Strong and weak errors of a split, measured against the exact process on the same noise."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from splitlib.core.checks import fits_in_memory, output_times, real, warn
from splitlib.core.engine.job import MAX_EVENTS, Block, Job, Tally, Tick
from splitlib.core.methods import Method
from splitlib.core.network import Initial, Model, Parameters
from splitlib.core.results import steps_taken, warn_each
from splitlib.core.sampling import observables as readings
from splitlib.core.sampling.arguments import (
    Result,
    attrs,
    make_job,
    path_count,
    read_ending,
    refinement,
    resolved,
    twin,
)
from splitlib.core.sampling.blocks import Workers, block_size
from splitlib.core.sampling.moments import Floats, Moments
from splitlib.core.sampling.observables import grain, observe, read_observables
from splitlib.core.sampling.stepped import engine_for


def convergence(
    model: Model,
    times: ArrayLike,
    method: Method,
    *,
    h: ArrayLike,
    n: int,
    seed: int | None = None,
    observables: readings.Observables = None,
    parameters: Parameters = None,
    initial: Initial = None,
    cap: int | None = None,
    independent: bool = False,
    threads: int | None = None,
    executor: Any = None,
    max_events: int = MAX_EVENTS,
    progress: bool = True,
    start: float | None = None,
    resume: Result | None = None,
    until: str | None = None,
    all_pairs: bool = False,
) -> xr.Dataset:
    """Estimate the error of the split process Y against the exact X, for each step in `h`.

    Paths are summarised block by block, so memory does not grow with `n`. Arguments that are
    not listed here are those of `simulate`, whose paths these are. A model with ODEs has no exact
    run, so X is then ``Hybrid()`` with a far smaller step, and ``attrs["reference"]`` is
    ``"refined"``. If no affordable step resolves the model's transients, the errors are NaN.

    Parameters
    ----------
    h
        The steps, in any order and without repeats.
    observables
        The functions f for weak errors: a list of expressions, or a dict from labels to
        expressions or to functions that map a result of `simulate` to the shape (path, time).
        The default is each species. In a spatial model that is each species in each cell, labelled
        as ``"X in cell 0"``, and an expression that is given is summed over the cells.
    independent
        Drive Y by other noise than X, to see what the coupling is worth.
    all_pairs
        Add ``bias_covariance_matrix``, over (h, other_h, time, observable).

    Returns
    -------
    xarray.Dataset
        ``mse``, E‖Y − X‖², and the strong ``order`` over (h, time); ``mean_mse`` and
        ``mean_order``, for the average over the times, over (h); ``bias``, E f(Y) − E f(X), and
        ``weak_order`` over (h, time, observable). Each has a standard error ``<name>_se``.
        ``mse_resolved`` and ``bias_resolved`` say where an error is over three standard errors
        from zero. An order compares a step with the one before it in `h`, and is NaN unless
        both errors are resolved. ``heavy_tailed`` marks where ``mse_se`` is not to be trusted.
        ``bias_covariance`` is that of a bias with the one before it in `h`, with which it shares
        its paths. It gives the error of an extrapolation.
        With `cap`, ``capped`` counts the split paths that touched it, and ``capped_exact`` the
        exact ones. For `Leap`, ``leaped`` is the share of the events that leaped, and
        ``mean_step`` the mean length of the leaps, which is below `h` where they were shortened.

    References
    ----------
    S. Engblom, SIAM J. Numer. Anal. 53 (2015), 2655–2676, section 4.1.
    """
    n, ending = path_count(n, least=2), read_ending(model, resume)
    steps, at = step_list(h), output_times(times)
    since = ending.time if ending else real(start or 0, "start", least=0)
    exact = make_job(
        model,
        at,
        *refinement(model, method, min(steps), at[-1] - since),
        seed=seed,
        parameters=parameters,
        initial=initial,
        cap=cap,
        max_events=max_events,
        n=n if ending else None,
        start=start,
        until=until,
        ending=ending,
    )
    exact, unresolved = resolved(exact)
    split_seed = exact.seed ^ 0x9E3779B97F4A7C15 if independent else exact.seed
    splits = [replace(twin(exact, method, x), seed=split_seed) for x in steps]
    cells = model.cells if observables is None else 1
    study = Study(exact, splits, read_observables(exact.model, observables), cells=cells)
    summary = study.run(range(n), Workers(threads, executor, progress))
    warn_each(summary.tally.warnings)
    if unresolved:
        warn(f"the errors are NaN, since {unresolved}; shorten the run")
        summary = replace(summary, moments=_unknown(summary.moments))
    result = study_dataset(study, summary, all_pairs)
    taken = [steps_taken(method, tally) for tally in summary.tallies[1:]]
    result = result.assign({key: ("h", [x[key] for x in taken]) for key in taken[0]})
    result.attrs = attrs(exact, method, h=steps, n=n, coupled=int(not independent), until=until)
    if exact.schedule.method:
        result.attrs |= {"reference": "refined", "reference_h": exact.schedule.h}
    return result


def _unknown(moments: Moments) -> Moments:
    return replace(moments, mean=moments.mean * np.nan, products=moments.products * np.nan)


def step_list(h: ArrayLike) -> list[float]:
    """Check a step or a sequence of distinct steps."""
    steps = [real(x, "h", least=0) for x in np.array(h, dtype=object, ndmin=1)]
    if not steps or len(set(steps)) < len(steps):
        raise ValueError(f"h must list one or more distinct steps, but is {steps}")
    return steps


@dataclass(frozen=True)
class Summary:
    """All that a study keeps of some paths."""

    moments: Moments
    """Of the quantities: the squared error at each time, its average, and each bias."""
    exact: Moments
    """Of the exact paths alone: each observable at each time."""
    grain: Floats
    """The least difference that each observable was seen to make, or infinity."""
    capped: NDArray[np.int64]
    """How many paths touched the cap: the exact ones, then those of each step."""
    tallies: list[Tally]
    """Likewise."""

    @property
    def tally(self) -> Tally:
        return reduce(Tally.plus, self.tallies)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.moments + other.moments,
            self.exact + other.exact,
            np.minimum(self.grain, other.grain),
            self.capped + other.capped,
            list(map(Tally.plus, self.tallies, other.tallies)),
        )


@dataclass(frozen=True)
class Study:
    """An exact job, the split jobs to compare with it, and what to observe."""

    exact: Job
    splits: Sequence[Job]
    observables: readings.Observed
    cells: int = field(default=1, kw_only=True)
    """As for `observe`."""

    @property
    def labels(self) -> list[str]:
        return readings.labels(self.observables, self.cells)

    def run(self, paths: range, workers: Workers, pieces: int = 32) -> Summary:
        """Merge blocks in order. Their size ignores the workers, so the sums' rounding does too."""
        times = len(self.exact.times)
        values = times * (math.prod(self.exact.state_shape) + len(self.labels))
        need = 64 * values * (workers.threads + len(self.splits) ** 2)
        fits_in_memory(need, f"a study at {times:,} times", "ask for fewer times or observables")
        engines = map(engine_for, [self.exact, *self.splits])  # which may refuse a step
        size = block_size(len(paths), pieces, max(engines, key=lambda x: x.fewest), values)
        total = None
        for _, summary in workers.run(lambda block: partial(self.summarise, block), paths, size):
            total = total + summary if total else summary
        assert total
        return total

    def summarise(self, paths: range, tick: Tick) -> Summary:
        capped: list[int] = []
        tallies: list[Tally] = []

        def sample(job: Job) -> tuple[Block, Floats]:
            runs, before = 1 + len(self.splits), len(capped) * len(paths)
            tick(before / runs)
            block = engine_for(job).run(job, paths, lambda done: tick((before + done) / runs))
            capped.append(job.capped(paths, block.highest).sum())
            tallies.append(block.tally)
            return block, observe(
                self.observables, job, paths, block.samples, steered=block.steered, cells=self.cells
            )

        x, fx = sample(self.exact)
        moments, exact = self.moments(x, fx, map(sample, self.splits))
        return Summary(moments, exact, grain(fx), np.array(capped), tallies)

    def moments(
        self, x: Block, fx: Floats, twins: Iterable[tuple[Block, Floats]]
    ) -> tuple[Moments, Moments]:
        """Return the first two parts of a `Summary`, from each run and its observables."""

        def errors() -> Iterator[Floats]:
            for y, fy in twins:
                species = self.exact.program.n_species
                difference = y.samples[..., :species] - x.samples[..., :species]
                difference = difference.reshape(*fx.shape[:2], species * self.exact.model.cells)
                squared = np.einsum("pts,pts->pt", difference, difference)
                bias = (fy - fx).reshape(len(fx), -1)
                yield np.column_stack([squared, squared.mean(axis=1), bias])

        return Moments.of(errors()), Moments.of([fx.reshape(len(fx), -1)])


def study_dataset(study: Study, summary: Summary, all_pairs: bool = False) -> xr.Dataset:
    """Label the estimates as `convergence` describes."""
    moments, times = summary.moments, study.exact.times
    h = np.array([job.schedule.h for job in study.splits])
    slope, slope_se = moments.slopes(h)
    t = len(times)
    variables: dict[str, Any] = {}
    observed = {"time": t, "observable": len(study.labels)}
    for error, order, power, sizes, columns in (
        ("mse", "order", 2, {"time": t}, slice(t)),
        ("mean_mse", "mean_order", 2, {}, slice(t, t + 1)),
        ("bias", "weak_order", 1, observed, slice(t + 1, None)),
    ):
        for name, values in {
            error: moments.mean,
            f"{error}_se": moments.standard_error,
            f"{error}_resolved": moments.resolved,
            order: slope / power,
            f"{order}_se": slope_se / power,
        }.items():
            variables[name] = ("h", *sizes), values[:, columns].reshape(len(h), *sizes.values())
    variables["heavy_tailed"] = ("h", "time"), moments.heavy_tailed[:, :t]
    covariance = moments.covariance[..., t + 1 :].reshape(len(h), len(h), *observed.values())
    with_previous = covariance[np.arange(len(h)), np.arange(len(h)) - 1]
    with_previous[0] = np.nan
    variables["bias_covariance"] = ("h", *observed), with_previous
    if all_pairs:
        variables["bias_covariance_matrix"] = ("h", "other_h", *observed), covariance
        variables["other_h"] = "other_h", h
    if study.exact.cap is not None:
        variables |= {"capped": ("h", summary.capped[1:]), "capped_exact": summary.capped[0]}
    labels = np.array(study.labels, dtype=str)
    return xr.Dataset(variables, {"h": h, "time": times, "observable": labels})
