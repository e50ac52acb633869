"""What a study is asked, and how much work it can afford."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

import splitlib as sl
from splitlib.commands.options import in_flags, relaying
from splitlib.core.checks import positive, seed_or_fresh, whole
from splitlib.core.engine.job import MAX_EVENTS, Job
from splitlib.core.methods import reaction_id
from splitlib.core.sampling.arguments import make_job, path_count, resolved
from splitlib.core.sampling.blocks import thread_count
from splitlib.core.sampling.observables import read_observables
from splitlib.extensions import files
from splitlib.extensions.advice.pilot import Pilot

BUDGET = 45.0
"""The counted work of a study, which with its set-up is about a minute on two cores."""
FEWEST_PATHS = 2500
"""About how many paths, exact and split, a study needs at the least."""
_WITHOUT_SPLITS = 0.5
POINTS = 50
"""The intervals between the times at which an ensemble is drawn."""
_FINE_STEPS, _FINE_LEAPS = 20 * POINTS, 4 * POINTS
"""Of the paths that stand in for the exact ones: a hybrid's, and a leap's."""
_HEAVY = 1.5
"""A study of so many minutes is announced, and is made with fine leaps if those are far cheaper."""
_FAR_CHEAPER = 20
_PILOT_SECONDS = 3.0  # in a study of a minute

Found = TypeVar("Found")


class Setup:
    """A model file and what is asked of it. Making one checks the input, and simulates nothing.

    The notebook explains the arguments. Those in `reading` are the options of `load`.
    """

    def __init__(
        self,
        model_file: str | Path,
        t_end: float,
        *,
        first: Sequence[str] | None = None,
        rms: float | None = None,
        n: int | None = None,
        seed: int | None = None,
        cap: int | None = None,
        max_events: int = MAX_EVENTS,
        scheduler: str | None = None,
        bias: float | None = None,
        observables: Sequence[str] | None = None,
        max_paths: int | None = None,
        threads: int | None = None,
        splits: bool = True,
        progress: bool = False,
        **reading: Any,
    ) -> None:
        self.file, self.reading = Path(model_file), files.Options(**reading)
        loaded = files.read(self.file, self.reading)
        self.model, self.notes, self.places = loaded.model, loaded.notes, loaded.reactions
        self.t_end = positive(t_end, "t_end")
        self.options: dict[str, Any] = {"cap": cap, "max_events": max_events}
        self.options["seed"] = seed_or_fresh(seed)
        self.first, self.scheduler, self.progress = first, scheduler, progress
        self.threads = None if threads is None else thread_count(threads)
        self.splits, self.splits_asked_for = splits, splits and bool(first or rms)
        if not splits and (rms or n or (first and not self.model.odes)):
            raise ValueError("--first, --rms and --paths are for the splits that --no-splits omits")
        self.given_rms = None if rms is None else positive(rms, "rms")
        self.given_bias = None if bias is None else positive(bias, "bias")
        self.given_n = None if n is None else path_count(n, least=2)
        self.max_paths = None if max_paths is None else whole(max_paths, "max_paths", least=2)
        self.on_species = not observables
        self.observables = read_observables(self.model, observables or None)
        self.job = self._reference_job()
        self.probe = Pilot(self.job)

    @cached_property
    def resolution(self) -> tuple[float, str]:
        """For a model with ODEs, the reference's step, and why it is too long, if it is."""
        job, unresolved = resolved(self.job)
        return job.schedule.h, unresolved

    def _reference_job(self) -> Job:
        """Return the job of the reference paths, and check the reactions that are to go first."""
        if self.model.odes:
            sl.Hybrid(self.first or ()).check(self.model)
            h = self.t_end / _FINE_STEPS
            return make_job(self.model, self.t_end, sl.Hybrid(), h, **self.options)
        if not self.splits and self.model.reactions:
            return make_job(self.model, self.t_end, **self.options)
        if len(self.model.reactions) < 2:
            raise ValueError(
                "the model has fewer than two reactions, so there is nothing to split. One "
                "reaction can still leap, so pass --no-splits; `splitlib simulate --method ode` "
                "solves any model"
            )
        if self.first is None and len({*map(reaction_id, self.model.reactions)}) < 2:
            self.first = list(self.model.reactions)[:1]  # one direction against the other
        method = None if self.first is None else sl.Lie(self.first)
        return make_job(self.model, self.t_end, method, 0, **self.options)

    def tell(self, text: str) -> None:
        """Print how far the study has got, if that was asked for."""
        if self.progress:
            print(text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        """Keep something that the user should be told, once."""
        if text not in self.notes:
            self.notes.append(text)
            self.tell(f"Note: {in_flags(text)}")

    def call(self, function: Callable[..., Found], *arguments: Any, **options: Any) -> Found:
        """Call a function of the library on the model, with the study's options and notes."""
        with relaying(self.note):
            return function(self.model, *arguments, **self.remote | options)

    @cached_property
    def remote(self) -> dict[str, Any]:
        """The options for runs of many paths, which go to the cluster if there is one."""
        if self.scheduler is None:
            return {**self.options, "threads": self.threads}
        try:
            from distributed import Client
        except ImportError:
            raise RuntimeError("a scheduler needs Dask: install splitlib's 'dask' extra") from None
        client = Client(self.scheduler, timeout=10, set_as_default=False)
        client.wait_for_workers(1, timeout=60)
        return {**self.options, "executor": client}

    @property
    def events(self) -> float:
        """Of an exact path."""
        return self.probe.events

    @cached_property
    def refined(self) -> bool:
        """Whether exact paths are impossible or too costly, so that fine steps stand in for them.

        Cost alone does not decide it for a user who has asked for the splits, or brought a cluster.
        """
        if self.probe.reference(None) == "refined":
            return True
        is_heavy = FEWEST_PATHS * self.probe.work > _HEAVY * BUDGET
        if not is_heavy or self.splits_asked_for or self.scheduler:
            return False
        return self.probe.costs(sl.Leap("*"), self.t_end / _FINE_LEAPS).saving > _FAR_CHEAPER

    @cached_property
    def stand_in(self) -> dict[str, Any]:
        """The options that give the reference paths."""
        if self.model.odes:
            return {"method": sl.Hybrid(), "h": self.resolution[0]}
        fine = {"method": sl.Leap("*"), "h": self.t_end / _FINE_LEAPS, "coupled": False}
        return fine if self.refined else {}

    @cached_property
    def work(self) -> float:
        """Of a reference path."""
        if self.refined:
            return self.probe.costs(self.stand_in["method"], self.stand_in["h"]).fast
        return self.probe.work

    def paths(self, share: float, least: int, most: int) -> int:
        """Return how many reference paths a `share` of the budget buys, in whole vectors."""
        affordable = share * BUDGET / self.work
        return 32 * math.ceil(np.clip(affordable, least, most) / 32)

    @property
    def burden(self) -> str:
        """A warning if even the smallest study is far beyond the budget, and otherwise nothing."""
        share = 1 if self.splits and not self.model.odes else _WITHOUT_SPLITS
        work = self.probe.work if self.model.odes else self.work  # that of ODEs shows in `delay`
        return self._too_heavy(FEWEST_PATHS * share * work / BUDGET)

    def delay(self, seconds: float) -> str:
        """The same warning, if only the `seconds` that the pilot took have shown the burden.

        Counted work knows nothing of a slow machine, or of lanes that wait for one long path.
        """
        slow_odes = bool(self.model.odes) and self.work > 2 * self.probe.work
        return "" if self.burden else self._too_heavy(seconds / _PILOT_SECONDS, slow_odes)

    def _too_heavy(self, minutes: float, slow_odes: bool = False) -> str:
        if minutes < _HEAVY:
            return ""
        length = f"{minutes:.0f} minutes" if minutes < 90 else f"{minutes / 60:,.0f} hours"
        fewer = "--no-splits, or " * (self.splits and not self.refined)
        cause = f"a path has about {self.events:.2g} events"
        unit = ", or for a model in concentrations a smaller --molecules-per-unit"
        if slow_odes:
            cause, unit = "its ODEs are slow to solve", ""
        return (
            f"this model is too heavy for a study of a minute: {cause}, so expect {length} or so "
            f"on two cores. For a quicker one, stop it and pass {fewer}an earlier --t-end, or a "
            f"Dask cluster with --scheduler{unit}"
        )

    @cached_property
    def pilot(self) -> xr.DataArray:
        """Reference paths, which set the tolerances and are drawn in the report."""
        times = self.t_end * np.arange(POINTS + 1) / POINTS
        model = self.model
        room = 10**7 // (POINTS * (len(model.species) + len(model.rules) + len(model.odes)))
        only_flows = model.odes and not (model.reactions and self.events)
        n = self.paths(0.1, 64, 64 if only_flows else min(4000, room))
        return self.call(sl.simulate, times, n=n, **self.stand_in)
