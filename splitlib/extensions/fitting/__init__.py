"""The likelihood of data, for a sampler or an optimiser to fit a model with."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import UUID, uuid4
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from splitlib.core.checks import located, real, seed_or_fresh, warn
from splitlib.core.engine.job import SimulationError
from splitlib.core.methods import Method, matching
from splitlib.core.network import Initial, Model, Parameters, check_model, evaluate, name, overrides
from splitlib.core.network.model import for_each_path
from splitlib.core.results import provenance
from splitlib.core.sampling.arguments import another_seed, make_job, path_count
from splitlib.core.sampling.blocks import thread_count
from splitlib.core.sampling.moments import Floats
from splitlib.core.sampling.observables import everything
from splitlib.core.sampling.stepped import engine_for
from splitlib.extensions.fitting.bootstrap import UNEXPLAINED, Column, Rows, Watcher, log_estimate
from splitlib.extensions.fitting.data import paired, read_column, read_times, refuse_row_numbers
from splitlib.extensions.fitting.observations import Distribution, LogDensity, checked_density
from splitlib.extensions.fitting.particles import Dropping, Particles, Zero, with_totals
from splitlib.extensions.leap import Leap
from splitlib.extensions.ode import Hybrid


class _Default(int):
    """A limit that the user did not choose."""


MAX_EVENTS = _Default(3 * 10**6)
"""A particle that runs away is then noticed within about a second."""

Observation = str | LogDensity

_told: set[tuple[UUID, str]] = set()
"""The kinds of trouble that this process has warned of. A pool sends a new copy with each task."""
_spare: WeakKeyDictionary["Likelihood", Dropping] = WeakKeyDictionary()
"""An ensemble that a call has finished with. A new one costs as much as several rows."""


class Likelihood:
    """The log-likelihood of `data`, as a function of the model's parameters.

    Parameters
    ----------
    data
        A DataFrame or a Series, indexed by time. A missing value is skipped.
    observations
        For each column, a distribution such as ``"poisson(rho * I)"``, in which ``fired(r)`` is
        the firings of reaction r since the row before. A function ``f(value, paths)`` may instead
        return a log-density for each of some live paths, which also have ``paths.fired("r")``.
    n
        The number of particles.
    method, h, start, cap, threads
        As for `simulate`. With `Leap` or `Hybrid`, the times must be multiples of `h`.
    max_events
        The events that a path may have from the start. A limit that is given is part of the model:
        a particle that passes it gets no weight. Without one, passing 3·10⁶ is an error.

    Attributes
    ----------
    failures
        How many calls have returned −∞, for each kind of reason.
    """

    def __init__(
        self,
        model: Model,
        data: pd.DataFrame | pd.Series,
        observations: Mapping[Any, Observation] | Observation,
        *,
        n: int = 1000,
        method: Method | None = None,
        h: float | None = None,
        start: float = 0.0,
        cap: int | None = None,
        threads: int | None = None,
        max_events: int = MAX_EVENTS,
    ) -> None:
        if not isinstance(data, pd.DataFrame | pd.Series):
            raise TypeError(f"data must be a DataFrame or a Series, not {type(data).__name__}")
        self.model, self.data, self.n = check_model(model), data.copy(), path_count(n)
        start, observed, columns = real(start, "start", least=0), paired(data, observations), {}
        refuse_row_numbers(data, observed)
        times = read_times(data.index, start, h and real(h, "h", least=0))
        flowing = matching(model, method.first, "Hybrid") if isinstance(method, Hybrid) else []
        for label, (values, given) in observed.items():
            with located(f"column {label!r}"):
                columns[label] = _column(values, given, model, flows=isinstance(method, Hybrid))
        # A function of one's own may ask for the firings of any reaction.
        counted = {r for x, _ in columns.values() for r in getattr(x, "reactions", model.reactions)}
        self._rows = Rows(times, columns, counting=bool(counted))
        self._run = with_totals(model, [r for r in flowing if r in counted])
        self._options: dict[str, Any] = {"method": method, "h": h, "start": start or None}
        self._options |= {"cap": cap, "max_events": max_events}
        self._has_limit = not isinstance(max_events, _Default)
        self._options["coupled"] = not isinstance(method, Leap)
        job = make_job(self._run, times, **self._options)
        job.schedule.check_pauses(times, "data at other times", start)
        engine_for(job)  # which refuses what it cannot run
        self._threads = None if threads is None else thread_count(threads)
        is_plain = not (method and (method.by_hand or method.stepwise))
        self._bare = is_plain and all(isinstance(x, str) for _, x in observed.values())
        self._identity, self.failures = uuid4(), Counter[str]()

    def __repr__(self) -> str:
        rows = f"{len(self.data):,} rows"
        return f"<likelihood of {rows} under {self.model.name!r}, by {self.n:,} particles>"

    def __call__(
        self, parameters: Parameters = None, *, seed: int | None = None, initial: Initial = None
    ) -> float:
        """Return the logarithm of an unbiased estimate of the likelihood.

        It is −∞ if no particle explains some row, and for values at which the model is not
        defined, of which the first of each kind draws a warning. `filter` gives the reason.
        """
        return self._estimate(parameters, seed_or_fresh(seed), initial, None)[0]

    def filter(
        self, parameters: Parameters = None, *, seed: int | None = None, initial: Initial = None
    ) -> xr.Dataset:
        """Run the same filter as a call, and keep what it found at each row.

        Returns
        -------
        xarray.Dataset
            Over (time), each row's ``term`` of the log-likelihood and its effective sample size
            ``ess``. Over (time, species), the ``mean`` and the ``sd`` given the data so far.
            ``attrs["log_likelihood"]`` is the total. If that is −∞, ``attrs["failure"]`` says why,
            the row's term is −∞, and all that follows is NaN.
        """
        names, seed, rows = everything(self.model), seed_or_fresh(seed), len(self.data)
        formulas = [self.model.rules.get(key, name(key)) for key in names]
        term, ess = np.full((2, rows), np.nan)
        mean, sd = np.full((2, rows, len(names)), np.nan)

        def note(row: int, log_mean: float, weights: Floats, particles: Particles) -> None:
            shares = weights / weights.sum()
            term[row], ess[row] = log_mean, 1 / (shares @ shares)
            for i, formula in enumerate(formulas):
                x = evaluate(formula, {key: particles.value(key) for key in formula.names()})
                x = np.where(weights > 0, x, 0)  # a rule may be undefined on the others
                mean[row, i] = (shares * x).sum()
                sd[row, i] = math.sqrt((shares * (x - mean[row, i]) ** 2).sum())

        total, failure = self._estimate(parameters, seed, initial, note)
        if failure:
            row = np.isnan(term).argmax()
            term[row], ess[row] = -np.inf, 0
        said = provenance(self.model, self._options["method"], h=self._options["h"] or 0.0)
        said |= {"seed": seed, "n": self.n, "log_likelihood": total, "failure": failure}
        del said["parameters"]
        variables: dict[str, Any] = {"term": ("time", term), "ess": ("time", ess)}
        variables |= {"mean": (("time", "species"), mean), "sd": (("time", "species"), sd)}
        return xr.Dataset(variables, {"time": self._rows.times, "species": names}, said)

    def sample(
        self, parameters: Parameters = None, *, seed: int | None = None, initial: Initial = None
    ) -> pd.DataFrame | pd.Series:
        """Return a table like `data`, drawn from one path. No observed value is missing in it."""
        laws = {k: x for k, (x, _) in self._rows.columns.items() if isinstance(x, Distribution)}
        for label in self._rows.columns.keys() - laws.keys():
            raise ValueError(f"column {label!r} has a function, from which nothing can be drawn")
        seed = seed_or_fresh(seed)
        own = another_seed(seed, 1)  # or a particle would be this very path
        values: dict[str, Any] = {"parameters": parameters, "initial": initial, **self._options}
        path = Particles.of(Dropping(make_job(self._run, None, seed=own, n=1, **values), 1))
        rng = np.random.default_rng(own)
        drawn: dict[Any, list[float]] = {label: [] for label in laws}
        for time in self._rows.times:
            try:
                path.next_row(time, self._rows.counting)
            except SimulationError as error:
                error.args = (str(error).replace(f"seed {own}", f"seed {seed}"),)
                raise
            for label, law in laws.items():
                with located(f"column {label!r}, at time {time:g}"), np.errstate(all="ignore"):
                    drawn[label].append(law.draw(rng, path))
        for message in sorted(path.ensemble.tally.warnings):
            self._tell(message, message)
        table = pd.DataFrame(self.data, copy=True)
        for label, law in laws.items():
            column = label if isinstance(self.data, pd.DataFrame) else table.columns[0]
            table[column] = np.array(drawn[label], np.int64 if law.counts else float)
        if isinstance(self.data, pd.DataFrame):
            return table
        return pd.Series(table[column].to_numpy(), table.index, name=self.data.name)

    def _estimate(
        self, parameters: Parameters, seed: int, initial: Initial, watch: Watcher | None
    ) -> tuple[float, str]:
        """Return the estimate, and the reason if it is −∞."""
        try:
            with np.errstate(all="ignore"):
                particles = self._particles(parameters, seed, initial)
                total = log_estimate(particles, self._rows, np.random.default_rng(seed), watch)
        except (Zero, SimulationError) as error:
            zero = error if isinstance(error, Zero) else _as_zero(error, self._has_limit)
            self.failures[zero.kind] += 1
            if zero.kind != UNEXPLAINED:
                values = "the model's own parameters" if parameters is None else parameters
                message = f"the log-likelihood is −∞ at {values}, since {zero.reason}"
                self._tell(zero.kind, f"{message}. More of this kind are only counted, in failures")
            return -math.inf, zero.reason
        for message in sorted(particles.ensemble.tally.warnings):
            self._tell(message, message)
        if self._bare and not particles.ensemble.job.by_path:
            _spare[self] = particles.ensemble
        return total, ""

    def _particles(self, parameters: Parameters, seed: int, initial: Initial) -> Particles:
        """Start the particles. A parameter out of range is a sampler's guess, and no mistake."""
        values: dict[str, Any] = {"parameters": parameters, "initial": initial, **self._options}
        try:
            job = replace(make_job(self._run, None, seed=seed, n=self.n, **values), bare=self._bare)
            ensemble = None if job.by_path else _spare.pop(self, None)
            if ensemble and len(ensemble) == self.n and ensemble.job.lowering is job.lowering:
                ensemble.start(job)
            else:
                ensemble = Dropping(job, self.n, thread_count(self._threads))
        except ValueError as error:
            if _is_out_of_range(self._run, overrides(self._run, parameters, initial), self.n):
                raise Zero("a value is not valid", str(error)) from None
            raise
        ensemble.drops = self._has_limit
        return Particles.of(ensemble)

    def _tell(self, kind: str, message: str) -> None:
        if (self._identity, kind) not in _told:
            _told.add((self._identity, kind))
            warn(message)


