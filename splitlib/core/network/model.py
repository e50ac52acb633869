"""`Model`: a network, with other values for a whole run or for each of its paths."""

import copy
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from splitlib.core.checks import BadArgument, at, by_name, number_array, suspects, unknown
from splitlib.core.network import restart
from splitlib.core.network.definition import Network
from splitlib.core.network.reactions import VOLUME
from splitlib.core.network.record import Seeds
from splitlib.core.network.restart import LastState

Parameters = Mapping[str, Any] | None
Initial = Mapping[str, Any] | xr.DataArray | None
ByPath = dict[str, NDArray[Any]]
Same = TypeVar("Same", bound=Network)


def check_settable(model: Network, key: str) -> None:
    if key in model.fixed:
        raise ValueError(
            f"{key!r} cannot be changed, since it was fixed when the model was loaded: it is "
            f"{model.fixed[key]}. Change it in the model's file or text"
        )
    if key in model.rules:
        raise ValueError(f"{key!r} is a rule, so it follows from other values")


def overrides(
    model: Network, parameters: Parameters, initial: Initial | LastState
) -> dict[str, Any]:
    """Check the names in both arguments, and return their values together."""
    values, counts = by_name(parameters, "parameters"), {}
    settable = {*model.boundary, *model.variables}
    if isinstance(run := restart.read_initial(model, initial), LastState):
        counts = restart.end_of(model, run, values)
        settable |= set(counts) - set(run.counts)
    else:
        counts = by_name(initial, "initial")
    for key in (*values, *counts):
        check_settable(model, key)
        if key in values and key in counts:
            raise ValueError(f"{key!r} is given both in parameters= and in initial=")
    for p, sources in model.kept.items():
        if p not in values and (changed := sorted(sources.intersection(values))):
            raise restart.changed_source(p, changed[0])
    changing = model.changing if values else ()
    for key in values:
        if key in changing:
            raise ValueError(f"{key!r} is a species, not a parameter; give its count in initial=")
        if key not in model.parameters and key not in model.species:
            raise ValueError(unknown("parameter", key, model.parameters))
    for key in counts:
        if key in model.parameters and key not in settable:
            raise ValueError(f"{key!r} is a parameter, not a species; give it in parameters=")
        if key not in model.parameters and key not in model.species:
            raise BadArgument("initial", ": " + unknown("species", key, model.species))
    return values | counts


def for_each_path(model: Same, values: Mapping[str, Any], n: int) -> tuple[Same, ByPath]:
    """Return the model with the values of path 0, and the checked values that differ by path."""
    given = {key: _array(model, key, x, n) for key, x in values.items() if model.is_sweep(key, x)}
    fractional = [key for key, x in given.items() if (x != np.floor(x)).any()]
    model = model.with_free_amounts(fractional)
    by_path = {key: checked_values(model, key, x) for key, x in given.items()}
    return model.with_values({**values, **{key: x[0] for key, x in by_path.items()}}), by_path


def with_followers(model: Network, by_path: ByPath) -> ByPath:
    """Add the initial values that a model file defines by formulas in those of `by_path`."""
    followers = {key: model.rounded(key, x) for key, x in model.follow(by_path).items()}
    return by_path | {key: checked_values(model, key, x) for key, x in followers.items()}


def checked_values(model: Network, key: str, values: NDArray[Any], what: str = "") -> NDArray[Any]:
    """Return values of a species or a parameter, if each is one that it can have.

    They are first values over the paths, unless `what` names them otherwise.
    """
    flat = values.ravel()
    for i in suspects(flat):
        place = [int(k) for k in np.unravel_index(i, values.shape)]
        title = what + at(place) if what else f"{model.title(key)} on path {place[0]}"
        model.checked(key, flat[i].item(), title)
    return values.astype(np.int64 if model.is_count(key) else float)


def _array(model: Network, key: str, given: Any, n: int) -> NDArray[Any]:
    array = number_array(given, repr(key))
    shape = (n, *model.cell_shape) if key in model.species else (n,)
    if len(array) != n:
        raise ValueError(
            f"{key!r} has {len(array):,} values, but n={n:,}; give one value, or pass "
            f"n={len(array)}"
        )
    if array.size != np.prod(shape) or (array.ndim > 1) != (len(shape) > 1):
        raise ValueError(f"the values of {key!r} must have the shape {shape}, not {array.shape}")
    return array.reshape(shape)


class Model(Network):
    __doc__ = Network.__doc__

    earlier_seeds: Seeds = ()
    """Those of the runs at whose end it starts."""

    def with_parameters(self, parameters: Parameters) -> Self:
        """Return a copy with some parameters changed. It needs no new compilation."""
        return self.with_values(overrides(self, parameters, None))

    def with_initial(self, initial: Initial) -> Self:
        """Return a copy with other starting counts: some by name, or the end of an earlier run."""
        given = restart.read_initial(self, initial)
        values = overrides(self, None, given)
        changed = copy.copy(self.with_values(values))
        kept = {p: sources for p, sources in restart.from_first_counts(self).items() if p in values}
        changed.kept = {**self.kept, **kept}
        changed.earlier_seeds = self.earlier_seeds + restart.seeds_of(given)
        if isinstance(given, LastState):
            restart.warn_of_repeats(changed, given, {})
        return changed

    def written_out(self) -> tuple["Model", dict[str, str]]:
        """Return the same system as a well-mixed network, and the origin of each reaction."""
        return self, {name: name for name in self.reactions}


def check_model(model: object) -> Model:
    """Return `model` if it is one."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {model!r}; load() reads one from a file")
    if model.needs_space:
        raise ValueError(
            f"the model uses {VOLUME!r}: pass it to spatial(), or declare that parameter"
        )
    return model
