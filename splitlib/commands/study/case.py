"""The steps of the "your model" notebook: `fastest`, and then Lie against Strang."""

import math
import time
from dataclasses import astuple, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import splitlib as sl
from splitlib.commands import runner
from splitlib.commands.options import in_flags, relaying, sentence
from splitlib.commands.study.fastest import Fastest
from splitlib.commands.study.flowing import Flowing
from splitlib.commands.study.round_numbers import readable, round_steps
from splitlib.commands.study.setup import Setup
from splitlib.core.methods import Split, matching
from splitlib.core.output import Table, Typeset, csv_bytes, write_whole
from splitlib.core.sampling.moments import Floats
from splitlib.display.tables import reaction_html
from splitlib.extensions.advice.choice import StepChoice, Trial
from splitlib.extensions.advice.groups import fast_and_slow, is_idle
from splitlib.plots.canvas import method_look, plain, step_axis
from splitlib.plots.ensembles import liveliest
from splitlib.widgets import Explorer, explore

EXAMPLE = runner.FOLDER / "autorepressor.ant"
TABLES = "fastest", "recommendation", "evidence", "errors", "bias"
_GOLDEN = (math.sqrt(5) - 1) / 2


class Case(Setup):
    """A study of one model. Each result is computed when it is first asked for."""

    def run(self, timed: bool = False) -> Fastest:
        """Compute everything, stage by stage, so that all warnings are known."""
        fastest = self.fastest
        fastest.timed = timed
        stages = 6 if self.compares_splits else 4
        self.tell(f"[1/{stages}] {fastest.reference} paths")
        _ = self.remote, self.work  # which are no part of the pace
        start = time.monotonic()
        _ = self.pilot
        if delay := self.delay(time.monotonic() - start):
            self.tell(f"Note: {delay}")
        self.tell(f"[2/{stages}] the fastest paths")
        _ = fastest.fast
        self.tell(f"\nFor paths: {fastest.answer}\n\n[3/{stages}] the fastest means")
        self.tell(f"\nFor means: {fastest.for_means[0]}\n\nBy the ODE: {fastest.ode.verdict}\n")
        if self.compares_splits:
            self.tell("[4/6] the steps for Lie and Strang")
            _ = self.larger_choices
            self.tell("[5/6] error curves")
            _ = self.studies
        self.tell(f"[{stages}/{stages}] the report")
        return fastest

    @property
    def compares_splits(self) -> bool:
        """Lie and Strang need exact twins."""
        return self.splits and not self.refined

    @cached_property
    def fastest(self) -> Fastest:
        return Flowing(self) if self.model.odes else Fastest(self)

    @property
    def times(self) -> Floats:
        """The times of the weak errors."""
        return np.linspace(0, self.t_end, 9)[1:]

    @cached_property
    def firings(self) -> Floats:
        if self.refined:
            return self.probe.leaped_firings(self.job.max_events)
        return self.probe.firings(8 if self.events < 10**6 else 1)

    @cached_property
    def strang(self) -> Split:
        split = sl.Strang(self.first) if self.first else fast_and_slow(self.model, self.firings)
        counts = dict(zip(self.model.reactions, self.firings, strict=True))
        for which, names in zip(("first", "second"), split.groups(self.model), strict=True):
            own = sum(counts[r] for r in names)
            if is_idle(own, self.firings.sum()):
                self.note(
                    f"the {which} group of the Lie and Strang splits hardly ever fires "
                    f"({own:.2g} of {self.firings.sum():,.0f} events on a path), so the split does "
                    "little but shift the other group's clock; --first names another"
                )
        return split

    @cached_property
    def n(self) -> int:
        """The number of paths for the error curves."""
        return self.given_n or self.paths(0.01, 32, 8000)

    @cached_property
    def rms(self) -> float:
        """The tolerance on paths: by default a quarter of the largest spread of the exact ones."""
        counts = self.pilot.sel(species=list(self.model.species))
        variance = counts.var("path", ddof=1).sum("species")
        return self.given_rms or float(f"{max(math.sqrt(variance.max()) / 4, 0.5):.2g}")

    def _search(self, method: sl.Method, where: str, steps: list[float], most: int) -> StepChoice:
        options = {"rms": self.rms, "h": steps, "where": where, "max_paths": most}
        return self.call(sl.choose_step, self.t_end, method, **options)

    def _largest(self, method: sl.Method, where: str, steps: list[float], top: float) -> StepChoice:
        """Search down some steps, and then up the round ones, until one that was tried fails."""
        most = self.max_paths or self.paths(0.01, 64, 2048)
        choice = self._search(method, where, steps, most)
        while choice.h:
            larger = [h for h in round_steps(top, 40) if h > choice.h]
            if not larger or larger[-1] in {trial.h for trial in choice.evidence}:
                break
            above = self._search(method, where, larger[-1:], most)
            best, other = (above, choice) if above.h else (choice, above)
            choice = replace(best, evidence=other.evidence + best.evidence)
        return choice

    def _promising(self, method: sl.Method, where: str, steps: list[float]) -> float:
        """Return the first step that looks good on a few paths, or else the last one tried."""
        trials = self._search(method, where, steps, 32).evidence
        return next((trial.h for trial in trials if trial.rms <= 0.8 * self.rms), trials[-1].h)

    @cached_property
    def choices(self) -> dict[str, StepChoice]:
        """For each method, the step that holds at any time."""
        if not self.compares_splits:
            return {}
        top, most_steps = self.t_end / 2, max(10 * self.events, 1000)  # more would be of no use
        steps = [h for h in round_steps(top, 40) if h * most_steps >= self.t_end]
        decade = self._promising(self.strang, "anywhere", steps[::3])
        steps = [h for h in steps if h <= readable(5 * decade)]
        steps = steps[:4] + steps[4:10][::-2][::-1]  # wider apart, to bound the work
        methods = sl.Lie(self.strang.first), self.strang
        return {method.name: self._largest(method, "anywhere", steps, top) for method in methods}

    def finding(self, name: str) -> str:
        """Which step of a method holds at any time, or how near the last one came."""
        choice = self.choices[name]
        if choice.h or choice.undecided:
            return in_flags(choice.finding)
        last = choice.evidence[-1]
        found = "broke down" if math.isnan(last.rms) else f"had an error of {last.rms:.4g}"
        return (
            f"No tried step of {name} meets an error of {self.rms:g} at any time: the smallest, "
            f"h = {last.h:g}, {found}. Try another --first, or a larger --rms."
        )

    @cached_property
    def larger_choices(self) -> dict[str, StepChoice]:
        """The searches for larger steps, which hold at their own multiples only."""
        found, top = {}, self.t_end / 8  # with fewer multiples, a check says little
        for name, choice in self.choices.items():
            least = choice.evidence[-1].h
            if steps := [h for h in round_steps(min(top, 200 * least), 8) if h > least]:
                start = self._promising(choice.method, "multiples", steps)
                steps = [h for h in steps if h <= start][:3]
                found[name] = self._largest(choice.method, "multiples", steps, top)
        return found

    def at_multiples(self, name: str) -> float | None:
        larger = self.larger_choices.get(name)
        return larger.h if larger and larger.h else self.choices[name].h

    @cached_property
    def steps(self) -> list[float]:
        """Up to six steps around the chosen ones, at which neither method broke down."""
        trials = [trial for choice in self.choices.values() for trial in choice.evidence]
        broken = min((trial.h for trial in trials if math.isnan(trial.rms)), default=math.inf)
        ends = [choice.evidence[-1].h for choice in self.choices.values()]
        tried = max(trial.h for trial in trials)
        return round_steps(min(5 * max(ends), tried, broken / 2), 6)

    @cached_property
    def studies(self) -> dict[str, xr.Dataset]:
        """The errors at `times`, in every phase of every step, and at the first turns' ends."""
        if not self.compares_splits:
            return {}
        scattered = self.t_end * (_GOLDEN * np.arange(1, 57) % 1)
        times = np.unique([*self.times, *scattered, *np.outer(self.steps, [0.25, 0.5]).flat])
        measure = partial(self.call, sl.convergence, times, h=self.steps, n=self.n)
        return {name: measure(choice.method) for name, choice in self.choices.items()}

    def warnings(self) -> Table:
        rows = [(sentence(note),) for note in self.notes]
        return Table(("Warnings",), rows or [("None.",)])

    def overview(self) -> Table:
        model, short = self.model, self.model.abbreviated
        rows = [
            ("species", ", ".join(f"{s} = {n}" for s, n in model.species.items())),
            ("parameters", ", ".join(f"{p} = {x:.6g}" for p, x in model.parameters.items())),
            *((f"rule {key}", str(short(rule, key))) for key, rule in model.rules.items()),
            *((f"ODE of {key}", str(short(rate))) for key, rate in model.odes.items()),
            *((f"event {key}", f"when {short(x.trigger)}") for key, x in model.events.items()),
        ]
        return Table(("", ""), rows, model.name)

    def reactions(self) -> Table:
        model, header = self.model, ("reaction", "equation", "propensity")
        laws = []
        for key, r in model.reactions.items():
            texts = r.equation, str(model.abbreviated(r.propensity))
            laws.append((key, *map(Typeset, texts, reaction_html(model, key, r))))
        table = partial(Table, below=header.index("propensity"))
        if model.odes:
            return table(header, laws)
        leaping = matching(model, self.fastest.leap.first, "Leap") if self.fastest.h else []
        rows = []
        for law, count in zip(laws, self.firings, strict=True):
            fired = f"{count:,.0f}" if count >= 10 else f"{count:.2g}"
            rows.append((*law, fired, "yes" if law[0] in leaping else "no"))
        if not self.splits:
            return table((*header, "firings", "leaps"), rows)
        first = self.strang.groups(model)[0]
        grouped = [(*row, "first" if row[0] in first else "second") for row in rows]
        return table((*header, "firings", "leaps", "group"), grouped)

    def recommendation(self) -> Table:
        if not self.compares_splits:
            why = "the model has an ODE" if self.model.odes else "exact paths would take too long"
            why = why if self.splits else "the splits were left out"
            return Table(("",), [(f"Not measured, since {why}.",)])

        def step(h: float | None) -> str:
            return "none found" if h is None else f"{h:.10g}"

        rows = [
            (name, step(c.h), step(self.at_multiples(name))) for name, c in self.choices.items()
        ]
        note = (
            f"The largest round steps that were shown to have a root-mean-square error of at "
            f"most {self.rms:g} molecules, over all species together, at 95% confidence."
        )
        note = " ".join([note, *(self.finding(x) for x, c in self.choices.items() if not c.h)])
        header = "method", f"h, for any time up to {self.t_end:g}", "h, for multiples of h only"
        return Table(header, rows, note=note)

    @property
    def _trials(self) -> list[tuple[str, str, Trial]]:
        """Each trial in order, after its method and the times at which it was judged."""
        searches = sorted([*self.choices.items(), *self.larger_choices.items()], key=lambda x: x[0])
        return [(name, c.where, trial) for name, c in searches for trial in c.evidence]

    def evidence(self) -> Table:
        rows = [
            (name, where, f"{x.h:g}", f"{x.n:,}", f"{x.rms:.4g}", f"{x.upper:.4g}", x.verdict)
            for name, where, x in self._trials
        ]
        return Table(("method", "judged", "h", "paths", "error", "upper bound", "verdict"), rows)

    def plot_paths(self) -> Figure:
        """Draw the species that vary most, with each method at its recommended or last step."""
        times = np.linspace(0, self.t_end, 1025)
        paths = [self.call(sl.simulate, times)]
        for choice in self.choices.values():
            h = min(choice.evidence[-1].h, self.steps[0])
            paths.append(self.call(sl.simulate, times, choice.method, h=h))
        shown = liveliest(paths[0], 3)
        figure, panels = plt.subplots(
            len(shown), figsize=(8, 1 + 1.8 * len(shown)), sharex=True, squeeze=False
        )
        for species, ax in zip(shown, panels[:, 0], strict=True):
            sl.plots.sample_paths(paths, str(species), ax=ax).label_outer()
            ax.set(title=plain(species, 50), ylabel="molecules")
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return figure

    def plot_errors(self) -> Figure:
        """Draw each method's error at its worst time, and the tolerance, in molecules."""
        figure, ax = plt.subplots()
        for name, study in self.studies.items():
            worst = study.isel(time=study.mse.argmax("time"))
            rms = np.sqrt(worst.mse)
            error = (worst.mse_se / (2 * rms)).fillna(0)
            look = method_look(study.attrs["method"])
            style = {"names": ("h", "rms"), "resolved": worst.mse_resolved, **look}
            style["heavy_tailed"] = worst.heavy_tailed
            sl.plots.series(ax, worst.h, rms, error, label=name, **style)
        ax.axhline(self.rms, color="black", linewidth=1, label=f"tolerance, {self.rms:g}")
        step_axis(ax, self.steps)
        ax.set(yscale="log", ylabel="root-mean-square error, in molecules")
        ax.set_title(f"{self.n:,} paths, at the worst of {len(study.time)} times")
        ax.legend()
        return figure

    def explore(self, live: bool) -> Explorer:
        options = {"h": self.steps, "n": max(self.n // 4, 8), "live": live, **self.options}
        with relaying(self.note):
            return explore(self.model, self.t_end, self.strang, threads=self.threads, **options)

    def save(self, folder: str | Path | None) -> None:
        """Write the findings as CSV, unless `folder` is None."""
        if not folder:
            return
        fastest = self.fastest
        recommended: list[Any] = [
            ("method", "h", "rms", "confidence", "first", "finding", "h_at_multiples_only")
        ]
        evidence: list[Any] = [
            ("method", "h", "paths", "rms", "upper_bound", "verdict", "seed", "where")
        ]
        for name, c in self.choices.items():
            first, larger = " ".join(self.strang.first), self.at_multiples(name) or math.nan
            goal = c.tolerance, c.confidence
            recommended.append((name, c.h or math.nan, *goal, first, self.finding(name), larger))
        evidence += [(name, *astuple(x)[:6], where) for name, where, x in self._trials]
        quickest: list[Any] = [("method", "h", "leaping", "saving")]
        if h := fastest.best:
            saving = None if self.model.odes else fastest.candidates[h]
            quickest.append((fastest.leap.name, h, " ".join(fastest.leap.first), saving))
        elif not self.refined:
            quickest.append(("exact", 0, "", 1))
        strong = ["mse", "mse_se", "mse_resolved", "order", "order_se"]
        errors = self._rows(strong, slice(None))
        bias = self._rows(["bias", "bias_se", "bias_resolved"], self.times)
        tables = quickest, recommended, evidence, errors, bias
        for name, (header, *rows) in zip(TABLES, tables, strict=True):
            write_whole(Path(folder, f"{name}.csv"), csv_bytes(header, rows))

    def _rows(self, variables: list[str], times: Any) -> list[Any]:
        rows: list[Any] = []
        for name, study in self.studies.items():
            frame = study[variables].sel(time=times).to_dataframe().reset_index()
            rows = rows or [("method", *frame.columns)]
            rows += [(name, *row) for row in frame.itertuples(index=False)]
        return rows or [("method", *variables)]
