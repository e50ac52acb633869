"""With every feature, on every engine, a run in pieces has the very paths of a run in one."""

import numpy as np
import pytest
import xarray as xr
from features import END, FEATURES, Case
from ways import CUTS

import splitlib as sl

METHODS = [None, sl.Lie("make"), sl.Strang("make"), sl.Strang("lose", "make")]
JUMPING = [name for name, feature in FEATURES.items() if not feature.odes]
MIXES = [JUMPING[i::4] for i in range(4)]
"""Between them these have every feature, in few kernels."""


@pytest.mark.slow
@pytest.mark.parametrize("names", MIXES, ids=", ".join)
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_pieces_are_one_run(names, method, engine):
    case = Case(tuple(names))
    model, options = case.model(), case.options(45) | {"n": 45, "seed": 1, "h": method and 0.1}
    paths, whole = sl.Paths(model, method, **options), sl.simulate(model, CUTS, method, **options)
    for i, time in enumerate(CUTS):
        paths.run(time)
        np.testing.assert_array_equal(paths["X"], whole[:, i, 0])
    xr.testing.assert_identical(paths.result(), sl.simulate(model, END, method, **options))
