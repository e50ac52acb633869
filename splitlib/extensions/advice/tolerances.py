"""An argument that gives a tolerance for each observable."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from splitlib.core.checks import positive, unknown
from splitlib.core.sampling.moments import Floats


def tolerances(given: Any, what: str, observables: Collection[str], n_times: int) -> Floats:
    """Return an array over (time, observable), from one number, one each, or such an array."""
    if not observables:
        raise ValueError(f"{what} needs at least one observable")
    if isinstance(given, Mapping | pd.Series):
        if strangers := [key for key, _ in given.items() if key not in observables]:
            raise ValueError(f"{what}: " + unknown("observable", strangers[0], observables))
        if missing := [label for label in observables if label not in given]:
            raise ValueError(f"{what} has no value for the observable {missing[0]!r}")
        given = [given[label] for label in observables]
    array, shape = np.array(given, dtype=object), (n_times, len(observables))
    if array.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"{what} must be one number, or one for each of the {shape[1]} observables, but has "
            f"the shape {array.shape}"
        )
    checked = np.reshape([positive(x, what) for x in array.ravel()], array.shape)
    return np.broadcast_to(checked, shape)
