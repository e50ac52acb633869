"""The steps of the "your model" notebook."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from functools import cached_property
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from splitlib import files, plots, runner
from splitlib._checks import positive, seed_or_fresh
from splitlib._output import Table, csv_bytes, write_whole
from splitlib.advice.groups import propose_split
from splitlib.advice.step import StepChoice, choose_step
from splitlib.engine.job import MAX_EVENTS
from splitlib.methods import Lie, Split, Strang, reaction_id
from splitlib.network.reactions import located
from splitlib.sampling.arguments import make_job, path_count
from splitlib.sampling.convergence import convergence
from splitlib.sampling.paths import simulate
from splitlib.study.readiness import check_start
from splitlib.widgets import Explorer, explore

EXAMPLE = runner.FOLDER / "autorepressor.ant"

_EVENTS_PER_RUN = 3e7
"""By default a run gets about this many events in all, which takes a second or two."""


class Case:
    """A model file and what is asked of it. Making one checks the input, and simulates nothing."""

    def __init__(
        self,
        model_file: str | Path,
        t_end: float,
        *,
        first: Sequence[str] | None = None,
        rms: float | None = None,
        n: int | None = None,
        seed: int | None = None,
        molecules_per_unit: float | str | None = None,
        irreversible: Sequence[str] = (),
        reversible: Sequence[str] = (),
        cap: int | None = None,
        max_events: int = MAX_EVENTS,
        scheduler: str | None = None,
    ) -> None:
        try:
            loaded = files.read(Path(model_file), molecules_per_unit, irreversible, reversible)
        except ImportError as error:
            raise RuntimeError(f"{Path(model_file).name}: {error}") from None
        self.model, self.notes = loaded.model, loaded.notes
        self.times = np.linspace(0, positive(t_end, "t_end"), 9)[1:]
        self.options: dict[str, Any] = {
            "seed": seed_or_fresh(seed),
            "cap": cap,
            "max_events": max_events,
        }
        self._first, self._scheduler = first, scheduler
        self._rms = None if rms is None else positive(rms, "rms")
        self._n = None if n is None else path_count(n, least=2)
        if first is None and len({*map(reaction_id, self.model.reactions)}) < 2:
            raise ValueError("the model has fewer than two reactions, so there is nothing to split")
        method = None if first is None else Lie(first)
        make_job(self.model, self.times, method, 0, parameters=None, **self.options)
        with located(Path(model_file).name):
            check_start(self.model, loaded.reactions, cap)

    @cached_property
    def remote(self) -> dict[str, Any]:
        """The options for runs of many paths, which go to the cluster if there is one."""
        if self._scheduler is None:
            return self.options
        try:
            from distributed import Client
        except ImportError:
            raise RuntimeError("a scheduler needs Dask: install splitlib's 'dask' extra") from None
        client = Client(self._scheduler, timeout=10, set_as_default=False)
        client.wait_for_workers(1, timeout=60)
        return {**self.options, "executor": client}

    @cached_property
    def strang(self) -> Split:
        if self._first is None:
            return propose_split(self.model, self.times[-1], n=4, **self.options)
        return Strang(self._first)

    @cached_property
    def pilot(self) -> xr.DataArray:
        return simulate(self.model, self.times, n=32, **self.remote)

    @cached_property
    def n(self) -> int:
        """The number of paths for the error curves."""
        return self._n or int(
            np.clip(_EVENTS_PER_RUN / (self.pilot.attrs["events"] / 32 + 1), 32, 20_000)
        )

    @cached_property
    def rms(self) -> float:
        """The tolerance: by default a quarter of the largest spread of the exact process."""
        variance = (
            self.pilot.sel(species=list(self.model.species)).var("path", ddof=1).sum("species")
        )
        return self._rms or float(f"{max(math.sqrt(variance.max()) / 4, 0.5):.2g}")

    @cached_property
    def choices(self) -> dict[str, StepChoice]:
        most = max(8 * self.n, 256)
        return {
            method.name: choose_step(
                self.model, self.times, method, rms=self.rms, max_paths=most, **self.remote
            )
            for method in (Lie(self.strang.first), self.strang)
        }

    @cached_property
    def steps(self) -> list[float]:
        """Up to seven steps around the chosen ones, at which neither method broke down."""
        trials = [trial for choice in self.choices.values() for trial in choice.evidence]
        broken = min((trial.h for trial in trials if math.isnan(trial.rms)), default=math.inf)
        ends = [choice.evidence[-1].h for choice in self.choices.values()]
        largest = min(2 * max(ends), self.times[-1], broken / 2)
        halvings = max(4, round(math.log2(largest / min(ends))) + 1)
        return [float(largest / 2**k) for k in np.unique(np.linspace(0, halvings, 7).round())]

    @cached_property
    def studies(self) -> dict[str, xr.Dataset]:
        return {
            name: convergence(
                self.model, self.times, choice.method, h=self.steps, n=self.n, **self.remote
            )
            for name, choice in self.choices.items()
        }

    def overview(self) -> Table:
        model = self.model
        rows = [
            ("species", ", ".join(f"{s} = {n}" for s, n in model.species.items())),
            ("parameters", ", ".join(f"{p} = {x:.6g}" for p, x in model.parameters.items())),
            *((f"rule {key}", str(rule)) for key, rule in model.rules.items()),
            *((f"event {key}", f"when {event.trigger}") for key, event in model.events.items()),
            *(("note", note) for note in self.notes),
        ]
        return Table(("", ""), rows, model.name)

    def reactions(self) -> Table:
        first = self.strang.groups(self.model)[0]
        rows = [
            (key, "first" if key in first else "second", r.equation, str(r.propensity))
            for key, r in self.model.reactions.items()
        ]
        note = ""
        if self._first is None:
            note = "The first group holds the fast reactions of a pilot run."
        return Table(("reaction", "group", "equation", "propensity"), rows, note=note)

    def recommendation(self) -> Table:
        rows = [
            (name, "none" if c.h is None else f"{c.h:.10g}", c.summary)
            for name, c in self.choices.items()
        ]
        note = f"The error is over all species, at 8 evenly spaced times up to {self.times[-1]:g}."
        return Table(("method", "h", "finding"), rows, note=note)

    def plot_paths(self) -> Figure:
        """Draw the species that vary most, with each method at its recommended or last step."""
        times = np.linspace(0, self.times[-1], 1025)
        paths = [simulate(self.model, times, **self.options)] + [
            simulate(
                self.model, times, c.method, h=min(c.evidence[-1].h, self.steps[0]), **self.options
            )
            for c in self.choices.values()
        ]
        shown = paths[0].species.values[
            np.argsort(-paths[0].values[0].var(axis=0), kind="stable")[:3]
        ]
        figure, panels = plt.subplots(
            len(shown), figsize=(8, 1 + 1.8 * len(shown)), sharex=True, squeeze=False
        )
        for species, ax in zip(shown, panels[:, 0], strict=True):
            plots.sample_paths(paths, str(species), ax=ax).label_outer()
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return figure

    def plot_errors(self) -> Figure:
        """Draw each method's error at its worst time, and the tolerance."""
        worst = {name: s.isel(time=s.mse.argmax("time")) for name, s in self.studies.items()}
        figure, ax = plt.subplots()
        plots.strong_error(worst, ax=ax).set_title(f"{self.n:,} paths, at the worst of the times")
        ax.axhline(self.rms**2, color="black", linewidth=1, label="tolerance")
        ax.legend()
        return figure

    def explore(self, live: bool) -> Explorer:
        n = max(self.n // 4, 8)
        return explore(
            self.model, self.times[-1], self.strang, h=self.steps, n=n, live=live, **self.options
        )

    def save(self, folder: str | Path | None) -> None:
        """Write the recommendation, its evidence and the errors as CSV, unless `folder` is None."""
        if not folder:
            return
        tables: dict[str, list[Any]] = {
            "recommendation": [("method", "h", "rms", "confidence", "first", "finding")]
            + [
                (
                    name,
                    c.h or math.nan,
                    c.tolerance,
                    c.confidence,
                    " ".join(c.method.first),
                    c.summary,
                )
                for name, c in self.choices.items()
            ],
            "evidence": [("method", "h", "paths", "rms", "upper_bound", "verdict", "seed")]
            + [
                (name, *astuple(trial)[:6])
                for name, c in self.choices.items()
                for trial in c.evidence
            ],
            "errors": self._rows(["mse", "mse_se", "mse_resolved", "order", "order_se"]),
            "bias": self._rows(["bias", "bias_se", "bias_resolved"]),
        }
        for name, (header, *rows) in tables.items():
            write_whole(Path(folder, f"{name}.csv"), csv_bytes(header, rows))

    def _rows(self, variables: list[str]) -> list[Any]:
        frames = {
            name: s[variables].to_dataframe().reset_index() for name, s in self.studies.items()
        }
        rows = [
            (name, *row) for name, frame in frames.items() for row in frame.itertuples(index=False)
        ]
        return [("method", *frames["Lie"].columns), *rows]
