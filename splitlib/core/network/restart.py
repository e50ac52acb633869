"""Going on from an earlier run: with its counts alone, or with its whole `Ending`."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from splitlib.core.checks import warn
from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, Expr, evaluate, name
from splitlib.core.network.reactions import STOPPED, TAKEN, held_before
from splitlib.core.network.timing import Steps


def is_result(given: object) -> bool:
    return isinstance(given, xr.DataArray | xr.Dataset)


def last_state(model: Network, run: Any, what: str) -> xr.DataArray:
    """Return the end of a result, over species and then any paths and cells."""
    if isinstance(run, xr.Dataset):  # from `trajectory`, or from `open_dataset`
        run = next((run[x].assign_attrs(run.attrs) for x in ("state", "count") if x in run), None)
    if not isinstance(run, xr.DataArray) or "species" not in run.dims:
        raise ValueError(f"{what}: it must be an array with the dimension species, as a result is")
    if not run.size:
        raise ValueError(f"{what}: the array is empty")
    run = run.isel({dim: -1 for dim in ("time", "jump") if dim in run.dims})
    if run.sizes.get("path") == 1:
        run = run.isel(path=0)
    if others := set(run.dims) - {"path", "species", *model.cell_dims}:
        raise ValueError(f"{what}: the model has no dimension {others.pop()!r}")
    return run.transpose("species", "path", *model.cell_dims, missing_dims="ignore")


def end_of(model: Network, run: xr.DataArray, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a `last_state` hands on to a run that is `given` some parameters of its own."""
    counts = dict(zip(map(str, run.species.values), run.values, strict=True))
    state = {s: x for s, x in counts.items() if s not in model.derived_species}
    own, labelled = model.initial_values(), labelled_parameters(model, run)
    same_model = run.attrs.get("model") == model.name
    before = json.loads(run.attrs.get("parameters", "{}") if same_model else "{}") | labelled
    state |= {p: labelled[p] for p in model.variables if p in labelled}
    state |= {p: before[p] for p in model.boundary if p in before and p not in state}
    for p, sources in from_first_counts(model).items():
        if p in before and p not in given:
            _check_sources(p, sources, before, {**own, **given}, model.sources().keys() - given)
            state[p] = before[p]
        elif p not in given and _has_run(run):
            warn(
                f"{p!r} is worked out again from the last counts, since initial= does not record "
                "it; to keep its value, give it in parameters="
            )
    swept = [
        p for p, x in labelled.items() if x.ndim and p not in (*state, *given, *model.sources())
    ]
    if swept:
        warn(
            f"initial= drops the earlier run's sweep of {', '.join(map(repr, sorted(swept)))}; to "
            "keep each path's values, give them in parameters=, or use resume="
        )
    settled = [key for key in model.fixed if key in own and np.all(state.get(key) == own[key])]
    return {key: x for key, x in state.items() if key not in given and key not in settled}


def _has_run(run: xr.DataArray | xr.Dataset) -> bool:
    return "time" in run.coords and bool(np.any(run["time"].values > 0))


def labelled_parameters(model: Network, run: xr.DataArray) -> dict[str, Any]:
    """Return the parameters that are coordinates of a run: swept ones, and those of events."""
    taken = {*TAKEN, "stopped"} if "until" in run.attrs else TAKEN
    names = {*model.parameters, *model.boundary} - set(run.species.values)
    labels = {p: p + "_" if p in taken else p for p in names}
    return {p: run[label].values for p, label in labels.items() if label in run.coords}


def from_first_counts(model: Network) -> dict[str, set[str]]:
    """Return the parameters such as N = S + I, which a run hands on, and what else they rest on."""
    changing = model.changing | model.assigned
    formulas, found = model.sources(), {}
    for p, names in formulas.items():
        if p not in changing and names & changing:
            behind, queue = set(), list(names - changing)
            while queue:
                behind.add(key := queue.pop())
                queue += formulas.get(key, set()) - changing - behind
            found[p] = behind
    return found


