"""Going on from an earlier run: how its end is read, and what `initial=` takes from it."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from splitlib.core.checks import warn, whole
from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.reactions import TAKEN


@dataclass(frozen=True)
class LastState:
    """The end of a result. Each value is over the paths, if there are several, and any cells."""

    counts: dict[str, NDArray[Any]]
    coords: dict[str, NDArray[Any]]
    attrs: Mapping[str, Any]
    paths: int

    @property
    def has_run(self) -> bool:
        return "time" in self.coords and bool(np.any(self.coords["time"] > 0))

    def labelled_parameters(self, model: Network) -> dict[str, Any]:
        """Return the parameters that are coordinates: swept ones, and those of events."""
        taken = {*TAKEN, "stopped"} if "until" in self.attrs else TAKEN
        names = {*model.parameters, *model.boundary} - set(self.counts)
        labels = {p: p + "_" if p in taken else p for p in names}
        return {p: self.coords[label] for p, label in labels.items() if label in self.coords}

    @property
    def seeds(self) -> list[int]:
        """Of all the runs that led here."""
        own = [int(self.attrs["seed"])] if "seed" in self.attrs else []
        return json.loads(self.attrs.get("earlier_seeds", "[]")) + own


def counts_of(run: object, what: str) -> xr.DataArray:
    """Return the counts in a result, which may come from `trajectory` or from `open_dataset`."""
    if isinstance(run, xr.Dataset):
        run = next((run[x].assign_attrs(run.attrs) for x in ("state", "count") if x in run), None)
    if not isinstance(run, xr.DataArray) or "species" not in run.dims:
        raise ValueError(f"{what}: it must be an array with the dimension species, as a result is")
    if not run.size:
        raise ValueError(f"{what}: the array is empty")
    return run


def last_state(model: Network, result: object, what: str, path: int | None = None) -> LastState:
    """Read the end of a result, or that of one `path` in it."""
    run = counts_of(result, what)
    paths, order = run.sizes.get("path", 1), ("species", "path", *model.cell_dims)
    if others := set(run.dims) - {"time", "jump", *order}:
        raise ValueError(f"{what}: the model has no dimension {others.pop()!r}")
    picked: dict[Hashable, int] = {"time": -1, "jump": -1}
    if paths == 1:
        picked["path"] = 0
    elif path is not None:
        picked["path"], paths = whole(path, "path", most=paths - 1), 1

    def at_the_end(x: xr.Variable) -> NDArray[Any]:  # xarray's own indexing takes far longer
        left = [dim for dim in x.dims if dim not in picked]
        values = np.asarray(x.values[tuple(picked.get(dim, slice(None)) for dim in x.dims)])
        return values.transpose([left.index(dim) for dim in order if dim in left])

    coords = {str(key): at_the_end(x) for key, x in run.coords.variables.items()}
    species = map(str, coords.get("species", range(run.sizes["species"])))
    counts = dict(zip(species, at_the_end(run.variable), strict=True))
    return LastState(counts, coords, run.attrs, paths)


def read_initial(model: Network, initial: Any) -> Any:
    """Return a result's `LastState`, and anything else as it is."""
    is_result = isinstance(initial, xr.DataArray | xr.Dataset)
    return last_state(model, initial, "initial") if is_result else initial


def end_of(model: Network, run: LastState, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what is handed on to a run that is `given` some parameters of its own."""
    state = {s: x for s, x in run.counts.items() if s not in model.derived_species}
    own, labelled = model.initial_values(), run.labelled_parameters(model)
    same_model = run.attrs.get("model") == model.name
    before = json.loads(run.attrs.get("parameters", "{}") if same_model else "{}") | labelled
    state |= {p: labelled[p] for p in model.variables if p in labelled}
    state |= {p: before[p] for p in model.boundary if p in before and p not in state}
    for p, sources in from_first_counts(model).items():
        if p in before and p not in given:
            followers = model.sources().keys() - given
            _check_sources(p, sources - followers, before, now={**own, **given})
            state[p] = before[p]
        elif p not in given and run.has_run:
            warn(
                f"{p!r} is worked out again from the last counts, since initial= does not record "
                "it; to keep its value, give it in parameters="
            )
    accounted_for = {*state, *given, *model.sources()}
    if swept := [p for p, x in labelled.items() if x.ndim and p not in accounted_for]:
        warn(
            f"initial= drops the earlier run's sweep of {', '.join(map(repr, sorted(swept)))}; to "
            "keep each path's values, give them in parameters=, or use resume="
        )
    settled = [key for key in model.fixed if key in own and np.all(state.get(key) == own[key])]
    return {key: x for key, x in state.items() if key not in given and key not in settled}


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
    p: str, sources: set[str], before: Mapping[str, Any], now: Mapping[str, Any]
) -> None:
    for source in sorted(sources.intersection(before)):
        a, b = np.ravel(np.array(now[source], object)), np.ravel(before[source])
        if (a.size != b.size and 1 not in (a.size, b.size)) or np.any(a != b):
            raise changed_source(p, source)


def changed_source(p: str, source: str) -> ValueError:
    return ValueError(
        f"{p!r} was worked out from {source!r} and the first counts of the earlier run. Since "
        f"{source!r} is now different, give {p!r} in parameters= too"
    )


def warn_of_repeats(
    model: Network, initial: LastState, by_path: Mapping[str, Any], start: float = 0
) -> None:
    """Warn of what will happen again, if `model` has been given the end of the run `initial`."""
    if not initial.has_run:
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


def check_noise(earlier: LastState, what: str, seed: int) -> None:
    """Warn if a run would go on with the very noise that brought it to its start."""
    if seed in earlier.seeds:
        warn(
            f"{what}= comes from a run with the same seed, {seed}, whose noise is then used "
            "again. That distorts the distribution, so take another seed"
        )
