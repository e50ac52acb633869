"""The first question of a study: what is the fastest way to simulate the model well enough?"""

import math
import time
from functools import cached_property
from itertools import islice, takewhile
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import splitlib as sl
from splitlib.commands.study.deterministic import Deterministic, deviation
from splitlib.commands.study.round_numbers import readable, round_steps
from splitlib.commands.study.setup import BUDGET, POINTS, Setup
from splitlib.core.engine.job import MAX_EVENTS
from splitlib.core.network import TIME, Expr, evaluate
from splitlib.core.network.reactions import TAKEN
from splitlib.core.output import Table, estimate, two_digits
from splitlib.core.sampling.arguments import Result
from splitlib.core.sampling.moments import Floats
from splitlib.extensions.advice.choice import StepChoice
from splitlib.extensions.advice.sampler import TooMuchWork
from splitlib.plots.canvas import plain
from splitlib.plots.ensembles import liveliest

CHECKS = 10
"""The means are checked at this many evenly spaced times."""
PLAIN = 10_000
WHERE = "  # the file is in the same folder as this page"
_SHOWN = 4
_FINER = 4
"""A refined reference has steps at least so many times shorter than the recommended one."""
_LEAST_SAVING = 2.0
"""Counted work is good to a factor of 2, so a smaller saving may be none."""
_REFINED = " Exact paths would take too long, so the reference is refined: ever finer leaps."