def _check_sources(
    p: str, sources: set[str], before: Mapping[str, Any], now: Mapping[str, Any], skip: set[str]
) -> None:
    for source in sorted(sources.intersection(before) - skip):
        a, b = np.ravel(np.array(now[source], object)), np.ravel(before[source])
        if (a.size != b.size and 1 not in (a.size, b.size)) or np.any(a != b):
            raise changed_source(p, source)


def changed_source(p: str, source: str) -> ValueError:
    return ValueError(
        f"{p!r} was worked out from {source!r} and the first counts of the earlier run. Since "
        f"{source!r} is now different, give {p!r} in parameters= too"
    )


def warn_of_repeats(
    model: Network, initial: Any, by_path: Mapping[str, Any], start: float = 0
) -> None:
    """Warn of what will happen again, if `model` has been given the end of the run `initial`."""
    if not is_result(initial) or not _has_run(initial):
        return
    if model.uses_time and not start:
        warn(
            "the run starts at time 0 again, so whatever the model does at set times is repeated; "
            "resume= goes on with the clock"
        )
    for key, event in model.events.items():
        if event.initial_value or TIME.value in event.trigger.names():
            continue
        if np.any(evaluate(event.trigger, {**model.initial_values(), **by_path})):
            warn(
                f"the trigger of event {key!r} holds at the end of the earlier run, so the event "
                "fires again at the start. To prevent that, give it initial_value=True (in "
                "Antimony, t0=true)"
            )


def check_noise(earlier: xr.DataArray, what: str, seed: int) -> None:
    """Warn if a run would go on with the very noise that brought it to its start."""
    if earlier.attrs.get("seed") == seed:
        warn(
            f"{what}= comes from a run with the same seed, {seed}, whose noise is then used "
            "again. That distorts the distribution, so take another seed"
        )


class Ending:
    """The end of a result. Each value is a number, or an array over the paths."""

    def __init__(self, model: Network, result: Any) -> None:
        self.model, self.run = model, last_state(model, result, "resume")
        run, species = self.run, [*model.species, *model.derived_species]
        if "time" not in run.coords or "parameters" not in run.attrs:
            raise ValueError("resume: a result needs its time and its attrs; or else use initial=")
        self.time, self.paths = float(run.attrs.get("t_end", run.time)), run.sizes.get("path", 1)
        self.values = json.loads(run.attrs["parameters"]) | labelled_parameters(model, run)
        self.values |= dict(zip(map(str, run.species.values), run.values, strict=True))
        if strangers := {*self.values} ^ {*species, *model.parameters}:
            raise ValueError(
                f"resume: only one of the result and the model has {min(strangers)!r}; to take "
                "just the counts from another model's run, use initial= and start="
            )

    def parameters(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the run's parameters, other than those that are `given` or follow from them."""
        model, found = self.model, dict(given)
        following = model.follow({p: np.nan for p in given}).keys() - model.assigned
        for p in sorted(self.values.keys() - {*self.run.species.values, *given, *following}):
            found[p] = self.values[p]
            if p in model.altered - model.assigned and np.all(found[p] != model.parameters.get(p)):
                warn(f"resume= keeps the earlier run's {p!r}; to change it, give it in parameters=")
        return found

    def hidden(self, until: str | None) -> dict[str, Any]:
        """Return whether each trigger holds, as a kernel would judge it, and any stops."""
        values = {**self.values, TIME.value: self.time}

        def share(part: Expr) -> Expr:
            values[key := f"({len(values)})"] = evaluate(part, values)
            return name(key)

        found = {
            held_before(key): evaluate(Steps(share).rewritten(event.trigger), values)
            for key, event in self.model.events.items()
        }
        if "until" in self.run.attrs and np.isfinite(self.run["stopped"]).any():
            if until != self.run.attrs["until"]:
                raise ValueError(
                    "resume: some paths stopped before the end, so pass the same "
                    f"until={self.run.attrs['until']!r}, or select the others"
                )
            found[STOPPED] = self.run["stopped"].values
        return found
