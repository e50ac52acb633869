"""Going on from the end of an earlier run."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from splitlib._checks import warn
from splitlib.network.expression import TIME, evaluate

if TYPE_CHECKING:
    from splitlib.network.reactions import Model


def end_of(model: "Model", run: xr.DataArray, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a run hands on to the next, which is `given` some parameters of its own."""
    if "species" not in run.dims:
        raise ValueError("initial: an array must have the dimension species, as a result does")
    if not run.size:
        raise ValueError("initial: the array is empty")
    run = run.isel({dim: -1 for dim in ("time", "jump") if dim in run.dims})
    if run.sizes.get("path") == 1:
        run = run.isel(path=0)
    if others := set(run.dims) - {"path", "species", *model.cell_dims}:
        raise ValueError(f"initial: the model has no dimension {others.pop()!r}")
    run = run.transpose("species", "path", *model.cell_dims, missing_dims="ignore")
    counts = dict(zip(map(str, run.species.values), run.values, strict=True))
    state = {s: x for s, x in counts.items() if s not in model.derived_species}
    before = _parameters(model, run)
    state |= {p: before[p] for p in (*model.variables, *model.boundary) if p in before}
    state |= _set_at_the_start(model, before, given)
    if "time" in run.coords and run["time"] > 0:
        _warn_of_repeats(model, {**model.initial_values(), **state, **given})
    own = model.initial_values()
    settled = [key for key in model.fixed if key in own and np.all(state.get(key) == own[key])]
    return {key: x for key, x in state.items() if key not in given and key not in settled}


def _parameters(model: "Model", run: xr.DataArray) -> dict[str, Any]:
    """Return the parameters with which a run ended, as far as it has recorded them."""
    names = {*model.parameters, *model.boundary} - set(run.species.values)
    shared = json.loads(run.attrs.get("parameters", "{}"))
    found = {p: shared[p] for p in names if p in shared}
    for p in names:
        renamed = p + "_" in run.coords and p + "_" not in (*model.parameters, *model.rules)
        label = p + "_" if renamed else p
        if label in run.coords and (renamed or p not in ("time", "path", "species", "cell")):
            found[p] = run[label].values
    return found


def _set_at_the_start(
    model: "Model", before: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the parameters such as N = S + I, which must not be worked out again from the end."""
    changing = {s for reaction in model.reactions.values() for s in reaction.change}
    changing |= {target for event in model.events.values() for target in event.assignments}
    kept, formulas = {}, model.sources()
    for p, sources in formulas.items():
        if p in changing or p not in before or p in given or changing.isdisjoint(sources):
            continue
        for source in sorted(sources.intersection(before) - changing):
            follows = source in formulas and source not in given
            now = given[source] if source in given else model.initial_values()[source]
            if not follows and not np.array_equal(np.unique(now), np.unique(before[source])):
                raise ValueError(
                    f"{p!r} was worked out from {source!r} and the first counts of the earlier "
                    f"run. Since {source!r} is now different, give {p!r} in parameters= too"
                )
        kept[p] = before[p]
    return kept


def _warn_of_repeats(model: "Model", values: Mapping[str, Any]) -> None:
    if model.uses_time:
        warn("the run starts at time 0 again, so whatever the model does at set times is repeated")
    for key, event in model.events.items():
        names = event.trigger.names()
        if event.initial_value or TIME.value in names:
            continue
        paths = {np.size(values[x]) for x in names} - {1}
        if len(paths) < 2 and np.any(evaluate(event.trigger, values)):
            warn(
                f"the trigger of event {key!r} holds at the end of the earlier run, so the event "
                "fires again at the start. To prevent that, give it initial_value=True (in "
                "Antimony, t0=true)"
            )


def check_noise(initial: object, seed: int) -> None:
    """Warn if a run would go on with the very noise that brought it to its start."""
    if isinstance(initial, xr.DataArray | xr.Dataset) and initial.attrs.get("seed") == seed:
        warn(
            f"initial= comes from a run with the same seed, {seed}, whose noise is then used "
            "again. That distorts the distribution, so take another seed"
        )
