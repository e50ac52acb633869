"""Going on from an earlier run: how its end is read, and what `initial=` takes from it."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from splitlib.core.checks import by_name, warn, whole
from splitlib.core.network import record
from splitlib.core.network.definition import Network
from splitlib.core.network.expression import TIME, evaluate
from splitlib.core.network.forms import reachable


@dataclass(frozen=True)
class LastState:
    """The end of a result. Each value is over the paths, if there are several, and any cells."""

    counts: dict[str, NDArray[Any]]
    coords: dict[str, NDArray[Any]]
    attrs: Mapping[str, Any]
    paths: int
    seeds: record.Seeds
    attrs_hold: bool
    """False if the result joins runs with other values than those in `attrs`."""
    edits: frozenset[str]
    """The values that have since been changed in the model."""

    @property
    def has_run(self) -> bool:
        return "time" in self.coords and bool(np.any(self.coords["time"] > 0))

    def labelled_parameters(self, model: Network) -> dict[str, Any]:
        """Return the parameters that are coordinates: swept ones, and those of events."""
        names = {*model.parameters, *model.boundary} - set(self.counts)
        return {p: self.coords[x] for p, x in record.labels(names, self.coords, self.attrs).items()}

    def conflicts(
        self, model: Network, values: Mapping[str, Any], given: Mapping[str, Any]
    ) -> list[str]:
        """Return the edits of the model that `values` would overwrite, and that are not `given`."""
        own, edits = model.initial_values(), self.edits.intersection(values).difference(given)
        return [key for key in sorted(edits) if np.any(values[key] != own[key])]


def _counts_of(run: object, what: str) -> xr.DataArray:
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
    run = _counts_of(result, what)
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
    seeds, edits = record.seeds_behind(run), frozenset(record.edits(model, coords, run.attrs))
    return LastState(counts, coords, run.attrs, paths, seeds, record.attrs_hold(run), edits)


def read_initial(model: Network, initial: Any) -> Any:
    """Return a result's `LastState`, and anything else as it is."""
    is_result = isinstance(initial, xr.DataArray | xr.Dataset)
    return last_state(model, initial, "initial") if is_result else initial


def seeds_of(initial: Any) -> record.Seeds:
    """Return the seeds behind the end of a result, or behind counts that were cut out of one."""
    if isinstance(initial, LastState):
        return initial.seeds
    parts = [x for x in by_name(initial, "initial").values() if isinstance(x, xr.DataArray)]
    return tuple(seed for x in parts for seed in record.seeds_behind(x))


def end_of(model: Network, run: LastState, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what is handed on to a run that is `given` some parameters of its own."""
    state = {s: x for s, x in run.counts.items() if s not in model.derived_species}
    own, labelled = model.initial_values(), run.labelled_parameters(model)
    recorded = run.attrs_hold and run.attrs.get("model") == model.name
    before = json.loads(run.attrs.get("parameters", "{}") if recorded else "{}") | labelled | state
    state |= {p: labelled[p] for p in model.variables if p in labelled}
    for p in {*model.boundary} - {*state, *given}:
        if p in before:
            state[p] = before[p]
        elif p in model.parameters and "parameters" in run.attrs and not run.attrs_hold:
            raise _not_recorded(p)
    for p, sources in from_first_counts(model).items():
        if p in before and p not in given:
            followers = model.sources().keys() - given
            _check_sources(p, sources - followers, before, now={**own, **state, **given})
            state[p] = before[p]
        elif p not in given and run.has_run:
            raise _not_recorded(p)
    replaced = (model.changing | model.assigned).intersection(model.species) - model.altered
    for key in run.conflicts(model, {k: state[k] for k in state.keys() - replaced}, given):
        raise edited(model, key, state[key], "initial")
    accounted_for = {*state, *given, *model.sources(), *run.edits}
    if swept := [p for p, x in labelled.items() if np.ptp(x) and p not in accounted_for]:
        raise ValueError(
            f"initial: the earlier run swept {min(swept)!r}, so say in parameters= which values "
            f"the new run has: one for all paths, or the result's coordinate {min(swept)!r}"
        )
    settled = [key for key in model.fixed if key in own and np.all(state.get(key) == own[key])]
    return {key: x for key, x in state.items() if key not in given and key not in settled}


def _not_recorded(p: str) -> ValueError:
    return ValueError(
        f"initial: the array does not record the value that {p!r} had on each path of the earlier "
        "run, so give it in parameters="
    )


def edited(model: Network, key: str, value: Any, what: str) -> ValueError:
    """Return the error for a value that the model and the earlier run both claim."""
    theirs = "other values" if np.ptp(value) else f"{np.max(value):.10g}"
    remedy = "give the value that you mean in parameters="
    if key in model.changing:
        remedy = "pass the model as it was; to set a count, assign to Paths(model, resume=...)"
    return ValueError(
        f"{what}: {key!r} is now {({**model.species, **model.parameters})[key]:.10g} in the "
        f"model, but the earlier run ended with {theirs}; {remedy}"
    )


def from_first_counts(model: Network) -> dict[str, set[str]]:
    """Return the parameters such as N = S + I, which a run hands on, and what else they rest on."""
    changing = model.changing | model.assigned
    formulas = model.sources()
    return {
        p: set(reachable(names - changing, lambda key: formulas.get(key, set()) - changing))
        for p, names in formulas.items()
        if p not in changing and names & changing
    }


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
    model: Network, initial: LastState, by_path: Mapping[str, Any], start: float | None = None
) -> None:
    """Warn of what will happen again, if `model` has been given the end of the run `initial`."""
    if not initial.has_run:
        return
    if model.uses_time and start is None:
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