def _column(values: pd.Series, given: Any, model: Model, flows: bool) -> Column:
    if isinstance(given, str):
        law = Distribution(given, model, flows)
        return law, read_column(values, law.counts, law.bounds())
    if not callable(given):
        raise TypeError(f"its observation must be a distribution or a function, not {given!r}")
    return partial(checked_density, given), read_column(values)


def _is_out_of_range(model: Model, values: dict[str, Any], n: int) -> bool:
    """Whether a parameter is not finite, or makes a count negative. A wrong shape raises."""
    usual = model.initial_values()
    for key, x in values.items():
        if model.is_sweep(key, x) and len(x) != n:
            raise ValueError(
                f"{key!r} has {len(x):,} values; give one, or one for each of the {n:,} particles"
            )
    for_each_path(model, {key: np.resize(usual[key], np.shape(x)) for key, x in values.items()}, n)
    arrays = {key: np.asarray(x, float) for key, x in values.items()}
    return any(
        (x < 0).any() if key in model.species else not np.isfinite(x).all()
        for key, x in (arrays | model.follow(arrays)).items()
        if key not in model.species or key not in values
    )


def _as_zero(error: SimulationError, has_limit: bool) -> Zero:
    """A failure of the model is a likelihood of zero. A limit passed is raised, with advice."""
    if not error.argument:
        return Zero("a particle cannot go on", str(error))
    if error.argument == "max_events" and not has_limit:
        error.args = (
            f"{error.cause}, so the likelihood is not known. Pass Likelihood a max_events= "
            "that plausible paths stay below; a particle that passes it then gets no weight. "
            "For large counts, also consider method=Leap('*') with a step h",
        )
    elif error.argument in ("cap", "h"):
        error.args = (f"{error}. In a fit, let the prior rule out such parameters",)
    raise error