class Fastest:
    """With `timed`, the saving is also measured by the clock, which no seed reproduces."""

    kind = "leaping"
    """What the recommended paths are called."""
    fewest = 1000
    """So many of them are shown."""

    def __init__(self, setup: Setup, timed: bool = False) -> None:
        self.setup, self.model, self.timed = setup, setup.model, timed
        self.reference = "refined" if setup.refined else "exact"
        self.spacing = readable(setup.t_end / CHECKS)
        self.times = np.linspace(0, CHECKS * self.spacing, CHECKS + 1)[1:]

    @cached_property
    def exact(self) -> xr.DataArray:
        return self._observed(self.setup.pilot)

    @cached_property
    def beside(self) -> xr.DataArray:
        """The reference paths that the recommended ones are shown beside."""
        setup, pilot = self.setup, self.setup.pilot
        if self.h is None or self.h >= _FINER * setup.stand_in.get("h", 0):
            return self.exact
        interval = setup.t_end / POINTS
        finer = setup.stand_in | {"h": interval / math.ceil(_FINER * interval / self.h - 1e-9)}
        return self._observed(setup.call(sl.simulate, pilot.time, n=len(pilot), **finer))

    @cached_property
    def ode(self) -> Deterministic:
        setup = self.setup
        unsettled = setup.resolution[1] if self.model.odes else setup.refined and not self.h
        return Deterministic(setup, self.beside, self.tolerance, self.reference, not unsettled)

    @cached_property
    def tolerance(self) -> Floats:
        """On each mean, over (time, observable)."""
        x = self.exact.values[:, POINTS // CHECKS :: POINTS // CHECKS]
        if self.setup.given_bias:
            return np.full(x.shape[1:], self.setup.given_bias)
        # What never varied is given the deviation of a fair coin, or less in smaller units.
        sizes = abs(x).max(axis=(0, 1))
        coin = np.where(sizes > 0, np.minimum(sizes / 100, 0.5), 0.5) if self.model.odes else 0.5
        spread = np.where(deviation(x) > 0, deviation(x), coin)
        return np.maximum(0.01 * abs(x.mean(axis=0)), spread / 10)

    @cached_property
    def leap(self) -> sl.Leap | sl.Hybrid:
        return self.setup.probe.best_leap(self.spacing)

    @cached_property
    def candidates(self) -> dict[float, float]:
        """A few steps at which leaping would be faster than the exact run, and by how much."""
        probe = self.setup.probe
        steps = probe.distinct(self.leap, round_steps(self.spacing, 15, self.spacing))
        savings = ((h, probe.costs(self.leap, h).saving) for h in steps)
        worthwhile = takewhile(lambda x: x[1] >= _LEAST_SAVING, savings)
        return dict(islice(worthwhile, 7 if self.setup.refined else 4))

    @property
    def steps(self) -> list[float]:
        return list(self.candidates)

    @cached_property
    def choice(self) -> StepChoice | None:
        """The search among the `steps`, if there are any."""
        setup, steps = self.setup, self.steps
        if not steps:
            return None
        options: dict[str, Any] = {"bias": self.tolerance, "observables": list(setup.observables)}
        options["reference"] = "refined" if setup.refined else None
        options["max_paths"] = setup.max_paths or setup.paths(0.2, 256, 32768)
        return setup.call(sl.choose_step, self.times, self.leap, h=steps, **options)

    @property
    def h(self) -> float | None:
        """The recommended step of `leap`, or None to stay exact."""
        return self.choice.h if self.choice else None

    @property
    def best(self) -> float | None:
        """The step to use, even if it was not shown to meet the tolerance."""
        return self.h

    @cached_property
    def fast(self) -> xr.DataArray | None:
        """As many recommended paths as exact ones, on other noise."""
        if self.h is None:
            return None
        setup, steps = self.setup, round(self.setup.t_end / self.h)
        times = self.h * np.unique(np.linspace(0, steps, POINTS + 1).round())
        options = {"h": self.h, "seed": (setup.options["seed"] + 1) % 2**64, "coupled": False}
        n = max(self.exact.sizes["path"], self.fewest)
        return self._observed(setup.call(sl.simulate, times, self.leap, n=n, **options))

    @cached_property
    def measured(self) -> float | None:
        """The time of an exact path over that of a recommended one, on one thread."""
        if self.h is None or not self.timed or self.setup.refined:
            return None
        cost = self.setup.probe.work
        leaping = {"method": self.leap, "h": self.h, "coupled": False}
        return self._seconds(cost) / self._seconds(cost / self.candidates[self.h], **leaping)

    def _seconds(self, cost: float, **method: Any) -> float:
        n = 32 * int(np.clip(0.4 / cost / 32, 1, 1000))
        options = {**method, "threads": 1, "executor": None, "progress": False}
        self.setup.call(sl.simulate, 0, n=32, **options)  # compiles
        start = time.thread_time()
        self.setup.call(sl.simulate, self.times, n=n, **options)
        return (time.thread_time() - start) / n

    @property
    def goal(self) -> str:
        every = "each species and each ODE" if self.model.odes else "each species"
        of = every if self.setup.on_species else ", ".join(self.setup.observables)
        within = "1% or a tenth of its standard deviation, whichever is larger"
        if self.setup.given_bias:
            within = f"{self.setup.given_bias:g}"
        return f"the mean of {of} within {within}, at {CHECKS} evenly spaced times"

    @property
    def answer(self) -> str:
        """The recommendation for paths, in a few sentences."""
        setup, choice = self.setup, self.choice
        if choice is None and not setup.refined:
            return (
                "Stay exact. Leaping would save little or nothing, since too many of this model's "
                "events change species with few molecules, or it has few events to begin with."
            )
        if choice and self.h is None and choice.undecided:
            return (
                f"Undecided. Leaping would be up to {two_digits(max(self.candidates.values()))} "
                f"times as fast, but the paths were too few to tell whether it keeps {self.goal}. "
                f"To settle it, pass --max-paths {choice.undecided}, or a larger --bias."
            )
        if setup.refined and self.h is None:
            return (
                f"Undecided. Exact paths would take too long, at {setup.events:.2g} events each, "
                f"and ever finer leaps did not settle on a step that keeps {self.goal}. Pass a "
                "larger --bias or --max-paths, or shorten the run."
            )
        if choice is None or self.h is None:
            return f"Stay exact. Each step at which leaping is faster failed to keep {self.goal}."
        speed = f"By counted work it is about {two_digits(self.candidates[self.h])} times"
        if self.measured:
            speed = f"It was measured to be {two_digits(self.measured)} times"
        text = f"Leap with h = {self.h:.10g}. {speed} as fast as the exact run, and at 95% "
        text += f"confidence it keeps {self.goal}."
        if setup.refined:
            return text + _REFINED
        search = sum(x.n * setup.probe.costs(self.leap, x.h).pair for x in choice.evidence)
        repaid = search / (setup.work * (1 - 1 / self.candidates[self.h]))
        return f"{text} The search for that step is repaid above {two_digits(repaid)} paths."

    @cached_property
    def se(self) -> dict[str, float]:
        """The errors that `PLAIN` paths would leave in the observables, or the noisiest species."""
        errors = self.exact.values.std(axis=0).max(axis=0) / math.sqrt(PLAIN)
        least = errors.max() * self.setup.on_species
        pairs = zip(self.setup.observables, errors, strict=True)
        return {label: float(f"{x:.2g}") for label, x in pairs if x and x >= least}

    @cached_property
    def for_means(self) -> tuple[str, bool]:
        """The recommendation for means, and whether it is to average the paths."""
        setup, goal = self.setup, f"the means of {', '.join(self.se)} as well as {PLAIN:,} paths do"
        if not self.se:
            return "Average the paths. Nothing was seen to vary.", True
        options = {"se": self.se, "max_work": max(BUDGET / 4, 600 * setup.work)}
        options["reference"] = "refined" if setup.refined else None
        try:
            found = setup.call(sl.estimate, self.times, list(self.se), **options)
        except TooMuchWork as error:
            text = f"Not run: to get {goal}, estimate needs about {error.needed:.2g} seconds of "
            plain = f", where plain sampling needs {PLAIN * setup.work:.2g}" * (not setup.refined)
            return f"{text}work or more{plain}. A shorter run needs less.", False
        if setup.refined:
            return f"Use estimate. {found.attrs['summary']}", False
        if (paths := found.attrs["work"] / setup.work) > PLAIN / _LEAST_SAVING:
            return f"Average the paths. To get {goal}, estimate saves little or nothing.", True
        text = (
            f"Use estimate. With no bias, it gets {goal}, for {two_digits(PLAIN / paths)} times "
            f"less work. With its pilot, it pays above {two_digits(paths)} exact paths."
        )
        if self.h and (self.measured or self.candidates[self.h]) > PLAIN / paths:
            text += " Averaging the leaping paths is faster still, if their bias will do."
        return text, False

    def table(self) -> Table:
        """The answers under the model's name, and any steps that were tried."""
        rows = [("For paths", self.answer), ("For means", self.for_means[0])]
        rows.append(("By the ODE", self.ode.verdict))
        for trial in self.choice.evidence if self.choice else ():
            found = f"On {trial.n:,} paths: {trial.verdict}. The worst bias over its tolerance is "
            found += f"{two_digits(trial.bias)}, and at most {two_digits(trial.bias_upper)}."
            rows.append((f"h = {trial.h:.10g}", found))
        return Table(("", ""), rows, f"{self.model.name}, up to t = {self.setup.t_end:g}")

    def _opening(self) -> tuple[list[str], str]:
        """Return the first lines to paste, and the options of every call."""
        setup = self.setup
        arguments = f"{setup.file.name!r}, {setup.reading}".removesuffix(", ")
        limits = {k: x for k, x in setup.options.items() if k != "seed"}.items()
        options = "seed=1" + "".join(f", {k}={x}" for k, x in limits if x not in (None, MAX_EVENTS))
        lines = [
            "import numpy as np\nimport splitlib as sl\n",
            f"model = sl.load({arguments}){WHERE}",
            f"times = np.linspace(0, {setup.t_end:.15g}, {CHECKS + 1})",
        ]
        return lines, options

    @property
    def code(self) -> str:
        """The lines to paste."""
        setup, (lines, options) = self.setup, self._opening()
        if self.h:
            lines.append(f"leap = sl.{self.leap!r}")
        if self.h or not setup.refined:
            how = f"leap, h={self.h!r}, coupled=False, " if self.h else ""
            lines.append(f"x = sl.simulate(model, times, {how}n=1000, {options})")
        if self.for_means[1]:
            return "\n".join([*lines, 'means = x.mean("path")'])
        lines.append(f"se = {self.se}")
        options += ', reference="refined"' * setup.refined
        lines.append(f"means = sl.estimate(model, times[1:], list(se), se=se, {options})")
        return "\n".join(lines)

    def plot(self) -> Figure | None:
        """Draw means with bands, and final histograms, for what varies most."""
        runs: dict[str, Result] = {self.reference: self.beside.assign_attrs(h=0)}  # in black
        if self.fast is not None:
            runs[f"{self.leap.name}, h = {self.h:.10g}"] = self.fast
        ode = {} if self.ode.solution is None else {"ODE": self.ode.solution}
        shown = liveliest(self.exact, _SHOWN)
        figure, panels = plt.subplots(
            len(shown), 2, figsize=(9, 0.5 + 2.3 * len(shown)), width_ratios=[3, 2], squeeze=False
        )
        for name, (left, right) in zip(shown, panels, strict=True):
            sl.plots.ensemble(runs | ode, name, ax=left).set(title=plain(name, 50), ylabel="")
            sl.plots.histogram(runs, name, ax=right).set(title="", xlabel="at the last time")
            right.set_visible(bool(deviation(self.beside.sel(species=name).values[:, -1])))
        key = panels[0, 0].get_legend_handles_labels()
        figure.legend(*key, loc="outside upper center", ncols=3, title="mean ± standard deviation")
        for ax in panels.flat:
            ax.legend().remove()
        return figure

    def comparison(self) -> Table:
        """List each mean and deviation at the last time, exact beside recommended."""
        header, rows = ["", f"{self.reference} mean", f"{self.reference} standard deviation"], []
        if self.fast is not None:
            ratio = f"deviation, {self.kind} over {self.reference}"
            header += [f"{self.kind} mean", "allowed bias", ratio]
        for i, name in enumerate(self.setup.observables):
            x = self.beside.values[:, -1, i]
            row = [name, _mean(x), f"{deviation(x):.4g}"]
            if self.fast is not None:
                y = self.fast.values[:, -1, i]
                row += [_mean(y), f"{self.tolerance[-1, i]:.3g}", _ratio_of_deviations(y, x)]
            rows.append(row)
        note = f"From {self.exact.sizes['path']:,} {self.reference} paths"
        if self.fast is not None:
            note += f" and {self.fast.sizes['path']:,} {self.kind} ones, on independent noise"
        return Table(header, rows, f"At t = {self.setup.t_end:g}", f"{note}; ± one standard error.")

    def _observed(self, run: xr.DataArray) -> xr.DataArray:
        """Return the observables of a run, in the place of its species."""
        values = {**self.model.parameters, TIME.value: run.time.values}
        values |= {s: run.values[..., i] for i, s in enumerate(self.model.species)}
        values |= {p: run[f"{p}_" if p in TAKEN else p].values for p in self.model.variables}
        found = [
            np.broadcast_to(evaluate(f, values), run.shape[:2])
            for f in self.setup.observables.values()
            if isinstance(f, Expr)
        ]
        coords = {"time": run.time.values, "species": list(self.setup.observables)}
        return xr.DataArray(np.stack(found, axis=2), coords, run.dims, attrs=run.attrs)


def _mean(x: Floats) -> str:
    return estimate(x.mean(), deviation(x) / math.sqrt(len(x)))


def _ratio_of_deviations(y: Floats, x: Floats) -> str:
    if not (np.ptp(x) and np.ptp(y)):
        return "does not vary"
    # By the delta method, from the spread of the squared deviations.
    relative = sum(((z - z.mean()) ** 2).var() / (4 * len(z) * z.var() ** 2) for z in (x, y))
    ratio = y.std(ddof=1) / x.std(ddof=1)
    return estimate(ratio, ratio * math.sqrt(relative))
